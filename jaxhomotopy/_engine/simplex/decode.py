"""ℓ1 decoding around the simplex loop: where it starts, and a second try on hard columns."""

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
from ..._jax.lapack import cholesky, solve_lower
from ..._status import Status, first_failure
from ..sizes import IRLS_DECAY, IRLS_GROWTH, IRLS_RIDGE, IRLS_ROUNDS, Limits
from .program import Decoder, Pairs
from .solve import Vertex, solve
from .span import deviations


def predict(program: Decoder) -> Float[Array, " n"]:
    """A guess at `x` by iteratively reweighted least squares. It changes no answer."""
    K, widths = single(program.matrix), program.widths[program.n :]
    identity = jnp.eye(program.n, dtype=K.dtype)

    def reweighted(round: Array, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        x, typical = guess
        r = program.residual(x)
        # Residuals below `floor` count as zero. It shrinks from their mean, in which
        # a gross error counts for only a few typical ones.
        typical = dot(widths, jnp.minimum(jnp.abs(r), IRLS_GROWTH * typical))
        typical /= jnp.sum(widths)
        floor = typical * IRLS_DECAY ** jnp.asarray(round, r.dtype)
        weights = widths * floor / jnp.maximum(jnp.abs(r), floor)
        hessian = dot(K.T * single(weights)[None, :], K)
        ridge = IRLS_RIDGE * jnp.diagonal(hessian) + jnp.finfo(K.dtype).tiny ** 0.5
        factor = cholesky(hessian + identity * ridge[None, :])
        step = solve_lower(factor, single(program.correlate(weights * r))[:, None])
        step = solve_lower(factor, step, transpose=True)[:, 0]
        return x + finite(step).astype(x.dtype), typical

    # The measurements come in units of their median, and `b` is them over the widths.
    typical = divide(count(widths > 0).astype(widths.dtype), jnp.sum(widths))
    start = jnp.zeros(program.n, widths.dtype), typical
    return repeat(IRLS_ROUNDS, reweighted, varying(start, program))[0]


def guessed_signs(program: Decoder, x: Float[Array, " n"], capacity: int) -> Array:
    """The basis that interpolates the rows which `x` fits best."""
    columns, m = program.real_columns, program.b.size
    misfit = jnp.nan_to_num(single(jnp.abs(program.residual(x))))
    misfit = jnp.where(program.widths[program.n :] > 0, misfit, jnp.inf)
    best, rows = lax.top_k(-misfit, capacity)
    tight = scatter((positions(capacity) < count(columns)) & (best > -jnp.inf), rows, m)
    return jnp.concatenate([columns, ~tight]).astype(x.dtype)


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
        """Gram-Schmidt on the `first` columns and then the rest, less dependent ones.

        Unlike an SVD it keeps each direction with a column, so a basis carries over.
        A column is also left out if it is dependent up to its relative `rounding`.
        """
        (m, n), dtype = program.matrix.shape, program.b.dtype
        k, norms = min(m, n), jnp.linalg.norm(program.matrix, axis=0)
        order = pack(jnp.concatenate([first, ~first]), n) % n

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

        return repeat(n, append, varying(cls.empty(program), program))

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
        matrix = jnp.zeros_like(original.matrix).at[:, self.columns]
        matrix = matrix.set(self.Q.T, mode="drop")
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
) -> Vertex:
    """Solve from a basis that `x` and `v` are near. It is not differentiable or batched.

    The optimum depends only on the span of the columns. So if they are too close to
    dependent for a certificate, a second try works on an orthonormal basis of it.

    That try leaves out the columns that are dependent up to the rounding of the data,
    whose huge coefficients the data's dtype could not hold. Further tries take back,
    one at a time, those that fit better than chance.
    """
    (m, n), tol = program.matrix.shape, program.tol
    rounding = tol.dependence(data_eps)

    def orthonormalised(old: _Try) -> _Try:
        last, needed, done = finite(old.vertex), old.needed, old.done
        if rounding:
            scores = old.coordinates.significance(program, last.point.dual[n:])
            significant = (scores > tol.chance) & (scores == jnp.max(scores))
            needed |= significant
            done = old.program.orthonormal & ~jnp.any(significant)

        def again(old: _Try) -> _Try:
            first = last.signs[:n] != 0
            new = _Orthonormal.of(program, first, jnp.where(needed, 0, rounding))
            fit = old.program.apply(last.point.primal[:n])
            z = scatter(dot(new.Q, fit), new.columns, n)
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
        clear = jnp.abs(near.primal) > tol.lenience * tol.vanishing * norm(x)
        signs = jnp.where((last.signs != 0) & clear, jnp.sign(near.primal), last.signs)
        resumed = (v is not None) & ~posed.orthonormal
        vertex = solve(
            posed, signs, finite(near), limits, resumed, last.steps, posed.orthonormal
        )
        solved = vertex.status == Status.success
        # No column is longer than √m, so a smaller inverse rules out such dependence.
        independent = vertex.amplification * (2 * rounding * m**0.5) < 1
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
    x = scatter(dot(gather(vertex.point.primal[:n], columns), T), columns, n)
    point = program.at(x, vertex.point.dual[n:])
    share = 0.0
    if not tol.trusts_dependence:
        share = jnp.where(count(columns < n) < count(program.real_columns), jnp.inf, 0)
    status = first_failure(
        (vertex.status == Status.success, vertex.status),
        (program.closes_gap(point, share), Status.kkt_failed),
    )
    return select(last.orthonormal, vertex._replace(point=point, status=status), vertex)
