"""The certificate of the iterative solver: a duality gap.

Let `r = y - Ax`, let `θ` be any vector like it, and let `c = Aᵀθ - l2·x` miss the
subdifferential of the penalty at `x` by `v`. With `η = max ‖v_g‖ / weight_g` and
`s = 1 / (1 + η)`, the point `sθ` is dual feasible. The conjugate of the penalty is convex,
so the gap there is at most

    ½‖r - sθ‖² + ½(1 - s)² l2‖x‖² + (1 - s)·penalty - s·vᵀx.

With a ridge term `θ` is feasible as it is, and the gap is `½‖r - θ‖² + ‖v‖² / (2·l2)`.

A Newton step predicts a residual that is far closer to feasible than the `r` of any `x`
that the dtype can hold, and that is the `θ` to use. No scaling repairs a group of weight
0, so its miss must be round-off.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import divide, finite, reduce
from ..certificate import violations, within_gap
from ..problem import Problem
from ..quadratic import Point
from .groups import Groups

# Roundings of either sign mostly cancel in an inner product with a unit column. What is
# left is at most this many roundings of the residual's largest entry.
_ROUNDINGS = 16


def kkt_violation(problem: Problem, groups: Groups, point: Point) -> Float[Array, ""]:
    """The largest KKT violation of a group, over `‖column‖·‖y‖`."""
    miss = groups.sizes(groups.miss(point.x, point.correlation))
    norms = jnp.sqrt(groups.total(problem.norms**2) / groups.width)
    relative = violations(problem, miss, norms)
    if not groups.separable:
        relative = jnp.where(
            _out_of_range(problem, groups, point, norms), jnp.inf, relative
        )
    return reduce(maxima=[relative])[0]


def _out_of_range(
    problem: Problem, groups: Groups, point: Point, norms: Array
) -> Bool[Array, " entries"]:
    """Where the squares in a group's norm overflow or underflow, so that it proves nothing."""
    x, _, correlation = point
    smallest = float(jnp.finfo(x.dtype).tiny) ** 0.5 / problem.tol.certified
    faint = jnp.maximum(norms * problem.scale, groups.weights) < smallest
    extreme = (problem.scale < smallest * norms) | jnp.isinf(groups.sizes(x))
    return (faint & (correlation != 0)) | (extreme & (x != 0))


def is_optimal(
    problem: Problem, groups: Groups, dual: Point, residual: Array
) -> Bool[Array, ""]:
    """Judge `dual.x`, whose true residual is given, with `dual.residual` as `θ`."""
    design, tol, l2 = problem.design, problem.tol, problem.quadratic.l2
    # Below, lengths are in units of ‖y‖.
    per_y = divide(1, problem.scale)
    x, weights = dual.x * per_y, groups.weights * per_y
    miss = groups.miss(dual.x, dual.correlation) * per_y
    length = design.norm(dual.residual) * per_y

    noise = tol.roundoff * length * problem.norms
    if tol.double:
        # Double precision cannot see a gain behind a violation this small.
        excess = groups.sizes(jnp.maximum(jnp.abs(miss) - 8 * noise, 0))
    else:
        peak = jnp.sqrt(jnp.max(design.weigh(dual.residual**2))) * per_y
        rounding = tol.eps * jnp.minimum(length, _ROUNDINGS * peak) * problem.norms
        excess = jnp.where(
            weights > 0,
            groups.sizes(jnp.abs(miss) + jnp.where(groups.is_free(x), rounding, 0)),
            jnp.maximum(jnp.abs(miss) - noise, 0),
        )
    shrinkage, ridge_term, slack, strongly, squares, eta = reduce(
        sums=[
            finite(weights) * x * divide(x, groups.sizes(x)),
            l2 * x * x,
            miss * x,
            jnp.where(excess == 0, 0, excess**2 / (2 * l2)),
            (x * problem.norms) ** 2,
        ],
        maxima=[jnp.where(excess == 0, 0, excess / weights)],
    )
    s, misfit = 1 / (1 + eta), design.norm(residual) * per_y
    drift, scaled = (design.norm(residual - t * dual.residual) * per_y for t in (1, s))
    gap = scaled**2 / 2 + (1 - s) * (shrinkage + (1 - s) * ridge_term / 2) - s * slack
    gap = jnp.minimum(gap, drift**2 / 2 + strongly)

    objective = (misfit**2 + ridge_term) / 2 + shrinkage
    roundoff = (tol.drift * (1 + jnp.sqrt(squares))) ** 2
    # No objective is negative, so an exact fit under vanishing weights is optimal.
    exact = within_gap(misfit**2 / 2, 0.0, roundoff, tol)
    exact &= shrinkage + ridge_term <= tol.drift
    return within_gap(gap, objective, roundoff, tol) | exact
