"""Derivatives of a solution, through its optimality conditions.

On the support Γ, with signs z, a solution satisfies

    F(x, p) = A_Γᵀ(y - Ax) - l2·x_Γ - w_Γ z = 0,

where p stands for the problem's data. Away from a knot, Γ and z do not change with p.
So `H dx_Γ = (∂F/∂p) dp` with `H = A_ΓᵀA_Γ + l2·I`, and `dx` is zero off Γ. The rule
below uses only differentiable operations and its own output, so it holds to every
order and in both modes, and it never looks at the steps that found the solution.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .arrays import divide, finite
from .control import varying
from .problem import Problem
from .support import hessian_product, solve_on_support

T = TypeVar("T")
D = TypeVar("D")


def with_tangent(value: T, data: D, tangent: Callable[[T, D, D], T]) -> T:
    """`value`, whose derivative is `tangent(value, data, the derivative of data)`.

    `tangent` must be differentiable and close over no traced array. The derivative of
    `data` holds `None` for the leaves that do not vary.
    """
    value, data = varying((lax.stop_gradient(value), data))
    return _protected(value, data, tangent)


def _protected(value: T, data: Any, tangent: Callable) -> T:
    # JAX 0.10 discards a `custom_jvp` rule when it linearises a `scan`, and second
    # derivatives then come out as zero. A checkpoint keeps the rule intact.
    identity = partial(_identity, tangent=tangent)
    return jax.checkpoint(identity, prevent_cse=False)(value, data)


@eqx.filter_custom_jvp
def _identity(value: T, data: Any, *, tangent: Callable) -> T:
    return value


@_identity.def_jvp
def _identity_jvp(primals: Any, tangents: Any, *, tangent: Callable) -> Any:
    value, data = primals
    value = _protected(value, data, tangent)
    return value, tangent(value, data, tangents[1])


def slope(function: Callable[[D], T], data: D, change: D) -> T:
    """The derivative of `function` at `data` along `change`, which may hold `None`."""
    value, result = eqx.filter_jvp(function, (data,), (change,))
    return jax.tree.map(
        lambda v, t: jnp.zeros_like(v) if t is None else t, value, result
    )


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


def attach_root(
    condition: Callable[[Array, D], Array],
    root: Float[Array, ""],
    data: D,
    moves: Bool[Array, ""],
) -> Float[Array, ""]:
    """Give a scalar the derivative that keeps `condition(root, data)` at zero.

    Unless it `moves`, the derivative is zero.
    """

    def tangent(root: Array, data: D, change: D) -> Array:
        rate = slope(lambda root: condition(root, data), root, jnp.ones_like(root))
        return slope(partial(condition, root), data, change) * divide(-1, rate)

    return jnp.where(moves, with_tangent(root, data, tangent), lax.stop_gradient(root))
