"""What a path stores, and the recorder that fills it in.

Each row describes a knot and the segment above it. On that segment the pattern is fixed,
so `x` is affine in `lam` whatever the data are:

    x = values + t·slopes,    t = (lam - the knot's lam) / unit,

where `unit` is the `lam` of the knot above, which keeps every number near the size of `x`.
`values` and `slopes` carry the derivatives of that line at a fixed `lam`. Interpolating the
derivatives of two knots would not do: where events tie, a knot has none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int, UInt

from ..._jax.arrays import divide, dot, entry, finite, positions, stack
from ..._jax.rows import with_row_tangents


class Line(NamedTuple):
    """The part of a row that depends smoothly on the data.

    Attributes:
        misfit: The coefficients of 1, `t` and `t²` in `‖Ax - y‖² / scale²`.
        intercept: Its coefficients of 1 and `t`, if there is one.
    """

    lam: Float[Array, ""]
    values: Float[Array, " capacity"]
    slopes: Float[Array, " capacity"]
    misfit: Float[Array, " 3"]
    intercept: Float[Array, " 2"] | None = None


class Knot(NamedTuple):
    """One row. With a leading axis on each leaf it is the whole table.

    Attributes:
        columns: The column in each slot; n marks an empty one.
        residual: `‖Ax - y‖`.
        held: With bounds, a bit for each column at `lower`, and one for each at `upper`.
        remainders: What rounding to the data's dtype took from `lam` and from `residual`.
            They tell knots apart that nearly coincide.
    """

    line: Line
    columns: Int[Array, " capacity"]
    residual: Float[Array, ""]
    held: UInt[Array, "2 bytes"] | None = None
    remainders: Float[Array, " 2"] | None = None

    def rounded(self, dtype: DTypeLike) -> "Knot":
        """The row in the data's dtype."""
        info, knot = jnp.finfo(dtype), finite(self)
        exact = stack([knot.line.lam, knot.residual])
        remainders = exact - lax.reduce_precision(exact, info.nexp, info.nmant)
        return jax.tree.map(
            lambda v: v.astype(dtype) if jnp.issubdtype(v.dtype, jnp.floating) else v,
            knot._replace(remainders=remainders),
        )


def row_of(table: Any, row: Int[Array, ""]) -> Any:
    """One row of each leaf."""
    return jax.tree.map(lambda leaf: entry(leaf, row), table)


def misfit(
    residual: Array, slope: Array, scale: Array, weigh: Callable = lambda v: v
) -> Float[Array, " 3"]:
    """`Line.misfit`, from the residual at the knot and its slope in `t`."""
    residual, slope = residual * divide(1, scale), slope * divide(1, scale)
    pairs = (residual, residual), (2 * residual, slope), (slope, slope)
    return stack([dot(weigh(a), b) for a, b in pairs])


def held_values(held: Array, lower: Array, upper: Array) -> Float[Array, " n"]:
    """The coefficients that bounds hold, and zero for the others."""
    at_lower, at_upper = jnp.unpackbits(held, axis=1, count=lower.size).astype(bool)
    return jnp.where(at_upper, upper, jnp.where(at_lower, lower, 0))


class Recorder(NamedTuple):
    """The knots so far, and the verdict on them.

    Attributes:
        bases: For each knot, whatever else its solver needs to differentiate it.
        last: `x` at the last knot.
        begun: Whether `lam_max` has been reached. Until then each step rewrites row 0.
    """

    knots: Knot
    bases: Any
    length: Int[Array, ""]
    last: Float[Array, " n"]
    kkt: Float[Array, ""]
    optimal: Bool[Array, ""]
    begun: Bool[Array, ""]

    @classmethod
    def empty(
        cls, knot: Knot, basis: Any, x: Array, max_steps: int, dtype: DTypeLike
    ) -> "Recorder":
        """Room for a row like `knot` and `basis` at each step, and for a spare one."""
        knots, bases = jax.tree.map(
            lambda v: jnp.zeros((max_steps + 2, *v.shape), v.dtype),
            (knot.rounded(dtype), basis),
        )
        yes, zero = jnp.ones((), bool), jnp.zeros((), x.dtype)
        return cls(knots, bases, jnp.ones((), jnp.int32), x, zero, yes, ~yes)

    @property
    def unit(self) -> Float[Array, ""]:
        """The `lam` of the last knot, which is the unit of the next segment."""
        return entry(self.knots.line.lam, self.length - 1).astype(self.kkt.dtype)

    def falls_to(self, lam: Array) -> Bool[Array, ""]:
        """Whether `lam` lies below the last knot, once it is rounded as that was."""
        lams = self.knots.line.lam
        return lam.astype(lams.dtype) < entry(lams, self.length - 1)

    def recorded(
        self, knot: Knot, basis: Any, x: Array, keep: Array, begins: Array
    ) -> "Recorder":
        """Store the end of a step, as a new knot if it is one to `keep`."""
        keep &= self.begun
        # What is not kept goes to the spare row after the last.
        written = self.rewritten(jnp.where(self.begun, self.length, 0), knot, basis)
        return written._replace(
            length=self.length + keep.astype(jnp.int32),
            last=jnp.where(keep | ~self.begun, x, self.last),
            begun=self.begun | begins,
        )

    def reopened(self, top: Bool[Array, ""]) -> "Recorder":
        """Ready to store a step as row 0, with its own verdict, only if it is the `top`."""
        kkt = jnp.where(top, 0, self.kkt)
        return self._replace(kkt=kkt, optimal=self.optimal | top, begun=~top)

    def rewritten(self, row: Array, knot: Knot, basis: Any) -> "Recorder":
        """Set one row."""

        def put(rows: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                rows, new, row, 0, allow_negative_indices=False
            )

        new = knot.rounded(self.knots.residual.dtype), basis
        knots, bases = jax.tree.map(put, (self.knots, self.bases), new)
        return self._replace(knots=knots, bases=bases)

    def judged(self, lam: Array, kkt: Array, optimal: Array, due: Any) -> "Recorder":
        """Add the certificate of a knot, if it is `due`."""
        # A knot beyond the range of the data's dtype cannot be stored.
        info = jnp.finfo(self.knots.residual.dtype)
        optimal &= (lam == 0) | ((float(info.tiny) <= lam) & (lam <= float(info.max)))
        return self._replace(
            kkt=jnp.where(due, jnp.maximum(self.kkt, kkt), self.kkt),
            optimal=self.optimal & jnp.where(due, optimal, True),
        )


class Row(NamedTuple):
    """A stored row, from which its `Line` is computed again for the derivatives."""

    knot: Knot
    basis: Any
    unit: Float[Array, ""]

    def exact(self, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        """The knot's `lam`, its values and its unit, in the dtype of the work."""
        line, remainders = self.knot.line, self.knot.remainders
        assert remainders is not None
        lam = line.lam.astype(dtype) + remainders[0].astype(dtype)
        return lam, line.values.astype(dtype), self.unit.astype(dtype)


def differentiable(
    recorder: Recorder, line: Callable[[Any, Row], Line], data: Any, solved: Array
) -> Knot:
    """The knots, each with the derivatives of `line(data, row)` if the path is `solved`."""
    knots = recorder.knots
    rows = positions(knots.residual.size)
    units = entry(knots.line.lam, jnp.maximum(rows - 1, 0))
    used = solved & (rows < recorder.length)
    table = Row(knots, recorder.bases, units)
    return knots._replace(line=with_row_tangents(knots.line, line, data, table, used))
