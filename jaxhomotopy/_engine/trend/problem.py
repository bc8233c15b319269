"""A trend filtering problem, and its solution on a given set of knots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import divide, finite
from ..._jax.tangents import slope, with_tangent
from .riccati import Signal, Spacing, System


class Trend(NamedTuple):
    """`½ Σ wᵢ(xᵢ - yᵢ)² + Σ lamᵢ|zᵢ|`, for the `z` of `riccati.py`.

    Attributes:
        y: The samples, less their mean.
        lam: The weights of `z`. The first `order + 1` are 0.
        sample_weight: `w`, or `None` if all are 1.
        spacing: The steps between the samples, for each order of difference.
    """

    y: Signal
    lam: Signal
    sample_weight: Signal | None
    spacing: Spacing

    @classmethod
    def of(
        cls,
        y: Signal,
        lam: Float[Array, "..."],
        order: int,
        intervals: Float[Array, " n-1"] | None,
        w: Signal | None,
    ) -> tuple["Trend", Float[Array, ""]]:
        """The problem for the `intervals` between the samples, and the mean of `y`."""
        n = y.size
        lam = jnp.broadcast_to(lam, (max(n - order - 1, 0),))
        intervals = jnp.ones(n - 1, y.dtype) if intervals is None else intervals
        # The steps before the first sample only choose a basis of the polynomials. If
        # they are as long as the signal, no derivative in the state has to cancel.
        span = lax.stop_gradient(jnp.sum(intervals)) if n > 1 else 1
        padded = jnp.pad(intervals, (order, 0), constant_values=span)
        back = [padded[order - 1 - i :][:n] for i in range(order)]
        spacing = tuple(sum(back[1 : i + 1], back[0]) / (i + 1) for i in range(order))
        if w is None:
            mean = jnp.mean(y)
        else:
            y, w = finite(y), jnp.where(jnp.isfinite(y), w, 0)
            mean = divide(jnp.sum(w * y), jnp.sum(w))
        return cls(y - mean, jnp.pad(lam, (n - lam.size, 0)), w, spacing), mean

    @property
    def order(self) -> int:
        """The degree of the pieces."""
        return len(self.spacing)

    @property
    def w(self) -> Signal:
        """The weight of each sample."""
        return (
            jnp.ones_like(self.y) if self.sample_weight is None else self.sample_weight
        )

    def transposed(self, u: Signal) -> Signal:
        """`Dᵀu`."""
        for h in (*reversed(self.spacing), 1):
            u = -jnp.diff(u, append=jnp.zeros_like(u[:1])) / h
        return u

    def cost(self, signs: Signal) -> Signal:
        """The slope of the penalty where `z` has those signs."""
        return jnp.where(signs == 0, 0, self.lam) * signs

    def free(self, signs: Signal) -> Bool[Array, " n"]:
        """Where `z` may move, if the knots have those signs."""
        return (signs != 0) | (self.lam == 0)


class Point(NamedTuple):
    """A trend, its differences, and the multiplier with `Dᵀu = w·(y - x)`."""

    x: Signal
    z: Signal
    u: Signal


def attach(problem: Trend, point: Point) -> Point:
    """Give a solution the derivatives that keep its knots and their signs."""
    return with_tangent(point, problem, _tangent)


def _tangent(point: Point, problem: Trend, change: Trend) -> Point:
    _, z, u = lax.stop_gradient(point)
    signs = jnp.sign(jnp.where((problem.lam > 0) & (z != 0), u, z))
    free, w = problem.free(signs), problem.w

    # A change of the weights acts as the force `dw·(y - x)`. Differentiating the factor
    # instead would go wrong at the weights that are zero, where its rank changes.
    def refit(moved: Trend) -> Point:
        force, cost = moved.w * (moved.y - point.x) + w * point.x, moved.cost(signs)
        x, z, imbalance = System.of(moved.spacing, w, free).solve(force, cost)
        return Point(x, z, cost + imbalance)

    return slope(refit, problem, change)
