"""Derivatives of the generalised lasso, through its optimality conditions.

With the fused rows `F`, and `u = lam·sign` on the others, a solution satisfies

    Aᵀ(y - Ax) - l2·x - Dᵀu = 0,    D_F x = 0.

Away from a knot the pattern does not change, so `dx` and `du_F` solve the system of
`face.py`, with the change of these two left-hand sides on its right.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import divide, dot, finite
from ..._jax.tangents import slope, solve_symmetric, with_tangent
from ..derivative import hessian_product
from ..quadratic import Quadratic
from .face import Face
from .unit import Unit

Pair = tuple[Float[Array, " n"], Float[Array, " p"]]


class Conditions(NamedTuple):
    """A problem's data and its solution's pattern. The `signs` of fused rows are zero."""

    quadratic: Quadratic
    D: Float[Array, "p n"]
    lam: Float[Array, " p"]
    fused: Bool[Array, " p"]
    signs: Float[Array, " p"]
    solved: Bool[Array, ""]


def attach(conditions: Conditions, x: Array, forces: Array, ridge: bool) -> Pair:
    """Give `x` and the forces their derivatives, which are zero unless it is `solved`."""
    return with_tangent((x, forces), conditions, partial(_tangent, ridge))


def _tangent(ridge: bool, value: Pair, data: Conditions, change: Conditions) -> Pair:
    # Zero times NaN is NaN, and the lanes of a batch add up their gradients.
    x, forces = (jnp.where(data.solved, v, 0) for v in value)
    quadratic, D, lam, fused, *_ = finite(data)

    def sides(data: Conditions) -> tuple[Array, Array, Array]:
        quadratic, D, lam, _, signs, _ = finite(data)
        return quadratic.at(x).correlation - dot(forces, D), -dot(D, x), lam * signs

    def product(pair: Pair) -> Pair:
        top = hessian_product(quadratic.design, quadratic.l2, pair[0])
        return top + dot(jnp.where(fused, pair[1], 0), D), jnp.where(
            fused, dot(D, pair[0]), 0
        )

    unit = Unit.of(*lax.stop_gradient((quadratic, D, lam)), ridge)
    face, per_row = Face.of(unit, fused), divide(1, unit.rows)

    def solve(product: Any, rhs: Pair) -> Pair:
        solution = 0 * rhs[0], 0 * rhs[1]
        for _ in range(2):  # the second pass refines the first
            g, h = (a - b for a, b in zip(rhs, product(solution), strict=True))
            dx, du = face.solve(g / unit.columns, h * per_row)
            solution = solution[0] + dx / unit.columns, solution[1] + du * per_row
        return solution

    g, h, d_held = (jnp.where(data.solved, v, 0) for v in slope(sides, data, change))
    rhs = g - dot(d_held, D), jnp.where(fused, h, 0)
    dx, du = solve_symmetric(product, rhs, solve)
    return dx, jnp.where(fused, du, d_held)
