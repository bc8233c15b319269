"""Designs that are held in memory, as `A` or as `AᵀA`."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import divide, dot, entry, gather, single
from ..._jax.control import repeat, varying
from ..._jax.precision import Precision
from ..._status import Status, first_failure
from ..sizes import LARGEST_WIDENED, WIDENED_BLOCK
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

    def restricted(self, index: Array) -> Design:
        return Dense(self.A.at[:, index].get(mode="clip", wrap_negative_indices=False))

    def gram_matrix(self) -> Array:
        return dot(self.A.T, self.A)

    def for_guess(self, scales: Array, target: Array) -> tuple[Design, Array]:
        return Dense(single(self.A * scales[None, :])), single(target)

    def widened(self, precision: Precision) -> Design:
        A = precision.widen(self.A)
        if A.dtype == self.A.dtype or A.size <= LARGEST_WIDENED:
            return Dense(A)
        return Widened(A, lax.stop_gradient(self.A))


class Widened(Dense):
    """A large float32 matrix in float64. XLA drops the copy unless a derivative needs it."""

    original: Float[Array, "m n"]

    def column_norms(self, weights: Array | None = None) -> Array:
        return self.constant().column_norms(weights)

    def constant(self) -> Design:
        return Narrow(self.original)


class Narrow(Dense):
    """A float32 matrix that computes in float64, by widening a few rows at a time."""

    def apply(self, x: Array) -> Array:
        def put(image: Array, rows: Array, first: Array) -> Array:
            return lax.dynamic_update_slice(image, dot(rows, x), [first])

        return self._over_rows(put, jnp.zeros_like(x, shape=self.shape[0]))

    def correlate(self, residual: Array) -> Array:
        return self._weighted_sum(residual, lambda rows: rows)

    def column_norms(self, weights: Array | None = None) -> Array:
        weights = jnp.ones(self.shape[0], jnp.float64) if weights is None else weights
        return jnp.sqrt(self._weighted_sum(weights, jnp.square))

    def atom(self, column: Array) -> Array:
        return super().atom(column).astype(jnp.float64)

    def restricted(self, index: Array) -> Design:
        return Precision.of(self.A.dtype, jnp.float64).widen(super().restricted(index))

    @property
    def matrix(self) -> Array:
        return self.A.astype(jnp.float64)

    def gram_matrix(self) -> Array:
        return Dense(self.matrix).gram_matrix()

    def _weighted_sum(self, weights: Array, of: Callable[[Array], Array]) -> Array:
        def add(total: Array, rows: Array, first: Array) -> Array:
            return total + dot(
                lax.dynamic_slice(weights, [first], [len(rows)]), of(rows)
            )

        return self._over_rows(add, jnp.zeros_like(weights, shape=self.shape[1]))

    def _over_rows(self, step: Callable[..., Array], value: Array) -> Array:
        """Fold `step(value, rows, position of the first)` over blocks of rows."""
        m, n = self.shape
        height = min(max(WIDENED_BLOCK // n, 1), m)

        def block(first: Array, height: int, value: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(self.A, first, height)
            return step(value, rows.astype(jnp.float64), first)

        value = varying(value, self.A)
        value = repeat(m // height, lambda i, v: block(i * height, height, v), value)
        rest = m % height
        return block(jnp.int32(m - rest), rest, value) if rest else value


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
