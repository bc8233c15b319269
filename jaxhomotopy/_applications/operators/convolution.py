"""Convolution of a signal or an image with a kernel."""

from typing import Literal, get_args

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .base import Operator, Shape, as_jax_array, as_shape

Mode = Literal["same", "full", "valid", "wrap"]

# Direct sums cost a pass for each tap, and the FFTs cost about as much as this many.
_MOST_DIRECT_TAPS = 32


class Convolution(Operator):
    """Convolution with a kernel, as `scipy.signal.convolve(x, kernel, mode)`.

    Args:
        kernel: A real or complex array with as many axes as `shape`. It has derivatives.
        shape: The signal's length or the image's shape.
        mode: "full" keeps every output, and takes the input to be zero beyond its edges.
            "same" keeps the central ones, as many as there are inputs, and "valid" those
            that need nothing beyond the edges. "wrap" is "same" for a periodic input.

    Example:
        ```python
        import jaxhomotopy as jh

        K = jh.operators.Convolution([1.0, 2.0, 3.0], 4)
        print(K.mv([0.0, 1.0, 0.0, 0.0]))  # [1. 2. 3. 0.]
        ```
    """

    kernel: Array
    shape: Shape = eqx.field(static=True)
    mode: Mode = eqx.field(static=True)

    def __init__(self, kernel: ArrayLike, shape: int | Shape, mode: Mode = "same"):
        self.kernel, self.shape = (
            as_jax_array("kernel", kernel),
            as_shape("shape", shape),
        )
        self.mode, taps = mode, self.kernel.shape
        if mode not in get_args(Mode):
            raise ValueError(f"`mode` must be in {get_args(Mode)}, but it is {mode!r}.")
        if len(taps) != len(self.shape) or 0 in taps:
            raise ValueError(
                f"`kernel` must be nonempty and have as many axes as `shape`, {self.shape}, "
                f"but its shape is {taps}. Batch with `jax.vmap`."
            )
        if mode in ("valid", "wrap") and any(map(int.__gt__, taps, self.shape)):
            raise ValueError(
                f"With `mode={mode!r}`, `kernel` must be no longer than `shape`, "
                f"{self.shape}, but its shape is {taps}."
            )

    @property
    def in_shape(self) -> Shape:
        return self.shape

    @property
    def out_shape(self) -> Shape:
        growth = {"full": 1, "valid": -1}.get(self.mode, 0)
        pairs = zip(self.shape, self.kernel.shape, strict=True)
        return tuple(n + growth * (k - 1) for n, k in pairs)

    def _apply(self, x: Array) -> Array:
        kernel, taps = self.kernel.astype(x.dtype), self.kernel.shape
        full = [n + k - 1 for n, k in zip(x.shape, taps, strict=True)]
        # Each mode keeps the middle of the full convolution.
        starts = [(f - m) // 2 for f, m in zip(full, self.out_shape, strict=True)]
        stops = [start + m for start, m in zip(starts, self.out_shape, strict=True)]
        if self.mode == "wrap":
            axes = tuple(range(x.ndim))
            return jnp.roll(_circular(x, kernel, x.shape), [-s for s in starts], axes)
        if kernel.size > _MOST_DIRECT_TAPS or self._is_complex:
            sides = tuple(map(_fast_length, full))
            return lax.slice(_circular(x, kernel, sides), starts, stops)
        ends = zip(taps, starts, stops, x.shape, strict=True)
        return lax.conv_general_dilated(
            x[None, None],
            jnp.flip(kernel)[None, None],
            window_strides=(1,) * x.ndim,
            padding=[(k - 1 - start, stop - n) for k, start, stop, n in ends],
            precision=lax.Precision.HIGHEST,
        )[0, 0]


def _circular(x: Array, kernel: Array, shape: Shape) -> Array:
    """The periodic convolution of two arrays that are padded with zeros to `shape`."""
    if jnp.iscomplexobj(x):
        return jnp.fft.ifftn(jnp.fft.fftn(x, shape) * jnp.fft.fftn(kernel, shape))
    return jnp.fft.irfftn(jnp.fft.rfftn(x, shape) * jnp.fft.rfftn(kernel, shape), shape)


def _fast_length(n: int) -> int:
    """A length a little over `n` that has only small prime factors, which the FFT likes."""
    return min(odd << ((n - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15, 27, 45))
