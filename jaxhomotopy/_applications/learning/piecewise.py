"""Continuous piecewise quadratic functions, and the global minimum of their sum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import count, divide, least, positions

# How many points are evaluated together: enough for matrix products, in little memory.
_BATCH = 64


class Piecewise(NamedTuple):
    """A function that is quadratic between rising knots, and constant beyond them."""

    knots: Float[Array, " k"]
    values: Float[Array, " k"]
    middles: Float[Array, " k-1"]  # the values halfway between knots

    @classmethod
    def of(cls, function: Callable[[Array], Array], knots: Array) -> "Piecewise":
        """Sample `function`, whose `knots` may repeat and come in any order."""
        knots = jnp.sort(knots)
        points = jnp.concatenate([knots, (knots[:-1] + knots[1:]) / 2])
        values = lax.map(function, points, batch_size=_BATCH)
        return cls(knots, values[: knots.size], values[knots.size :])

    def __call__(self, points: Array) -> Array:
        piece = jnp.searchsorted(self.knots, points, side="right") - 1
        piece = jnp.clip(piece, 0, self.middles.size - 1)
        left, right = self.knots[piece], self.knots[piece + 1]
        return self._at(piece, jnp.clip(divide(points - left, right - left), 0, 1))

    def least(self) -> tuple[Array, Array]:
        """The global minimiser and minimum."""
        pieces = positions(self.middles.size)
        rise, bend = self._shape(pieces)
        vertex = jnp.clip(0.5 - divide(rise, 2 * bend), 0, 1)
        share = jnp.where(bend > 0, vertex, (rise < 0).astype(rise.dtype))
        values = self._at(pieces, share)
        _, best = least(values, pieces)
        points = (1 - share) * self.knots[:-1] + share * self.knots[1:]
        return points[best], values[best]

    def _shape(self, piece: Array) -> tuple[Array, Array]:
        left, right = self.values[piece], self.values[piece + 1]
        return right - left, 2 * (left + right) - 4 * self.middles[piece]

    def _at(self, piece: Array, share: Array) -> Array:
        rise, bend = self._shape(piece)
        return self.values[piece] + share * (rise - (1 - share) * bend)


def least_sum(terms: Piecewise) -> tuple[Array, Array]:
    """The minimiser and minimum of the sum of a batch of functions with one domain."""
    knots = jnp.sort(terms.knots.ravel())

    def total(point: Array) -> Array:
        return jnp.sum(jax.vmap(lambda term: term(point))(terms))

    # Most knots are padding that repeats the lowest, so work down only as far as that.
    padded = jnp.pad(knots, (_BATCH, 0), "edge")

    def improve(chunk: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        first = knots.size - 1 - chunk * _BATCH
        window = lax.dynamic_slice_in_dim(padded, first, _BATCH + 1)
        point, value = Piecewise.of(total, window).least()
        return jnp.where(value < best[1], point, best[0]), jnp.minimum(value, best[1])

    chunks = count(knots > knots[0]) // _BATCH + 1
    return lax.fori_loop(0, chunks, improve, (knots[-1], total(knots[-1])))
