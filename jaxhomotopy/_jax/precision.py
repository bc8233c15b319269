"""The two precisions of a solve: that of the caller's data, and that of the work."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from .seal import sealed, unfolded

T = TypeVar("T")

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Precision:
    """`data` is the dtype of the inputs and the results, and `work` that of the solver."""

    data: np.dtype
    work: np.dtype

    @classmethod
    def of(cls, data: DTypeLike, work_dtype: Any = None) -> "Precision":
        """Check a caller's `work_dtype`. By default it is float64 if the backend has it."""
        data = np.dtype(data)
        if work_dtype is None:
            return cls(
                data, _DOUBLE if jax.default_backend() in ("cpu", "gpu") else data
            )
        try:
            work = np.dtype(work_dtype)
        except TypeError:
            work = None
        if work is None or work not in (_SINGLE, _DOUBLE):
            raise TypeError(
                "`work_dtype` must be `jnp.float32`, `jnp.float64` or None, but it is "
                f"{work_dtype!r}. Under `jax.jit`, list it in `static_argnames`."
            )
        if work.itemsize < data.itemsize:
            raise ValueError(
                "`work_dtype` is float32, but the data are float64, and an answer cannot "
                "be certified on data that were rounded. Cast the data to float32, or "
                "leave `work_dtype` out."
            )
        return cls(data, work)

    def run(self, function: Callable[..., T], *args: Any) -> T:
        """`function(*args)`, in which the work dtype exists whatever `jax_enable_x64` is.

        `function` must take all its traced arrays as arguments, and calls `widen` on
        those that it needs wider. Its floating-point results are rounded to the data's
        dtype. The call batches and differentiates like any other.
        """
        if self.work == _SINGLE:
            return function(*unfolded(args))
        return sealed(lambda *args: _cast(function(*args), self.data), *args)

    def widen(self, tree: T) -> T:
        """`tree` with its floating-point arrays in the work dtype. Only for use in `run`."""
        return tree if self.work == self.data else _cast(tree, self.work)


def _cast(tree: T, dtype: np.dtype) -> T:
    def cast(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.astype(dtype)
        return leaf.astype(jnp.int32) if leaf.dtype == np.int64 else leaf

    return jax.tree.map(cast, tree)
