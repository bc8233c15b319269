"""Steps in which only the multiplier of `Cx = d` moves.

The shortfall `d - Cx` fades with θ like the rest of the homotopy, as long as the free
columns can reduce it. Otherwise some combination `z` of the constraints has `zᵀC_Γ = 0` and
`zᵀ(d - Cx) > 0`. Moving the multiplier along `z` leaves the free columns' correlations as
they are, and changes the others' by `Cᵀz`. The first of those to reach a slope of its penalty
enters, and it can reduce that part of the shortfall. Meanwhile `x` and θ stand still.

If no column ever enters, every coefficient that could raise `zᵀCx` is at its bound. That
proves the constraints infeasible, by Farkas's lemma.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import dot, entry, gather, least, norm, positions, select
from ..._jax.control import cond
from ..problem import Problem
from ..quadratic import Point
from ..saddle import Saddle
from .state import SWAPPED, Event, Homotopy, State


def unforced(problem: Problem, state: State) -> Point:
    """The state's point without its multiplier, with the free columns' correlations.

    A step finds the multiplier at its end afresh from here. Near the top of a path the
    present one is so large that its round-off would swamp the data.
    """
    if problem.equality is None:
        return state.point
    (x, residual, _), active = state.point, state.active
    residual = problem.equality.holding(residual, 0)
    overlap = problem.design.overlap(active.atoms, active.index, residual)
    ridge = problem.quadratic.ridge(active.index) * gather(x, active.index)
    return Point(x, residual, active.spread(overlap - ridge))


def settled(problem: Problem, state: State, saddle: Saddle, end: Point) -> Point:
    """`end`, with each coefficient on the breakpoint that it is within round-off of."""
    # Unlike a polished point, the end of a step has the round-off of its stride too.
    x, near = end.x, 4 * saddle.resolution(problem, end.x)
    for breakpoint in problem.penalty.segment(state.signs, state.signs != 0):
        x = jnp.where(
            (state.signs != 0) & (jnp.abs(x - breakpoint) <= near), breakpoint, x
        )
    return end._replace(x=x)


def dual_step(
    problem: Problem, homotopy: Homotopy, state: State, saddle: Saddle, event: Event
) -> tuple[State, Event, Bool[Array, ""]]:
    """The state and the event of such a step if one is due, and whether none can end it."""
    (x, residual, correlation), equality = state.point, saddle.equality
    direction = _direction(problem, saddle, x)
    rates = dot(direction, equality.rows)
    noise = norm(direction) * jnp.linalg.norm(equality.rows, axis=0)
    moves = (state.signs == 0) & (jnp.abs(rates) > problem.tol.resolution**0.5 * noise)

    release = problem.penalty.release(x, jnp.where(rates > 0, jnp.inf, -jnp.inf))
    room = homotopy.room(problem, state, release)
    lengths = jnp.maximum(room, 0) / jnp.abs(rates)
    length, column = least(
        jnp.where(moves & (release.excess > 0), lengths, jnp.inf), positions(problem.n)
    )
    due, ends = jnp.any(direction != 0), length < jnp.inf
    length = jnp.where(ends, length, 0)
    point = Point(
        x,
        equality.raised(residual, length * direction),
        correlation + jnp.where(moves, length * rates, 0),
    )
    entering = Event(
        0 * length, column, jnp.sign(entry(rates, column)), entry(x, column)
    )
    event = select(due, select(ends, entering, Event.pause(problem)), event)
    return state._replace(point=point), event, due & ~ends


def mended(problem: Problem, x: Array, state: State) -> State:
    """`state`, with the shortfall that it had at `x`, before a swap moved it.

    A swap of near copies keeps `Cx` only nearly.
    """
    active = state.active

    def mend() -> Point:
        saddle, point = Saddle.of(problem, active.index, active.factor), state.point
        assert saddle is not None
        lost = dot(saddle.equality.rows, x - point.x)
        step, residual = saddle.meeting(lost, 0 * saddle.rows[0], point.residual)
        residual -= active.combine(problem, step)
        return point._replace(x=point.x + active.spread(step), residual=residual)

    return state._replace(
        point=cond(state.outcome == SWAPPED, mend, lambda: state.point)
    )


def _direction(problem: Problem, saddle: Saddle, x: Array) -> Float[Array, " p"]:
    """A combination `z` as above, or zero if the free columns can meet the constraints."""
    equality, tol = saddle.equality, problem.tol
    shortfall = equality.shortfall(x)
    beyond = dot(saddle.null, shortfall)
    # Half of the slack is left for the round-off of the steps that remain.
    ignored = equality.slack(x, problem.terms(x), tol) / 2
    ignored += dot(
        jnp.abs(saddle.null),
        tol.roundoff * equality.sizes(x) + tol.pivot * jnp.abs(shortfall),
    )
    return dot(jnp.where(jnp.abs(beyond) > ignored, jnp.sign(beyond), 0), saddle.null)
