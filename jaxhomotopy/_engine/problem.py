"""A problem is a quadratic and a penalty."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float

from .._jax.arrays import divide, norm, reduce
from .._status import Status, first_failure
from .designs.base import Design
from .equality import Equality
from .penalty import Penalty
from .quadratic import Point, Quadratic
from .tolerances import Tolerances, tolerances


class Problem(eqx.Module):
    """The minimisation of `quadratic + penalty`, in the dtype of the work.

    With an `equality`, the quadratic has its rows too, and a residual holds its multiplier.
    """

    quadratic: Quadratic
    penalty: Penalty
    tol: Tolerances = eqx.field(static=True)
    equality: Equality | None = None

    @classmethod
    def of(
        cls, quadratic: Quadratic, penalty: Penalty, data: DTypeLike | None = None
    ) -> "Problem":
        """The problem on data that came in the dtype `data`, by default the work's."""
        dtype, has_rows = quadratic.target.dtype, quadratic.design.has_rows
        return cls(quadratic, penalty, tolerances(dtype, data, has_rows=has_rows))

    def subject_to(self, C: Float[Array, "p n"], d: Float[Array, " p"]) -> "Problem":
        """The same problem under the constraints `Cx = d`."""
        equality = Equality.of(self.quadratic, C, d, self.tol)
        return Problem(equality.quadratic(), self.penalty, self.tol, equality)

    def with_weights(self, weights: Float[Array, " n"]) -> "Problem":
        """The same data and bounds under other weights."""
        return dataclasses.replace(self, penalty=self.penalty.with_weights(weights))

    def with_target(self, y: Float[Array, " m"]) -> "Problem":
        """The same design and penalty with other measurements."""
        return dataclasses.replace(self, quadratic=self.quadratic.with_target(y))

    def constant(self) -> "Problem":
        """The same problem, in the form that is fastest if it needs no derivative."""
        quadratic = dataclasses.replace(self.quadratic, design=self.design.constant())
        return dataclasses.replace(self, quadratic=quadratic)

    @property
    def design(self) -> Design:
        """The quadratic's design."""
        return self.quadratic.design

    @property
    def weights(self) -> Float[Array, " n"]:
        """The penalty's weights."""
        return self.penalty.weights

    @property
    def norms(self) -> Float[Array, " n"]:
        """The norms of the columns."""
        return self.quadratic.norms

    @property
    def n(self) -> int:
        """The number of columns."""
        return self.design.shape[1]

    @property
    def scale(self) -> Float[Array, ""]:
        """`‖y‖`, or the size of the fit that the bounds enforce if that is larger."""
        if not self.penalty.bounded:
            return self.quadratic.scale
        return jnp.maximum(self.quadratic.scale, norm(self.penalty.origin * self.norms))

    @property
    def negligible(self) -> Float[Array, " n"]:
        """The size at which a coefficient's effect on the fit is round-off."""
        per_unit = divide(self.norms, lax.stop_gradient(self.quadratic.curvature))
        return self.tol.roundoff * self.scale * per_unit

    def at(self, x: Float[Array, " n"], residual: Array | None = None) -> Point:
        """Evaluate `x` on the original data, unless its `residual` is known."""
        return self.quadratic.at(x, residual)

    def pinned_residual(self, x: Array, signs: Array) -> Float[Array, " m"]:
        """The residual of the pinned part of `x`. Without bounds that part is zero."""
        if not self.penalty.bounded:
            return self.quadratic.target
        return self.quadratic.residual(jnp.where(signs == 0, x, 0))

    def at_origin(self) -> Point:
        """Evaluate the minimiser of the penalty alone, at which every column is pinned."""
        origin = self.penalty.origin
        return self.at(origin, self.pinned_residual(origin, 0 * origin))

    def can_start(self, x: Float[Array, " n"]) -> Bool[Array, " n"]:
        """Which entries of `x` a warm start may keep."""
        # Entries that dwarf the data would drown the residual in their round-off.
        modest = jnp.abs(x) * self.norms * self.tol.roundoff < self.scale
        return modest & jnp.isfinite(self.weights) & (self.norms > 0)

    def multiplier(self, residual: Array) -> Float[Array, " p"] | None:
        """The multiplier that `residual` holds, if there are constraints."""
        return None if self.equality is None else self.equality.multiplier(residual)

    def holding(self, residual: Array, multiplier: Array | int | None) -> Array:
        """`residual` with that `multiplier`, if there are constraints."""
        if self.equality is None or multiplier is None:
            return residual
        return self.equality.holding(residual, multiplier)

    def terms(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The size of the terms of `y - Ax`, to which its round-off is proportional."""
        return self.scale + norm(x * self.norms)

    def fits_exactly(self, residual: Array, terms: Array) -> Bool[Array, ""]:
        """Whether a residual is known to be no more than the rounding of its `terms`."""
        if not self.design.has_rows:
            return jnp.zeros((), bool)
        terms = jnp.minimum(terms, self.tol.modest * self.scale)
        return self.design.norm(residual) <= self.tol.exact_fit * terms

    def noise(self, residual: Array, terms: Array) -> Float[Array, ""]:
        """The size below which a unit column's correlation with `residual` is noise."""
        if not self.design.has_rows:
            return self.tol.roundoff * terms
        size = self.design.norm(residual)
        return jnp.where(
            self.fits_exactly(residual, terms), 2 * size, self.tol.roundoff * size
        )

    def is_feasible(self, x: Array, implied: bool = False) -> Bool[Array, ""]:
        """Whether `x` meets the constraints that the solver sees, or the `implied` too."""
        assert self.equality is not None
        holds = self.equality.holds(x, self.terms(x), self.tol)
        return jnp.all(holds if implied else holds | ~self.equality.kept)

    def validate(self) -> Status:
        """The status that the values of the inputs deserve."""
        quadratic = self.quadratic
        longest, lightest = reduce(maxima=[self.norms], minima=[self.weights])
        # Equinox compares constant statuses at once, which fails under an abstract mesh.
        fault = quadratic.fault
        return first_failure(
            *([] if fault is None else [(fault == Status.success, fault)]),
            (jnp.isfinite(longest), Status.nonfinite_matrix),
            (jnp.isfinite(quadratic.scale), Status.nonfinite_measurements),
            (lightest >= 0, Status.invalid_lam),
            (
                jnp.all((quadratic.l2 >= 0) & (quadratic.l2 < jnp.inf)),
                Status.invalid_l2,
            ),
            (self.penalty.is_valid(), Status.invalid_bounds),
        )
