"""From any signs to a certified vertex, and its derivatives."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import gather, ones_at, reduce, select
from ..._jax.control import cond, while_loop
from ..._jax.tangents import slope, with_tangent
from ..._status import Status, first_failure
from ..sizes import Limits
from .basis import factorize, members, square
from .pivoting import ARRIVED, FULL, PIVOTED, State, follow, generic
from .program import Pairs, Program

# A vertex that fails the certificate is refactored and solved again, this often in all.
_ATTEMPTS = 6
# After this many, the whole basis is shed, so that a poor start is never the cause.
_AFRESH = 3


class Vertex(NamedTuple):
    """What the loop found, with no derivatives attached."""

    point: Pairs
    signs: Float[Array, " pairs"]
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Any


class _Search(NamedTuple):
    state: State
    best: tuple[
        Pairs, Float[Array, " pairs"]
    ]  # the point of least `kkt`, and its signs
    kkt: Float[Array, ""]
    attempts: Int[Array, ""]
    restart: Bool[Array, ""]  # whether the next run needs a new perturbation
    done: Bool[Array, ""]


def verdict(program: Program, kkt: Array, outcome: Array) -> Any:
    """The status of a loop that stopped with `outcome`, at a point of violation `kkt`."""
    return first_failure(
        (outcome != FULL, Status.capacity_exceeded),
        (outcome == ARRIVED, Status.max_steps_reached),
        (kkt <= program.tol.certified, Status.kkt_failed),
    )


def solve(
    program: Program,
    signs: Float[Array, " pairs"],
    near: Pairs | None,
    limits: Limits,
    resumed: bool = False,
) -> Vertex:
    """Solve `program` from any `signs`. It is neither differentiable nor batched.

    `near` is a point with these signs to start from, by default their vertex. `resumed`
    says that it is the optimum of a related program.
    """
    tol, capacity, max_steps = program.tol, limits.capacity, limits.max_steps

    share = tol.nudge if resumed else tol.perturbation

    def search(search: _Search) -> _Search:
        state, restart = search.state, search.restart
        # The inverse that arrived is good enough to refine the vertex and check it.
        arrived = (state.outcome == ARRIVED) & ~restart
        suspect = jnp.where(search.attempts == _AFRESH, jnp.inf, tol.suspect)
        threshold = jnp.where(restart, suspect, tol.singular)
        basis, sound = cond(
            arrived,
            lambda: (state.basis, jnp.ones((), bool)),
            lambda: factorize(program, state.basis.signs, capacity, threshold),
        )
        end = basis.vertex(program)
        point, kkt = program.certify(end, basis.signs)
        better = sound & (kkt <= search.kkt)
        best, kkt = select(
            better, ((point, basis.signs), kkt), (search.best, search.kkt)
        )
        # A run that ends short of arriving has also failed if its basis is singular, or
        # if it is as good as optimal already: it is then pivoting on round-off.
        certified = kkt <= tol.certified
        attempts = search.attempts + ones_at(
            arrived | (~restart & (~sound | certified))
        )
        finished = (kkt <= tol.converged) & (state.steps > 0)
        finished |= (arrived & certified & (attempts > 1)) | (attempts >= _ATTEMPTS)
        stuck = (state.outcome == FULL) | (state.steps >= max_steps)
        done = finished | (sound & stuck)

        state = state._replace(basis=basis, end=end)
        start = end if near is None else select(state.steps == 0, near, end)
        state = select(restart, _perturbed(program, state, start, share), state)
        runs = sound & ~done & ~arrived
        outcome = jnp.where(runs, PIVOTED, state.outcome)
        outcome = jnp.where(finished, ARRIVED, outcome)
        state = state._replace(outcome=outcome)
        state, _ = follow(program, state, jnp.where(runs, max_steps, 0))
        return _Search(state, best, kkt, attempts, ~runs, done)

    state, no = State.unfactored(signs, capacity), jnp.zeros((), bool)
    start = _Search(
        state, (state.end, signs), state.remaining * jnp.inf, state.steps, ~no, no
    )
    state, best, kkt, *_ = while_loop(lambda s: ~s.done, search, start)
    status = verdict(program, kkt, state.outcome)
    return Vertex(*best, state.steps, kkt, status)


def _perturbed(program: Program, state: State, start: Pairs, share: float) -> State:
    """The state at the start of a homotopy, with `start` pushed inside every limit.

    All primal limits give way together, and so do all dual ones. From zero that is
    the Dantzig selector's path. Each gives a small `share` more, so that no two tie.
    """
    signs, widths = state.basis.signs, program.widths
    primal = program.free_primal(signs)
    free = jnp.where(primal, *start)
    unlimited = (signs != 0) & (widths == 0)
    excess = jnp.where(signs == 0, jnp.abs(free) - widths, -signs * free)
    excess = jnp.where(unlimited, 0, jnp.maximum(excess, 0))
    worst = reduce(maxima=[jnp.where(primal, excess, 0), jnp.where(primal, 0, excess)])
    sizes, jitter = program.sizes(start), share * generic(program)

    sizes = jnp.where(sizes > 0, sizes, 1)

    def push(primal: Array) -> Array:
        amount = 2 * jnp.where(primal, *worst)
        return amount + jitter * (amount + jnp.where(primal, sizes[0], sizes[1]))

    margins = jnp.where(unlimited, 0, push(~program.signed_primal) + jitter * widths)
    free += signs * push(primal)
    pinned = signs * (widths + margins)
    now = Pairs(jnp.where(primal, free, pinned), jnp.where(primal, pinned, free))
    return state._replace(now=now, margins=margins, remaining=jnp.ones_like(sizes[0]))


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
    dx = _solved(block, (push.primal - pinned.primal)[n:], rows, columns, n)
    dv = pinned.dual[n:]
    imbalance = (pinned.dual - push.dual)[:n] - program.correlate(dv)
    dv += _solved(block.T, imbalance, columns, rows, m)
    primal = jnp.concatenate([dx, push.primal[n:] - program.apply(dx)])
    dual = jnp.concatenate([push.dual[:n] + program.correlate(dv), dv])
    return Pairs(jnp.where(solved, primal, 0), jnp.where(solved, dual, 0))


def _solved(block: Array, rhs: Array, given: Array, sought: Array, size: int) -> Array:
    step = jnp.linalg.solve(block, gather(rhs, given))
    # Adding has a transpose, where setting entries with repeated padding has none.
    return jnp.zeros(size, step.dtype).at[sought].add(step, mode="drop")
