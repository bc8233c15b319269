"""The rows of a stream, remembered through the Gram matrix of `[A y]`.

Three things keep it from drifting. Its sums have twice the working precision, so
removing a row undoes adding it. A running bound tracks what round-off is left. And
a column whose last nonzero has been removed is reset to exactly zero.
"""

import dataclasses
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int, UInt

from ..._engine.designs.deferred import Deferred
from ..._engine.tolerances import tolerances
from ..._jax.arrays import count, divide, dot, least, positions
from ..._jax.batching import batchable
from ..._jax.compensated import accumulate
from ..._jax.control import switch, when
from ..._jax.static import require_memory
from ..._jax.tangents import slope, with_tangent

# Rows wait until there are this many, so that one pass over the n×n sums serves all.
# Checkpoints depend on it.
_WAITING = 32
# They are summed sooner if they cancel or decay the sums by more than this factor,
# since the design adds the two in the working precision.
_MOST_CANCELLED = 4


class GramMemory(eqx.Module):
    """`[A y]ᵀ[A y] = decay·(high + low) + rowsᵀ diag(weights) rows`.

    `error` bounds its round-off as in `accumulate`, and `nonzeros` counts each column's
    nonzero entries. `marks` is a ring of the hashes of the latest rows added and not
    yet removed, whose next place is `clock`.
    """

    high: Float[Array, "n+1 n+1"]
    low: Float[Array, "n+1 n+1"]
    decay: Float[Array, ""]
    rows: Float[Array, "p n+1"]
    weights: Float[Array, " p"]
    waiting: Int[Array, ""]
    error: Float[Array, " n+1"]
    nonzeros: Int[Array, " n+1"]
    marks: UInt[Array, " h"]
    clock: Int[Array, ""]

    @classmethod
    def empty(cls, n: int, dtype: DTypeLike) -> "GramMemory":
        """The memory of no rows."""
        require_memory(6 * n * n * jnp.dtype(dtype).itemsize, "the size, with `buffer`")
        width = n + 1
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
        )

    @property
    def design(self) -> Deferred:
        """The rows as the engine reads them."""
        return Deferred(self.high, self.decay, self.rows, self.weights)

    @property
    def target(self) -> Array:
        """The measurements as the engine reads them."""
        return self.design.target

    def doubt(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """How far the sums' round-off can have moved each correlation at `x`."""
        root = jnp.sqrt(self.error)
        return root[:-1] * (root[-1] + dot(root[:-1], jnp.abs(x)))

    def added(
        self, rows: Array, live: Array, weights: Array, decay: Array
    ) -> tuple["GramMemory", Bool[Array, ""]]:
        """Decay, add the `live` rows, and say that there was room for them."""
        size = self.marks.size
        later = count(live) - jnp.cumsum(live, dtype=jnp.int32)
        clock = self.clock + count(live)
        place = jnp.where(live & (later < size), (clock - 1 - later) % size, size)
        marks = self.marks.at[place].set(_hashes(rows), mode="drop")
        memory = dataclasses.replace(self, marks=marks, clock=clock % size)
        return memory._summed(rows, live, weights, decay, 1), jnp.ones((), bool)

    def removed(
        self, rows: Array, live: Array, forget: Array
    ) -> tuple["GramMemory", Float[Array, " q"], Bool[Array, ""]]:
        """Remove the `live` rows if all can be, and give the weights that they had.

        A row whose hash is known was added, so removing it is safe. Only for others is
        the Gram matrix factored, to see that it stays positive semi-definite.
        """
        size = self.marks.size
        ages = ((self.clock - 1 - positions(size)) % size).astype(rows.dtype)

        def unmark(marks: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            mark, live = row
            match = live & (marks == mark)
            youth, place = least(jnp.where(match, -ages, jnp.inf), positions(size))
            return jnp.where(match & (positions(size) == place), 0, marks), -youth

        marks, age = lax.scan(unmark, self.marks, (_hashes(rows), live))
        known = jnp.all((age >= 0) | ~live)
        fixed = lax.stop_gradient((self, rows, ~known & (forget == 1)))
        held = known | batchable(_stays_definite)(*fixed)
        live, age = live & held, jnp.maximum(age, 0)
        weights = jnp.where(live, forget**age, 0)
        # A decayed weight is recomputed, and differs from the one in the sums by a
        # random walk of one rounding for each row since.
        slip = jnp.where(forget == 1, 0, jnp.sqrt(age + 4) * tolerances(rows.dtype).eps)
        error = self.error + lax.stop_gradient(dot(slip * weights, rows**2))
        marks = jnp.where(held, marks, self.marks)
        memory = dataclasses.replace(self, marks=marks, error=error)
        memory = memory._summed(rows, live, -weights, jnp.ones_like(forget), -1)
        return memory, weights, held

    def _summed(
        self, rows: Array, live: Array, weights: Array, decay: Array, sign: int
    ) -> "GramMemory":
        entries = jnp.sum((rows != 0) & live[:, None], axis=0, dtype=jnp.int32)
        fixed = lax.stop_gradient((self, rows, live, weights, decay, sign * entries))
        memory = batchable(partial(_include, removing=sign < 0))(*fixed)
        # Which rows still wait is of no account to the derivative: `high` takes it all.
        data = (self.design, decay, rows, weights), memory.decay
        high = with_tangent(memory.high, data, _tangent)
        return dataclasses.replace(memory, high=high)


def _tangent(_: Array, data: tuple, change: tuple) -> Array:
    def total(terms: tuple) -> Array:
        design, *update = terms
        return Deferred(design.summed(), *update).summed()

    return slope(total, data[0], change[0]) / data[1]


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
        memory = dataclasses.replace(
            memory,
            rows=memory.rows.at[place].set(b, mode="drop"),
            weights=memory.weights.at[place].set(weight, mode="drop"),
            waiting=memory.waiting + live.astype(jnp.int32),
            # Until the last row is in, the counts must not reset a column.
            nonzeros=memory.nonzeros + jnp.where(last, jnp.minimum(entries, 0), 0),
        )
        due = (memory.waiting == _WAITING) | (memory.decay * _MOST_CANCELLED < 1)
        if removing:
            due |= last & _cancels(memory)
        return when(due, _folded, memory), None

    memory = dataclasses.replace(
        memory,
        decay=memory.decay * decay,
        weights=memory.weights * decay,
        error=memory.error * decay,
        nonzeros=memory.nonzeros + jnp.maximum(entries, 0),
    )
    last = live & (jnp.cumsum(live, dtype=jnp.int32) == count(live))
    return lax.scan(queue, memory, (rows, live, weights, last))[0]


def _gross(memory: GramMemory) -> Float[Array, " n+1"]:
    """The columns' squared norms, had the waiting removals been additions."""
    unsigned = dataclasses.replace(memory.design, weights=jnp.abs(memory.weights))
    return jnp.abs(unsigned.squares())


def _cancels(memory: GramMemory) -> Bool[Array, ""]:
    net = jnp.where(memory.nonzeros > 0, memory.design.squares(), 0)
    return jnp.any(_gross(memory) > _MOST_CANCELLED * net)


def _folded(memory: GramMemory) -> GramMemory:
    """The same memory with no rows waiting."""
    high, low, error = accumulate(
        memory.high, memory.low, memory.decay, memory.rows, memory.weights
    )
    used = memory.nonzeros > 0
    pairs = used[:, None] & used[None, :]
    return dataclasses.replace(
        memory,
        high=jnp.where(pairs, high, 0),
        low=jnp.where(pairs, low, 0),
        decay=jnp.ones_like(memory.decay),
        rows=jnp.zeros_like(memory.rows),
        weights=jnp.zeros_like(memory.weights),
        waiting=jnp.zeros_like(memory.waiting),
        error=jnp.where(used, memory.error + error, 0),
        nonzeros=jnp.maximum(memory.nonzeros, 0),
    )


def _stays_definite(memory: GramMemory, rows: Array, ask: Array) -> Bool[Array, ""]:
    """If `ask`, whether the Gram matrix less `rows` is semi-definite up to round-off."""

    def test() -> Bool[Array, ""]:
        width = rows.shape[1]
        scales = divide(1, jnp.sqrt(_gross(memory) + jnp.sum(rows**2, axis=0)))
        matrix = memory.design.summed() - dot(rows.T, rows)
        slack = width * tolerances(rows.dtype).jitter + dot(memory.error, scales**2)
        matrix = matrix * scales[:, None] * scales[None, :]
        matrix += slack * jnp.eye(width, dtype=rows.dtype)
        return jnp.all(jnp.diagonal(jnp.linalg.cholesky(matrix)) > 0)

    return switch(ask.astype(jnp.int32), [lambda: ask, test])


def _hashes(rows: Float[Array, "q n+1"]) -> UInt[Array, " q"]:
    """A nonzero hash of each row. Checkpoints hold these, so it must never change."""
    rows = lax.stop_gradient(jnp.where(rows == 0, 0, rows))  # -0.0 equals 0.0
    words = lax.bitcast_convert_type(rows, jnp.uint32).reshape(len(rows), -1)
    words += lax.broadcasted_iota(jnp.uint32, words.shape, 1) * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's finaliser
        words = (words ^ (words >> 16)) * np.uint32(multiplier)
    return jnp.maximum(jnp.sum(words ^ (words >> 16), axis=1, dtype=jnp.uint32), 1)
