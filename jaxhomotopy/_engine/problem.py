"""The weighted lasso problem, and the KKT check that certifies its solutions."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.arrays import divide, reduce
from .._status import Status, first_failure
from .design import Design
from .tolerances import Tolerances, tolerances


class Point(NamedTuple):
    """A vector with its residual and the negative gradient of the smooth terms."""

    x: Float[Array, " n"]
    residual: Float[Array, " m"]
    correlation: Float[Array, " n"]


class Problem(eqx.Module):
    """`½‖Ax - y‖² + Σ weightsᵢ|xᵢ| + ½ l2 ‖x‖²`, over `x ≥ 0` if `positive`.

    `norms` and `scale` are the sizes of the columns and of `y`. The data are never
    rescaled; instead every tolerance is a multiple of these.
    """

    design: Design
    target: Float[Array, " m"]
    weights: Float[Array, " n"]
    l2: Float[Array, ""]
    norms: Float[Array, " n"]
    scale: Float[Array, ""]
    positive: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        design: Design,
        target: Array,
        lam: Any,
        l2: Any = 0,
        positive: bool = False,
    ) -> "Problem":
        """Measure the data and broadcast `lam` over the columns."""
        dtype = target.dtype
        norms = lax.stop_gradient(design).column_norms()
        scale = design.scale(lax.stop_gradient(target), norms)
        weights = jnp.broadcast_to(jnp.asarray(lam, dtype), norms.shape)
        l2 = jnp.asarray(l2, dtype)
        return cls(design, target, weights, l2, norms, scale, positive)

    def with_weights(self, weights: Float[Array, " n"]) -> "Problem":
        """The same data under other weights."""
        return eqx.tree_at(lambda problem: problem.weights, self, weights)

    @property
    def n(self) -> int:
        """The number of columns."""
        return self.design.shape[1]

    @property
    def tol(self) -> Tolerances:
        """The tolerances of this problem's precision."""
        return tolerances(self.target.dtype)

    @property
    def curvature(self) -> Float[Array, " n"]:
        """The diagonal of the Hessian."""
        return self.norms**2 + self.l2

    @property
    def negligible(self) -> Float[Array, " n"]:
        """The size at which a coefficient's effect on the fit is round-off."""
        return self.tol.roundoff * self.scale * divide(self.norms, self.curvature)

    def validate(self) -> Any:
        """The status that the values of the inputs deserve."""
        longest, lightest = reduce(maxima=[self.norms], minima=[self.weights])
        return first_failure(
            (jnp.isfinite(longest), Status.nonfinite_matrix),
            (jnp.isfinite(self.scale), Status.nonfinite_measurements),
            (lightest >= 0, Status.invalid_lam),
            (jnp.isfinite(self.l2) & (self.l2 >= 0), Status.invalid_l2),
        )

    def at(self, x: Float[Array, " n"]) -> Point:
        """Evaluate `x` on the original data."""
        residual = self.target - self.design.apply(x)
        return Point(x, residual, self.design.correlate(residual) - self.l2 * x)

    def pull(self, correlation: Float[Array, " n"]) -> Float[Array, " n"]:
        """What a zero coefficient's weight has to hold back."""
        return correlation if self.positive else jnp.abs(correlation)

    def violations(self, point: Point) -> Float[Array, " n"]:
        """Each column's KKT violation over `‖column‖·‖y‖`; inf in place of NaN."""
        x, _, correlation = point
        excess = jnp.where(
            x == 0,
            jnp.maximum(self.pull(correlation) - self.weights, 0),
            jnp.abs(correlation - jnp.where(x > 0, self.weights, -self.weights)),
        )
        unit = self.norms * self.scale
        relative = jnp.where(excess == 0, 0, excess / unit)
        # Nothing can be certified where the correlations overflow or underflow.
        smallest = jnp.finfo(unit.dtype).tiny / self.tol.certified
        lost = jnp.isinf(unit) | (
            (unit < smallest) & (self.norms > 0) & (self.scale > 0)
        )
        return jnp.where(jnp.isnan(relative) | lost, jnp.inf, relative)

    def check(self, point: Point) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The largest violation, and whether it is down to the round-off of `point`."""
        size, kkt = reduce(
            sums=[(point.x * self.norms * divide(1, self.scale)) ** 2],
            maxima=[self.violations(point)],
        )
        floor = jnp.minimum(self.tol.roundoff * jnp.sqrt(size), self.tol.certified / 8)
        return kkt, kkt <= self.tol.converged + floor

    def subgradient(self, x: Array, estimate: Array) -> Float[Array, " n"]:
        """The subgradient of the penalty at `x` that is nearest to `estimate`."""
        inside = jnp.clip(estimate, None if self.positive else -1, 1)
        return jnp.where(x == 0, inside, jnp.sign(x))

    def cleaned(self, x: Float[Array, " n"], signs: Float[Array, " n"]) -> Array:
        """`x` with exact zeros where it is round-off or has crossed zero."""
        free = (self.weights == 0) & (not self.positive)
        return jnp.where(jnp.where(free, jnp.abs(x), signs * x) > self.negligible, x, 0)
