"""A design with a few dense rows beneath it."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import dot, entry
from .base import Design


class Stacked(Design):
    """The rows of `design`, which has no weights, and then `rows`."""

    design: Design
    rows: Float[Array, "p n"]

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.design.shape
        return m + len(self.rows), n

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([self.design.apply(x), dot(self.rows, x)])

    def correlate(self, residual: Array) -> Array:
        above, below = jnp.split(residual, [self.design.shape[0]])
        return self.design.correlate(above) + dot(below, self.rows)

    def atom(self, column: Array) -> Array:
        return jnp.concatenate([self.design.atom(column), entry(self.rows.T, column)])

    def atoms(self, index: Array) -> Array:
        return jnp.hstack([self.design.atoms(index), entry(self.rows.T, index)])

    def holds_atoms(self, slots: int) -> bool:
        return self.design.holds_atoms(slots)

    def column_norms(self, weights: Array | None = None) -> Array:
        if weights is None:
            above, below = None, jnp.ones_like(self.rows[:, 0])
        else:
            above, below = jnp.split(weights, [self.design.shape[0]])
        squares = dot(below, self.rows**2)
        return jnp.sqrt(self.design.column_norms(above) ** 2 + squares)


def stacked(design: Design, rows: Float[Array, "p n"]) -> Design:
    """`design` with `rows` beneath it, each of weight 1."""
    return design.above(rows) or Stacked(design, rows)
