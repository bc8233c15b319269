"""Decoders around the simplex loop: where they start, and a second try on hard columns."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import (
    count,
    divide,
    dot,
    entry,
    finite,
    gather,
    norm,
    pack,
    positions,
    scatter,
    select,
    single,
)
from ..._jax.control import repeat, varying, when, while_loop
from ..._jax.lapack import cholesky, solve_cholesky
from ..._status import Status, first_failure
from ..sizes import IRLS_DECAY, IRLS_GROWTH, IRLS_RIDGE, IRLS_ROUNDS, Limits
from .pivoting import tie_breakers
from .program import Decoder, Pairs
from .solve import Vertex, solve
from .span import deviations


def predict(program: Decoder) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """A guess at `x` by iteratively reweighted least squares. It changes no answer.

    Also returns the size below which the last round took values for zero.
    """
    n, K, widths = program.n, single(program.matrix), program.widths[program.n :]
    identity = jnp.eye(n, dtype=K.dtype)

    def reweighted(round: Array, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        x, typical = guess
        r = program.residual(x)
        # Residuals below `floor` count as zero. It shrinks from their mean, in which
        # a gross error counts for only a few typical ones.
        typical = dot(widths, jnp.minimum(jnp.abs(r), IRLS_GROWTH * typical))
        typical /= jnp.sum(widths)
        floor = typical * IRLS_DECAY ** jnp.asarray(round, r.dtype)
        # The objective is a sum of `slope·|p|` over the pairs, or of `(slope/|p|)·p²`.
        primal = jnp.concatenate([x, r])
        weights = program.bounds(primal) * floor / jnp.maximum(jnp.abs(primal), floor)
        hessian = dot(K.T * single(weights[n:])[None, :], K)
        ridge = IRLS_RIDGE * jnp.diagonal(hessian) + jnp.finfo(K.dtype).tiny ** 0.5
        factor = cholesky(hessian + identity * (ridge + single(weights[:n]))[None, :])
        descent = program.correlate(weights[n:] * r) - weights[:n] * x
        step = solve_cholesky(factor, single(descent)[:, None])[:, 0]
        return x + finite(step).astype(x.dtype), typical

    # The measurements come in units of their median, and `b` is them over the widths.
    typical = divide(count(widths > 0).astype(widths.dtype), jnp.sum(widths))
    start = jnp.zeros(n, widths.dtype), typical
    x, typical = repeat(IRLS_ROUNDS, reweighted, varying(start, program))
    return x, typical * IRLS_DECAY ** (IRLS_ROUNDS - 1)


def guessed_signs(program: Decoder, x: Float[Array, " n"]) -> Float[Array, " pairs"]:
    """The basis in which the n smallest penalised coefficients and residuals vanish."""
    n, primal = program.n, jnp.concatenate([x, program.residual(x)])
    sizes = jnp.nan_to_num(single(jnp.abs(primal)))
    sizes = jnp.where(program.widths > 0, sizes, jnp.inf)
    sizes = jnp.where(jnp.pad(~program.real_columns, (0, sizes.size - n)), -1, sizes)
    best, pairs = lax.top_k(-sizes, n)
    return (~scatter(best > -jnp.inf, pairs, sizes.size)).astype(x.dtype)


def dithered_signs(program: Decoder, x: Array, floor: Array) -> Float[Array, " pairs"]:
    """Signs for the values below the `floor` of `predict`, which may well be zeros.

    Thousands of rows can tie at the optimum, as when `y` counts events. Their duals lie
    between the bounds in the guess, but at one in a basis. Rounding each up or down at
    random keeps `Kᵀv` balanced, where one sign for all would cost a pivot for each.
    """
    primal = jnp.concatenate([x, program.residual(x)])
    dual = program.bounds(primal) * jnp.clip(divide(primal, floor), -1, 1)
    share = tie_breakers(program) - 1
    threshold = share * program.bounds(1) - (1 - share) * program.bounds(-1)
    return jnp.where(dual >= threshold, 1, -1).astype(x.dtype)


class _Orthonormal(NamedTuple):
    """`Q = K[:, columns] T`, slot by slot. The rows of these arrays are the slots."""

    Q: Float[Array, "k m"]
    T: Float[Array, "k k"]
    columns: Int[Array, " k"]
    left_out: Bool[Array, " n"]  # dependent, but only up to the rounding of the data

    @classmethod
    def empty(cls, program: Decoder) -> "_Orthonormal":
        """No columns yet."""
        (m, n), dtype = program.matrix.shape, program.b.dtype
        k = min(m, n)
        Q, T = jnp.zeros((k, m), dtype), jnp.zeros((k, k), dtype)
        return cls(Q, T, 0 * positions(k) + n, jnp.zeros(n, bool))

    @classmethod
    def of(
        cls, program: Decoder, first: Bool[Array, " n"], rounding: Float[Array, " n"]
    ) -> "_Orthonormal":
        """Gram-Schmidt on the unpenalised columns, `first` first, less dependent ones.

        Unlike an SVD it keeps each direction with a column, so a basis carries over.
        A column is also left out if it is dependent up to its relative `rounding`.
        """
        (m, n), dtype = program.matrix.shape, program.b.dtype
        k, norms = min(m, n), program.uncentred(jnp.linalg.norm(program.matrix, axis=0))
        free = program.unpenalised
        order = pack(jnp.concatenate([free & first, free & ~first]), n) % n

        def append(i: Array, old: _Orthonormal) -> _Orthonormal:
            j, slot = entry(order, i), count(old.columns < n)
            q, t = program.column(j), (positions(k) == slot).astype(dtype)
            for _ in range(2):  # the second projection removes the first's round-off
                shares = dot(old.Q, q)
                q, t = q - dot(shares, old.Q), t - dot(shares, old.T)
            length = norm(q)
            terms = entry(norms, j) + norm(t * gather(norms, old.columns))
            resolved = length > program.tol.shared.roundoff * terms
            rounded = resolved & (length <= entry(rounding, j) * terms)
            slot = jnp.where(resolved & ~rounded, slot, k)
            new = q * divide(1, length), t * divide(1, length), j
            pairs = zip(old[:3], new, strict=True)
            Q, T, columns = (a.at[slot].set(b, mode="drop") for a, b in pairs)
            return cls(Q, T, columns, old.left_out | (rounded & (positions(n) == j)))

        return repeat(count(free), append, varying(cls.empty(program), program))

    def significance(self, program: Decoder, v: Array) -> Float[Array, " n"]:
        """How well the new direction of each column that was left out fits a dual."""
        rest = program.matrix - dot(self.Q.T, dot(self.Q, program.matrix))
        lengths = jnp.linalg.norm(rest, axis=0)
        scores = deviations(rest, v, program.widths[program.n :] > 0)
        # Later columns may have spanned the direction, and then only round-off is left.
        sizes = jnp.linalg.norm(program.matrix, axis=0)
        new = self.left_out & (lengths > program.tol.noise * sizes)
        return jnp.where(new, divide(scores, lengths), 0)

    def program(self, original: Decoder) -> Decoder:
        """The same program in these coordinates."""
        matrix = jnp.where(original.unpenalised[None, :], 0, original.matrix)
        matrix = matrix.at[:, self.columns].set(self.Q.T, mode="drop")
        return dataclasses.replace(original, matrix=matrix, orthonormal=jnp.array(True))


class _Try(NamedTuple):
    program: Decoder
    coordinates: _Orthonormal
    vertex: Vertex  # where this try starts, and then where it ended
    needed: Bool[Array, " n"]  # columns that proved to fit better than chance
    done: Bool[Array, ""]


def decode(
    program: Decoder,
    x: Array,
    signs: Array,
    v: Array | None,
    limits: Limits,
    data_eps: float,
    floor: Array | float = 0.0,
) -> Vertex:
    """Solve from a basis that `x` and `v` are near. It is not differentiable or batched.

    Values above `floor` take their signs from `x`.

    Of the unpenalised columns only the span matters. So if they are too close to
    dependent for a certificate, a second try works on an orthonormal basis of it.

    That try leaves out the columns that are dependent up to the rounding of the data,
    whose huge coefficients the data's dtype could not hold. Further tries take back,
    one at a time, those that fit better than chance.
    """
    (m, n), tol = program.matrix.shape, program.tol
    rounding, free = tol.dependence(data_eps), program.unpenalised

    def orthonormalised(old: _Try) -> _Try:
        last, needed, done = finite(old.vertex), old.needed, old.done
        if rounding:
            scores = old.coordinates.significance(program, last.point.dual[n:])
            significant = (scores > tol.shared.chance) & (scores == jnp.max(scores))
            needed |= significant
            done = old.program.orthonormal & ~jnp.any(significant)

        def again(old: _Try) -> _Try:
            first = last.signs[:n] != 0
            new = _Orthonormal.of(program, first, jnp.where(needed, 0, rounding))
            x = last.point.primal[:n]
            fit = old.program.apply(jnp.where(free, x, 0))
            z = jnp.where(free, scatter(dot(new.Q, fit), new.columns, n), x)
            start = last._replace(point=last.point._replace(primal=jnp.pad(z, (0, m))))
            stands = (last.status == Status.success) & ~old.program.orthonormal
            stands &= ~jnp.any(new.left_out)
            following = _Try(new.program(program), new, start, needed, stands)
            return select(stands, old._replace(done=stands), following)

        return when(~done, again, old._replace(done=done))

    def attempt(old: _Try) -> _Try:
        posed, last = old.program, old.vertex
        x = last.point.primal[:n]
        near = posed.at(x, last.point.dual[n:])
        # The signs of the rows outside the basis are brought up to date.
        clear = jnp.abs(near.primal) > floor + tol.lenience * tol.vanishing * norm(x)
        signs = jnp.where((last.signs != 0) & clear, jnp.sign(near.primal), last.signs)
        resumed = (v is not None) & ~posed.orthonormal
        # On dependent columns, careful pivots would chase round-off for many steps.
        near, final = finite(near), posed.orthonormal
        patient = final | (not tol.trusts_dependence)
        vertex = solve(posed, signs, near, limits, resumed, last.steps, final, patient)
        solved = vertex.status == Status.success
        # No column is longer than √m, so a smaller inverse rules out such dependence.
        longest = m**0.5 * jnp.max(program.uncentred(free.astype(x.dtype)))
        independent = vertex.amplification * (2 * rounding * longest) < 1
        done = jnp.where(
            posed.orthonormal,
            ~solved | ~jnp.any(old.coordinates.left_out),
            (solved & independent) | (vertex.status == Status.capacity_exceeded),
        )
        return when(~done, orthonormalised, old._replace(vertex=vertex, done=done))

    dual = jnp.zeros_like(signs) if v is None else jnp.pad(v, (n, 0))
    start = Vertex.start(Pairs(jnp.pad(x, (0, m)), dual), signs)
    unused = _Orthonormal.empty(program)
    first = _Try(program, unused, start, unused.left_out, jnp.zeros((), bool))
    last, (_, T, columns, _), vertex, *_ = while_loop(lambda t: ~t.done, attempt, first)

    # The second try's `x` may be so large that its own rounding spoils the fit.
    z = vertex.point.primal[:n]
    x = jnp.where(free, scatter(dot(gather(z, columns), T), columns, n), z)
    point = program.at(x, vertex.point.dual[n:])
    share = 0.0
    if not tol.trusts_dependence:
        share = jnp.where(count(columns < n) < count(free), jnp.inf, 0)
    status = first_failure(
        (vertex.status == Status.success, vertex.status),
        (program.closes_gap(point, share), Status.kkt_failed),
    )
    return select(last.orthonormal, vertex._replace(point=point, status=status), vertex)
