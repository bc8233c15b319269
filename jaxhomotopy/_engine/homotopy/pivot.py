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

from ..._jax.arrays import entry, gather, least, ones_at, positions, reduce, select
from ..._jax.control import cond
from ..problem import Problem
from ..quadratic import Point
from .active_set import Projection
from .state import ARRIVED, FULL, MAX_ENTRIES, PIVOTED, SWAPPED, Event, Homotopy, State

# The fates of an entering column.
_INSERTED, _SWAPPED, _BARRED, _NO_ROOM = range(4)


class _Entry(NamedTuple):
    """What becomes of an entering column.

    In a swap the point moves `distance` along the null direction, until the `blocker`
    reaches its `breakpoint`. That is the entering column if it crosses its whole segment.
    """

    fate: Int[Array, ""]
    distance: Float[Array, ""]
    blocker: Int[Array, ""]
    breakpoint: Float[Array, ""]
    allowance: Float[Array, ""]


def pivot(
    problem: Problem, homotopy: Homotopy, state: State, end: Point, event: Event
) -> State:
    """Let the event's column leave, enter, or replace one on which it depends."""
    n, column, point, active = problem.n, event.column, state.point, state.active
    chosen, curvature = positions(n) == column, problem.quadratic.curvature
    leaves = (column < n) & (event.direction == 0)
    enters = (column < n) & (event.direction != 0)
    sign = jnp.where(event.breakpoint == 0, event.direction, jnp.sign(event.breakpoint))

    atom = problem.design.atom(column)
    p, orthogonal_part, schur = projection = active.project(problem, column, atom)
    size, free_slot = reduce(
        sums=[p**2 * gather(curvature, active.index)],
        minima=[jnp.where(active.occupied, n, positions(p.size))],
    )
    size += entry(curvature, column)  # the squared length of the null direction
    if p.size == problem.design.shape[0]:  # a full active set then spans every column
        spans = (free_slot == n) & jnp.all(problem.quadratic.l2 == 0)
        measured = jnp.where(spans, 0, schur)
    else:
        measured = schur

    def independent() -> _Entry:
        fate = jnp.where(free_slot < n, jnp.int32(_INSERTED), _NO_ROOM)
        return _Entry(fate, 0 * size, column, event.breakpoint, 0 * size)

    def dependent() -> _Entry:
        signs = jnp.where(chosen, sign, state.signs)
        segments = problem.penalty.segment(signs, homotopy.kinked(problem))
        projected = projection._replace(schur_complement=measured)
        weight = entry(problem.weights + state.theta * homotopy.extra_weights, column)
        return _admit(
            problem, state, end, event, projected, segments, size, free_slot < n, weight
        )

    nearly_dependent = enters & ~(measured > problem.tol.dependence * size)
    fate, distance, blocker, pinned_at, allowance = cond(
        nearly_dependent, dependent, independent
    )
    inserts, swaps = enters & (fate == _INSERTED), fate == _SWAPPED

    # The column that becomes pinned gives up its slot, if it has one.
    vacated = (positions(n) == blocker) & (leaves | swaps)
    slot = jnp.where(leaves | swaps, entry(active.slots, blocker), n)
    slot = jnp.where(inserts, free_slot, slot)
    update = select(
        inserts, active.insertion(slot, projection), active.exchange(slot, p)
    )
    update = select(leaves, active.removal(slot, p), update)
    update = select(slot < n, update, (jnp.zeros_like(p), jnp.zeros_like(p)))

    shift = distance * event.direction
    x = point.x + jnp.where(swaps, shift * jnp.where(chosen, 1, -active.spread(p)), 0)
    point = point._replace(
        x=jnp.where(vacated, pinned_at, x),
        residual=point.residual - shift * orthogonal_part,
    )
    signs = jnp.where(chosen & (inserts | swaps), sign, state.signs)
    cost = jnp.where(fate == _BARRED, MAX_ENTRIES, ones_at(inserts | swaps))
    progress = leaves & (event.step_ratio > problem.tol.pivot)
    outcome = jnp.where(
        enters & (fate == _NO_ROOM), FULL, jnp.where(swaps, SWAPPED, PIVOTED)
    )
    return state._replace(
        point=point,
        signs=jnp.where(vacated, 0, signs),
        active=active.changed(slot, jnp.where(leaves, n, column), atom, update),
        entries=jnp.where(progress, 0, state.entries + jnp.where(chosen, cost, 0)),
        allowance=jnp.where(progress, 0, jnp.where(chosen, allowance, state.allowance)),
        outcome=jnp.where(column == n, ARRIVED, outcome).astype(jnp.int32),
    )


def _admit(
    problem: Problem,
    state: State,
    end: Point,
    event: Event,
    projection: Projection,
    segments: tuple[Array, Array],
    size: Float[Array, ""],
    room: Bool[Array, ""],
    weight: Float[Array, ""],
) -> _Entry:
    """Choose the fate of a column that is dependent on the active ones, or nearly so."""
    active, tol, n, column = state.active, problem.tol, problem.n, event.column
    (p, _, schur), penalty, x = projection, problem.penalty, state.point.x

    # The ratio test along the null direction. An exchange divides by the blocker's share.
    null = event.direction * jnp.where(positions(n) == column, 1, -active.spread(p))
    stop = jnp.where(null > 0, segments[1], segments[0])
    blocks = null**2 * problem.quadratic.curvature > tol.pivot**2 * size
    distances = jnp.where(blocks, jnp.maximum((stop - x) / null, 0), jnp.inf)
    distance, blocker = least(distances, positions(n))

    gain = entry(penalty.release(x, end.correlation).excess, column)
    terms, threshold = problem.terms(end.x), tol.resolution * size
    spurious = entry(penalty.weights, column) == 0
    if problem.design.has_rows:
        # With nothing to restrain it, a column that is dependent up to the rounding of
        # the data would take a huge coefficient, which rounding `x` then ruins. As in
        # least squares it counts as dependent, if it fits no better than chance.
        length, rounding = (
            problem.design.norm(end.residual),
            (tol.data_eps / 2) ** 2 * size,
        )
        spurious &= (schur <= rounding) & (terms < tol.modest * problem.scale)
        spurious &= (
            problem.design.shape[0] * gain**2 <= schur * (tol.chance * length) ** 2
        )
        spurious &= ~jnp.any(blocks & jnp.isfinite(penalty.clip(null * jnp.inf)))
        spurious = spurious if tol.data_eps > tol.eps else jnp.zeros((), bool)
        # Higher up a path it still has a `weight`, and may take another column's place.
        spurious &= (weight <= jnp.sqrt(rounding) * length) | (distance * schur >= gain)
        # A dependent column's correlation is `pᵀ·(the free columns') + eᵀ·residual`.
        allowance = jnp.sqrt(jnp.where(spurious, rounding, threshold)) * length
    else:
        spurious &= schur <= threshold
        allowance = jnp.where(spurious, jnp.sqrt(size) * 4 * tol.data_eps * terms, 0)
    measurable = (schur > threshold) & ~spurious
    gains = (distance * jnp.abs(schur) < gain) & ~(spurious & (gain <= allowance))

    # An exchange ignores the orthogonal part, while an insertion divides by it. For a
    # near copy the first is the smaller error.
    slot = entry(active.slots, blocker)
    (inverse,) = reduce(sums=[entry(active.factor.T, slot) ** 2])
    harmless = (slot < n) & (schur * inverse < tol.eps / 64 * entry(p, slot) ** 2)
    fate = jnp.where(
        gains, _SWAPPED, jnp.where(measurable, _NO_ROOM, jnp.int32(_BARRED))
    )
    fate = jnp.where(room & measurable & ~(gains & harmless), _INSERTED, fate)
    return _Entry(
        fate,
        jnp.where(fate == _SWAPPED, distance, 0),
        blocker,
        entry(stop, blocker),
        jnp.where(fate == _BARRED, allowance, 0),
    )
