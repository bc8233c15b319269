"""A Gram matrix whose latest rows have not been added in yet."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import divide, dot, entry, gather
from ..._jax.control import scan
from .base import Design

# Up to this width the widened sums fit in a cache, so a product may write them out.
_WIDEST_COPY = 256


class Deferred(Design):
    """The Gram matrix `decay·(high + low) + rowsᵀ diag(weights) rows`, left unsummed.

    It is that of `[A y]` or `[A y 1]`, where `A` has `n` columns, so it holds `Aᵀy` and
    `‖y‖²` too. A residual has two parts: `c - Gx` for the sums, then `w - Bx` for the
    `rows`. Weights may be negative.

    The sums may be narrower than the rest, and are then widened as they are read. If they
    are not, `low` is below the round-off of any product, and is left out. Entry `(i, j)`
    of the whole is off by at most `√(errorᵢ·errorⱼ)`.
    """

    high: Float[Array, "width width"]
    low: Float[Array, "width width"] | None
    decay: Float[Array, ""]
    rows: Float[Array, "p width"]
    weights: Float[Array, " p"]
    error: Float[Array, " width"]
    n: int = eqx.field(static=True)
    has_rows: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.rows.shape), self.n

    @property
    def target(self) -> Array:
        """The residual at zero, which is the atom of `y`."""
        summed = self._sums(lambda sums: sums[self.n])
        return jnp.concatenate([summed, self.rows[:, self.n]])

    def _sums(self, part: Callable[[Array], Array]) -> Array:
        return self._joined(
            part(self.high), None if self.low is None else part(self.low)
        )

    def _joined(self, high: Array, low: Array | None) -> Array:
        dtype = self.rows.dtype
        return high if low is None else high.astype(dtype) + low.astype(dtype)

    def _parts(self, residual: Array) -> tuple[Array, Array]:
        width = len(self.high)
        return residual[..., :width], residual[..., width:]

    def _total(self, sums: Array, rows: Array) -> Array:
        return self.decay * sums + dot((self.weights[:, None] * rows).T, rows)

    def squares(self) -> Float[Array, " width"]:
        """The squared norms of all the columns."""
        return self.decay * self._sums(jnp.diagonal) + dot(self.weights, self.rows**2)

    def summed(self) -> Float[Array, "width width"]:
        """The Gram matrix, with the sum done in plain arithmetic."""
        return self._total(self._joined(self.high, self.low), self.rows)

    def centred(self) -> tuple["Deferred", Float[Array, " width"], Float[Array, ""]]:
        """The centred design, the means and the total weight, if the last column is 1.

        Centring takes `total·means·meansᵀ` from the Gram matrix, which is one more row.
        """
        totals = self.decay * self._sums(lambda sums: sums[-1])
        totals += dot(self.weights, self.rows)
        means, root = totals * divide(1, totals[-1]), jnp.sqrt(self.error)
        design = dataclasses.replace(
            self,
            rows=jnp.concatenate([self.rows, means[None]]),
            weights=jnp.concatenate([self.weights, -totals[-1:]]),
            error=lax.stop_gradient((root + jnp.abs(means) * root[-1]) ** 2),
        )
        return design, means, totals[-1]

    def apply(self, x: Array) -> Array:
        x = jnp.pad(x, (0, len(self.high) - self.n))
        if self.low is None or x.size <= _WIDEST_COPY:
            summed = dot(self._joined(self.high, self.low), x)
        else:
            summed, _ = scan(
                lambda total, row: (total + row[0] * self._joined(*row[1:]), None),
                jnp.zeros_like(x),
                (x, self.high, self.low),
            )
        return jnp.concatenate([summed, dot(self.rows, x)])

    def correlate(self, residual: Array) -> Array:
        summed, recent = self._parts(residual)
        return (self.decay * summed + dot(self.weights * recent, self.rows))[: self.n]

    def atom(self, column: Array) -> Array:
        summed = self._sums(lambda sums: entry(sums, column))
        return jnp.concatenate([summed, entry(self.rows.T, column)])

    def column_norms(self, weights: Array | None = None) -> Array:
        # A column that has cancelled to nothing is not known to be zero.
        return jnp.sqrt(jnp.maximum(jnp.abs(self.squares()), self.error)[: self.n])

    def overlap(self, atoms: Array, index: Array, residual: Array) -> Array:
        summed, recent = self._parts(residual)
        recent = dot(self._parts(atoms)[1], self.weights * recent)
        return self.decay * gather(summed[: self.n], index) + recent

    def gram(self, atoms: Array, index: Array) -> Array:
        pairs = index[:, None], index[None, :]
        block = self._sums(lambda sums: sums.at[pairs].get(mode="clip"))
        return self._total(block, self._parts(atoms)[1].T)

    def squared(self, x: Array, image: Array) -> Array:
        summed, recent = self._parts(image)
        return self.decay * dot(x, summed[: self.n]) + dot(self.weights, recent**2)

    def scale(self, target: Array, norms: Array) -> Array:
        summed, recent = self._parts(target)
        square = self.decay * summed[self.n] + dot(self.weights, recent**2)
        square = jnp.maximum(jnp.abs(square), self.error[self.n])
        return lax.stop_gradient(jnp.sqrt(square))

    def misfit(self, target: Array, x: Array, residual: Array) -> Array:
        summed, recent = self._parts(residual)
        square = self.decay * (summed[self.n] - dot(x, summed[: self.n]))
        square += dot(self.weights, recent**2)
        # The gap is judged against this, so the error of the sums must not inflate it.
        # Nor may it vanish, or a point at zero would seem to have nothing to gain.
        error = self._error_of_fit(x) ** 2
        return jnp.sqrt(jnp.maximum(square - error, jnp.finfo(x.dtype).eps * error))

    def uncertainty(self, x: Array, terms: Array, norms: Array) -> Array:
        return terms * norms + jnp.sqrt(self.error[: self.n]) * self._error_of_fit(x)

    def _error_of_fit(self, x: Array) -> Array:
        """What `√errorᵢ` is to a column, this is to the combination `y - Ax`."""
        root = jnp.sqrt(self.error)
        return root[self.n] + dot(root[: self.n], jnp.abs(x))
