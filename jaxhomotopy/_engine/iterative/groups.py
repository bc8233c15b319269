"""The group penalty `Σ weight_g ‖x_g‖`.

The coefficients are a table of `width` rows, flattened, with one column for each column
of `A`. The rows are the tasks, and the real and imaginary parts. A group is one column of
the table, or all the columns that share a label. Whatever belongs to a group, such as its
weight, is repeated at each of its entries, so that all vectors have one length.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, entry, gather, positions
from ..penalty import Penalty, Release


class Groups(Penalty):
    """A penalty whose sizes are norms of groups, and whose signs are their directions.

    With one row and no labels it is the `Penalty` itself, and only then has bounds.
    """

    labels: Int[Array, " n"] | None = None  # each below n
    width: int = eqx.field(static=True, default=1)

    @classmethod
    def over(
        cls, penalty: Penalty, labels: Array | None = None, width: int = 1
    ) -> "Groups":
        """The groups whose weights are those that `penalty` gives to their columns."""
        weights = jnp.tile(penalty.weights, width)
        return cls(
            weights, penalty.lower, penalty.upper, penalty.positive, labels, width
        )

    @property
    def separable(self) -> bool:
        """Whether each group is one real number."""
        return self.labels is None and self.width == 1

    @property
    def n(self) -> int:
        """The number of columns."""
        return self.weights.size // self.width

    def total(self, v: Array, then: Callable[[Array], Array] = lambda v: v) -> Array:
        """The sum of `v` over each entry's group, or a function of it for each column."""
        if self.separable:
            return then(v)
        sums = jnp.sum(v.reshape(self.width, -1), axis=0)
        if self.labels is not None:
            sums = entry(jax.ops.segment_sum(sums, self.labels, self.n), self.labels)
        return jnp.tile(then(sums), self.width)

    def sizes(self, v: Array) -> Array:
        """The norm of `v` on each entry's group."""
        return jnp.abs(v) if self.separable else self.total(v * v, _root)

    def is_free(self, x: Array) -> Bool[Array, " entries"]:
        """Whether each entry's group is off zero and off its bounds."""
        return super().pattern(x) != 0 if self.separable else self.sizes(x) > 0

    def pattern(self, x: Array) -> Array:
        return (
            super().pattern(x)
            if self.separable
            else x * self.total(x * x, lambda s: divide(1, _root(s)))
        )

    def prox(self, v: Array, rate: Array | float, ridge: Array) -> Array:
        if self.separable:
            return super().prox(v, rate, ridge)
        threshold = (self.weights * rate)[: self.n]

        def kept(squares: Array) -> Array:
            sizes = jnp.sqrt(squares)
            return jnp.where(sizes > threshold, 1 - threshold / sizes, 0)

        return v * self.total(v * v, kept) / (1 + ridge * rate)

    def release(self, x: Array, correlation: Array) -> Release:
        if self.separable:
            return super().release(x, correlation)
        direction = self.pattern(correlation)
        return Release(direction, direction, self.sizes(correlation) - self.weights)

    def subgradient(self, x: Array, estimate: Array) -> Array:
        if self.separable:
            return super().subgradient(x, estimate)
        inside = estimate / jnp.maximum(self.sizes(estimate), 1)
        return jnp.where(self.is_free(x), self.pattern(x), inside)

    def miss(self, x: Array, correlation: Array) -> Array:
        """The correlation less the subgradient at `x` that is nearest to it."""
        release = self.release(x, correlation)
        return jnp.where(
            self.is_free(x),
            correlation - self.slopes(self.pattern(x)),
            release.direction * jnp.maximum(release.excess, 0),
        )

    def entries(self, columns: Int[Array, " k"]) -> Int[Array, " width*k"]:
        """The positions of some columns' entries. An empty slot stays empty."""
        places = self.n * positions(self.width)[:, None] + columns[None, :]
        return jnp.where(columns[None, :] < self.n, places, self.weights.size).ravel()

    def on(self, columns: Int[Array, " k"]) -> "Groups":
        """The penalty on some columns. A group's label becomes one of its slots."""
        labels, slots = self.labels, positions(columns.size)
        if labels is not None:
            labels = jnp.where(columns < self.n, entry(labels, columns), self.n)
            first = jnp.full(self.n + 1, slots.size, slots.dtype).at[labels].min(slots)
            labels = entry(first, labels)
        index = self.entries(columns)
        weights, lower, upper = jax.tree.map(
            lambda v: gather(v, index), (self.weights, self.lower, self.upper)
        )
        return dataclasses.replace(
            self, weights=weights, lower=lower, upper=upper, labels=labels
        )

    def evened(self, norms: Float[Array, " entries"]) -> Float[Array, " entries"]:
        """One norm for all the columns of a group, since shrinkage needs one step size."""
        if self.separable:
            return norms
        used = (norms > 0).astype(norms.dtype)
        mean = jnp.sqrt(divide(self.total(norms**2), self.total(used)))
        return jnp.where(self.weights > 0, mean, norms)


def _root(squares: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
