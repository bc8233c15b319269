"""Checks on values that no solver sees, and that therefore have no status."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, Bool

T = TypeVar("T")


def require(value: T, holds: Any, message: str, throw: bool = True) -> T:
    """`value`, unless `holds` is false: then raise, now or when traced code runs."""
    if not throw:
        return value
    if not isinstance(holds, jax.core.Tracer):
        if not holds:
            raise ValueError(message)
        return value
    # As in `raise_on_failure`, a product ties the derivatives to the check too.
    one = eqx.error_if(jnp.ones((), bool), ~holds, message)
    return jax.tree.map(lambda leaf: leaf * one.astype(leaf.dtype), value)


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether no leaf holds NaN or inf."""
    leaves = jax.tree.leaves(tree)
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in leaves]))


def require_finite(name: str, value: Array, throw: bool = True) -> Array:
    """`value`, unless it holds NaN or inf."""
    message = f"`{name}` holds NaN or inf. Remove or impute the non-finite entries."
    return require(jnp.asarray(value), all_finite(value), message, throw)
