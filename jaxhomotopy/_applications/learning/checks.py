"""Checks on values that no solver sees, and that therefore have no status."""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._status import require


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether no leaf holds NaN or inf."""
    leaves = jax.tree.leaves(tree)
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in leaves]))


def require_finite(name: str, value: Array, throw: bool = True) -> Array:
    """`value`, unless it holds NaN or inf."""
    message = f"`{name}` holds NaN or inf. Remove or impute the non-finite entries."
    return require(jnp.asarray(value), all_finite(value), message, throw)
