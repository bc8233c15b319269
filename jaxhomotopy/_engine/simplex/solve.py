"""From any signs to a certified vertex, and its derivatives."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import gather, ones_at, reduce, scatter_add, select
from ..._jax.control import cond, while_loop
from ..._jax.tangents import slope, with_tangent
from ..._status import Status
from ..certificate import Certificate
from ..driver import verdict
from ..homotopy.state import ARRIVED, FULL, PIVOTED
from ..sizes import SIMPLEX_ATTEMPTS, Limits
from .basis import factorize, members, square
from .lu import LU
from .pivoting import SimplexState, follow, tie_breakers
from .program import Pairs, Program


class Vertex(NamedTuple):
    """What the loop found, with no derivatives attached."""

    point: Pairs
    signs: Float[Array, " pairs"]
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Status
    amplification: Float[Array, ""]  # the Frobenius norm of the last basis's inverse

    @classmethod
    def start(cls, point: Pairs, signs: Float[Array, " pairs"]) -> "Vertex":
        """A place to start from, with no steps spent."""
        zero = jnp.zeros((), signs.dtype)
        return cls(point, signs, jnp.zeros((), jnp.int32), zero, Status.success, zero)


class _Attempts(NamedTuple):
    """The search for a certified vertex. `point` and `signs` are the best so far."""

    state: SimplexState
    point: Pairs
    signs: Float[Array, " pairs"]
    certificate: Certificate
    tries: Int[Array, ""]
    restart: Bool[Array, ""]  # whether the next run needs a new perturbation
    done: Bool[Array, ""]


def solve(
    program: Program,
    signs: Float[Array, " pairs"],
    near: Pairs | None,
    limits: Limits,
    resumed: bool | Bool[Array, ""] = False,
    steps: int | Int[Array, ""] = 0,
    final: bool | Bool[Array, ""] = True,
    patient: bool | Bool[Array, ""] = True,
) -> Vertex:
    """Solve `program` from any `signs`. It is neither differentiable nor batched.

    `near` is a point with these signs to start from, by default their vertex. `resumed`
    says that it is the optimum of a related program. `steps` have been spent already, and
    unless this solve is the `final` one, it leaves some for another. Unless it is
    `patient`, it gives up where it would start to pivot with care.
    """
    tol, capacity = program.tol, limits.capacity
    max_steps = jnp.where(final, limits.max_steps, limits.warm_steps)
    share = jnp.where(resumed, tol.nudge, tol.perturbation).astype(signs.dtype)

    def attempt(search: _Attempts) -> _Attempts:
        state, restart = search.state, search.restart
        # The inverse that arrived is good enough to refine the vertex and check it.
        arrived = (state.outcome == ARRIVED) & ~restart
        # Halfway, the whole basis is shed, so that a poor start is never the cause.
        suspect = jnp.where(search.tries == SIMPLEX_ATTEMPTS // 2, jnp.inf, tol.suspect)
        threshold = jnp.where(restart, suspect, tol.singular)
        basis, sound = cond(
            arrived,
            lambda: (state.basis, jnp.ones((), bool)),
            lambda: factorize(program, state.basis.signs, capacity, threshold),
        )
        end = basis.vertex(program, tol.vertex_sweeps * (1 + search.tries))
        point, new = program.certify(end, basis)
        old = search.certificate
        better = jnp.where(new.optimal == old.optimal, new.kkt <= old.kkt, new.optimal)
        point, signs, certificate = select(
            sound & better, (point, basis.signs, new), (search.point, search.signs, old)
        )
        # A run that ends short of arriving has also failed if its basis is singular, or
        # if it is as good as optimal already: it is then pivoting on round-off.
        _, converged, optimal = certificate
        count = search.tries + ones_at(arrived | (~restart & (~sound | optimal)))
        finished = optimal & (
            (converged & (state.steps > steps)) | (arrived & (count > 1))
        )
        careful = count >= SIMPLEX_ATTEMPTS // 3
        finished |= jnp.where(patient, count >= SIMPLEX_ATTEMPTS, careful)
        stuck = (state.outcome == FULL) | (state.steps >= max_steps)
        done = finished | (sound & stuck)

        state = state._replace(basis=basis, end=end)
        start = end if near is None else select(state.steps == steps, near, end)
        state = select(restart, _perturbed(program, state, start, share), state)
        runs = sound & ~done & ~arrived
        outcome = jnp.where(runs, PIVOTED, state.outcome)
        outcome = jnp.where(finished, ARRIVED, outcome)
        state = state._replace(outcome=outcome)
        state, _ = follow(
            program, state, jnp.where(runs, max_steps, 0), careful=careful
        )
        return _Attempts(state, point, signs, certificate, count, ~runs, done)

    state, no = SimplexState.unfactored(signs, capacity), jnp.zeros((), bool)
    unchecked = Certificate(state.theta * jnp.inf, no, no)
    search = _Attempts(state, state.end, signs, unchecked, state.steps, ~no, no)
    search = search._replace(state=state._replace(steps=state.steps + steps))
    state, point, signs, certificate, *_ = while_loop(
        lambda s: ~s.done, attempt, search
    )
    status = verdict(certificate.optimal, state.outcome)
    amplification = jnp.linalg.norm(state.basis.inverse)
    return Vertex(point, signs, state.steps, certificate.kkt, status, amplification)


def _perturbed(
    program: Program, state: SimplexState, start: Pairs, share: Array
) -> SimplexState:
    """The state at the start of a homotopy, with `start` pushed inside every limit.

    All primal limits give way together, and so do all dual ones. From zero that is
    the Dantzig selector's path. Each gives a small `share` more, so that no two tie.
    """
    signs, widths = state.basis.signs, program.widths
    primal = program.free_primal(signs)
    free = jnp.where(primal, *start)
    unlimited = (signs != 0) & (widths == 0)
    excess = jnp.where(signs == 0, jnp.abs(free) - program.bounds(free), -signs * free)
    excess = jnp.where(unlimited, 0, jnp.maximum(excess, 0))
    worst = reduce(maxima=[jnp.where(primal, excess, 0), jnp.where(primal, 0, excess)])
    sizes, jitter = program.sizes(start), share * tie_breakers(program)

    sizes = jnp.where(sizes > 0, sizes, 1)

    def push(primal: Array) -> Array:
        amount = 2 * jnp.where(primal, *worst)
        return amount + jitter * (amount + jnp.where(primal, sizes[0], sizes[1]))

    margins = jnp.where(unlimited, 0, push(~program.signed_primal) + jitter * widths)
    free += signs * push(primal)
    pinned = signs * (program.bounds(signs) + margins)
    now = Pairs(jnp.where(primal, free, pinned), jnp.where(primal, pinned, free))
    return state._replace(now=now, margins=margins, theta=jnp.ones_like(sizes[0]))


def attach(
    program: Program, point: Pairs, signs: Array, solved: Array, capacity: int
) -> Pairs:
    """Give a vertex the derivatives of its basis, or zeros unless it is `solved`.

    The pinned values stay met as the data move. With `B` the basis's block, that is
    `B dx = ∂(r - pinned)` on its rows and `Bᵀ dv = ∂(pinned - g)` on its columns.
    """
    data = program, lax.stop_gradient(signs), solved
    return with_tangent(point, data, partial(_tangent, capacity))


def _tangent(capacity: int, point: Pairs, data: tuple, change: tuple) -> Pairs:
    program, signs, solved = data
    n, m = program.n, program.b.size
    rows, columns = members(program, signs, capacity)
    rows, columns = jnp.where(solved, rows, m), jnp.where(solved, columns, n)
    x, v = jnp.where(solved, point.primal[:n], 0), jnp.where(solved, point.dual[n:], 0)

    def forces(program: Program) -> tuple[Pairs, Pairs]:
        return program.at(x, v), program.pinned(signs)

    push, pinned = slope(forces, program, change[0])
    block = square(program, rows, columns)
    lu = LU.of(block)
    step = lu.solve(block, gather((push.primal - pinned.primal)[n:], rows))
    dx = scatter_add(step, columns, n)
    dv = pinned.dual[n:]
    imbalance = (pinned.dual - push.dual)[:n] - program.correlate(dv)
    dv += scatter_add(
        lu.solve(block, gather(imbalance, columns), transpose=True), rows, m
    )
    primal = jnp.concatenate([dx, push.primal[n:] - program.apply(dx)])
    dual = jnp.concatenate([push.dual[:n] + program.correlate(dv), dv])
    return Pairs(jnp.where(solved, primal, 0), jnp.where(solved, dual, 0))
