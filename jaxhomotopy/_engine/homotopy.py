"""The homotopy loop that serves the whole lasso family.

It follows the minimiser of

    ½‖Ax - y‖² + ½ l2 ‖x‖² - θ uᵀx + Σ (wᵢ + θ vᵢ)|xᵢ|

as θ falls from 1, where the minimiser is known, to 0, where the problem is the one
posed. On a fixed active set the minimiser is affine in θ. So each step solves for the
point that this active set would reach at θ = 0, and moves towards it until a
coefficient reaches zero or a correlation reaches its bound. Aiming at that point,
and not along a derivative, also corrects the round-off of earlier steps.
"""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import (
    divide,
    dot,
    entry,
    gather,
    least,
    ones_at,
    positions,
    reduce,
    select,
)
from .._jax.control import while_loop
from .active_set import ActiveSet
from .problem import Point, Problem

# How a step ended. The loop runs on after the first two.
PIVOTED, SWAPPED, ARRIVED, FULL = range(4)

# Ties are legal, so a column may enter and leave again without progress. After this
# many entries it is barred until some column leaves at the end of a real step.
_MAX_TRIES = 4
# A solve is refined when its error is this many times the round-off.
_REFINE_ABOVE = 16


class Homotopy(NamedTuple):
    """The perturbation that θ fades out: `u` is `tilt` and `v` is `margin`."""

    tilt: Float[Array, " n"]
    margin: Float[Array, " n"]


class State(NamedTuple):
    """The loop's state. `signs` is zero off the active set and `remaining` is θ."""

    point: Point
    signs: Float[Array, " n"]
    active: ActiveSet
    remaining: Float[Array, ""]
    tries: Int[Array, " n"]
    steps: Int[Array, ""]
    outcome: Int[Array, ""]

    @classmethod
    def start(cls, point: Point, active: ActiveSet) -> "State":
        """The state at θ = 1. `active` must hold exactly the nonzeros of the point."""
        x, zero = point.x, jnp.zeros((), jnp.int32)
        one, tries = jnp.ones((), x.dtype), jnp.zeros(x.size, jnp.int32)
        return cls(point, jnp.sign(x), active, one, tries, zero, zero + PIVOTED)


class Event(NamedTuple):
    """The end of a step. `odds` is the distance to it over the distance beyond it,
    which keeps both accurate whether the step is nearly none or nearly all of the way.
    """

    odds: Float[Array, ""]
    column: Int[Array, ""]  # n if the step arrives
    sign: Float[Array, ""]  # of an entering column; zero for one that leaves

    @classmethod
    def arrival(cls, problem: Problem, odds: Float[Array, ""]) -> "Event":
        """The event that ends the loop at `odds`."""
        return cls(odds, jnp.int32(problem.n), jnp.zeros_like(odds))

    @classmethod
    def pause(cls, problem: Problem) -> "Event":
        """The event that changes nothing."""
        zero = jnp.zeros_like(problem.scale)
        return cls(zero, jnp.int32(problem.n + 1), zero)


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
) -> tuple[State, Watching]:
    """Step until θ = 0, the slots are full or `state.steps` reaches `max_steps`."""

    def unfinished(carry: tuple[State, Any]) -> Bool[Array, ""]:
        return (carry[0].outcome < ARRIVED) & (carry[0].steps < max_steps)

    def step(carry: tuple[State, Any]) -> tuple[State, Any]:
        state, observer = carry
        end, noise = _destination(problem, state)
        event = _next_event(problem, homotopy, state, end, noise)
        if observer is not None:
            observer, event = observer.observe(state, end, event)
        state = move(state, end, event)
        return _pivot(problem, homotopy, state, end, event), observer

    return while_loop(unfinished, step, (state, observer))


def _destination(problem: Problem, state: State) -> tuple[Point, Float[Array, ""]]:
    """Where the active set leads at θ = 0, and the noise in the correlations there."""
    start, active, tol = state.point, state.active, problem.tol

    def imbalance(point: Point) -> Float[Array, " n"]:
        excess = point.correlation - problem.weights * state.signs
        return jnp.where(state.signs == 0, 0, excess)

    def sweep(carry: tuple) -> tuple:
        point, _, _, sweeps = carry
        direction = active.solve(gather(imbalance(point), active.index))
        x = point.x + active.spread(direction)
        # Updating the residual, and not recomputing it, keeps its round-off in
        # proportion. That lets float32 resolve the last knots before basis pursuit.
        residual = point.residual - dot(direction, active.atoms)
        end = Point(x, residual, problem.design.correlate(residual) - problem.l2 * x)
        # What the solve left over on the active columns shows how exact it was. A copy
        # of an active column exceeds its bound by just that much, and must not enter.
        error, stride, terms = reduce(
            maxima=[
                jnp.abs(imbalance(end)) * divide(1, problem.norms),
                jnp.abs(x - start.x) * problem.norms,
                jnp.abs(start.x) * problem.norms,
            ]
        )
        floor = tol.roundoff * stride + problem.design.noise(
            residual, problem.scale, terms
        )
        # A factor that has passed near a singularity needs a step of refinement.
        done = (error <= _REFINE_ABOVE * floor) | (sweeps > 0)
        return end, 2 * error + floor, done, sweeps + 1

    unswept = start, jnp.zeros_like(problem.scale), jnp.array(False), jnp.int32(0)
    return while_loop(lambda carry: ~carry[2], sweep, unswept)[:2]


def _signed(problem: Problem, homotopy: Homotopy) -> Bool[Array, " n"]:
    """The columns that may not cross zero. Unpenalised ones may."""
    return (problem.weights + homotopy.margin > 0) | problem.positive


def _next_event(
    problem: Problem, homotopy: Homotopy, state: State, end: Point, noise: Array
) -> Event:
    """The ratio test: the first constraint met on the way to `end`."""
    point, signs, n = state.point, state.signs, problem.n
    # Each column has one constraint to watch, with some slack now and some excess at
    # the end: its correlation's bound if it is inactive, and zero if it is active.
    side = jnp.sign(end.correlation)
    bound = problem.weights + state.remaining * homotopy.margin
    tilted = point.correlation + state.remaining * homotopy.tilt
    inactive = signs == 0
    slack = jnp.where(inactive, bound - side * tilted, signs * point.x)
    excess = jnp.where(
        inactive, problem.pull(end.correlation) - problem.weights, -signs * end.x
    )
    ignored = jnp.where(inactive, noise * problem.norms, problem.negligible)
    allowed = jnp.where(inactive, state.tries < _MAX_TRIES, _signed(problem, homotopy))
    # A floor under the slack, far below round-off, orders tied columns by their speed.
    odds = jnp.maximum(slack, ignored / 64) / excess
    odds = jnp.where(allowed & (excess > ignored), odds, jnp.inf)
    # Unlike `least`, two plain reductions let XLA vectorise all of the above.
    nearest = jnp.min(odds)
    odds, column = nearest, jnp.min(jnp.where(odds == nearest, positions(n), n))
    sign = entry(jnp.where(inactive, side, 0), column)
    return Event(odds, jnp.where(odds < jnp.inf, column, n), sign)


def move(state: State, end: Point, event: Event) -> State:
    """Move to the event, leaving the active set as it is."""
    behind, ahead = 1 / (1 + 1 / event.odds), 1 / (1 + event.odds)
    point = Point(
        *(ahead * a + behind * b for a, b in zip(state.point, end, strict=True))
    )
    remaining = ahead * state.remaining
    return state._replace(point=point, remaining=remaining, steps=state.steps + 1)


def _pivot(
    problem: Problem, homotopy: Homotopy, state: State, end: Point, event: Event
) -> State:
    """Let the event's column leave, enter, or replace one on which it depends."""
    design, n, column = problem.design, problem.n, event.column
    point, active = state.point, state.active
    leaves = (column < n) & (event.sign == 0)
    enters = (column < n) & (event.sign != 0)

    atom, own_slot = design.atom(column), entry(active.slots, column)
    projection, leftover, energy = active.project(problem, column, atom)
    squares, size, free_slot = reduce(
        sums=[projection**2, projection**2 * gather(problem.curvature, active.index)],
        minima=[jnp.where(active.occupied, n, positions(active.index.size))],
    )
    energy += problem.l2 * (1 + squares)
    size += entry(problem.curvature, column)
    spanning = (
        (free_slot == n) & (active.index.size == design.shape[0]) & (problem.l2 == 0)
    )
    independent = (energy > problem.tol.dependence * size) & ~spanning
    distance, blocker = _blocker(
        problem, homotopy, state, event.sign * projection, size
    )

    # If the little curvature that is left would stop a swap short, it gains nothing.
    gain = entry(problem.pull(end.correlation) - problem.weights, column)
    replaces = ~independent & (distance * jnp.abs(energy) < gain)
    # A swap ignores the leftover. If that is measurable, insert the column instead: the
    # next step then takes its twin out.
    measurable = energy > design.resolution * problem.tol.eps * size
    inserts = enters & (free_slot < n) & (independent | (replaces & measurable))
    swaps = enters & replaces & ~inserts
    slot = jnp.where(leaves, own_slot, jnp.where(inserts, free_slot, blocker))
    slot = jnp.where(leaves | inserts | swaps, slot, n)
    update = select(
        leaves,
        active.removal(slot, projection),
        select(
            inserts,
            active.insertion(slot, projection, energy),
            active.exchange(slot, projection),
        ),
    )
    nothing = jnp.zeros_like(projection)
    update = select(slot < n, update, (nothing, nothing))

    # A swap first moves along the null direction, which leaves the fit as it is.
    chosen, vacated = positions(n) == column, (active.slots == slot) & (slot < n)
    shift = jnp.where(swaps, event.sign * distance, 0)
    x = point.x + shift * jnp.where(chosen, 1, -active.spread(projection))
    residual = point.residual - shift * leftover
    signs = jnp.where(chosen & (inserts | swaps), event.sign, state.signs)

    outcome = jnp.where(swaps, SWAPPED, PIVOTED)
    outcome = jnp.where(enters & independent & ~inserts, FULL, outcome)
    cost = jnp.where(
        enters & ~independent & ~inserts & ~swaps, _MAX_TRIES, ones_at(inserts | swaps)
    )
    progress = leaves & (event.odds > problem.tol.pivot)
    return state._replace(
        point=point._replace(x=jnp.where(vacated, 0, x), residual=residual),
        signs=jnp.where(vacated, 0, signs),
        active=active.changed(slot, jnp.where(leaves, n, column), atom, update),
        tries=jnp.where(progress, 0, state.tries + jnp.where(chosen, cost, 0)),
        outcome=jnp.where(column == n, ARRIVED, outcome).astype(jnp.int32),
    )


def _blocker(
    problem: Problem, homotopy: Homotopy, state: State, decline: Array, size: Array
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """How far the coefficients can fall by `decline` until one is zero, and its slot."""
    index = state.active.index
    speed = decline * gather(state.signs, index)
    share = speed**2 * gather(problem.curvature, index)
    blocks = (speed > 0) & (share > problem.tol.pivot**2 * size)
    blocks &= gather(_signed(problem, homotopy), index)
    room = jnp.maximum(gather(state.signs * state.point.x, index), 0)
    return least(jnp.where(blocks, room / speed, jnp.inf), positions(index.size))
