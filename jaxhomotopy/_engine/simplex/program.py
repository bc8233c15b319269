"""The linear programs in one form, and the certificate of their solutions.

All ask for a primal `x` and a dual `v` that, with `r = b - Kx` and `g = Kᵀv`, put
every *pair* on the graph of a subdifferential:

                        each column j            each row i
    Dantzig selector    gⱼ ∈ widthⱼ ∂|xⱼ|        rᵢ ∈ widthᵢ ∂|vᵢ|
    ℓ1 decoding         gⱼ = 0 (width 0)         vᵢ ∈ widthᵢ ∂|rᵢ|
    quantile lasso      gⱼ ∈ widthⱼ ∂|xⱼ|        vᵢ ∈ widthᵢ ∂ρ(rᵢ)

So a pair is one primal and one dual value. One of them is *signed*, and the other is
*bounded* by the width. Given the pair's sign, one is pinned and the other is free: at
sign 0 the signed value is 0, and at sign ±1 the bounded value is ±width. Pairs are
numbered columns first. Only the pinball loss ρ has other bounds above than below.

`success` rests on the duality gap. A computed `x` and `v` miss their constraints by
round-off, and a badly conditioned basis makes a small miss worth a great deal. So each
certificate repairs the point through the basis's inverse, and adds the cost to the gap.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, dot, entry, norm, positions, reduce, scatter
from ..certificate import Certificate, within_gap
from .tolerances import PivotTolerances, pivot_tolerances

if TYPE_CHECKING:
    from .basis import SimplexBasis


class Pairs(NamedTuple):
    """The two values of every pair: `x` then `r`, and `g` then `v`."""

    primal: Float[Array, " pairs"]
    dual: Float[Array, " pairs"]


class Program(eqx.Module):
    """The base class. The data are scaled so that no entry of `K` exceeds 1."""

    matrix: Float[Array, "_ _"]
    b: Float[Array, " m"]
    widths: Float[Array, " pairs"]

    @property
    def n(self) -> int:
        """The number of columns."""
        return self.widths.size - self.b.size

    @property
    def tol(self) -> PivotTolerances:
        """The tolerances of this program's precision."""
        return pivot_tolerances(self.b.dtype)

    @property
    def is_column(self) -> Bool[Array, " pairs"]:
        """The mask of the pairs that are columns."""
        return positions(self.widths.size) < self.n

    @property
    @abc.abstractmethod
    def signed_primal(self) -> Bool[Array, " pairs"]:
        """The mask of the pairs whose signed value is the primal one."""

    @abc.abstractmethod
    def apply(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """`Kx`."""

    @abc.abstractmethod
    def correlate(self, v: Float[Array, " m"]) -> Float[Array, " n"]:
        """`Kᵀv`."""

    @abc.abstractmethod
    def column(self, j: Int[Array, ""]) -> Float[Array, " m"]:
        """One column of `K`."""

    @abc.abstractmethod
    def row(self, i: Int[Array, ""]) -> Float[Array, " n"]:
        """One row of `K`."""

    @abc.abstractmethod
    def block(self, rows: Array, columns: Array) -> Float[Array, "k k"]:
        """A submatrix of `K`. Its entries at empty slots are finite but arbitrary."""

    @abc.abstractmethod
    def sizes(self, point: Pairs) -> Float[Array, " 2"]:
        """What the round-off of the primal and of the dual values is proportional to."""

    @abc.abstractmethod
    def certify(self, point: Pairs, basis: "SimplexBasis") -> tuple[Pairs, Certificate]:
        """Round a vertex of `basis` to exact zeros and bounds, and judge it on the data."""

    def residual(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """`b - Kx`."""
        return self.b - self.apply(x)

    def bounds(self, side: Array | int) -> Float[Array, " pairs"]:
        """How far each bounded value may go from zero, on the side of `side`'s sign."""
        return self.widths

    def with_widths(self, widths: Float[Array, " pairs"]) -> Self:
        """The same data under other widths."""
        return dataclasses.replace(self, widths=widths)

    def free_primal(self, signs: Array) -> Bool[Array, " pairs"]:
        """The mask of the pairs whose free value is the primal one."""
        return (signs != 0) == self.signed_primal

    def pinned(self, signs: Array) -> Pairs:
        """The pinned values, with zeros in place of the free ones."""
        values, free = self.bounds(signs) * signs, self.free_primal(signs)
        return Pairs(jnp.where(free, 0, values), jnp.where(free, values, 0))

    def at(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Pairs:
        """Complete `x` and `v` from the data."""
        return Pairs(
            jnp.concatenate([x, self.residual(x)]),
            jnp.concatenate([self.correlate(v), v]),
        )

    def _norms(self, point: Pairs) -> Float[Array, " 2"]:
        x = jnp.where(self.is_column, point.primal, 0)
        v = jnp.where(self.is_column, 0, point.dual)
        return jnp.sqrt(jnp.stack(reduce(sums=[x * x, v * v])))

    def _certificate(self, point: Pairs, units: Array, optimal: Array) -> Certificate:
        """`kkt` is the farthest that a pair lies from its graph, in its value's unit."""
        signed = jnp.where(self.signed_primal, point.primal, point.dual)
        bounded = jnp.where(self.signed_primal, point.dual, point.primal)
        signed_unit = jnp.where(self.signed_primal, units[0], units[1])
        bounded_unit = jnp.where(self.signed_primal, units[1], units[0])
        # The graph is a segment at a signed value of zero, and a ray from each end.
        to_segment = jnp.maximum(
            _share(jnp.abs(signed), signed_unit),
            _share(jnp.abs(bounded) - self.bounds(bounded), bounded_unit),
        )
        ray = self.bounds(signed) * jnp.sign(signed)
        to_ray = _share(jnp.abs(bounded - ray), bounded_unit)
        (kkt,) = reduce(maxima=[jnp.minimum(to_segment, to_ray)])
        optimal &= kkt <= self.tol.shared.certified
        return Certificate(kkt, kkt <= self.tol.converged, optimal)


class Selector(Program):
    """The Dantzig selector: `K = AᵀA`, which is never formed, and `b = Aᵀy`.

    `matrix` is `Aᵀ`. The columns of `A`, and `y`, have unit norm.
    """

    y: Float[Array, " _"]

    @property
    def signed_primal(self) -> Array:
        return self.is_column

    def apply(self, x: Array) -> Array:
        return dot(self.matrix, dot(x, self.matrix))

    def correlate(self, v: Array) -> Array:
        return self.apply(v)

    def residual(self, x: Array) -> Array:
        # In this order the round-off of `Ax` meets the condition number only once.
        return dot(self.matrix, self.y - dot(x, self.matrix))

    def column(self, j: Array) -> Array:
        return dot(self.matrix, entry(self.matrix, j))

    def row(self, i: Array) -> Array:
        return self.column(i)

    def block(self, rows: Array, columns: Array) -> Array:
        return dot(entry(self.matrix, rows), entry(self.matrix, columns).T)

    def sizes(self, point: Pairs) -> Array:
        return self._norms(point) + jnp.array([1, 0], self.b.dtype)

    def certify(self, point: Pairs, basis: "SimplexBasis") -> tuple[Pairs, Certificate]:
        n, tol, signs, widths = self.n, self.tol, basis.signs, self.widths
        columns, sizes = self.is_column, self.sizes(point)
        signed = jnp.where(columns, *point)
        size = jnp.where(widths == 0, jnp.abs(signed), signs * signed)
        negligible = tol.vanishing * jnp.where(columns, sizes[0], sizes[1])
        rounded = jnp.where(size > negligible, signed, 0)
        point = self.at(rounded[:n], rounded[n:])

        # One more step of refinement, kept apart from the point so that it is not
        # rounded away, shows how far the exact vertex lies, and whether it is feasible.
        pinned = self.pinned(signs)
        dx = basis.solve((point.primal - pinned.primal)[n:], n)
        dv = basis.solve_transposed((pinned.dual - point.dual)[:n], n)
        exact = rounded + jnp.concatenate([dx, dv])
        bounded = jnp.where(columns, point.dual, point.primal)
        bounded += jnp.concatenate([self.correlate(dv), -self.apply(dx)])
        excess = jnp.where(signs == 0, jnp.abs(bounded) - widths, 0)
        # A constraint that repeats the tight ones holds only to round-off. Any larger
        # miss counts, and at a bound of zero nothing limits what it is worth.
        if tol.trusts_dependence:
            forgiven = jnp.minimum(tol.shared.converged * sizes[0], tol.noise)
            excess -= jnp.where(columns, 0, forgiven)
        objective, dual_cost, moved, crossed, image, infeasibility = reduce(
            sums=[
                jnp.where(columns, widths * jnp.abs(rounded), 0),
                jnp.where(columns, 0, widths * jnp.abs(rounded)),
                widths * jnp.pad(jnp.abs(dx), (0, n)),
                2 * widths * jnp.maximum(-signs * exact, 0),
                jnp.pad(point.dual[:n] * rounded[n:], (0, n)),  # ‖Av‖²
            ],
            maxima=[_share(excess, widths)],
        )
        # Rounding `A` itself moves the objective by `vᵀ δAᵀ(y - Ax) - (Av)ᵀ δA x`.
        misfit = norm(self.y - dot(rounded[:n], self.matrix))
        unseen = sizes[1] * misfit + jnp.sqrt(jnp.abs(image)) * sizes[0]
        gap = moved + crossed + tol.shared.eps * unseen / self.y.size**0.5
        gap += infeasibility * (objective + dual_cost)
        # Just below `lam_max` the optimum is a small difference of large terms.
        floor = tol.shared.drift * dual_cost
        optimal = _within_gap(gap, objective, floor, objective + dual_cost, tol)
        cost = norm(jnp.where(columns, widths * signs, 0))
        units = jnp.stack([jnp.ones_like(cost), jnp.maximum(cost, sizes[1])])
        return point, self._certificate(point, units, optimal)


class Decoder(Program):
    """ℓ1 decoding: `K` is `matrix`, and the widths of its rows weigh them.

    Its rows have unit norm, unless its nonzero columns are `orthonormal`.
    """

    orthonormal: Bool[Array, ""]

    @property
    def real_columns(self) -> Bool[Array, " n"]:
        """The mask of the columns that are not zero."""
        return jnp.any(self.matrix != 0, axis=0)

    @property
    def unpenalised(self) -> Bool[Array, " n"]:
        """The mask of the real columns of width 0, of which only the span matters."""
        return self.real_columns & (self.widths[: self.n] == 0)

    @property
    def signed_primal(self) -> Array:
        return jnp.ones(self.widths.size, bool)

    def apply(self, x: Array) -> Array:
        return dot(self.matrix, x)

    def correlate(self, v: Array) -> Array:
        return dot(v, self.matrix)

    def column(self, j: Array) -> Array:
        return self.matrix.at[:, j].get(mode="clip", wrap_negative_indices=False)

    def row(self, i: Array) -> Array:
        return entry(self.matrix, i)

    def block(self, rows: Array, columns: Array) -> Array:
        return entry(entry(self.matrix, rows).T, columns).T

    def sizes(self, point: Pairs) -> Array:
        # Gross errors do not count: the rows that can change sign are about `Kx`.
        return self._norms(point)

    def certify(self, point: Pairs, basis: "SimplexBasis") -> tuple[Pairs, Certificate]:
        n, tol = self.n, self.tol
        v = jnp.clip(point.dual, -self.bounds(-1), self.bounds(1))[n:]
        point = self.at(self.rounded(point.primal[:n]), v)
        g, sizes = point.dual[:n], self.sizes(point)

        # The basic rows of `v` must move by `dv` to bring `g` to its pinned values, and
        # `g` is known only to round-off. If that takes a value a share beyond its bound,
        # scaling `v` back loses that share of the objective, whatever the errors' size.
        dv = basis.solve_transposed(self.pinned(basis.signs).dual[:n] - g, v.size)
        spread = jnp.sqrt(jnp.sum(basis.inverse**2, axis=0))
        error = scatter(spread, basis.rows, v.size) * tol.shared.eps * sizes[1]
        # A column outside the basis may be a new direction, however small its `g`.
        # Only among orthonormal columns does `g` say how far `v` must move for it.
        outside = self.unpenalised & (basis.signs[:n] == 0)
        miss = norm(jnp.where(outside, jnp.abs(g) + tol.shared.eps * sizes[1], 0))
        error += jnp.where(self.widths[n:] > 0, miss, 0)
        repaired = jnp.concatenate([self.penalised_sizes(v + dv, miss, basis), v + dv])
        reach, error = self.bounds(repaired), jnp.pad(error, (n, 0))
        (share,) = reduce(maxima=[_share(jnp.abs(repaired) + error - reach, reach)])
        share = jnp.where(jnp.any(outside) & ~self.orthonormal, jnp.inf, share)
        return point, self._certificate(point, sizes, self.closes_gap(point, share))

    def uncentred(self, norms: Float[Array, " n"]) -> Float[Array, " n"]:
        """The `norms` of the columns as they were when the data were rounded."""
        return norms

    def rounded(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """`x`, with exact zeros where a penalised coefficient is round-off."""
        return x

    def penalised_sizes(self, v: Array, miss: Array, basis: "SimplexBasis") -> Array:
        """`|Kᵀv|` for the penalised columns outside the basis, if `v` may be off by `miss`."""
        return jnp.zeros(self.n, v.dtype)

    def closes_gap(self, point: Pairs, share: Array | float = 0.0) -> Bool[Array, ""]:
        """Whether a point is optimal, given the `share` by which its `v` is infeasible."""
        n, tol, sizes, rows = self.n, self.tol, self.sizes(point), ~self.is_column
        size, slopes = jnp.abs(point.primal), self.bounds(point.primal)
        slack = jnp.abs(slopes - jnp.sign(point.primal) * point.dual)
        # A gross error counts for no more than the largest entry of the fit, so that
        # its size cannot hide a poor fit to the other rows.
        fit = jnp.pad(jnp.abs(self.apply(point.primal[:n])), (n, 0))
        (peak,) = reduce(maxima=[fit])
        slackness, objective, total, unit, weight = reduce(
            sums=[
                jnp.where(slopes > 0, slack * size, 0),
                slopes * jnp.where(rows, jnp.minimum(size, peak), size),
                slopes * size,
                self.widths * fit,
                jnp.where(rows, self.widths, 0),
            ]
        )
        # Rounding `K` itself moves the objective by `vᵀ δK x`.
        gap = slackness + share * objective + tol.shared.eps * sizes.prod() / n**0.5
        floor = exact = tol.noise * sizes[0] * weight
        if not tol.trusts_dependence:
            # Real noise can be a few digits above float32's round-off, as it is beside
            # an offset. So the gap gets no more than rounding the fit would cost.
            floor = tol.shared.eps * unit
            exact = jnp.minimum(exact, tol.shared.exact_fit * unit)
        closed = _within_gap(gap, objective, floor, unit, tol)
        closed &= share <= tol.shared.gap
        # No objective is negative, so an exact fit needs no dual.
        return closed | _within_gap(total, 0.0, exact, unit, tol)


class Pinball(Decoder):
    """The quantile lasso: a decoder with widths on its columns, and a loss that tilts.

    A row's loss has the slope `tau·width` above zero, and `(tau - 1)·width` below.
    """

    tau: Float[Array, ""]
    offsets: Float[Array, " n"]  # what centring took from a column, over what it left

    def bounds(self, side: Array | int) -> Array:
        shares = jnp.where(side > 0, self.tau, 1 - self.tau)
        return jnp.where(self.is_column, self.widths, shares * self.widths)

    def uncentred(self, norms: Array) -> Array:
        return norms * jnp.hypot(1, self.offsets)

    def rounded(self, x: Array) -> Array:
        negligible = jnp.abs(x) <= self.tol.vanishing * norm(x)
        return jnp.where(negligible & (self.widths[: self.n] > 0), 0, x)

    def penalised_sizes(self, v: Array, miss: Array, basis: "SimplexBasis") -> Array:
        n, tol = self.n, self.tol
        sizes = jnp.abs(self.correlate(v)) + miss * jnp.linalg.norm(self.matrix, axis=0)
        # A column that repeats the basic ones is at its bound only to round-off.
        roundoff = -tol.shared.converged if tol.trusts_dependence else tol.shared.eps
        sizes += roundoff * dot(jnp.abs(v), jnp.abs(self.matrix))
        outside = (self.widths[:n] > 0) & (basis.signs[:n] == 0)
        return jnp.where(outside, jnp.maximum(sizes, 0), 0)


def _within_gap(
    gap: Array,
    objective: Array | float,
    roundoff: Array,
    unit: Array,
    tol: PivotTolerances,
) -> Bool[Array, ""]:
    """`within_gap` for an objective that is a norm, and so has a floor on its square."""
    gap, objective, roundoff = (
        v * divide(1, unit, otherwise=1) for v in (gap, objective, roundoff)
    )
    at_zero = within_gap(gap**2, 0.0, roundoff**2, tol.shared) & (unit > 0)
    return within_gap(gap, objective, 0.0, tol.shared) | at_zero


def _share(excess: Array, units: Array) -> Array:
    """The positive part of `excess` over `units`; inf in place of NaN."""
    relative = jnp.where(excess <= 0, 0, excess / units)
    return jnp.where(jnp.isnan(relative), jnp.inf, relative)
