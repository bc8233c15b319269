"""A basis: a sign for every pair, and the inverse of the square block that they select.

The block's columns are those whose `x` is free, and its rows those whose `r` is pinned.
Both are held in a fixed number of slots, and the inverse is zero at empty slots. So a
pivot that grows the block, shrinks it, or replaces a row or a column is one and the
same rank-one update.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import dot, gather, positions, reduce, scatter
from ..._jax.control import cond, repeat
from .program import Pairs, Program

# Iterative refinement wins back the digits that an explicit inverse loses.
_VERTEX_SWEEPS = 3


class Basis(NamedTuple):
    """`rows` and `columns` give each slot's occupant; `m` and `n` stand for none."""

    signs: Float[Array, " pairs"]
    rows: Int[Array, " k"]
    columns: Int[Array, " k"]
    inverse: Float[Array, "k k"]  # from the rows' slots to the columns'

    @classmethod
    def unfactored(cls, signs: Float[Array, " pairs"], capacity: int) -> "Basis":
        """Signs that have yet to go through `factorize`."""
        slots = jnp.zeros(capacity, jnp.int32)
        return cls(signs, slots, slots, jnp.zeros((capacity, capacity), signs.dtype))

    def vertex(self, program: Program) -> Pairs:
        """The point at which every pinned value is met."""
        n, pinned = program.n, program.pinned(self.signs)
        start = Pairs(
            jnp.pad(program.b, (n, 0)),
            jnp.concatenate([program.correlate(pinned.dual[n:]), pinned.dual[n:]]),
        )
        return self.refined(program, start, _VERTEX_SWEEPS)

    def refined(self, program: Program, point: Pairs, sweeps: int) -> Pairs:
        """Bring a point closer to the vertex."""
        n, pinned = program.n, program.pinned(self.signs)
        x = jnp.where(self.signs[:n] != 0, point.primal[:n], 0)
        v = jnp.where(program.free_primal(self.signs), pinned.dual, point.dual)[n:]
        return Pairs(
            self._primal(
                program, x, point.primal[n:], program.b, pinned.primal, sweeps
            ),
            self._dual(program, point.dual[:n], v, pinned.dual, sweeps),
        )

    def line(
        self, program: Program, pair: Int[Array, ""], primal: Bool[Array, ""]
    ) -> Float[Array, " pairs"]:
        """How the primal (or dual) values move with the pinned value of one pair.

        This is a column (or row) of the simplex tableau. Its entries at the other
        pinned values should be zero, and show how exact it is.
        """
        n, sweeps = program.n, program.tol.sweeps
        unit = (positions(self.signs.size) == pair).astype(self.signs.dtype)

        def column() -> Array:
            r = jnp.where(pair < n, -program.column(pair), 0)
            return self._primal(program, unit[:n], r, 0, unit, sweeps)

        def row() -> Array:
            g = jnp.where(pair < n, 0, program.row(pair - n))
            return self._dual(program, g, unit[n:], unit, sweeps)

        return cond(primal, column, row)

    def _primal(
        self,
        program: Program,
        x: Array,
        r: Array,
        b: Array | int,
        pinned: Array,
        sweeps: int,
    ) -> Array:
        def sweep(_: Array, values: tuple) -> tuple:
            x, r = values
            step = dot(self.inverse, gather(r - pinned[program.n :], self.rows))
            x += scatter(step, self.columns, x.size)
            return x, b - program.apply(x)

        return jnp.concatenate(repeat(sweeps, sweep, (x, r)))

    def _dual(
        self, program: Program, g: Array, v: Array, pinned: Array, sweeps: int
    ) -> Array:
        def sweep(_: Array, values: tuple) -> tuple:
            g, v = values
            step = dot(gather(pinned[: program.n] - g, self.columns), self.inverse)
            v += scatter(step, self.rows, v.size)
            return program.correlate(v), v

        return jnp.concatenate(repeat(sweeps, sweep, (g, v)))

    def pivoted(
        self,
        program: Program,
        freed: Int[Array, ""],
        held: Int[Array, ""],
        lines: Pairs,
        weight: Float[Array, ""],
    ) -> tuple["Basis", Bool[Array, ""]]:
        """Free the primal value of one pair and hold that of another; `signs` stays.

        `lines` are the primal line of `freed` and the dual line of `held`, and `weight`
        is one over their shared entry. Also returns whether the block still fits; if
        not, the basis is unchanged, as it is when both pairs are out of range.
        """
        n, m, k = program.n, program.b.size, self.rows.size
        slots = positions(k)
        rows = jnp.where(self.rows == freed - n, m, self.rows)
        columns = jnp.where(self.columns == held, n, self.columns)
        row_slot, column_slot = reduce(
            minima=[jnp.where(rows == m, slots, k), jnp.where(columns == n, slots, k)]
        )
        fits = (freed >= n) | (column_slot < k)
        kept = (columns < n)[:, None] & (rows < m)[None, :]
        rows = jnp.where((slots == row_slot) & (held >= n), held - n, rows)
        columns = jnp.where((slots == column_slot) & (freed < n), freed, columns)
        left = gather(lines.primal[:n], columns) * jnp.where(fits, weight, 0)
        right = gather(lines.dual[n:], rows)
        inverse = jnp.where(kept, self.inverse, 0) - left[:, None] * right[None, :]
        return Basis(self.signs, rows, columns, inverse), fits


def members(program: Program, signs: Array, capacity: int) -> tuple[Array, Array]:
    """The rows and the columns that `signs` selects, packed into slots."""
    n, free = program.n, program.free_primal(signs)

    def packed(mask: Array) -> Array:
        # Only float32 has a fast `top_k` on CPUs.
        top, index = lax.top_k(mask.astype(jnp.float32), capacity)
        return jnp.where(top > 0, index, mask.size)

    return packed(~free[n:]), packed(free[:n])


def square(program: Program, rows: Array, columns: Array) -> Float[Array, "k k"]:
    """The block of some slots, with the identity where both slots are empty."""
    has_row, has_column = rows < program.b.size, columns < program.n
    spare = jnp.eye(rows.size, dtype=bool) & ~(has_row | has_column)[None, :]
    filled = has_row[:, None] & has_column[None, :]
    return jnp.where(
        filled, program.block(rows, columns), spare.astype(program.b.dtype)
    )


def factorize(
    program: Program, signs: Array, capacity: int, threshold: float | Array
) -> tuple[Basis, Bool[Array, ""]]:
    """The basis of `signs`, and whether it is sound.

    If elimination meets pivots below `threshold`, or the block is not square, it is
    not: the rows and columns at fault are then shed from its signs, to try again.
    """
    n, m = program.n, program.b.size
    rows, columns = members(program, signs, capacity)
    lu, _, order = lax.linalg.lu(square(program, rows, columns))
    rows = rows[order]
    small = ~(jnp.abs(jnp.diagonal(lu)) > threshold)
    inverse = jnp.diag(rows < m).astype(lu.dtype)
    for lower in (True, False):
        inverse = lax.linalg.triangular_solve(
            lu, inverse, left_side=True, lower=lower, unit_diagonal=lower
        )
    kept = jnp.concatenate([scatter(~small, columns, n), scatter(~small, rows, m)])
    shed = (program.free_primal(signs) == program.is_column) & ~kept
    signs = jnp.where(shed, (signs == 0).astype(signs.dtype), signs)
    return Basis(signs, rows, columns, inverse), ~jnp.any(shed)
