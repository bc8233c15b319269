"""The rows of a stream, remembered through the Gram matrix of `[A y]`.

Three things keep it from drifting. Its sums have twice the working precision, so
removing a row undoes adding it. A running bound tracks what round-off is left. And
a column whose last nonzero has been removed is reset to exactly zero.

With an intercept it is the Gram matrix of `[A y 1]`, less an origin in every row. The
column of ones gives the means. The origin is one of the first rows, so that centring
does not cancel the digits of a column such as dates.
"""

import dataclasses
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt

from ..._engine.designs.deferred import Deferred
from ..._engine.penalty import Penalty
from ..._engine.problem import Problem
from ..._engine.quadratic import Means, Quadratic
from ..._engine.tolerances import tolerances
from ..._jax.arrays import count, divide, dot, entry, least, positions
from ..._jax.batching import batchable
from ..._jax.compensated import accumulate, pair_eps, split
from ..._jax.control import switch, when
from ..._jax.lapack import cholesky
from ..._jax.precision import Precision
from ..._jax.static import require_memory
from ..._jax.tangents import slope, with_tangent
from .rows import Rows

# Rows wait until there are this many, so that one pass over the n×n sums serves all.
# Checkpoints depend on it.
_WAITING = 32
# They are summed sooner if they cancel or decay the sums by more than this factor,
# since the design adds the two in the working precision.
_MOST_CANCELLED = 4


class GramMemory(eqx.Module):
    """The Gram matrix is `decay·(high + low) + rowsᵀ diag(weights) rows`.

    The `rows` are as they came, and the `origin` is taken from them when they are read.
    `error` bounds the round-off as in `Deferred`, and `nonzeros` counts each column's
    nonzero entries. `marks` is a ring of the hashes of the latest rows added and not
    yet removed, whose next place is `clock`.

    `residues` holds the low parts of `weights` and `decay`, so that a row leaves with the
    very weight to which it has decayed. The layout without an intercept has no room for it.

    The arrays have the dtype of the data. The methods are for use in `precision.run`,
    and take weights and decays in the dtype of the work.
    """

    high: Float[Array, "width width"]
    low: Float[Array, "width width"]
    decay: Float[Array, ""]
    rows: Float[Array, "p width"]
    weights: Float[Array, " p"]
    waiting: Int[Array, ""]
    error: Float[Array, " width"]
    nonzeros: Int[Array, " width"]
    marks: UInt[Array, " h"]
    clock: Int[Array, ""]
    origin: Float[Array, " width"] | None
    residues: Float[Array, " p+1"] | None
    precision: Precision = eqx.field(static=True)

    @classmethod
    def empty(cls, n: int, precision: Precision, intercept: bool) -> "GramMemory":
        """The memory of no rows."""
        width, dtype = n + 1 + intercept, precision.data
        require_memory(6 * n * n * dtype.itemsize, "the size, with `buffer`")
        return cls(
            jnp.zeros((width, width), dtype),
            jnp.zeros((width, width), dtype),
            jnp.ones((), dtype),
            jnp.zeros((_WAITING, width), dtype),
            jnp.zeros(_WAITING, dtype),
            jnp.zeros((), jnp.int32),
            jnp.zeros(width, dtype),
            jnp.zeros(width, jnp.int32),
            jnp.zeros(max(16 * n, 1024), jnp.uint32),
            jnp.zeros((), jnp.int32),
            jnp.zeros(width, dtype) if intercept else None,
            jnp.zeros(_WAITING + 1, dtype)
            if intercept and precision.work != dtype
            else None,
            precision,
        )

    @property
    def intercept(self) -> bool:
        """Whether the rows are centred."""
        return self.origin is not None

    @property
    def narrow(self) -> bool:
        """Whether the work is wider than the sums, and so sees their low parts."""
        return self.precision.work != self.precision.data

    @property
    def design(self) -> Deferred:
        """The Gram matrix, before it is centred."""
        decay, weights, error = self.precision.widen(
            (self.decay, self.weights, self.error)
        )
        if self.residues is not None:
            residues = self.precision.widen(self.residues)
            decay, weights = decay + residues[-1], weights + residues[:-1]
        low, n = self.low if self.narrow else None, len(self.high) - 1 - self.intercept
        return Deferred(
            self.high, low, decay, self.shifted(self.rows), weights, error, n
        )

    def weighted(self, decay: Array, weights: Array) -> "GramMemory":
        """The memory with another `decay` and other `weights`, given in the work's dtype."""
        dtype, residues = self.precision.data, None
        if self.residues is not None:
            both, residues = split(jnp.append(weights, decay), dtype)
            decay, weights = both[-1], both[:-1]
        decay, weights = decay.astype(dtype), weights.astype(dtype)
        return dataclasses.replace(
            self, decay=decay, weights=weights, residues=residues
        )

    def shifted(self, rows: Float[Array, "q width"]) -> Float[Array, "q width"]:
        """`rows` less the origin, in the dtype of the work."""
        rows, origin = self.precision.widen((rows, self.origin))
        return rows if origin is None else rows - origin[None, :]

    def problem(self, l2: Array, penalty: Penalty) -> tuple[Problem, Array | None]:
        """The problem on the rows held, and their total weight if they are centred."""
        design, total = self.design, None
        quadratic = Quadratic.of(design, design.target, l2)
        if self.origin is not None:
            # The norms stay those from before, to which the round-off is proportional.
            design, means, total = design.centred()
            means += self.precision.widen(self.origin)
            means = Means(total[None], means[: design.n], means[design.n])
            quadratic = dataclasses.replace(
                quadratic, design=design, target=design.target, means=means
            )
        problem = Problem.of(quadratic, penalty, self.precision.data)
        if self.narrow:
            # Pairs resolve columns nearly as well as float64. The gap stays that of the
            # data's dtype, since what removed rows leave behind can exceed float64's.
            eps = pair_eps(self.precision.data)
            finer = problem.tol.dependence * eps / problem.tol.data_eps
            tol = problem.tol._replace(data_eps=eps, dependence=finer, resolution=finer)
            problem = dataclasses.replace(problem, tol=tol)
        return problem, total

    def added(
        self, rows: Rows, live: Array, weights: Array, decay: Array
    ) -> tuple["GramMemory", Bool[Array, ""]]:
        """Decay, add the `live` rows with `weights`, and say that there was room."""
        size, origin = self.marks.size, self.origin
        later = count(live) - jnp.cumsum(live, dtype=jnp.int32)
        clock = self.clock + count(live)
        place = jnp.where(live & (later < size), (clock - 1 - later) % size, size)
        marks = self.marks.at[place].set(_hashes(rows), mode="drop")
        if origin is not None:
            heaviest = least(-lax.stop_gradient(weights), positions(live.size))[1]
            first = jnp.pad(lax.stop_gradient(entry(rows.values, heaviest)), (0, 1))
            origin = jnp.where((self.nonzeros[-1] == 0) & jnp.any(live), first, origin)
        memory = dataclasses.replace(
            self, marks=marks, clock=clock % size, origin=origin
        )
        memory = memory._summed(self._columns(rows), live, weights, decay, 1)
        return memory, jnp.ones((), bool)

    def removed(
        self, rows: Rows, live: Array, forget: Array, number: Array
    ) -> tuple["GramMemory", Float[Array, " q"], Bool[Array, ""]]:
        """Remove the `live` rows if all can be, and give the weights that they had.

        A row whose hash is known was added, so removing it is safe. Only for others is
        the Gram matrix factored, to see that it stays positive semi-definite.
        `number` is how many rows are held, with a mark or without.
        """
        size, values, hashes = self.marks.size, self._columns(rows), _hashes(rows)
        ages = ((self.clock - 1 - positions(size)) % size).astype(forget.dtype)

        def unmark(marks: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            mark, live = row
            match = live & (marks == mark)
            youth, place = least(jnp.where(match, -ages, jnp.inf), positions(size))
            return jnp.where(match & (positions(size) == place), 0, marks), -youth

        marks, age = lax.scan(unmark, self.marks, (hashes, live))
        # A row that repeats may have an older copy, whose age has left the ring.
        repeats = jnp.any(live[:, None] & (hashes[:, None] == marks[None, :]))
        doubtful = (forget < 1) & repeats & (number > count(self.marks != 0))
        known = jnp.all((age >= 0) | ~live) & ~doubtful
        given = jnp.where(live, rows.weights, 0)
        fixed = lax.stop_gradient((self, values, given, ~known & (forget == 1)))
        held = known | batchable(_stays_definite)(*fixed)
        live, age = live & held, jnp.maximum(age, 0)
        weights = jnp.where(live, self.precision.widen(given) * forget**age, 0)
        # A decayed weight is recomputed, and differs from the one in the sums by a
        # rounding for each row since.
        eps = (
            tolerances(values.dtype).eps
            if self.residues is None
            else pair_eps(values.dtype)
        )
        slip = jnp.where(forget == 1, 0, (age / 2 + 2) * eps)
        error = dot(slip * weights, self.shifted(values) ** 2)
        error = self.error + lax.stop_gradient(error).astype(values.dtype)
        marks = jnp.where(held, marks, self.marks)
        memory = dataclasses.replace(self, marks=marks, error=error)
        memory = memory._summed(values, live, -weights, jnp.ones_like(forget), -1)
        return memory, weights, held

    def _columns(self, rows: Rows) -> Float[Array, "q width"]:
        return jnp.pad(
            rows.values, ((0, 0), (0, int(self.intercept))), constant_values=1
        )

    def entries(self, rows: Array, live: Array) -> Int[Array, " width"]:
        """How many `live` rows can be nonzero in each column, once they are shifted."""
        # To compare with the origin would miscount a row that is off in its last digit.
        moved = False if self.origin is None else self.origin[None, :] != 0
        return jnp.sum(((rows != 0) | moved) & live[:, None], axis=0, dtype=jnp.int32)

    def _summed(
        self, rows: Array, live: Array, weights: Array, decay: Array, sign: int
    ) -> "GramMemory":
        entries = sign * self.entries(rows, live)
        fixed = lax.stop_gradient((self, rows, live, weights, decay, entries))
        memory = batchable(partial(_include, removing=sign < 0))(*fixed)
        # Which rows still wait is of no account to the derivative: `high` takes it all.
        data = (self.design, decay, self.shifted(rows), weights), memory.design.decay
        high = with_tangent(memory.high, data, _tangent)
        return dataclasses.replace(memory, high=high)


def _tangent(high: Array, data: tuple, change: tuple) -> Array:
    def total(terms: tuple) -> Array:
        design, decay, rows, weights = terms
        return decay * design.summed() + dot((weights[:, None] * rows).T, rows)

    return (slope(total, data[0], change[0]) / data[1]).astype(high.dtype)


def _include(
    memory: GramMemory,
    rows: Array,
    live: Array,
    weights: Array,
    decay: Array,
    entries: Array,
    *,
    removing: bool,
) -> GramMemory:
    """Queue the rows one by one, and sum the queue whenever that is due."""

    def queue(memory: GramMemory, row: tuple) -> tuple[GramMemory, None]:
        b, live, weight, last = row
        place = jnp.where(live, memory.waiting, _WAITING)
        design = memory.design
        memory = dataclasses.replace(
            memory.weighted(
                design.decay, design.weights.at[place].set(weight, mode="drop")
            ),
            rows=memory.rows.at[place].set(b, mode="drop"),
            waiting=memory.waiting + live.astype(jnp.int32),
            # Until the last row is in, the counts must not reset a column.
            nonzeros=memory.nonzeros + jnp.where(last, jnp.minimum(entries, 0), 0),
        )
        due = (memory.waiting == _WAITING) | (memory.decay * _MOST_CANCELLED < 1)
        if removing:
            due |= last & _cancels(memory)
        return when(due, _folded, memory), None

    memory = dataclasses.replace(
        memory.weighted(memory.design.decay * decay, memory.design.weights * decay),
        error=memory.error * decay.astype(memory.error.dtype),
        nonzeros=memory.nonzeros + jnp.maximum(entries, 0),
    )
    last = live & (jnp.cumsum(live, dtype=jnp.int32) == count(live))
    return lax.scan(queue, memory, (rows, live, weights, last))[0]


def _gross(design: Deferred) -> Float[Array, " width"]:
    """The columns' squared norms, had the waiting removals been additions."""
    unsigned = dataclasses.replace(design, weights=jnp.abs(design.weights))
    return jnp.abs(unsigned.squares())


def _cancels(memory: GramMemory) -> Bool[Array, ""]:
    net = jnp.where(memory.nonzeros > 0, memory.design.squares(), 0)
    return jnp.any(_gross(memory.design) > _MOST_CANCELLED * net)


def _folded(memory: GramMemory) -> GramMemory:
    """The same memory with no rows waiting."""
    design, dtype = memory.design, memory.precision.data
    if memory.narrow:
        high, low = split(design.summed(), dtype)
        # Half of this is the pairs' rounding, and the rest that of the wide sum.
        gross, tiny = _gross(design), 2 * float(jnp.finfo(dtype).tiny)
        error = jnp.where(gross > 0, pair_eps(dtype) * gross + tiny, 0).astype(dtype)
    else:
        high, low, error = accumulate(
            memory.high, memory.low, design.decay, design.rows, design.weights
        )
    used = memory.nonzeros > 0
    pairs = used[:, None] & used[None, :]
    return dataclasses.replace(
        memory.weighted(jnp.ones_like(design.decay), jnp.zeros_like(design.weights)),
        high=jnp.where(pairs, high, 0),
        low=jnp.where(pairs, low, 0),
        rows=jnp.zeros_like(memory.rows),
        waiting=jnp.zeros_like(memory.waiting),
        error=jnp.where(used, memory.error + error, 0),
        nonzeros=jnp.maximum(memory.nonzeros, 0),
    )


def _stays_definite(
    memory: GramMemory, rows: Array, weights: Array, ask: Array
) -> Bool[Array, ""]:
    """If `ask`, whether what is left without `rows` is a Gram matrix, up to round-off.

    It must be semi-definite, and zero in the columns that are left with no entry.
    """

    def test() -> Bool[Array, ""]:
        design, width, shifted = memory.design, rows.shape[1], memory.shifted(rows)
        lost = dot((memory.precision.widen(weights)[:, None] * shifted).T, shifted)
        scales = divide(1, jnp.sqrt(_gross(design) + jnp.diagonal(lost)))
        matrix = (design.summed() - lost) * scales[:, None] * scales[None, :]
        slack = width * tolerances(rows.dtype).jitter + dot(design.error, scales**2)
        emptied = memory.nonzeros <= memory.entries(rows, weights > 0)
        vanish = jnp.all(~emptied | (jnp.diagonal(matrix) <= slack))
        lower = cholesky(matrix + slack * jnp.eye(width, dtype=matrix.dtype))
        return vanish & jnp.all(jnp.diagonal(lower) > 0)

    return switch(ask.astype(jnp.int32), [lambda: ask, test])


def _hashes(rows: Rows) -> UInt[Array, " q"]:
    """A nonzero hash of each row. Checkpoints hold these, so it must never change."""
    values, weights = lax.stop_gradient(rows)
    weighing = jnp.where(weights == 1, 0, _mixed(-weights[:, None]))
    return jnp.maximum(_mixed(values) ^ weighing, 1)


def _mixed(values: Float[Array, "q k"]) -> UInt[Array, " q"]:
    values = jnp.where(values == 0, 0, values)  # -0.0 equals 0.0
    words = lax.bitcast_convert_type(values, jnp.uint32).reshape(len(values), -1)
    words += lax.broadcasted_iota(jnp.uint32, words.shape, 1) * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's finaliser
        words = (words ^ (words >> 16)) * np.uint32(multiplier)
    return jnp.sum(words ^ (words >> 16), axis=1, dtype=jnp.uint32)
