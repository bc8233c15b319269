"""The optional native predictor for CPUs: whether it is in use, and a switch for it."""

from ._jax.ffi import enabled, is_active, status

__all__ = ["enabled", "is_active", "status"]
