"""The penalty: separable, convex and piecewise linear.

Each coefficient has breakpoints at zero and at its bounds. It is either *pinned* at a
breakpoint, or *free* on the segment between two. The *pattern* records which: it is 0 for
a pinned coefficient, and for a free one it is the sign of its segment, on which the
penalty has the slope `weight·sign`. Only free coefficients take a slot in the active set.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.arrays import finite


class Release(NamedTuple):
    """Where its correlation would move a pinned coefficient."""

    direction: Float[Array, " n"]  # up or down
    sign: Float[Array, " n"]  # of the segment that lies that way
    excess: Float[Array, " n"]  # over that segment's slope; it stays unless positive


class Penalty(eqx.Module):
    """`Σ weightsᵢ|xᵢ|` over `lower ≤ x ≤ upper`, or over `x ≥ 0` if `positive`.

    Without bounds, `lower` and `upper` are `None` and cost nothing.
    """

    weights: Float[Array, " n"]
    lower: Float[Array, " n"] | None = None
    upper: Float[Array, " n"] | None = None
    positive: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        n: int,
        lam: Array,
        positive: bool = False,
        lower: Array | None = None,
        upper: Array | None = None,
    ) -> "Penalty":
        """Broadcast the options over `n` columns."""
        weights = jnp.broadcast_to(lam, (n,))
        if lower is None and upper is None:
            return cls(weights, positive=positive)
        lower = jnp.full(n, -jnp.inf if lower is None else lower, weights.dtype)
        upper = jnp.full(n, jnp.inf if upper is None else upper, weights.dtype)
        return cls(
            weights, jnp.where(lower < 0, 0, lower) if positive else lower, upper
        )

    def with_weights(self, weights: Float[Array, " n"]) -> "Penalty":
        """The same bounds under other weights."""
        return dataclasses.replace(self, weights=weights)

    @property
    def bounded(self) -> bool:
        """Whether a coefficient can be pinned anywhere but at zero."""
        return self.lower is not None

    @property
    def origin(self) -> Float[Array, " n"]:
        """The minimiser of the penalty alone, where the regularisation path starts."""
        return self.clip(jnp.zeros_like(self.weights))

    def clip(self, x: Array) -> Float[Array, " n"]:
        """The nearest point within the bounds."""
        return jnp.clip(x, 0 if self.positive else self.lower, self.upper)

    def prox(self, v: Array, rate: Array | float, ridge: Array) -> Float[Array, " n"]:
        """The minimiser of `½‖x - v‖² + rate·(penalty + ½ ridge·x²)`."""
        threshold = self.weights * rate
        return self.clip((v - jnp.clip(v, -threshold, threshold)) / (1 + ridge * rate))

    def pattern(self, x: Array) -> Float[Array, " n"]:
        """The pattern of `x`."""
        if self.lower is None or self.upper is None:
            return jnp.sign(x)
        return jnp.where((self.lower < x) & (x < self.upper), jnp.sign(x), 0)

    def slopes(self, signs: Array) -> Float[Array, " n"]:
        """The gradient on the segments of a pattern, and zero where it is pinned."""
        return jnp.where(signs == 0, 0, self.weights) * signs

    def segment(self, signs: Array, kinked: Bool[Array, " n"]) -> tuple[Array, Array]:
        """The ends of the segments of a pattern. Zero is an end only where `kinked`."""
        low = 0.0 if self.positive else -jnp.inf if self.lower is None else self.lower
        high = jnp.inf if self.upper is None else self.upper
        zero = jnp.zeros_like(signs)
        return (
            jnp.where(kinked & (signs > 0), jnp.maximum(low, zero), low + zero),
            jnp.where(kinked & (signs < 0), jnp.minimum(high, zero), high + zero),
        )

    def release(self, x: Array, correlation: Array) -> Release:
        """The optimality condition of coefficients pinned at `x`.

        Without bounds it is `|correlation| ≤ weight`.
        """
        if self.lower is None or self.upper is None:
            sign = jnp.sign(correlation)
            size = correlation if self.positive else jnp.abs(correlation)
            return Release(sign, sign, size - self.weights)
        direction = jnp.sign(correlation - self.slopes(jnp.sign(x)))
        sign = jnp.where(x == 0, direction, jnp.sign(x))
        room = jnp.where(direction > 0, x < self.upper, x > self.lower)
        excess = direction * (correlation - self.slopes(sign))
        return Release(
            direction, sign, jnp.where(room & (direction != 0), excess, -jnp.inf)
        )

    def excess(self, x: Array, correlation: Array) -> Float[Array, " n"]:
        """The distance of each correlation from the subdifferential; negative inside it."""
        signs = self.pattern(x)
        free = jnp.abs(correlation - self.slopes(signs))
        return jnp.where(signs == 0, self.release(x, correlation).excess, free)

    def subgradient(self, x: Array, estimate: Array) -> Float[Array, " n"]:
        """The subgradient at `x`, per unit of weight, that is nearest to `estimate`."""
        low, high = jnp.where(x > 0, 1, -1), jnp.where(x < 0, -1, 1)
        below, above = estimate < low.astype(x.dtype), estimate > high.astype(x.dtype)
        if self.lower is not None and self.upper is not None:
            below, above = below & (x > self.lower), above & (x < self.upper)
        elif self.positive:
            below &= x > 0
        nearest = jnp.where(below, low.astype(x.dtype), estimate)
        nearest = jnp.where(above, high.astype(x.dtype), nearest)
        signs = self.pattern(x)
        return jnp.where(signs == 0, nearest, signs)

    def snapped(self, x: Array, signs: Array, negligible: Array) -> Float[Array, " n"]:
        """`x`, pinned where it has left the segments of `signs`, or is within round-off."""
        low, high = self.segment(signs, self.weights > 0)
        snapped = jnp.where(jnp.abs(x) > negligible, x, self.origin)
        snapped = jnp.where(x > low + negligible, snapped, low)
        snapped = jnp.where(x < high - negligible, snapped, high)
        return jnp.where(signs == 0, x, finite(snapped))

    def is_valid(self) -> Bool[Array, ""]:
        """Whether the bounds leave every coefficient a finite value."""
        if self.lower is None or self.upper is None:
            return jnp.ones((), bool)
        return jnp.all((self.lower <= self.upper) & jnp.isfinite(self.origin))


def weighted(lam: Float[Array, ""], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """`lam * weights`, where weights of 0 and inf stay so whatever `lam` is."""
    excluded = jnp.isinf(weights)
    product = jnp.where(weights == 0, finite(lam), lam) * jnp.where(
        excluded, 0, weights
    )
    return jnp.where(excluded, weights, product)
