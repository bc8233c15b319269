"""The orthogonal wavelet transform of a signal or an image."""

import itertools
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..._jax.arrays import dot
from .base import Operator, Shape, as_shape
from .filters import Filters, delay_of, level_count, level_matrix, orthogonal_filters

# Up to this length, one matrix product runs as fast as the filters and compiles faster.
_LONGEST_DENSE = 64


class Wavelet(Operator):
    """The orthogonal wavelet transform, with periodic edges. This needs PyWavelets.

    `W` takes a signal or an image to its coefficients, and `W.T` takes them back. They are
    those of `pywt.wavedecn(x, name, "periodization", levels)`, laid out as by
    `pywt.coeffs_to_array`: in the shape of `x`, with the coarsest first.

    Args:
        shape: The signal's length or the image's shape, in multiples of `2**levels`.
        name: An orthogonal wavelet of PyWavelets, or its name.
        levels: The number of scales. By default 5, or as many as `shape` allows.

    Example:
        ```python
        import jaxhomotopy as jh

        W = jh.operators.Wavelet(4, "haar")
        print(W.mv([3.0, 3.0, 1.0, -1.0]))  # [3. 3. 0. 1.41]
        print(W.bands)  # [0 1 2 2]
        ```
    """

    shape: Shape = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    _filters: Filters = eqx.field(static=True, repr=False)

    def __init__(
        self, shape: int | Shape, name: Any = "db4", levels: int | None = None
    ):
        self.shape = as_shape("shape", shape)
        self.levels = level_count(levels, "shape", *self.shape)
        self._filters = orthogonal_filters(name)

    @property
    def in_shape(self) -> Shape:
        return self.shape

    @property
    def num_bands(self) -> int:
        """The approximation, and for each level one band of a signal or three of an image."""
        return 1 + self.levels * (2 ** len(self.shape) - 1)

    @property
    def bands(self) -> Int[np.ndarray, " n"]:
        """The band of each coefficient, so that `weights[W.bands]` weights each band.

        Band 0 is the approximation, and the details follow from coarse to fine. An image's
        are horizontal, vertical and diagonal at each level, as in `pywt.wavedec2`.
        """
        bands, labels = np.zeros(self.shape, np.int32), itertools.count(1)
        for level in range(self.levels, 0, -1):
            half = np.array(self.shape) >> level
            for quadrant in list(np.ndindex((2,) * len(half)))[1:]:
                start = half * quadrant[::-1]
                bands[tuple(map(slice, start, start + half))] = next(labels)
        return bands.ravel()

    def _apply(self, x: Array) -> Array:
        return self._orthogonal(_analysis, _synthesis, x)

    def _apply_transposed(self, y: Array) -> Array:
        return self._orthogonal(_synthesis, _analysis, y)

    def _orthogonal(self, forward: Any, inverse: Any, x: Array) -> Array:
        # JAX would transpose the gathers into slow scatters. Solving with the inverse is
        # the same map, and lets us name the transpose: it is that inverse.
        # `jit` keeps the constants out of the solve, where they fail under `shard_map`.
        forward, inverse = (
            partial(jax.jit(f, static_argnums=(0, 1)), self._filters, self.levels)
            for f in (forward, inverse)
        )
        return lax.custom_linear_solve(
            inverse, x, lambda _, x: forward(x), lambda _, y: inverse(y)
        )


# Each step filters along the first axis, where the slices are whole rows and vectorise,
# and transposes its result to bring the other axis first.
def _analysis(filters: Filters, levels: int, x: Array) -> Array:
    if levels == 0:
        return x
    for _ in x.shape:
        x = _split(filters, x).T
    return _with_corner(x, _analysis(filters, levels - 1, _corner(x)))


def _synthesis(filters: Filters, levels: int, x: Array) -> Array:
    if levels == 0:
        return x
    x = _with_corner(x, _synthesis(filters, levels - 1, _corner(x)))
    for _ in x.shape:
        x = _merge(filters, x).T
    return x


def _corner(x: Array) -> Array:
    return x[tuple(slice(side // 2) for side in x.shape)]


def _with_corner(x: Array, corner: Array) -> Array:
    return lax.dynamic_update_slice(x, corner, (0,) * x.ndim)


def _split(filters: Filters, x: Array) -> Array:
    """The product with `level_matrix`, as a sum of shifted copies of `x`."""
    n, delay = len(x), delay_of(filters)
    if n <= _LONGEST_DENSE:
        return dot(jnp.asarray(level_matrix(filters, n), x.dtype), x)
    padded = jnp.take(x, np.arange(-delay, n + delay) % n, axis=0, mode="clip")
    taps = [lax.slice_in_dim(padded, k, k + n - 1, 2) for k in range(len(filters[0]))]
    return jnp.concatenate(
        [sum(h[k] * tap for k, tap in enumerate(taps)) for h in filters]
    )


def _merge(filters: Filters, c: Array) -> Array:
    """The transpose of `_split`.

    Tap k carries c[i] to x[2j + parity] if 2i + k − delay = 2j + parity. So each parity
    takes every other tap, from i = j + (parity + delay − k) / 2.
    """
    half, delay = len(c) // 2, delay_of(filters)
    if len(c) <= _LONGEST_DENSE:
        return dot(jnp.asarray(level_matrix(filters, len(c)).T, c.dtype), c)
    reach = (delay + 1) // 2
    rows = np.arange(-reach, half + reach) % half
    padded = jnp.take(c, np.concatenate([rows, half + rows]), axis=0, mode="clip")

    def term(parity: int, band: int, k: int) -> Array:
        start = band * len(rows) + reach + (parity + delay - k) // 2
        return filters[band][k] * lax.slice_in_dim(padded, start, start + half)

    def samples(parity: int) -> Any:
        taps = range((parity + delay) % 2, len(filters[0]), 2)
        return sum(term(parity, band, k) for band in (0, 1) for k in taps)

    return jnp.stack([samples(0), samples(1)], axis=1).reshape(c.shape)
