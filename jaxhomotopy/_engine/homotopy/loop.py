"""The homotopy loop that serves the whole lasso family.

It is Algorithm 1 of Asif and Romberg, "Sparse recovery of streaming signals using
ℓ1-homotopy": find the direction, find the next event, move, and update the active set.
It departs from the textbook in five ways.

1. A step aims at the point that its active set would reach at θ = 0, and not along a
   derivative. That also corrects the round-off of earlier steps.
2. Violations at the level of round-off cause no event, and ties are broken by speed.
3. A column that depends on the active ones replaces one of them; see `pivot`.
4. A coefficient is pinned at any breakpoint of the penalty, and not only at zero.
5. Under constraints `Cx = d` a step may move their multiplier alone; see `multiplier`.
"""

from typing import NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, entry, gather, positions, reduce
from ..._jax.control import while_loop
from ..problem import Problem
from ..quadratic import Point
from ..saddle import Saddle
from .active_set import SWEEPS
from .multiplier import dual_step, mended, settled, unforced
from .pivot import pivot
from .state import ARRIVED, INFEASIBLE, MAX_ENTRIES, Event, Homotopy, State


class Observer(Protocol):
    """A pytree that watches the steps. It may record them, and may end one early."""

    def observe(self, state: State, end: Point, event: Event) -> tuple[Self, Event]:
        """See the step from `state` towards `end`, before it is taken."""
        ...


Watching = TypeVar("Watching", bound=Observer | None)


def follow(
    problem: Problem,
    homotopy: Homotopy,
    state: State,
    max_steps: int | Int[Array, ""],
    observer: Watching = None,
    factor_eps: Array | float = 0.0,
) -> tuple[State, Watching]:
    """Step until θ = 0, the slots are full or `state.steps` reaches `max_steps`.

    `factor_eps` is the precision of a factor that was stored narrower than the work.
    """

    def unfinished(carry: tuple[State, Watching]) -> Bool[Array, ""]:
        state, _ = carry
        return (state.outcome < ARRIVED) & (state.steps < max_steps)

    def step(carry: tuple[State, Watching]) -> tuple[State, Watching]:
        state, observer = carry
        saddle = Saddle.of(
            problem, state.active.index, state.active.factor, lenient=True
        )
        end, noise = _destination(problem, state, saddle, factor_eps)
        event, infeasible = _ratio_test(problem, homotopy, state, end, noise), None
        if saddle is not None:
            state, event, infeasible = dual_step(
                problem, homotopy, state, saddle, event
            )
        if observer is not None:
            observer, event = observer.observe(state, end, event)
        moved = move(problem, state, end, event)
        state = pivot(problem, homotopy, moved, end, event)
        if infeasible is not None:
            state = mended(problem, moved.point.x, state)
            state = state._replace(
                outcome=jnp.where(infeasible, INFEASIBLE, state.outcome)
            )
        return state, observer

    return while_loop(unfinished, step, (state, observer))


class _Refinement(NamedTuple):
    point: Point
    noise: Float[Array, ""]
    sweeps_left: Int[Array, ""]


def _destination(
    problem: Problem, state: State, saddle: Saddle | None, factor_eps: Array | float
) -> tuple[Point, Float[Array, ""]]:
    """Where the active set leads at θ = 0, and the noise in the correlations there.

    The free columns must satisfy (26a), `correlation = weights·signs`. That is linear in
    `x`, so one solve with their Hessian gives the direction ∂x of (28).
    """
    active, tol, signs = state.active, problem.tol, state.signs
    index, per_column = active.index, divide(1, problem.norms)
    slopes, norms = (
        gather(problem.penalty.slopes(signs), index),
        gather(problem.norms, index),
    )
    watched = (signs == 0) & (state.entries < MAX_ENTRIES) & (problem.norms > 0)

    def sweep(last: _Refinement) -> _Refinement:
        point = last.point
        direction = active.solve(gather(point.correlation, index) - slopes)
        residual = point.residual
        if saddle is not None:
            direction, residual = saddle.constrained(point.x, direction, residual)
        # Updating the residual, and not recomputing it, keeps its round-off in
        # proportion. That resolves the last knots before basis pursuit.
        residual -= active.combine(problem, direction)
        end = problem.at(point.x + active.spread(direction), residual)
        excess = problem.penalty.release(point.x, end.correlation).excess
        # What the solve left over on the free columns shows how exact it was. A copy
        # of a free column exceeds its bound by just that much, and must not enter.
        error, stride, largest = reduce(
            maxima=[
                jnp.abs(gather(end.correlation, index) - slopes) * divide(1, norms),
                jnp.abs(direction) * norms,
                jnp.abs(gather(end.x, index)) * norms,
            ]
        )
        worst = jnp.max(jnp.where(watched, excess * per_column, -jnp.inf))
        floor = problem.noise(residual, problem.scale + largest)
        rounding = floor + tol.roundoff * stride
        noise = 2 * error + rounding
        # Refine if the factor has passed near a singularity, or if the noise of a long
        # stride could hide the only column that is due to enter.
        inexact = error > 16 * (rounding + factor_eps * stride)
        undecided = (jnp.abs(worst) <= noise) & (noise > 4 * floor)
        undecided &= ~problem.fits_exactly(residual, problem.scale + largest)
        return _Refinement(
            end, noise, jnp.where(inexact | undecided, last.sweeps_left - 1, 0)
        )

    start = _Refinement(
        unforced(problem, state), jnp.zeros_like(state.theta), jnp.int32(SWEEPS)
    )
    end, noise, _ = while_loop(lambda last: last.sweeps_left > 0, sweep, start)
    return end if saddle is None else settled(problem, state, saddle, end), noise


def _ratio_test(
    problem: Problem, homotopy: Homotopy, state: State, end: Point, noise: Array
) -> Event:
    """The first constraint met on the way to `end`.

    Each column has one constraint to watch, which is affine along the step. If it has
    some slack now and some excess at the end, it is met at δ / (1 - δ) = slack / excess.
    """
    x, penalty, n = state.point.x, problem.penalty, problem.n
    pinned = state.signs == 0

    # δ⁺ of (29a): a pinned column's correlation reaches the slope of a segment.
    release = penalty.release(x, end.correlation)
    room = homotopy.room(problem, state, release)
    # δ⁻ of (29b): a free coefficient reaches an end of its segment.
    stop = jnp.clip(end.x, *penalty.segment(state.signs, homotopy.kinked(problem)))
    slack = jnp.where(pinned, room, jnp.sign(end.x - stop) * (stop - x))
    excess = jnp.where(pinned, release.excess, jnp.abs(end.x - stop))

    ignored = jnp.where(pinned, noise * problem.norms, problem.negligible)
    allowed = (excess > ignored) & (~pinned | (state.entries < MAX_ENTRIES))
    # A floor under the slack, far below round-off, orders tied columns by their speed.
    ratios = jnp.where(allowed, jnp.maximum(slack, ignored / 64) / excess, jnp.inf)
    # Unlike `least`, two plain reductions let XLA vectorise all of the above.
    nearest = jnp.min(ratios)
    column = jnp.min(jnp.where(ratios == nearest, positions(n), n))
    return Event(
        nearest,
        jnp.where(nearest < jnp.inf, column, n),
        entry(jnp.where(pinned, release.direction, 0), column),
        entry(jnp.where(pinned, x, stop), column),
    )


def move(problem: Problem, state: State, end: Point, event: Event) -> State:
    """Move to the event, leaving the active set as it is."""
    delta, rest = 1 / (1 + 1 / event.step_ratio), 1 / (1 + event.step_ratio)
    point = Point(
        *(rest * a + delta * b for a, b in zip(state.point, end, strict=True))
    )
    if problem.penalty.bounded:  # interpolation would round the pinned values
        point = point._replace(x=jnp.where(state.signs == 0, state.point.x, point.x))
    return state._replace(point=point, theta=rest * state.theta, steps=state.steps + 1)
