"""What `success` means: a proof that little of the objective is left to gain.

A small KKT violation is no such proof. A column close to the span of the free ones can
lower the objective a long way while its violation is tiny. So this bounds `P(x) - P*`.

Let `r = y - Ax`, and let `θ` be any vector like it, with the correlations
`c = Aᵀθ - l2·x`. The solver's updated residual is the best choice, since its round-off
is relative to itself and not to `y`. If every `cⱼ` lies in the subdifferential of the
penalty at `xⱼ`, then `θ` is dual feasible, and the duality gap is `½‖r - θ‖²`. A column
that misses by `v` adds the least of:

1. `v·|xⱼ| + η·penalty + η²·P`, with `η = v / weight`. Scaling `θ` by `1 - η` repairs it.
2. `v² / (2·l2)`, since the ridge term makes the objective that strongly convex.
3. `v·(upper - lower)`, since the coefficient can move no farther.

The free columns may instead add `½ vᵀH⁻¹v` together, which is what a Newton step would
gain. That covers those of weight 0. A *pinned* column of weight 0 has no such bound, so
its violation must be round-off. The loop inserts any other, unless it finds the column
to be dependent on the free ones; it then grants the column an `allowance`.

Under constraints `Cx = d`, `θ` holds their multiplier too, and `x` must meet them to
round-off. All of the above then holds, and the multiplier is no part of the objective.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.arrays import divide, finite, reduce
from .problem import Problem
from .quadratic import Point
from .tolerances import Tolerances

# Near an optimum of zero, the gap is measured against this share of ‖y‖² at most.
_SMALLEST_OBJECTIVE = 1e-6


class Evidence(NamedTuple):
    """What the solver knows about a point beyond its correlations.

    Attributes:
        drift: `‖r - θ‖`, for the point's residual `θ` and a recomputed one `r`.
        condition: A bound on the norm of the free columns' inverse Hessian, scaled to
            a unit diagonal; inf if none is known.
        allowance: The violation of each column that its dependence explains.
    """

    drift: Float[Array, ""] | float = 0.0
    condition: Float[Array, ""] | float = float("inf")
    allowance: Float[Array, " n"] | float = 0.0


class Certificate(NamedTuple):
    """The verdict on a point.

    Attributes:
        kkt: The largest KKT violation, over `‖column‖·‖y‖`.
        converged: Whether that is down to round-off.
        optimal: Whether the objective is proved to be within `tol.gap` of the optimum.
    """

    kkt: Float[Array, ""]
    converged: Bool[Array, ""]
    optimal: Bool[Array, ""]


def within_gap(
    gap: Array, objective: Array | float, roundoff: Array | float, tol: Tolerances
) -> Bool[Array, ""]:
    """The definition of success for every solver, in units of the objective at zero.

    The `gap` must be a small share of the `objective`. An optimum at zero has no such
    share, so the objective's own `roundoff` is allowed too, as long as that is small.
    """
    floor = jnp.minimum(roundoff, tol.gap * _SMALLEST_OBJECTIVE)
    return gap <= tol.gap * objective + floor


def certify(
    problem: Problem, point: Point, evidence: Evidence, share: Array | float = 1.0
) -> Certificate:
    """Judge `point.x`, with `point.residual` as the dual point `θ`.

    The gap is measured against a `share` of the objective. A constrained form minimises
    only one of its terms.
    """
    quadratic, penalty, tol = problem.quadratic, problem.penalty, problem.tol
    design, x, scale = problem.design, point.x, problem.scale
    # Below, lengths are in units of ‖y‖ and columns have unit norm.
    per_y, per_column = divide(1, scale), divide(1, problem.norms)
    size, weights = (
        jnp.abs(x) * problem.norms * per_y,
        problem.weights * per_column * per_y,
    )
    ridge, free = quadratic.l2 * per_column**2, penalty.pattern(x) != 0
    excess = penalty.excess(x, point.correlation)
    squares, shrinkage, ridge_term, kkt, imbalance = reduce(
        sums=[size**2, finite(weights) * size, ridge * size**2],
        maxima=[
            relative := violations(problem, excess, problem.norms),
            jnp.where(free, relative, 0),
        ],
    )
    terms, drift = 1 + jnp.sqrt(squares), evidence.drift * per_y
    misfit = length = design.misfit(quadratic.target, x, point.residual) * per_y
    if problem.equality is not None:
        misfit = design.norm(problem.holding(point.residual, 0)) * per_y
        kkt /= jnp.maximum(length, 1)  # a large multiplier has a large round-off
        kkt = jnp.where(problem.is_feasible(x), kkt, jnp.inf)
    objective = (misfit**2 + ridge_term) / 2 + shrinkage

    # Each correlation is rounded, and the free columns' imbalance shifts the others.
    noise = tol.eps * (length if design.has_rows else terms)
    stored = design.uncertainty(x, tol.data_eps * terms * scale, problem.norms)
    missed = excess * per_column * per_y
    if tol.double:
        # Double precision cannot see a gain behind a violation this small.
        forgiven = 32 * noise + evidence.allowance * per_column * per_y
        pinned = missed + jnp.maximum(imbalance - 8 * noise, 0) - forgiven
    else:
        pinned = missed + imbalance + noise
    missed = jnp.where(free, missed + noise, pinned)
    missed += jnp.where(free | (weights > 0), stored * per_column * per_y, 0)
    missed = jnp.where(problem.norms > 0, jnp.maximum(missed, 0), 0)

    eta, per_ridge = missed / weights, 0.5 / ridge
    gain = missed * size + eta * (shrinkage + eta * objective)
    gain = jnp.fmin(jnp.where(weights > 0, gain, jnp.inf), missed**2 * per_ridge)
    if penalty.lower is not None and penalty.upper is not None:
        room = (penalty.upper - penalty.lower) * problem.norms * per_y
        gain = jnp.fmin(gain, missed * room)
    gain = jnp.where(missed > 0, gain, 0)
    pinned_gain, free_gain, decrement = reduce(
        sums=[
            jnp.where(free, 0, gain),
            jnp.where(free, gain, 0),
            jnp.where(free, missed**2 * (1 / (1 + ridge)), 0),
        ]
    )
    free_gain = jnp.fmin(free_gain, evidence.condition * decrement / 2)
    gap = drift**2 / 2 + pinned_gain + free_gain

    rounding = tol.drift * terms
    optimal = within_gap(gap, share * objective, rounding**2, tol)
    if design.has_rows:
        # No objective is negative, so an exact fit under vanishing weights is optimal.
        exact = within_gap((misfit + drift) ** 2 / 2, 0.0, rounding**2, tol)
        optimal |= exact & (shrinkage + ridge_term <= tol.drift)
    floor = jnp.minimum(tol.roundoff * (terms - 1), tol.certified / 8)
    return Certificate(
        kkt, kkt <= tol.converged + floor, optimal & (kkt <= tol.certified)
    )


def certify_quickly(
    problem: Problem, point: Point, drift: Array, share: Array | float
) -> Certificate:
    """A cheaper and stricter `certify`, by rule 1 alone, for a design that has rows.

    With `η` the largest of the columns', scaling `θ` costs at most `3η` of the objective.
    """
    tol, excess = problem.tol, problem.penalty.excess(point.x, point.correlation)
    misfit = problem.design.norm(point.residual)
    missed = excess + tol.roundoff * misfit * problem.norms
    kkt = jnp.max(violations(problem, excess, problem.norms))
    optimal = jnp.all(missed <= (tol.gap * share / 6) * problem.weights)
    if problem.equality is not None:
        kkt /= jnp.maximum(divide(misfit, problem.scale), 1)
        misfit = problem.design.norm(problem.holding(point.residual, 0))
        optimal &= problem.is_feasible(point.x)
    optimal &= drift <= jnp.sqrt(tol.gap * share / 2) * misfit
    return Certificate(kkt, kkt <= tol.converged, optimal & (kkt <= tol.certified))


def violations(problem: Problem, excess: Array, norms: Array) -> Float[Array, " n"]:
    """Each column's KKT violation over `‖column‖·‖y‖`; inf in place of NaN."""
    unit = norms * problem.scale
    relative = excess * (1 / norms) * (1 / problem.scale)
    relative = jnp.where(excess <= 0, 0, relative)
    # Nothing can be certified where the correlations overflow or underflow.
    smallest = jnp.finfo(unit.dtype).tiny / problem.tol.certified
    lost = (unit < smallest) & (norms > 0) & (problem.scale > 0)
    return jnp.where(jnp.isnan(relative) | jnp.isinf(unit) | lost, jnp.inf, relative)
