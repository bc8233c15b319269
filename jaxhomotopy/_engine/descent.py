"""The regularisation path: a homotopy from zero in which all weights fall together."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.arrays import divide, reduce
from .active_set import ActiveSet
from .homotopy import FULL, PIVOTED, Homotopy, State, Watching, follow
from .problem import Point, Problem
from .sizes import Limits


def weighted(lam: Float[Array, ""], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """`lam * weights`, where weights of 0 and inf stay so whatever `lam` is."""
    excluded = jnp.isinf(weights)
    product = jnp.where(weights == 0, 0, lam * jnp.where(excluded, 0, weights))
    return jnp.where(excluded, weights, product)


class Descent(NamedTuple):
    """The weights `lam * weights`, as `lam` falls from `lam_min + height` to `lam_min`."""

    problem: Problem  # at `lam_min`
    weights: Float[Array, " n"]
    lam_min: Float[Array, ""]
    height: Float[Array, ""]

    @classmethod
    def of(cls, problem: Problem, lam_min: Float[Array, ""]) -> "Descent":
        """The descent whose weights are in proportion to those of `problem`."""
        weights = problem.weights
        # No correlation exceeds ‖column‖·‖y‖. Starting 1/eps above that, unpenalised
        # columns are fitted to round-off before the first penalised one enters.
        (reach,) = reduce(maxima=[divide(problem.norms, weights)])
        height = reach * problem.scale / problem.tol.eps
        height = jnp.minimum(height, jnp.finfo(height.dtype).max * problem.tol.eps)
        return cls(
            problem.with_weights(weighted(lam_min, weights)), weights, lam_min, height
        )

    def lam(self, state: State) -> Float[Array, ""]:
        """Where on the path `state` is."""
        return self.lam_min + state.remaining * self.height

    def at(self, lam: Float[Array, ""]) -> Problem:
        """The problem at one point of the path."""
        return self.problem.with_weights(weighted(lam, self.weights))

    def run(self, limits: Limits, observer: Watching) -> tuple[State, Watching]:
        """Follow the path, and refine the point at which it stops."""
        problem = self.problem
        correlation = problem.design.correlate(problem.target)
        margin = jnp.where(jnp.isinf(self.weights), 0, self.height * self.weights)
        homotopy = Homotopy(jnp.where(self.weights == 0, -correlation, 0), margin)
        origin = Point(jnp.zeros_like(correlation), problem.target, correlation)
        state = State.start(origin, ActiveSet.empty(problem, limits.stages[0]))
        for capacity in limits.stages:
            outcome = jnp.where(state.outcome == FULL, PIVOTED, state.outcome)
            state = state._replace(active=state.active.grown(capacity), outcome=outcome)
            state, observer = follow(
                problem, homotopy, state, limits.max_steps, observer
            )
        last = self.at(self.lam(state))
        x = state.active.refined(last, state.point.x, state.signs)
        return state._replace(point=last.at(x)), observer
