"""Derivatives of an iterative solution, by the solve of its Newton steps.

The rule is that of `../derivative.py`, with a group's direction in place of a sign. A
direction moves with `x`, which adds the penalty's own term to the Hessian.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._jax.arrays import all_finite, divide, finite, norm
from ..._jax.batching import batchable
from ..._jax.control import while_loop
from ..._jax.tangents import slope, with_tangent
from ..derivative import hessian_product, holding_bound
from ..problem import Problem
from ..sizes import DERIVATIVE_PRODUCTS
from ..tolerances import Tolerances
from .groups import Groups
from .hessian import Hessian, Vector, solve

_NOT_CONVERGED = (
    "The solution was certified, but the linear solve for its derivative did not "
    "converge: the active columns are too close to dependent for the precision of the "
    "work. Raise `lam` or add a small `l2`. If the work is in float32, do it in float64."
)


def attach(
    problem: Problem, x: Vector, correlation: Vector, solved: Array, throw: bool
) -> tuple[Vector, Vector]:
    """Give a solution and its correlation their derivatives, zero unless `solved`.

    A derivative that does not converge is NaN, or raises if `throw` is set.
    """
    return with_tangent((x, correlation), (problem, solved), partial(_tangent, throw))


def _tangent(throw: bool, value: tuple, data: tuple, change: tuple) -> tuple:
    problem, solved = data
    groups, x = problem.penalty, jnp.where(solved, value[0], 0)
    assert isinstance(groups, Groups)
    free = solved & groups.is_free(lax.stop_gradient(x))
    # A failed problem is given finite data, so that it adds nothing to a batch's gradient.
    quadratic = finite(problem.quadratic)
    clean = eqx.tree_at(lambda p: p.quadratic, problem, quadratic)
    hessian = Hessian.at(clean, x, free)

    def conditions(problem: Problem) -> tuple[Array, Array]:
        weights = jnp.where(free, problem.weights, 0)
        return finite(problem.quadratic).at(x).correlation, weights * hessian.direction

    product = partial(hessian_product, quadratic.design, quadratic.l2)
    d_correlation, d_gradient = slope(conditions, problem, change[0])
    d_pinned = None
    if groups.bounded:
        held = partial(holding_bound, x, lax.stop_gradient(value[1]), solved)
        d_pinned = slope(held, groups, change[0].penalty)
        d_correlation -= product(d_pinned)

    def inverse(_: object, rhs: Vector) -> Vector:
        fixed = lax.stop_gradient(hessian)
        dx, converged = batchable(partial(_pseudo_inverse, problem.tol))(fixed, rhs)
        failed = ~converged & all_finite(rhs)
        dx = jnp.where(converged, dx, jnp.nan)
        return eqx.error_if(dx, failed, _NOT_CONVERGED) if throw else dx

    rhs = jnp.where(free, d_correlation - d_gradient, 0)
    dx = lax.custom_linear_solve(hessian, rhs, inverse, symmetric=True)
    dx = jnp.where(free, dx, 0)
    d_correlation = jnp.where(solved, d_correlation - product(dx), 0)
    return dx if d_pinned is None else dx + d_pinned, d_correlation


class _Pass(NamedTuple):
    rhs: Vector
    x: Vector
    converged: Bool[Array, ""]
    number: Int[Array, ""]
    done: Bool[Array, ""]


def _pseudo_inverse(
    tol: Tolerances, hessian: Hessian, rhs: Vector
) -> tuple[Vector, Bool[Array, ""]]:
    """The least solution of `H x = rhs` in the columns' scales, and whether it was found.

    Free groups that depend on each other make `H` singular, and a cotangent need not lie
    in its range. If the first pass finds that, a second projects it on the range, by
    solving `H p = H D⁻¹ rhs` for the scales `D`, and a third solves for `D p`.
    """
    rhs = jnp.where(hessian.free, rhs, 0)

    def advance(last: _Pass) -> _Pass:
        first, second = last.number == 0, last.number == 1
        # A factor would amplify the round-off that falls in the null space.
        x, _, converged, singular = solve(
            hessian, last.rhs, tol.solved, DERIVATIVE_PRODUCTS, first
        )
        again = jnp.where(first, singular, second & converged)
        product = hessian(jnp.where(first & again, divide(rhs, hessian.scales), x))
        # The residual that conjugate gradients update can lose touch with the true one.
        error, size = (
            norm(divide(v, jnp.sqrt(hessian.scales)))
            for v in (last.rhs - product, last.rhs)
        )
        converged &= error <= tol.refuted * size
        following = jnp.where(first, product, hessian.scales * x)
        return _Pass(following, x, converged, last.number + 1, ~again)

    no = jnp.zeros((), bool)
    last = while_loop(lambda p: ~p.done, advance, _Pass(rhs, rhs, no, jnp.int32(0), no))
    return last.x, last.converged
