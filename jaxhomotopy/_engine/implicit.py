"""Derivatives of a solution, through its optimality conditions.

On the support Γ, with signs z, a solution satisfies

    F(x, p) = A_Γᵀ(y - Ax) - l2·x_Γ - w_Γ z = 0,

where p stands for the problem's data. Away from a knot, Γ and z do not change with p.
So `H dx_Γ = (∂F/∂p) dp` with `H = A_ΓᵀA_Γ + l2·I`, and `dx` is zero off Γ. The rule
below uses only differentiable operations and its own output, so it holds to every
order and in both modes, and it never looks at the steps that found the solution.
"""

from functools import partial
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.arrays import finite
from .._jax.tangents import slope, with_tangent
from .problem import Problem
from .support import hessian_product, solve_on_support

T = TypeVar("T")
D = TypeVar("D")


def attach(
    problem: Problem,
    x: Float[Array, " n"],
    correlation: Float[Array, " n"],
    solved: Bool[Array, ""],
    blocks: tuple[int, ...],
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Give a solution and its correlation their derivatives, zero unless `solved`."""
    return with_tangent((x, correlation), (problem, solved), partial(_tangent, blocks))


def _tangent(
    blocks: tuple[int, ...], value: tuple, data: tuple, change: tuple
) -> tuple[Array, Array]:
    problem, solved = data
    # Zero times NaN is NaN, and the lanes of a batch add up their gradients. So a
    # failed problem is given finite data and an empty support.
    x = jnp.where(solved, value[0], 0)
    support = x != 0

    def forces(problem: Problem) -> tuple[Array, Array]:
        problem = finite(problem)
        return problem.at(x).correlation, problem.weights * jnp.sign(x)

    push, pull = slope(forces, problem, change[0])
    design, l2 = finite((problem.design, problem.l2))
    fixed = lax.stop_gradient((design, l2))

    def restricted(v: Array) -> Array:
        return jnp.where(support, v, 0)

    dx = lax.custom_linear_solve(
        lambda v: restricted(hessian_product(design, l2, restricted(v))),
        restricted(push - pull),
        lambda _, rhs: solve_on_support(*fixed, support, rhs, blocks),
        symmetric=True,
    )
    dx = restricted(dx)
    return dx, jnp.where(solved, push - hessian_product(design, l2, dx), 0)
