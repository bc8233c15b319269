"""The homotopy that is followed, and the state of the loop that follows it.

The loop follows the minimiser of

    quadratic(x) - θ·uᵀx + Σ (wᵢ + θ·vᵢ)|xᵢ|

within the bounds, as θ falls from 1, where the minimiser is known, to 0, where the
problem is the one posed. Equation numbers in this folder are those of Asif and Romberg,
"Sparse recovery of streaming signals using ℓ1-homotopy". This is their (23), with
θ = 1 - ε and the opposite sign of u. The extra weights v are ours: they make the
regularisation path an instance of the same homotopy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, finite, reduce
from ..penalty import Release
from ..problem import Problem
from ..quadratic import Point
from .active_set import ActiveSet

# How a step ended. The loop runs on after the first two.
PIVOTED, SWAPPED, ARRIVED, FULL, INFEASIBLE = range(5)

# Ties are legal, so a column may enter and leave again without progress. After this
# many entries it is barred until some column leaves at the end of a real step.
MAX_ENTRIES = 4


class Homotopy(NamedTuple):
    """The perturbation that θ fades out: the `linear_term` u and the `extra_weights` v."""

    linear_term: Float[Array, " n"]
    extra_weights: Float[Array, " n"]

    @classmethod
    def from_dual(cls, problem: Problem, point: Point, dual: Array) -> "Homotopy":
        """Equation (24): the linear term that makes a point and its `dual` optimal."""
        penalty, (x, _, correlation) = problem.penalty, point
        wanted = finite(penalty.weights) * penalty.subgradient(x, dual)
        # An unpenalised column has no dual. If a bound holds it, it needs no help.
        held = (penalty.weights == 0) & (penalty.excess(x, correlation) < 0)
        return cls(jnp.where(held, 0, wanted - correlation), jnp.zeros_like(x))

    @classmethod
    def from_point(cls, problem: Problem, point: Point) -> "Homotopy":
        """Raise the weights together until they hold back every pinned column.

        From the origin, or from a point of the regularisation path, this is that path.
        """
        penalty, (x, _, correlation) = problem.penalty, point
        weights, signs = finite(penalty.weights), penalty.pattern(x)
        release = penalty.release(x, correlation)
        excess = jnp.where(signs == 0, jnp.maximum(release.excess, 0), 0)
        outward = jnp.where(release.direction == release.sign, excess, 0)
        heaviest, factor, amount, moved = reduce(
            maxima=[
                weights,
                divide(outward, weights),
                outward,
                jnp.abs(x - penalty.origin),
            ]
        )
        # With no weights at all, raising them equally selects the least ℓ1 norm.
        extra = jnp.where(heaviest > 0, factor * weights, amount)
        extra = jnp.where(jnp.isinf(penalty.weights), 0, extra)
        # From the origin the path starts far above its first knot. The linear term of
        # the unpenalised columns has then faded to round-off before another one enters.
        # Constraints would need a multiplier as large, so they start from the knot.
        if problem.equality is None:
            extra = jnp.where(moved > 0, extra, extra / problem.tol.eps)
        return cls.holding(problem, point, extra)

    @classmethod
    def holding(cls, problem: Problem, point: Point, extra: Array) -> "Homotopy":
        """The linear term that makes `point` optimal under `extra` weights."""
        x, _, correlation = point
        raised = problem.penalty.with_weights(problem.weights + extra)
        signs, release = raised.pattern(x), raised.release(x, correlation)
        excess = jnp.maximum(release.excess, 0)
        if raised.bounded:
            # Pushing columns well against their bounds spares them a tie at the start.
            (largest,) = reduce(
                maxima=[jnp.where(signs == 0, divide(excess, problem.norms), 0)]
            )
            excess += jnp.where((x != 0) & (excess > 0), largest * problem.norms, 0)
        free = raised.slopes(signs) - correlation
        return cls(jnp.where(signs == 0, -release.direction * excess, free), extra)

    def room(self, problem: Problem, state: "State", release: Release) -> Array:
        """How far each pinned column's correlation is from the slope that releases it."""
        slope = (problem.weights + state.theta * self.extra_weights) * release.sign
        return release.direction * (
            slope - state.point.correlation - state.theta * self.linear_term
        )

    def kinked(self, problem: Problem) -> Bool[Array, " n"]:
        """The columns whose penalty bends at zero. Unpenalised ones may cross it."""
        return problem.weights + self.extra_weights > 0


class State(NamedTuple):
    """The loop's state.

    Attributes:
        signs: The pattern, the paper's z. A column that has just entered is free, though
            it is still at its breakpoint.
        entries: How often each column has entered since the last progress.
        allowance: For the certificate; see `Evidence`.
    """

    point: Point
    signs: Float[Array, " n"]
    active: ActiveSet
    theta: Float[Array, ""]
    entries: Int[Array, " n"]
    allowance: Float[Array, " n"]
    steps: Int[Array, ""]
    outcome: Int[Array, ""]

    @classmethod
    def start(cls, problem: Problem, point: Point, active: ActiveSet) -> "State":
        """The state at θ = 1. `active` must hold exactly the free columns of the point."""
        x, zero = point.x, jnp.zeros((), jnp.int32)
        signs, entries = problem.penalty.pattern(x), jnp.zeros(x.size, jnp.int32)
        theta, allowance = jnp.ones((), x.dtype), jnp.zeros_like(x)
        return cls(
            point, signs, active, theta, entries, allowance, zero, zero + PIVOTED
        )


class Event(NamedTuple):
    """The end of a step.

    Attributes:
        step_ratio: δ / (1 - δ), where δ is the share of the way to θ = 0. It keeps both
            accurate whether the step is nearly none or nearly all of the way.
        column: The column that enters or leaves; n if the step arrives.
        direction: Whether an entering column moves up or down; zero for one that leaves.
        breakpoint: Where the column is pinned, before it enters or once it has left.
    """

    step_ratio: Float[Array, ""]
    column: Int[Array, ""]
    direction: Float[Array, ""]
    breakpoint: Float[Array, ""]

    @classmethod
    def arrival(cls, problem: Problem, step_ratio: Float[Array, ""]) -> "Event":
        """The event that ends the loop at `step_ratio`."""
        zero = jnp.zeros_like(step_ratio)
        return cls(step_ratio, jnp.int32(problem.n), zero, zero)

    @classmethod
    def pause(cls, problem: Problem) -> "Event":
        """The event that changes nothing."""
        zero = jnp.zeros_like(problem.scale)
        return cls(zero, jnp.int32(problem.n + 1), zero, zero)
