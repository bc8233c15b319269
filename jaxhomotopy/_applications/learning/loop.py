"""The loop of `tune`: a walk to the scale if that is unknown, a search, and a descent.

All take their evaluations from one place in one loop, so the solver is compiled once.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax.arrays import all_finite, divide, finite, positions, select
from ..._status import Status
from .objective import BuiltIn, Objective, Outcome, Penalty, or_inf
from .optimiser import Descent
from .search import EVALUATIONS, Search, Walk

# The default optimiser's first steps change a weight by about this share.
_RATE = 0.2
# With neither a start nor a search, descent begins at about a tenth of `lam_max`.
_FIRST_SHARE = 0.05


class Plan(eqx.Module):
    """What stays fixed during a run."""

    objective: Objective
    start: Penalty
    optimizer: Any = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    given: bool = eqx.field(static=True)  # whether `start.lam` is the user's
    searches: bool = eqx.field(static=True)

    @property
    def first(self) -> int:
        """The number of the first evaluation. Those of the search are negative."""
        return -EVALUATIONS if self.searches else 0

    @property
    def pattern(self) -> Penalty:
        """The weights whose multiples are searched. The largest finite one is 1."""
        lam = self.start.lam
        if lam.ndim == 0:
            return self.start._replace(lam=jnp.ones_like(lam))
        return self.start.times(divide(1, jnp.max(finite(lam)), 1))

    @property
    def transformation(self) -> Any:
        """The user's optimiser, or the default."""
        default = optax.adam(optax.cosine_decay_schedule(_RATE, self.steps))
        return self.optimizer or default


class State(NamedTuple):
    """A run so far. The optimiser moves a shift, the logarithm relative to `origin`.

    So it sees the same numbers in any units, and weight decay pulls towards the start.
    """

    walk: Walk | None  # a built-in criterion knows its scale
    search: Search
    ceiling: Float[Array, ""]  # a multiple of the pattern near the flat region's edge
    origin: Penalty
    descent: Descent
    unit: Float[Array, ""]  # the criterion's size at the start; 0 until it is known
    outcome: Outcome
    visited: Penalty  # one row a step
    values: Float[Array, " steps"]
    settled: Bool[Array, ""]  # whether every further step would visit the last point


@eqx.filter_jit
def begin(plan: Plan) -> State:
    """The state before the first evaluation."""
    if isinstance(plan.objective, BuiltIn):
        walk, span = None, plan.objective.span(plan.pattern)
    else:
        walk = Walk.start(jnp.max(finite(plan.start.lam)))
        span = walk.span
    search, high, origin = _within(plan, *span)
    return State(
        walk,
        search,
        high,
        origin,
        Descent.start(plan.transformation, origin),
        jnp.zeros_like(high),
        Outcome(plan.objective.cold(origin), Status.success),
        jax.tree.map(lambda v: jnp.zeros((plan.steps, *v.shape), v.dtype), origin),
        jnp.full(plan.steps, jnp.inf, high.dtype),
        jnp.zeros((), bool),
    )


def _within(plan: Plan, low: Array, high: Array) -> tuple[Search, Array, Penalty]:
    """The search, the ceiling and the origin, for a range of multiples of the pattern."""
    origin, lam = plan.start, plan.start.lam
    if not plan.given:
        origin = plan.pattern.times(high * _FIRST_SHARE)
    elif lam.ndim == 0:  # 0 and inf have no logarithm to descend from
        lam = jnp.where(lam == 0, low, jnp.where(lam == jnp.inf, high, lam))
        origin = origin._replace(lam=lam)
    return Search.over(low, high), high, origin


@eqx.filter_jit
def advance(plan: Plan, state: State, start: ArrayLike, stop: ArrayLike) -> State:
    """Make the evaluations numbered from `start` up to `stop`, after the walk's."""

    def step(row: Int[Array, ""], state: State) -> tuple[Array, State]:
        walk = state.walk
        origin = select(
            row < 0, plan.pattern.times(state.search.proposal), state.origin
        )
        if walk is not None:
            origin = select(walk.done, origin, plan.pattern.times(walk.proposal))
        (value, outcome), gradient = jax.value_and_grad(
            lambda shift: plan.objective(origin.shifted(shift), state.outcome.fits),
            has_aux=True,
        )(state.descent.shift)
        state, value = state._replace(outcome=outcome), or_inf(value)
        arguments = plan, state, row, value, gradient

        def numbered() -> tuple[Array, State]:
            return row + 1, lax.cond(
                row < 0, lambda: _searched(*arguments), lambda: _descended(*arguments)
            )

        if walk is None:
            return numbered()
        walked = _walked(plan, state, walk.told(value))
        return lax.cond(walk.done, numbered, lambda: (row, walked))

    return lax.while_loop(
        lambda loop: (loop[0] < stop) & ~loop[1].settled,
        lambda loop: step(*loop),
        (jnp.asarray(start), state),
    )[1]


def _walked(plan: Plan, state: State, walk: Walk) -> State:
    search, ceiling, origin = _within(plan, *walk.span)
    return state._replace(walk=walk, search=search, ceiling=ceiling, origin=origin)


def _searched(
    plan: Plan, state: State, row: Array, value: Array, gradient: Penalty
) -> State:
    search = state.search.told(value, jnp.sum(gradient.lam))
    origin = state.origin if plan.given else plan.pattern.times(search.best[0])
    return state._replace(search=search, origin=origin)


def _descended(
    plan: Plan, state: State, row: Array, value: Array, gradient: Penalty
) -> State:
    here = state.origin.shifted(state.descent.shift)
    found, lowest = state.search.best
    restarts = (row == 0) & (lowest < value) & plan.given
    failed = ~all_finite((value, gradient))
    flat = jnp.all(gradient.lam == 0)
    # A fit that moves by jumps, as a quantile's does, leaves nothing for descent to do.
    still = jnp.all(jnp.stack([jnp.all(g == 0) for g in jax.tree.leaves(gradient)]))
    settled = state.search.stepwise & still & ~restarts & ~failed
    steps = positions(plan.steps)
    rows = (steps == row) | (settled & (steps > row))

    def written(history: Array, new: Array) -> Array:
        return jnp.where(rows.reshape(-1, *[1] * new.ndim), new[None], history)

    visited, values = jax.tree.map(
        written, (state.visited, state.values), (here, value)
    )
    state = state._replace(visited=visited, values=values, settled=settled)
    # Above `lam_max` there is no slope to follow, so come down until there is one. Only
    # the start can lie far above.
    ratios = finite(divide(here.lam, plan.pattern.lam))
    level = jnp.min(ratios, where=ratios > 0, initial=jnp.inf)
    leap = jnp.where(row == 0, jnp.minimum(state.ceiling / level, 1), 1)
    lowered = state.origin.times(leap / 2)
    # Solves fail where `lam` is too small for the capacity or the precision.
    origin = select(failed, state.origin.times(jnp.full_like(value, 2)), lowered)
    origin = select(restarts, plan.pattern.times(found), origin)
    return lax.cond(
        restarts | failed | flat,
        lambda: state._replace(origin=origin),
        lambda: _updated(plan, state, value, gradient),
    )


def _updated(plan: Plan, state: State, value: Array, gradient: Penalty) -> State:
    """One step of the optimiser, on the criterion over its size at the start."""
    unit = jnp.where(state.unit > 0, state.unit, jnp.where(value == 0, 1, abs(value)))
    gradient = jax.tree.map(lambda g: g / unit, gradient)

    def relative(shift: Penalty) -> Array:
        penalty = state.origin.shifted(shift)
        return or_inf(plan.objective(penalty, state.outcome.fits)[0]) / unit

    descent = state.descent.stepped(
        plan.transformation, relative, value / unit, gradient
    )
    return state._replace(descent=descent, unit=unit)
