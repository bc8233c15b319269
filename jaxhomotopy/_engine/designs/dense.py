"""Designs that are held in memory, as `A` or as `AᵀA`."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import divide, dot, entry, gather, single
from ..._status import Status, first_failure
from ..tolerances import tolerances
from .base import Design, Storage


class Dense(Design):
    """A matrix held in memory."""

    A: Float[Array, "m n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[0], self.A.shape[1]

    @property
    def storage(self) -> Storage:
        return Storage(dense=self.A)

    def apply(self, x: Array) -> Array:
        return dot(self.A, x)

    def correlate(self, residual: Array) -> Array:
        return dot(residual, self.A)

    def atom(self, column: Array) -> Array:
        return lax.dynamic_index_in_dim(
            self.A, column, 1, keepdims=False, allow_negative_indices=False
        )

    def column_norms(self, weights: Array | None = None) -> Array:
        A = self.A
        if weights is not None:
            return jnp.sqrt(dot(weights, A * A))
        if A.size <= 2**20 or A.shape[1] < 256:
            return jnp.sqrt(jnp.sum(A * A, axis=0))
        # On CPUs the plain sum writes out all of `A * A`, at 20 times the cost.
        total, _ = lax.scan(lambda s, row: (s + row * row, None), 0 * A[0], A, unroll=4)
        return jnp.sqrt(total)

    def shifted(self, row: Array) -> tuple[Design, Array]:
        offsets = lax.stop_gradient(entry(self.A, row))
        return self.less(offsets), offsets

    def less(self, means: Array) -> Design:
        return Dense(self.A - means[None, :])

    def above(self, rows: Array) -> Design:
        return Dense(jnp.concatenate([self.A, rows]))

    @property
    def matrix(self) -> Array:
        return self.A

    def gram_matrix(self) -> Array:
        return dot(self.A.T, self.A)

    def for_guess(self, scales: Array, target: Array) -> tuple[Design, Array]:
        return Dense(single(self.A * scales[None, :])), single(target)


class Gram(Design):
    """A design known only through `G = AᵀA`. Its target is `c = Aᵀy`."""

    G: Float[Array, "n n"]
    has_rows: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.G.shape[0], self.G.shape[1]

    @property
    def storage(self) -> Storage:
        return Storage(gram=self.G)

    def apply(self, x: Array) -> Array:
        return dot(self.G, x)

    def correlate(self, residual: Array) -> Array:
        return residual

    def atom(self, column: Array) -> Array:
        return lax.dynamic_index_in_dim(
            self.G, column, 0, keepdims=False, allow_negative_indices=False
        )

    def column_norms(self, weights: Array | None = None) -> Array:
        return jnp.sqrt(jnp.abs(jnp.diagonal(self.G)))

    def overlap(self, atoms: Array, index: Array, residual: Array) -> Array:
        return gather(residual, index)

    def gram(self, atoms: Array, index: Array) -> Array:
        return self.G.at[index[:, None], index[None, :]].get(mode="clip")

    def squared(self, x: Array, image: Array) -> Array:
        return dot(x, image)

    def scale(self, target: Array, norms: Array) -> Array:
        # ‖y‖ is unknown. This lower bound on it only makes the check stricter.
        return jnp.max(jnp.abs(target) * divide(1, norms))

    def misfit(self, target: Array, x: Array, residual: Array) -> Array:
        # Without ‖y‖² the objective is ½‖Ax‖² - cᵀx, so its size is that of ‖Ax‖².
        return jnp.sqrt(jnp.abs(dot(x, target - residual)))

    def uncertainty(self, x: Array, terms: Array, norms: Array) -> Array:
        return terms * norms

    def fault(self) -> Status:
        G, norms = self.G, self.column_norms()
        bound = norms[:, None] * norms[None, :]
        slack = tolerances(jnp.float32).pivot * bound  # `G` may come from float32
        fits = (jnp.abs(G - G.T) <= slack) & (jnp.abs(G) <= bound + slack)
        return first_failure(
            (jnp.all(jnp.isfinite(G)), Status.nonfinite_matrix),
            (jnp.all(fits) & jnp.all(jnp.diagonal(G) >= 0), Status.invalid_gram),
        )

    def gram_matrix(self) -> Array:
        return self.G

    def for_guess(self, scales: Array, target: Array) -> tuple[Design, Array]:
        G = self.G * scales[:, None] * scales[None, :]
        return Gram(single(G)), single(target * scales)
