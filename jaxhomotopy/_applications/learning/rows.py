"""The rows on which a criterion fits or validates, and how much each one counts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float

from ..._jax.arrays import all_finite, divide, dot, finite
from ..._problems.inputs import as_array, as_design, as_flag, as_sample_weight, cast
from ..._problems.tables import Design, nonzero_rows
from ..._status import require
from .checks import require_finite


class Rows(eqx.Module):
    """A design, its measurements and their weights."""

    design: Design
    y: Float[Array, " m"]
    sample_weight: Float[Array, " m"] | None
    intercept: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        A: Any,
        y: Any,
        sample_weight: Any,
        intercept: bool,
        throw: bool,
        suffix: str = "",
        dtype: DTypeLike | None = None,
    ) -> "Rows":
        """Check the arguments, whose names end in `suffix`, and cast them to any `dtype`."""
        A_name, y_name, name = (name + suffix for name in ("A", "y", "sample_weight"))
        design, checked = as_design(A, y, (A_name, y_name))
        if as_array(y_name, y).size == 0:
            raise ValueError(f"`{A_name}` is empty. Pass at least one row.")
        dtype = dtype or checked.dtype
        design = jax.tree.map(
            lambda v: cast(v, dtype) if eqx.is_inexact_array(v) else v, design
        )
        if sample_weight is not None:
            weight = jnp.asarray(
                as_sample_weight(sample_weight, checked.size, dtype, name)
            )
            message = (
                f"`{name}` is negative, NaN or inf. Pass finite weights of 0 or more."
            )
            sample_weight = require(weight, _valid(weight), message, throw)
        return cls(
            require_finite(A_name, design, throw),
            require_finite(y_name, cast(checked, dtype), throw),
            sample_weight,
            as_flag("intercept", intercept),
        )

    @property
    def A(self) -> Any:
        """The matrix if it is dense, or else the design."""
        return self.design if self.design.matrix is None else self.design.matrix

    @property
    def present(self) -> Bool[Array, " m"]:
        """The rows that are not padding. With an intercept, a row of zeros is a sample."""
        if self.intercept:
            return jnp.ones_like(self.y, bool)
        return nonzero_rows(self.design, self.y)

    @property
    def weight(self) -> Float[Array, " m"]:
        """How much each row counts in a mean."""
        given = self.sample_weight
        return jnp.where(
            self.present, jnp.ones_like(self.y) if given is None else finite(given), 0
        )

    @property
    def usable(self) -> Bool[Array, ""]:
        """Whether the data are finite and some row counts."""
        valid = True if self.sample_weight is None else _valid(self.sample_weight)
        return all_finite(self) & jnp.any(self.weight > 0) & valid

    def residual(
        self, x: Float[Array, " n"], b: Float[Array, ""], row: Any = ...
    ) -> Array:
        """`Ax + b - y`, in all the rows or in one."""
        A = self.design.matrix
        fitted = (
            self.design.apply(x)[row].astype(x.dtype) if A is None else dot(A[row], x)
        )
        return (fitted + b if self.intercept else fitted) - self.y[row]

    def mean(self, values: Array, counts: Array | None = None) -> Float[Array, ""]:
        """The weighted mean of `values`, with each row taken `counts` times."""
        weight = self.weight
        weight = weight if counts is None else weight * counts.astype(weight.dtype)
        return divide(dot(weight, values.astype(weight.dtype)), jnp.sum(weight))

    def mean_square(
        self, residual: Float[Array, " m"], counts: Array | None = None
    ) -> Array:
        """The mean of `residual²`. A row that does not count may be too large to square."""
        limit = float(jnp.finfo(residual.dtype).max) ** 0.5
        ignored = (
            self.weight == 0
            if counts is None
            else (self.weight == 0) | ~counts.astype(bool)
        )
        return self.mean(
            jnp.where(ignored & ~(jnp.abs(residual) < limit), 0, residual) ** 2, counts
        )


def _valid(weight: Float[Array, " m"]) -> Bool[Array, ""]:
    return jnp.all((weight >= 0) & (weight < jnp.inf))
