"""The two linear programs in one form, and the certificate of their solutions.

Both ask for a primal `x` and a dual `v` that, with `r = b - Kx` and `g = Kᵀv`, put
every *pair* on the graph of a subdifferential:

                        each column j            each row i
    Dantzig selector    gⱼ ∈ widthⱼ ∂|xⱼ|        rᵢ ∈ widthᵢ ∂|vᵢ|
    ℓ1 decoding         gⱼ = 0 (width 0)         vᵢ ∈ widthᵢ ∂|rᵢ|

So a pair is one primal and one dual value. One of them is *signed*, and the other is
*bounded* by the width. Given the pair's sign, one is pinned and the other is free: at
sign 0 the signed value is 0, and at sign ±1 the bounded value is ±width. Pairs are
numbered columns first.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import dot, entry, norm, positions, reduce
from .tolerances import PivotTolerances, pivot_tolerances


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
    def certify(self, point: Pairs, signs: Array) -> tuple[Pairs, Float[Array, ""]]:
        """Round `x` and `v` to exact zeros and bounds, and check them on the data.

        Returns the rounded point and its largest relative violation of primal
        feasibility, dual feasibility and complementary slackness.
        """

    def with_widths(self, widths: Float[Array, " pairs"]) -> "Program":
        """The same data under other widths."""
        return type(self)(self.matrix, self.b, widths)

    def free_primal(self, signs: Array) -> Bool[Array, " pairs"]:
        """The mask of the pairs whose free value is the primal one."""
        return (signs != 0) == self.signed_primal

    def pinned(self, signs: Array) -> Pairs:
        """The pinned values, with zeros in place of the free ones."""
        values, free = self.widths * signs, self.free_primal(signs)
        return Pairs(jnp.where(free, 0, values), jnp.where(free, values, 0))

    def at(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Pairs:
        """Complete `x` and `v` from the data."""
        return Pairs(
            jnp.concatenate([x, self.b - self.apply(x)]),
            jnp.concatenate([self.correlate(v), v]),
        )

    def _norms(self, point: Pairs) -> Float[Array, " 2"]:
        x = jnp.where(self.is_column, point.primal, 0)
        v = jnp.where(self.is_column, 0, point.dual)
        return jnp.sqrt(jnp.stack(reduce(sums=[x * x, v * v])))


class Selector(Program):
    """The Dantzig selector: `K = AᵀA`, which is never formed, and `b = Aᵀy`.

    `matrix` is `Aᵀ`. The columns of `A`, and `y`, have unit norm.
    """

    @property
    def signed_primal(self) -> Array:
        return self.is_column

    def apply(self, x: Array) -> Array:
        return dot(self.matrix, dot(x, self.matrix))

    def correlate(self, v: Array) -> Array:
        return self.apply(v)

    def column(self, j: Array) -> Array:
        return dot(self.matrix, entry(self.matrix, j))

    def row(self, i: Array) -> Array:
        return self.column(i)

    def block(self, rows: Array, columns: Array) -> Array:
        return dot(entry(self.matrix, rows), entry(self.matrix, columns).T)

    def sizes(self, point: Pairs) -> Array:
        return self._norms(point) + jnp.array([1, 0], self.b.dtype)

    def certify(self, point: Pairs, signs: Array) -> tuple[Pairs, Array]:
        columns, sizes = self.is_column, self.sizes(point)
        signed = jnp.where(columns, *point)
        size = jnp.where(self.widths == 0, jnp.abs(signed), signs * signed)
        negligible = self.tol.vanishing * jnp.where(columns, sizes[0], sizes[1])
        signed = jnp.where(size > negligible, signed, 0)
        point = self.at(signed[: self.n], signed[self.n :])
        bounded = jnp.where(columns, point.dual, point.primal)
        pinned = self.widths * jnp.sign(signed)
        excess = jnp.where(
            signed == 0, jnp.abs(bounded) - self.widths, jnp.abs(bounded - pinned)
        )
        cost = norm(jnp.where(columns, self.widths * signs, 0))
        rounding = self.tol.eps * sizes[1] / self.tol.certified
        unit = jnp.clip(rounding, cost, self.tol.allowance * cost)
        return point, _worst(excess, jnp.where(columns, unit, 1))


class Decoder(Program):
    """ℓ1 decoding: `K` is `matrix`. Its rows have unit norm, and their widths weigh them."""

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

    def certify(self, point: Pairs, signs: Array) -> tuple[Pairs, Array]:
        columns, widths = self.is_column, self.widths
        v = jnp.clip(point.dual, -widths, widths)
        point = self.at(point.primal[: self.n], v[self.n :])
        slack = jnp.where(jnp.sign(point.primal) * v < widths, point.primal, 0)
        excess = jnp.abs(jnp.where(columns, point.dual, slack))
        b = jnp.pad(self.b, (self.n, 0))
        fit, data, weight, gap, cost = reduce(
            sums=[
                jnp.where(columns, point.primal, 0) ** 2,
                b**2,
                jnp.abs(v),
                widths * jnp.abs(point.primal) - v * b,
                widths * jnp.abs(b),
            ]
        )
        units = jnp.where(columns, weight / self.n**0.5, jnp.minimum(fit, data) ** 0.5)
        # A large `x` can hide behind small violations, but not from the duality gap.
        return point, _worst(jnp.append(excess, jnp.abs(gap)), jnp.append(units, cost))


def _worst(excess: Array, units: Array) -> Float[Array, ""]:
    relative = jnp.where(excess <= 0, 0, excess / units)
    return reduce(maxima=[jnp.where(jnp.isnan(relative), jnp.inf, relative)])[0]
