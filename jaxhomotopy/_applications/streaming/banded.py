"""The window's matrix, which is block-banded and is never made dense.

A block of rows touches only the latest `depth` blocks of coefficients. Its nonzeros
are its *band*, stored transposed, oldest coefficients first, so that each column's
entries lie together.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._engine.designs.base import Design
from ..._jax.arrays import dot, positions
from .bases import Basis


def band_of(
    matrix: Float[Array, "rows samples"], basis: Basis, depth: int, lag: int = 0
) -> Float[Array, "width rows"]:
    """The band of `matrix`, which acts on the samples that end `lag` blocks ago."""
    N, length = basis.block_size, basis.atoms.shape[0]
    end = (depth - lag) * N
    start = end - matrix.shape[1]
    parts = []
    for offset in range(0, depth * N, N):
        low = max(start, offset)
        high = max(min(end, offset + length), low)
        atoms = basis.atoms[low - offset : high - offset]
        parts.append(dot(matrix[:, low - start : high - start], atoms))
    # Transposing the factors instead would take XLA off its fast matrix product.
    return jnp.hstack(parts).T


def synthesis_band(basis: Basis, depth: int) -> Float[Array, "width N"]:
    """The band that gives the newest block's samples: `band_of` the identity."""
    pieces = basis.atoms.reshape(basis.span, basis.block_size, -1)
    band = pieces[::-1].transpose(0, 2, 1).reshape(-1, basis.block_size)
    return jnp.pad(band, (((depth - basis.span) * basis.num_atoms, 0), (0, 0)))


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
        return self._by_column(dot(self.bands, blocks))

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
        return jnp.sqrt(self._by_column(jnp.sum(self.bands**2, axis=2)))

    def _by_column(self, values: Array) -> Float[Array, " n"]:
        """Add up, for each column, its values in all the bands."""
        P = self.bands.shape[0]
        values = values.reshape(P, self.depth, -1)
        total = values[:, -1]
        for lag in range(1, min(self.depth, P)):
            total += jnp.pad(values[lag:, -1 - lag], ((0, lag), (0, 0)))
        return total.ravel()
