"""Designs that weight or centre the rows of another one, and leave its buffers alone."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import dot, entry, norm
from .base import Design, Storage
from .dense import Dense
from .stacked import stacked


class Weighted(Design):
    """A design whose rows count with `weights`. A weight of 0 leaves a row out.

    The residual stays `y - Ax`, and the weights enter each inner product. No square
    root is taken, so the derivative exists at a weight of 0 too.
    """

    design: Design
    weights: Float[Array, " m"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape

    def weigh(self, residual: Array) -> Array:
        return residual * jnp.broadcast_to(self.weights, residual.shape)

    @property
    def storage(self) -> Storage:
        return self.design.storage._replace(weights=self.weights)

    def apply(self, x: Array) -> Array:
        return self.design.apply(x)

    def correlate(self, residual: Array) -> Array:
        return self.design.correlate(self.weigh(residual))

    def atom(self, column: Array) -> Array:
        return self.design.atom(column)

    def atoms(self, index: Array) -> Array:
        return self.design.atoms(index)

    def holds_atoms(self, slots: int) -> bool:
        return self.design.holds_atoms(slots)

    def column_norms(self, weights: Array | None = None) -> Array:
        return self.design.column_norms(self.weights)

    def norm(self, residual: Array) -> Array:
        return norm(jnp.sqrt(self.weights) * residual)

    def above(self, rows: Array) -> Design:
        weights = jnp.pad(self.weights, (0, len(rows)), constant_values=1)
        return Weighted(stacked(self.design, rows), weights)

    @property
    def has_columns(self) -> bool:
        return self.design.has_columns

    def restricted(self, index: Array) -> Design:
        return Weighted(self.design.restricted(index), self.weights)

    def gram_matrix(self) -> Array | None:
        A = self.design.matrix
        return None if A is None else dot(self.weigh(A.T), A)

    def folded(self, target: Array) -> tuple[Design, Array]:
        A, gains = self.design.matrix, jnp.sqrt(self.weights)
        return (
            (self, target) if A is None else (Dense(gains[:, None] * A), gains * target)
        )

    def for_guess(self, scales: Array, target: Array) -> tuple[Design, Array]:
        if self.design.matrix is None:
            return super().for_guess(scales, target)
        design, target = self.folded(target)
        return design.for_guess(scales, target)


class Centred(Design):
    """A design less its columns' `means`, which every product subtracts afresh."""

    design: Design
    means: Float[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape

    @property
    def storage(self) -> Storage:
        return self.design.storage._replace(means=self.means)

    def apply(self, x: Array) -> Array:
        return self.design.apply(x) - dot(self.means, x)

    def correlate(self, residual: Array) -> Array:
        return self.design.correlate(residual) - self.means * jnp.sum(residual)

    def atom(self, column: Array) -> Array:
        return self.design.atom(column) - entry(self.means, column)

    def atoms(self, index: Array) -> Array:
        return self.design.atoms(index) - entry(self.means, index)[:, None]

    def holds_atoms(self, slots: int) -> bool:
        return self.design.holds_atoms(slots)

    def column_norms(self, weights: Array | None = None) -> Array:
        # The round-off of the products is that of the columns before they are centred.
        return self.design.column_norms(weights)
