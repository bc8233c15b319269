"""A basis: a sign for every pair, and the inverse of the square block that they select.

The block's columns are those whose `x` is free, and its rows those whose `r` is pinned.
Both are held in a fixed number of slots, and the inverse is zero at empty slots. So a
pivot that grows the block, shrinks it, or replaces a row or a column is one and the
same rank-one update.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import dot, gather, pack, positions, reduce, scatter
from ..._jax.control import cond, repeat
from .lu import LU
from .program import Pairs, Program


class SimplexBasis(NamedTuple):
    """`rows` and `columns` give each slot's occupant; `m` and `n` stand for none."""

    signs: Float[Array, " pairs"]
    rows: Int[Array, " k"]
    columns: Int[Array, " k"]
    inverse: Float[Array, "k k"]  # from the rows' slots to the columns'

    @classmethod
    def unfactored(cls, signs: Float[Array, " pairs"], capacity: int) -> "SimplexBasis":
        """Signs that have yet to go through `factorize`."""
        slots = jnp.zeros(capacity, jnp.int32)
        return cls(signs, slots, slots, jnp.zeros((capacity, capacity), signs.dtype))

    def solve(self, by_row: Float[Array, " m"], n: int) -> Float[Array, " n"]:
        """`B⁻¹` of the block's rows of a vector, spread over its columns."""
        return scatter(dot(self.inverse, gather(by_row, self.rows)), self.columns, n)

    def solve_transposed(self, by_column: Float[Array, " n"], m: int) -> Array:
        """`B⁻ᵀ` of the block's columns of a vector, spread over its rows."""
        return scatter(dot(gather(by_column, self.columns), self.inverse), self.rows, m)

    def vertex(self, program: Program, sweeps: Array | None = None) -> Pairs:
        """The point at which every pinned value is met."""
        n, pinned = program.n, program.pinned(self.signs)
        start = Pairs(
            jnp.pad(program.b, (n, 0)),
            jnp.concatenate([program.correlate(pinned.dual[n:]), pinned.dual[n:]]),
        )
        return self.refined(
            program, start, program.tol.vertex_sweeps if sweeps is None else sweeps
        )

    def refined(self, program: Program, point: Pairs, sweeps: int | Array) -> Pairs:
        """Bring a point closer to the vertex."""
        n, pinned = program.n, program.pinned(self.signs)
        x = jnp.where(self.signs[:n] != 0, point.primal[:n], 0)
        v = jnp.where(program.free_primal(self.signs), pinned.dual, point.dual)[n:]
        return Pairs(
            self._primal(
                program.residual, x, point.primal[n:], pinned.primal[n:], sweeps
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
            return self._primal(
                lambda x: -program.apply(x), unit[:n], r, unit[n:], sweeps
            )

        def row() -> Array:
            g = jnp.where(pair < n, 0, program.row(pair - n))
            return self._dual(program, g, unit[n:], unit, sweeps)

        return cond(primal, column, row)

    def _primal(
        self, residual: Callable, x: Array, r: Array, pinned: Array, sweeps: int | Array
    ) -> Array:
        def sweep(_: Array, values: tuple) -> tuple:
            x, r = values
            x += self.solve(r - pinned, x.size)
            return x, residual(x)

        return jnp.concatenate(repeat(sweeps, sweep, (x, r)))

    def _dual(
        self, program: Program, g: Array, v: Array, pinned: Array, sweeps: int | Array
    ) -> Array:
        def sweep(_: Array, values: tuple) -> tuple:
            g, v = values
            v += self.solve_transposed(pinned[: program.n] - g, v.size)
            return program.correlate(v), v

        return jnp.concatenate(repeat(sweeps, sweep, (g, v)))

    def pivoted(
        self,
        program: Program,
        freed: Int[Array, ""],
        held: Int[Array, ""],
        lines: Pairs,
        weight: Float[Array, ""],
    ) -> tuple["SimplexBasis", Bool[Array, ""]]:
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
        return SimplexBasis(self.signs, rows, columns, inverse), fits


def members(program: Program, signs: Array, capacity: int) -> tuple[Array, Array]:
    """The rows and the columns that `signs` selects, packed into slots."""
    n, free = program.n, program.free_primal(signs)
    return pack(~free[n:], capacity), pack(free[:n], capacity)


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
) -> tuple[SimplexBasis, Bool[Array, ""]]:
    """The basis of `signs`, and whether it is sound.

    If elimination meets pivots below `threshold`, or the block is not square, it is
    not: the rows and columns at fault are then shed from its signs, to try again.
    """
    n, m = program.n, program.b.size
    rows, columns = members(program, signs, capacity)
    lu = LU.of(square(program, rows, columns))
    rows = rows[lu.order]
    small = ~(jnp.abs(jnp.diagonal(lu.factors)) > threshold)
    inverse = lu.substitute(jnp.diag(rows < m).astype(signs.dtype))
    kept = jnp.concatenate([scatter(~small, columns, n), scatter(~small, rows, m)])
    shed = (program.free_primal(signs) == program.is_column) & ~kept
    signs = jnp.where(shed, (signs == 0).astype(signs.dtype), signs)
    return SimplexBasis(signs, rows, columns, inverse), ~jnp.any(shed)
