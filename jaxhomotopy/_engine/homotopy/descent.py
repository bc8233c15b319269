"""The regularisation path: a homotopy in which all weights fall together."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import divide, finite, reduce
from ..certificate import Evidence
from ..penalty import weighted
from ..problem import Problem
from ..sizes import Limits
from .active_set import ActiveSet
from .loop import Watching, follow
from .state import FULL, PIVOTED, Homotopy, State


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
        return self.lam_min + state.theta * self.height

    def at(self, lam: Float[Array, ""]) -> Problem:
        """The problem at one point of the path."""
        return self.problem.with_weights(weighted(lam, self.weights))

    def run(
        self, limits: Limits, observer: Watching
    ) -> tuple[State, Evidence, Watching]:
        """Follow the path, and polish the point at which it stops."""
        problem, x = self.problem, self.problem.penalty.origin
        origin = problem.at(x, problem.pinned_residual(x, 0 * x))
        homotopy = Homotopy.holding(problem, origin, self.height * finite(self.weights))
        state = State.start(problem, origin, ActiveSet.empty(problem, limits.stages[0]))
        for capacity in limits.stages:
            outcome = jnp.where(state.outcome == FULL, PIVOTED, state.outcome)
            state = state._replace(active=state.active.grown(capacity), outcome=outcome)
            state, observer = follow(
                problem, homotopy, state, limits.max_steps, observer
            )
        last, (x, residual, _) = self.at(self.lam(state)), state.point
        x, residual, evidence = state.active.polish(last, x, residual, state.signs)
        evidence = evidence._replace(allowance=state.allowance)
        return state._replace(point=last.at(x, residual)), evidence, observer
