"""The smooth part of the objective, with its sample weights and its intercept.

For any `x` the best intercept is `b = ȳ - āᵀx`, where the bars are weighted means. Put
back into the objective, it centres `A` and `y`. So the solver never sees an intercept,
and neither the penalty nor the ridge term can touch it.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import (
    all_finite,
    divide,
    dot,
    entry,
    finite,
    gather,
    least,
    positions,
)
from .._status import Status, first_failure
from .designs.base import Design
from .designs.rows import Centred, Weighted


class Point(NamedTuple):
    """A vector with its residual, and the negative gradient of the quadratic there."""

    x: Float[Array, " n"]
    residual: Float[Array, " m"]
    correlation: Float[Array, " n"]


class Means(NamedTuple):
    """What centring took away. `shares` are the rows' weights over their sum."""

    shares: Float[Array, " m"]
    columns: Float[Array, " n"]
    target: Float[Array, ""]


class Quadratic(eqx.Module):
    """`½‖Ax - y‖² + ½ Σ l2ᵢ xᵢ²`, where `l2` is a scalar or has one entry a column.

    `norms` and `scale` are the sizes of the columns and of `y`. The data are never
    rescaled; instead every tolerance is a multiple of these. `fault` is the status of
    any bad values that had to be replaced.
    """

    design: Design
    target: Float[Array, " m"]
    l2: Float[Array, "..."]
    norms: Float[Array, " n"]
    scale: Float[Array, ""]
    means: Means | None = None
    fault: Status | None = None

    @classmethod
    def of(
        cls,
        design: Design,
        y: Float[Array, " m"],
        l2: Any = None,
        sample_weight: Float[Array, " m"] | None = None,
        intercept: bool = False,
    ) -> "Quadratic":
        """Weight, centre and measure the data."""
        fault, means, weights = lax.stop_gradient(design).fault(), None, sample_weight
        if intercept or weights is not None:
            # A mean would spread a NaN to the derivatives, and so to a whole batch.
            valid = (
                True if weights is None else all_finite(weights) & jnp.all(weights >= 0)
            )
            fault = first_failure(
                (all_finite(design), Status.nonfinite_matrix),
                (valid, Status.invalid_sample_weight),
            )
            design = finite(design)
            weights = None if weights is None else jnp.where(valid, weights, 0)
        if intercept:
            shares = jnp.ones_like(y) if weights is None else weights
            design, means = _centred(design, shares * divide(1, jnp.sum(shares)))
        if weights is not None:
            design = Weighted(design, weights)
        l2 = jnp.asarray(0 if l2 is None else l2, y.dtype)
        norms = lax.stop_gradient(design).column_norms()
        return cls(design, y, l2, norms, norms[0], means, fault).with_target(y)

    def with_target(self, y: Float[Array, " m"]) -> "Quadratic":
        """The same design with other measurements."""
        means, target = self.means, y
        if means is not None:
            offset = lax.stop_gradient(entry(finite(y), _heaviest(means.shares)))
            target = finite(y) - offset
            mean = dot(means.shares, target)
            target, means = target - mean, means._replace(target=offset + mean)
        design, fixed = lax.stop_gradient((self.design, target))
        scale = design.scale(fixed, self.norms)
        if means is not None:
            scale = jnp.where(all_finite(y), scale, jnp.nan)
        return dataclasses.replace(self, target=target, scale=scale, means=means)

    @property
    def curvature(self) -> Float[Array, " n"]:
        """The diagonal of the Hessian."""
        return self.norms**2 + self.l2

    def ridge(self, index: Int[Array, "..."]) -> Array:
        """`l2` at some columns."""
        return gather(self.l2, index) if self.l2.ndim else self.l2

    def intercept(self, x: Float[Array, " n"]) -> Float[Array, ""] | None:
        """The best intercept for `x`, if the problem has one."""
        if self.means is None:
            return None
        intercept = self.means.target - dot(self.means.columns, x)
        return jnp.where(jnp.any(self.means.shares > 0), intercept, 0)

    def residual(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """The residual of `x` on the original data."""
        return self.target - self.design.apply(x)

    def at(self, x: Float[Array, " n"], residual: Array | None = None) -> Point:
        """Evaluate `x`, whose `residual` may be known."""
        residual = self.residual(x) if residual is None else residual
        return Point(x, residual, self.design.correlate(residual) - self.l2 * x)


def _centred(design: Design, shares: Float[Array, " m"]) -> tuple[Design, Means]:
    """The design less its columns' means."""
    # After the shift by one row, a constant column is exactly zero.
    design, offsets = design.shifted(_heaviest(shares))
    means = design.correlate(shares)
    centred = design.less(means) or Centred(design, means)
    return centred, Means(shares, offsets + means, jnp.zeros((), shares.dtype))


def _heaviest(shares: Float[Array, " m"]) -> Int[Array, ""]:
    return least(-lax.stop_gradient(shares), positions(shares.size))[1]
