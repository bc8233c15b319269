"""The update of the active set at an event.

A column that leaves is removed from the factor, and one that enters is inserted. The
textbook stops there, and breaks down if the entering column depends on the active ones.

Write that column as `a = A_Γ p + e`, with `e` orthogonal to `A_Γ`. Moving its coefficient
by `t` and the active ones by `-t·p` changes the fit by only `t·e`. Along that *null
direction* the objective at θ = 0 falls by `t·gain - ½t²·s`, where `gain` is the column's
excess and `s = ‖e‖²` is its Schur complement. So the least is at `t = gain / s`.

- If `s` can be measured, the column is inserted, and the next step does the moving.
- Otherwise, if some coefficient reaches the end of its segment before `gain / s`, the
  point moves that far and the column *swaps* with it. That keeps the factor regular.
- Otherwise the column offers nothing but round-off, and it is barred.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import dot, entry, least, ones_at, positions, reduce, select
from ..problem import Problem
from ..quadratic import Point
from .active_set import Projection
from .state import ARRIVED, FULL, MAX_ENTRIES, PIVOTED, SWAPPED, Event, Homotopy, State

# A random direction's correlation with the residual stays within this many deviations.
_CHANCE = 5


class _Swap(NamedTuple):
    """The first coefficient to reach the end of its segment along the null direction."""

    distance: Float[Array, ""]
    column: Int[Array, ""]  # the entering one, if it crosses its whole segment
    breakpoint: Float[Array, ""]
    unbounded: Bool[Array, ""] | bool  # whether no bound lies that way


class _Entry(NamedTuple):
    """What becomes of an entering column. If no flag is set, it is barred."""

    inserts: Bool[Array, ""]
    swaps: Bool[Array, ""]
    overflows: Bool[Array, ""]
    free_slot: Int[Array, ""]
    allowance: Float[Array, ""]


def pivot(
    problem: Problem, homotopy: Homotopy, state: State, end: Point, event: Event
) -> State:
    """Let the event's column leave, enter, or replace one on which it depends."""
    n, column, point, active = problem.n, event.column, state.point, state.active
    chosen = positions(n) == column
    leaves = (column < n) & (event.direction == 0)
    enters = (column < n) & (event.direction != 0)

    atom = problem.design.atom(column)
    projection = active.project(problem, column, atom)
    p = projection.coefficients
    null = event.direction * jnp.where(chosen, 1, -active.spread(p))
    sign = jnp.where(event.breakpoint == 0, event.direction, jnp.sign(event.breakpoint))
    signs = jnp.where(chosen & enters, sign, state.signs)
    (size,) = reduce(sums=[null**2 * problem.quadratic.curvature])
    swap = _first_blocked(problem, homotopy, point.x, signs, null, size)
    entry_ = _admit(problem, state, end, column, projection, swap, size)
    inserts, swaps = enters & entry_.inserts, enters & entry_.swaps
    barred = enters & ~(inserts | swaps | entry_.overflows)

    # The column that becomes pinned gives up its slot, if it has one.
    leaving = jnp.where(leaves, column, jnp.where(swaps, swap.column, n))
    vacated = positions(n) == leaving
    slot = jnp.where(leaving < n, entry(active.slots, leaving), n)
    slot = jnp.where(inserts, entry_.free_slot, slot)
    update = select(
        inserts, active.insertion(slot, projection), active.exchange(slot, p)
    )
    update = select(leaves, active.removal(slot, p), update)
    update = select(slot < n, update, (jnp.zeros_like(p),) * 2)

    distance = jnp.where(swaps, swap.distance, 0)
    pinned_at = jnp.where(leaves, event.breakpoint, swap.breakpoint)
    x = jnp.where(vacated, pinned_at, point.x + jnp.where(swaps, distance * null, 0))
    residual = point.residual - distance * event.direction * projection.orthogonal_part

    outcome = jnp.where(
        enters & entry_.overflows, FULL, jnp.where(swaps, SWAPPED, PIVOTED)
    )
    cost = jnp.where(barred, MAX_ENTRIES, ones_at(inserts | swaps))
    progress = leaves & (event.step_ratio > problem.tol.pivot)
    allowance = jnp.where(
        chosen, jnp.where(barred, entry_.allowance, 0), state.allowance
    )
    return state._replace(
        point=point._replace(x=x, residual=residual),
        signs=jnp.where(vacated, 0, jnp.where(inserts | swaps, signs, state.signs)),
        active=active.changed(slot, jnp.where(leaves, n, column), atom, update),
        entries=jnp.where(progress, 0, state.entries + jnp.where(chosen, cost, 0)),
        allowance=jnp.where(progress, 0, allowance),
        outcome=jnp.where(column == n, ARRIVED, outcome).astype(jnp.int32),
    )


def _first_blocked(
    problem: Problem,
    homotopy: Homotopy,
    x: Array,
    signs: Array,
    null: Array,
    size: Array,
) -> _Swap:
    """The ratio test along the `null` direction, whose squared length is `size`."""
    low, high = problem.penalty.segment(signs, homotopy.kinked(problem))
    stop = jnp.where(null > 0, high, low)
    # An exchange divides by the blocker's share of the null direction.
    blocks = null**2 * problem.quadratic.curvature > problem.tol.pivot**2 * size
    distances = jnp.where(blocks, jnp.maximum((stop - x) / null, 0), jnp.inf)
    distance, column = least(distances, positions(problem.n))
    unbounded = True
    if problem.penalty.bounded or problem.penalty.positive:
        far = problem.penalty.clip(
            jnp.where(null > 0, jnp.inf, -jnp.inf).astype(x.dtype)
        )
        unbounded = ~jnp.any(blocks & jnp.isfinite(far))
    return _Swap(distance, column, entry(stop, column), unbounded)


def _admit(
    problem: Problem,
    state: State,
    end: Point,
    column: Int[Array, ""],
    projection: Projection,
    swap: _Swap,
    size: Float[Array, ""],
) -> _Entry:
    """Choose between the three fates of an entering column."""
    active, tol, n = state.active, problem.tol, problem.n
    schur, (m, _) = projection.schur_complement, problem.design.shape
    (free_slot,) = reduce(
        minima=[jnp.where(active.occupied, n, positions(active.index.size))]
    )
    room = free_slot < n
    spanning = ~room & (active.index.size == m) & jnp.all(problem.quadratic.l2 == 0)

    gain = entry(problem.penalty.release(state.point.x, end.correlation).excess, column)
    terms, threshold = problem.terms(end.x), tol.resolution * size
    if problem.design.has_rows:
        length = problem.design.norm(end.residual)
        # With no weight to restrain it, a column that is dependent up to the rounding of
        # the data would take a huge coefficient, which rounding `x` then ruins. As in
        # least squares it counts as dependent, if it fits no better than chance.
        rounding = (tol.data_eps / 2) ** 2 * size
        spurious = (entry(problem.weights, column) == 0) & (schur <= rounding)
        spurious &= m * gain**2 <= _CHANCE**2 * schur * length**2
        spurious &= (terms < tol.modest * problem.scale) & (tol.data_eps > tol.eps)
        spurious &= swap.unbounded
        # A dependent column's correlation is `pᵀ·(the free columns') + eᵀ·residual`.
        allowance = jnp.sqrt(jnp.where(spurious, rounding, threshold)) * length
    else:
        spurious = (entry(problem.weights, column) == 0) & (schur <= threshold)
        allowance = jnp.where(spurious, jnp.sqrt(size) * 4 * tol.data_eps * terms, 0)
    measurable = (schur > threshold) & ~spanning & ~spurious
    independent = measurable & (schur > tol.dependence * size)
    gains = ~independent & (swap.distance * jnp.abs(schur) < gain)
    gains &= ~(spurious & (gain <= allowance))
    # An exchange ignores the orthogonal part, while an insertion divides by it. For a
    # near copy the first is the smaller error.
    slot = entry(active.slots, swap.column)
    inverse = entry(active.factor.T, slot)
    harmless = (
        schur * dot(inverse, inverse)
        < tol.eps / 64 * entry(projection.coefficients, slot) ** 2
    )
    inserts = room & measurable & ~(gains & harmless & (slot < n))
    swaps = gains & ~inserts

    return _Entry(inserts, swaps, measurable & ~room & ~swaps, free_slot, allowance)
