"""Linear constraints `Cx = d`.

Where they hold, adding `½‖Cx - d‖²` to the objective changes nothing. So the rows of `C`
are stacked beneath `A`, which makes the free columns' Hessian definite whenever their
minimiser is unique. The optimality conditions are then those of the lasso, with the
correlations `Aᵀ(y - Ax) - l2·x + Cᵀs` for some *multiplier* `s`.

The multiplier is held as the last entries of the residual, where `d - Cx` would be zero.
The correlations, the ratio test, the pivot and the factor then serve as they are. Only
the solve on the free columns differs, since it must also find `s`; see `saddle.py`.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.arrays import all_finite, divide, dot, entry, finite, least, norm, positions
from .._jax.control import repeat
from .._status import Status, first_failure
from .designs.stacked import stacked
from .quadratic import Quadratic
from .tolerances import Tolerances


class Equality(eqx.Module):
    """The constraints, with each row multiplied by its gain.

    Attributes:
        fit: The quadratic without the constraints' rows.
        gains: The factors that bring the rows to the size of the columns of `A`.
        kept: The rows that the solver sees. The others depend on them, and are only
            checked at the end.
        dependence: For each row, the sizes of the rows that make it up.
    """

    fit: Quadratic
    C: Float[Array, "p n"]
    d: Float[Array, " p"]
    gains: Float[Array, " p"]
    kept: Bool[Array, " p"]
    dependence: Float[Array, "p p"]

    @classmethod
    def of(cls, fit: Quadratic, C: Array, d: Array, tol: Tolerances) -> "Equality":
        """Scale the constraints, and find the rows that others imply."""
        fault = first_failure(
            (all_finite((C, d)), Status.nonfinite_equality), otherwise=fit.fault
        )
        C, d = finite((C, d))
        gains = row_gains(*lax.stop_gradient((C, finite(fit.curvature))))
        C, d = gains[:, None] * C, gains * d
        # Which rows are independent does not depend on the units of the columns.
        even = lax.stop_gradient(C * divide(1, jnp.max(jnp.abs(C), axis=0))[None, :])
        lengths = jnp.linalg.norm(even, axis=1)
        rows = orthonormalise(even, lengths, tol.constraint + tol.drift)
        dependence = jnp.abs(rows.null) + jnp.diag(rows.independent.astype(d.dtype))
        fit = dataclasses.replace(fit, fault=fault)
        return cls(fit, C, d, gains, rows.independent, dependence)

    @property
    def rows(self) -> Float[Array, "p n"]:
        """`C`, with zeros in place of the rows that are implied."""
        return jnp.where(self.kept[:, None], self.C, 0)

    def quadratic(self, gain: float = 1.0) -> Quadratic:
        """The fit, with the constraints times `gain` as further rows."""
        fit, rows = self.fit, gain * self.rows
        values = gain * jnp.where(self.kept, self.d, 0)
        squares = lax.stop_gradient(jnp.sum(rows**2, axis=0))
        return dataclasses.replace(
            fit,
            design=stacked(fit.design, rows),
            target=jnp.concatenate([fit.target, values]),
            norms=jnp.sqrt(fit.norms**2 + squares),
            scale=jnp.hypot(fit.scale, norm(values)),
        )

    def multiplier(self, residual: Float[Array, " m+p"]) -> Float[Array, " p"]:
        """The multiplier that a residual holds."""
        return residual[-self.d.size :]

    def holding(self, residual: Array, multiplier: Array | int) -> Array:
        """`residual` with another multiplier."""
        return residual.at[-self.d.size :].set(multiplier)

    def raised(self, residual: Array, change: Float[Array, " p"]) -> Array:
        """`residual` with `change` added to its multiplier."""
        return residual + jnp.pad(change, (residual.size - change.size, 0))

    def shortfall(self, x: Float[Array, " n"]) -> Float[Array, " p"]:
        """`d - Cx` in the rows that are kept."""
        return jnp.where(self.kept, self.d - dot(self.C, x), 0)

    def sizes(self, x: Float[Array, " n"]) -> Float[Array, " p"]:
        """The size of the terms of each row of `d - Cx`."""
        return jnp.abs(self.d) + dot(jnp.abs(self.C), jnp.abs(x))

    def slack(self, x: Array, terms: Array, tol: Tolerances) -> Float[Array, " p"]:
        """The shortfall that rounding explains: that of the data, and that of the work."""
        return tol.constraint * self.sizes(x) + tol.drift * terms

    def holds(self, x: Array, terms: Array, tol: Tolerances) -> Bool[Array, " p"]:
        """Which rows `x` satisfies. An implied row inherits the slack of the others."""
        slack = dot(self.dependence, self.slack(x, terms, tol))
        return jnp.abs(self.d - dot(self.C, x)) <= slack


def row_gains(
    C: Float[Array, "p n"], curvature: Float[Array, " n"]
) -> Float[Array, " p"]:
    """For each row, the geometric mean of `‖column‖ / |entry|`, weighted by `|entry|`.

    Heavier rows would make the columns nearly parallel, and lighter ones would be lost in
    their round-off. A column of zeros, such as a slack variable's, counts as a typical one.
    """
    seen = (curvature > 0).astype(C.dtype)
    logs = jnp.log(jnp.where(curvature > 0, curvature, 1)) / 2
    logs = jnp.where(curvature > 0, logs, divide(jnp.sum(logs), jnp.sum(seen)))
    sizes = jnp.abs(C)
    ratios = logs[None, :] - jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.exp(divide(jnp.sum(sizes * ratios, axis=1), jnp.sum(sizes, axis=1)))


class RowBasis(NamedTuple):
    """A split of some `rows` into those that are `independent` and the others.

    At each of the first, `transform @ rows` is a row of the orthonormal `basis`. At each
    of the others, `null @ rows` is zero, and `null` has a 1 on its diagonal. All three
    matrices are zero elsewhere.
    """

    basis: Float[Array, "p k"]
    transform: Float[Array, "p p"]
    null: Float[Array, "p p"]
    independent: Bool[Array, " p"]


def orthonormalise(
    rows: Float[Array, "p k"], sizes: Float[Array, " p"], threshold: float
) -> RowBasis:
    """Gram-Schmidt with pivoting, on rows whose errors are in proportion to `sizes`.

    A row is dependent if no more than a share `threshold` of its terms is left. The
    rows are few, so this is cheaper than LAPACK's QR, and it runs in step over a batch.
    """
    (p, k), sizes = rows.shape, jnp.where(sizes > 0, sizes, 1)

    def eliminate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, done = carry
        lengths = jnp.linalg.norm(table[:, :k], axis=1)
        terms = jnp.linalg.norm(table[:, k:], axis=1)
        usable = ~done & (lengths > threshold * terms)
        longest, i = least(jnp.where(usable, -lengths, 0), positions(p))
        pivot, chosen = entry(table, i) * divide(-1, longest), positions(p) == i
        chosen &= longest < 0
        shares = jnp.where(done, 0, dot(table[:, :k], pivot[:k]))
        table -= shares[:, None] * pivot[None, :]
        return jnp.where(chosen[:, None], pivot[None, :], table), done | chosen

    table = jnp.hstack([rows / sizes[:, None], jnp.eye(p, dtype=rows.dtype)])
    table, done = repeat(p, eliminate, (table, jnp.zeros(p, bool)))
    combinations = table[:, k:] / sizes[None, :]
    return RowBasis(
        jnp.where(done[:, None], table[:, :k], 0),
        jnp.where(done[:, None], combinations, 0),
        jnp.where(done[:, None], 0, combinations * sizes[:, None]),
        done,
    )
