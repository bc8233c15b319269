"""Checks on values that no solver sees, and that therefore have no status."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from ..._jax.arrays import all_finite
from ..._status import require

T = TypeVar("T")


def require_finite(name: str, value: T, throw: bool = True) -> T:
    """`value`, unless it holds NaN or inf."""
    message = f"`{name}` holds NaN or inf. Remove or impute the non-finite entries."
    return require(jax.tree.map(jnp.asarray, value), all_finite(value), message, throw)
