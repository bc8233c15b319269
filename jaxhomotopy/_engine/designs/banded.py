"""A block-banded matrix, such as that of a sliding window.

Each of P blocks of rows touches `depth` consecutive blocks of coefficients, the last of
which is its own. Its nonzeros are its *band*, stored transposed, so that each column's
entries lie together.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax.arrays import dot, positions
from .base import Design


class Banded(Design):
    """The bands of a window, less the columns of the coefficients before it."""

    bands: Float[Array, "P width rows"]
    depth: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        P, width, rows = self.bands.shape
        return P * rows, P * width // self.depth

    def measure(self, coefficients: Float[Array, "blocks C"]) -> Float[Array, " m"]:
        """`apply`, to the window's coefficients and the `depth - 1` blocks before."""
        P = self.bands.shape[0]
        touched = jnp.hstack([coefficients[k : k + P] for k in range(self.depth)])
        return dot(touched[:, None, :], self.bands).ravel()

    def apply(self, x: Array) -> Array:
        blocks = x.reshape(self.bands.shape[0], -1)
        return self.measure(jnp.pad(blocks, ((self.depth - 1, 0), (0, 0))))

    def correlate(self, residual: Array) -> Array:
        blocks = residual.reshape(self.bands.shape[0], -1, 1)
        return self._by_column(dot(self.bands, blocks)[..., 0])

    def atom(self, column: Int[Array, ""]) -> Array:
        P, width, _ = self.bands.shape
        blocks = positions(P)
        within = column + (self.depth - 1 - blocks) * (width // self.depth)
        entries = self.bands.at[blocks, within].get(
            mode="clip", wrap_negative_indices=False
        )
        return jnp.where(
            ((within >= 0) & (within < width))[:, None], entries, 0
        ).ravel()

    def column_norms(self, weights: Array | None = None) -> Array:
        squares = self.bands**2
        if weights is not None:
            squares *= weights.reshape(len(squares), 1, -1)
        return jnp.sqrt(self._by_column(jnp.sum(squares, axis=2)))

    def _by_column(self, values: Array) -> Float[Array, " n"]:
        """Add up, for each column, its values in all the bands."""
        P = self.bands.shape[0]
        values = values.reshape(P, self.depth, -1)
        total = values[:, -1]
        for lag in range(1, min(self.depth, P)):
            total += jnp.pad(values[lag:, -1 - lag], ((0, lag), (0, 0)))
        return total.ravel()
