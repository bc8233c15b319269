"""Give a value that a loop has found the derivative of the equations that it solves."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .arrays import divide
from .control import mesh_of, varying
from .seal import kept

T = TypeVar("T")
D = TypeVar("D")


def with_tangent(value: T, data: D, tangent: Callable[[T, D, D], T]) -> T:
    """`value`, whose derivative is `tangent(value, data, the derivative of data)`.

    `tangent` must be differentiable and close over no traced array. The derivative of
    `data` holds `None` for the leaves that do not vary.
    """
    value, data = varying((kept(value), data))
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
    with jax.sharding.use_abstract_mesh(mesh_of(primals)):  # as in `batchable`
        return value, tangent(value, data, tangents[1])


def slope(function: Callable[[D], T], data: D, change: D) -> T:
    """The derivative of `function` at `data` along `change`, which may hold `None`."""
    value, result = eqx.filter_jvp(function, (data,), (change,))
    return jax.tree.map(
        lambda v, t: jnp.zeros_like(v) if t is None else t, value, result
    )


def solve_symmetric(
    product: Callable[[T], T], rhs: T, solve: Callable[[Any, T], T]
) -> T:
    """`lax.custom_linear_solve` for a symmetric system whose vectors have several parts.

    JAX cannot transpose that if one part of `rhs` is constant, as it is when only some of
    the data vary. So the parts are joined.
    """
    joined, split = ravel_pytree(rhs)

    def flat(function: Callable[[T], T]) -> Callable[[Array], Array]:
        return lambda v: ravel_pytree(function(split(v)))[0]

    def flat_solve(_: Any, v: Array) -> Array:
        return flat(partial(solve, product))(v)

    return split(
        lax.custom_linear_solve(flat(product), joined, flat_solve, symmetric=True)
    )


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
