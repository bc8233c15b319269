"""The cosine transform and the masked Fourier transform."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._problems.inputs import as_flag
from .base import Operator, Shape, as_jax_array, as_shape


class DCT(Operator):
    """The orthonormal DCT-II, as `scipy.fft.dctn(x, norm="ortho")`. `C.T` inverts it.

    Args:
        shape: The signal's length or the image's shape.

    Example:
        ```python
        import jaxhomotopy as jh

        print(jh.operators.DCT(2).mv([3.0, 1.0]))  # [2.83 1.41]
        ```
    """

    shape: Shape = eqx.field(static=True)

    def __init__(self, shape: int | Shape):
        self.shape = as_shape("shape", shape)

    @property
    def in_shape(self) -> Shape:
        return self.shape

    def _apply(self, x: Array) -> Array:
        for _ in self.shape:
            x = _cosine_transform(x).T
        return x


def _cosine_transform(x: Array) -> Array:
    """The DCT of the last axis by a real FFT, which `jax.scipy.fft.dct` does not use.

    Put the even samples before the reversed odd ones, and let z[k] be their FFT times
    exp(−iπk/2n). Then coefficient k is Re z[k], and coefficient n − k is −Im z[k]
    (Makhoul's method).
    """
    n = x.shape[-1]
    z = jnp.fft.rfft(jnp.concatenate([x[..., ::2], jnp.flip(x[..., 1::2], -1)], -1))
    k = np.arange(n // 2 + 1)
    factors = np.sqrt(np.where(k == 0, 1, 2) / n) * np.exp(-0.5j * np.pi * k / n)
    z = z * factors.astype(z.dtype).reshape((1,) * (x.ndim - 1) + (-1,))
    return jnp.concatenate([z.real, -jnp.flip(z.imag[..., 1 : (n + 1) // 2], -1)], -1)


class Fourier(Operator):
    """The masked Fourier transform, `mask * scipy.fft.fftn(x, norm="ortho")`.

    There is a row for every frequency, so a new mask never recompiles. The rows that are
    left out are zero, and their measurements should be zero too.

    Args:
        mask: A factor for each frequency, in the shape of the signal or image: booleans,
            or real or complex gains, which have derivatives. Frequency zero comes first,
            so pass a centred mask through `numpy.fft.ifftshift`.
        real: Whether the unknown is real. The output is then the real parts followed by
            the imaginary parts, so the operator is real and suits the real solvers.

    Example:
        ```python
        import jaxhomotopy as jh

        F = jh.operators.Fourier([True, True, False, False], real=True)
        print(F.mv([4.0, 3.0, 2.0, 1.0]).reshape(2, 4)[:, :2])  # [[5. 1.] [0. -1.]]
        ```
    """

    mask: Array
    real: bool = eqx.field(static=True)

    def __init__(self, mask: ArrayLike, *, real: bool = False):
        if np.isscalar(mask) or isinstance(mask, tuple):
            raise TypeError(
                "`mask` must be an array with one entry for each frequency, not a shape. "
                "To keep them all, pass `numpy.ones(shape, bool)`."
            )
        self.mask, self.real = as_jax_array("mask", mask), as_flag("real", real)
        as_shape("mask", self.mask.shape)

    @property
    def in_shape(self) -> Shape:
        return self.mask.shape

    @property
    def out_shape(self) -> Shape:
        return (2, *self.mask.shape) if self.real else self.mask.shape

    @property
    def _is_complex(self) -> bool:
        return not self.real

    def _apply(self, x: Array) -> Array:
        z = jnp.fft.fftn(x)
        z = z * (self.mask.astype(z.dtype) * x.size**-0.5)
        return jnp.stack([z.real, z.imag]) if self.real else z
