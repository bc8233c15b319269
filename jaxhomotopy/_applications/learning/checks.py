"""Checks on values that no solver sees, and that therefore have no status."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.arrays import all_finite
from ..._status import require


def require_finite(name: str, value: Array, throw: bool = True) -> Array:
    """`value`, unless it holds NaN or inf."""
    message = f"`{name}` holds NaN or inf. Remove or impute the non-finite entries."
    return require(jnp.asarray(value), all_finite(value), message, throw)
