"""A sparse matrix, whose products cost in proportion to its nonzeros."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax.arrays import entry, gather, positions
from ..sizes import DENSE_GAIN
from .base import Design, Storage


class Sparse(Design):
    """Entries sorted by column, with no coordinate twice.

    Column `j` has the entries from `starts[j]` to `starts[j + 1]`. Those after the last
    column are padding, with the row `m` and the column `n`.
    """

    values: Float[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    starts: Int[Array, " n+1"]
    height: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.starts.size - 1

    @property
    def storage(self) -> Storage:
        return Storage(sparse=(self.values, self.rows, self.starts))

    def apply(self, x: Array) -> Array:
        terms = self.values * entry(x, self.columns)
        return jax.ops.segment_sum(terms, self.rows, self.height)

    def correlate(self, residual: Array) -> Array:
        return self._by_column(self.values * entry(residual, self.rows))

    def atom(self, column: Array) -> Array:
        longest = min(self.height, self.values.size)
        start = jnp.minimum(entry(self.starts, column), self.values.size - longest)
        values, rows, columns = (
            lax.dynamic_slice_in_dim(v, start, longest, allow_negative_indices=False)
            for v in (self.values, self.rows, self.columns)
        )
        rows = jnp.where(columns == column, rows, self.height)
        return jax.ops.segment_sum(values, rows, self.height)

    def holds_atoms(self, slots: int) -> bool:
        return slots * self.height <= DENSE_GAIN * self.values.size

    def column_norms(self, weights: Array | None = None) -> Array:
        gains = 1 if weights is None else entry(weights, self.rows)
        return jnp.sqrt(self._by_column(gains * self.values**2))

    def shifted(self, row: Array) -> tuple[Design, Array]:
        # A column with even one zero deviates from its mean by 1/√m of it, or more.
        full = jnp.diff(self.starts) == self.height
        offsets = self.correlate(
            (positions(self.height) == row).astype(self.values.dtype)
        )
        offsets = lax.stop_gradient(jnp.where(full, offsets, 0))
        values = self.values - gather(offsets, self.columns)
        return dataclasses.replace(self, values=values), offsets

    def _by_column(self, terms: Float[Array, " entries"]) -> Float[Array, " n"]:
        n = self.shape[1]
        return jax.ops.segment_sum(terms, self.columns, n, indices_are_sorted=True)
