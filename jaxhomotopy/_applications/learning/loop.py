"""The loop of `tune`: a search, and then a descent.

Both take their evaluations from one place in one loop, so the solver is compiled once.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._jax.arrays import all_finite, divide, finite, select
from ..._status import Status
from .objective import Objective, Outcome, Penalty, or_inf
from .search import EVALUATIONS, Search

# The default optimiser's first steps change a weight by about this share.
_RATE = 0.2
# With neither a start nor a search, descent begins at about a tenth of `lam_max`.
_FIRST_SHARE = 0.05
# The longest step and the longest journey, in the logarithm. Longer ones would leap
# over every knot into the flat region, or overflow.
_LONGEST_STEP, _FURTHEST = 2.0, 30.0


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
        """The optimiser, which accepts the keywords of a line search."""
        default = optax.adam(optax.cosine_decay_schedule(_RATE, self.steps))
        return optax.with_extra_args_support(self.optimizer or default)


class State(NamedTuple):
    """A run so far. The optimiser moves `shift`, the logarithm relative to `origin`.

    So it sees the same numbers in any units, and weight decay pulls towards the start.
    """

    search: Search
    ceiling: Float[Array, ""]  # a multiple of the pattern near the flat region's edge
    origin: Penalty
    shift: Penalty
    unit: Float[Array, ""]  # the criterion's size at the start; 0 until it is known
    optimizer: Any
    outcome: Outcome
    visited: Penalty  # one row a step
    values: Float[Array, " steps"]


@eqx.filter_jit
def begin(plan: Plan) -> State:
    """The state before the first evaluation."""
    low, high = plan.objective.span(plan.pattern)
    origin, lam = plan.start, plan.start.lam
    if not plan.given:
        origin = plan.pattern.times(high * _FIRST_SHARE)
    elif lam.ndim == 0:  # 0 and inf have no logarithm to descend from
        lam = jnp.where(lam == 0, low, jnp.where(lam == jnp.inf, high, lam))
        origin = origin._replace(lam=lam)
    shift = jax.tree.map(jnp.zeros_like, origin)
    return State(
        Search.over(low, high),
        high,
        origin,
        shift,
        jnp.zeros_like(high),
        plan.transformation.init(shift),
        Outcome(plan.objective.cold(origin), Status.success),
        jax.tree.map(lambda v: jnp.zeros((plan.steps, *v.shape), v.dtype), origin),
        jnp.full(plan.steps, jnp.inf, high.dtype),
    )


@eqx.filter_jit
def advance(plan: Plan, state: State, start: ArrayLike, stop: ArrayLike) -> State:
    """Make the evaluations numbered from `start` up to `stop`."""

    def step(row: Int[Array, ""], state: State) -> State:
        proposal = plan.pattern.times(state.search.proposal)
        origin = select(row < 0, proposal, state.origin)
        (value, outcome), gradient = jax.value_and_grad(
            lambda shift: plan.objective(origin.shifted(shift), state.outcome.fits),
            has_aux=True,
        )(state.shift)
        state = state._replace(outcome=outcome)
        arguments = plan, state, row, or_inf(value), gradient
        return lax.cond(
            row < 0, lambda: _searched(*arguments), lambda: _descended(*arguments)
        )

    return lax.fori_loop(start, stop, step, state)


def _searched(
    plan: Plan, state: State, row: Array, value: Array, gradient: Penalty
) -> State:
    search = state.search.told(value, jnp.sum(gradient.lam))
    origin = state.origin if plan.given else plan.pattern.times(search.best[0])
    return state._replace(search=search, origin=origin)


def _descended(
    plan: Plan, state: State, row: Array, value: Array, gradient: Penalty
) -> State:
    here = state.origin.shifted(state.shift)
    state = state._replace(
        visited=jax.tree.map(lambda rows, v: rows.at[row].set(v), state.visited, here),
        values=state.values.at[row].set(value),
    )
    found, lowest = state.search.best
    restarts = (row == 0) & (lowest < value) & plan.given
    failed = ~all_finite((value, gradient))
    flat = jnp.all(gradient.lam == 0)
    # Above `lam_max` there is no slope to follow, so come down until there is one.
    ratios = finite(divide(here.lam, plan.pattern.lam))
    level = jnp.min(ratios, where=ratios > 0, initial=jnp.inf)
    lowered = state.origin.times(jnp.minimum(state.ceiling / level, 1) / 2)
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

    def relative(shift: Penalty) -> Array:  # for optimisers with a line search
        penalty = state.origin.shifted(shift)
        return or_inf(plan.objective(penalty, state.outcome.fits)[0]) / unit

    updates, optimizer = plan.transformation.update(
        gradient,
        state.optimizer,
        state.shift,
        value=value / unit,
        grad=gradient,
        value_fn=relative,
    )

    def moved(shift: Array, update: Array) -> Array:
        update = jnp.clip(finite(update), -_LONGEST_STEP, _LONGEST_STEP)
        return jnp.clip(shift + update.astype(shift.dtype), -_FURTHEST, _FURTHEST)

    # With x64 on, some optimisers widen the float32 state that they began with.
    optimizer = jax.tree.map(_like, optimizer, state.optimizer)
    shift = jax.tree.map(moved, state.shift, updates)
    return state._replace(shift=shift, unit=unit, optimizer=optimizer)


def _like(new: Any, old: Any) -> Any:
    return new.astype(old.dtype) if eqx.is_inexact_array(new) else new
