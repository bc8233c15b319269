"""A Gram matrix whose latest rows have not been added in yet."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import dot, entry, gather
from .base import Design


class Deferred(Design):
    """The Gram matrix `decay·sums + rowsᵀ diag(weights) rows`, with the sum left undone.

    It is that of `[A y]`, so it holds `Aᵀy` and `‖y‖²` too. A residual has two parts:
    `c - Gx` for the `sums`, then `w - Bx` for the `rows`. Weights may be negative.
    """

    sums: Float[Array, "n+1 n+1"]
    decay: Float[Array, ""]
    rows: Float[Array, "p n+1"]
    weights: Float[Array, " p"]
    has_rows: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        p, width = self.rows.shape
        return width + p, width - 1

    @property
    def target(self) -> Array:
        """The residual at zero, which is the atom of `y`."""
        return jnp.concatenate([self.sums[-1], self.rows[:, -1]])

    def _parts(self, residual: Array) -> tuple[Array, Array]:
        width = self.sums.shape[0]
        return residual[..., :width], residual[..., width:]

    def squares(self) -> Float[Array, " n+1"]:
        """The squared norms of the columns of `[A y]`."""
        return self.decay * jnp.diagonal(self.sums) + dot(self.weights, self.rows**2)

    def summed(self) -> Float[Array, "n+1 n+1"]:
        """The Gram matrix, with the sum done in plain arithmetic."""
        weighted = self.weights[:, None] * self.rows
        return self.decay * self.sums + dot(weighted.T, self.rows)

    def apply(self, x: Array) -> Array:
        x = jnp.pad(x, (0, 1))
        return jnp.concatenate([dot(self.sums, x), dot(self.rows, x)])

    def correlate(self, residual: Array) -> Array:
        summed, recent = self._parts(residual)
        return (self.decay * summed + dot(self.weights * recent, self.rows))[:-1]

    def atom(self, column: Array) -> Array:
        return jnp.concatenate([entry(self.sums, column), entry(self.rows.T, column)])

    def column_norms(self, weights: Array | None = None) -> Array:
        return jnp.sqrt(jnp.abs(self.squares()[:-1]))

    def overlap(self, atoms: Array, index: Array, residual: Array) -> Array:
        summed, recent = self._parts(residual)
        recent = dot(self._parts(atoms)[1], self.weights * recent)
        return self.decay * gather(summed[:-1], index) + recent

    def gram(self, atoms: Array, index: Array) -> Array:
        block = self.sums.at[index[:, None], index[None, :]].get(mode="clip")
        return Deferred(
            block, self.decay, self._parts(atoms)[1].T, self.weights
        ).summed()

    def squared(self, x: Array, image: Array) -> Array:
        summed, recent = self._parts(image)
        return self.decay * dot(x, summed[:-1]) + dot(self.weights, recent**2)

    def scale(self, target: Array, norms: Array) -> Array:
        summed, recent = self._parts(target)
        square = self.decay * summed[-1] + dot(self.weights, recent**2)
        return lax.stop_gradient(jnp.sqrt(jnp.abs(square)))

    def misfit(self, target: Array, x: Array, residual: Array) -> Array:
        summed, recent = self._parts(residual)
        square = self.decay * (summed[-1] - dot(x, summed[:-1]))
        return jnp.sqrt(jnp.abs(square + dot(self.weights, recent**2)))
