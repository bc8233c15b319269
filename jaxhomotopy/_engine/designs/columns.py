"""Some columns of a design that cannot read them out."""

from jaxtyping import Array, Int

from ..._jax.arrays import entry, gather, scatter
from .base import Design


class Selected(Design):
    """The columns at `index`, through products with the whole design."""

    design: Design
    index: Int[Array, " k"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[0], self.index.size

    def apply(self, x: Array) -> Array:
        return self.design.apply(scatter(x, self.index, self.design.shape[1]))

    def correlate(self, residual: Array) -> Array:
        return gather(self.design.correlate(residual), self.index)

    def atom(self, column: Array) -> Array:
        return self.design.atom(entry(self.index, column))

    def column_norms(self, weights: Array | None = None) -> Array:
        return gather(self.design.column_norms(weights), self.index)

    def gram_matrix(self) -> Array:
        return self.design.gram(self.design.held_atoms(self.index), self.index)

    def weigh(self, residual: Array) -> Array:
        return self.design.weigh(residual)
