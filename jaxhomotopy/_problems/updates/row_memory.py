"""The rows of a stream, kept as they are in a buffer of fixed size."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._engine.designs.dense import Dense
from ..._engine.designs.rows import Weighted
from ..._engine.penalty import Penalty
from ..._engine.problem import Problem
from ..._engine.quadratic import Quadratic
from ..._engine.tolerances import tolerances
from ..._jax.arrays import count, divide, entry, least, pack, positions
from ..._jax.control import laid_out_by_xla
from ..._jax.precision import Precision
from ..._jax.static import require_memory
from .rows import Rows


class RowMemory(eqx.Module):
    """The rows `A` and `y`, each with its weight. `held` marks the places in use.

    The arrays have the dtype of the data. The methods are for use in `precision.run`.
    """

    A: Float[Array, "m n"]
    y: Float[Array, " m"]
    weights: Float[Array, " m"]
    held: Bool[Array, " m"]
    precision: Precision = eqx.field(static=True)
    intercept: bool = eqx.field(static=True)

    @classmethod
    def empty(
        cls, size: int, n: int, precision: Precision, intercept: bool
    ) -> "RowMemory":
        """A buffer with `size` free places."""
        require_memory(3 * size * n * precision.work.itemsize, "buffer")
        A = jnp.zeros((size, n), precision.data)
        y, weights = (jnp.zeros(size, precision.data) for _ in range(2))
        return cls(A, y, weights, jnp.zeros(size, bool), precision, intercept)

    def problem(self, l2: Array, penalty: Penalty) -> tuple[Problem, Array | None]:
        """The problem on the rows held, and their total weight if they are centred."""
        A, y, weights = self.precision.widen((self.A, self.y, self.weights))
        if self.intercept:
            quadratic, total = (
                Quadratic.of(Dense(A), y, l2, weights, True),
                jnp.sum(weights),
            )
        else:  # the rows were checked as they came, which spares a pass over them
            quadratic, total = Quadratic.of(Weighted(Dense(A), weights), y, l2), None
        return Problem.of(quadratic, penalty, self.precision.data), total

    def added(
        self, rows: Rows, live: Array, weights: Array, decay: Array
    ) -> tuple["RowMemory", Bool[Array, ""]]:
        """Decay and add the `live` rows if there is room for all, and say whether."""
        return laid_out_by_xla(RowMemory._added, self, rows, live, weights, decay)

    def _added(
        self, rows: Rows, live: Array, weights: Array, decay: Array
    ) -> tuple["RowMemory", Bool[Array, ""]]:
        room = count(live) <= count(~self.held)
        place = entry(
            pack(~self.held, live.size), jnp.cumsum(live, dtype=jnp.int32) - 1
        )
        place = jnp.where(live & room, place, self.held.size)
        weights, decay = weights.astype(self.y.dtype), decay.astype(self.y.dtype)
        decayed = jnp.where(room, decay, 1) * self.weights
        return dataclasses.replace(
            self,
            A=self.A.at[place].set(rows.values[:, :-1], mode="drop"),
            y=self.y.at[place].set(rows.values[:, -1], mode="drop"),
            weights=decayed.at[place].set(weights, mode="drop"),
            held=self.held.at[place].set(True, mode="drop"),
        ), room

    def removed(
        self, rows: Rows, live: Array, forget: Array, number: Array
    ) -> tuple["RowMemory", Float[Array, " q"], Bool[Array, ""]]:
        """Remove the `live` rows if all are held, and give the weights that they had.

        Of equal rows, the oldest goes that can have been added with the weight given.
        """
        A, y, weights, rows, forget = lax.stop_gradient(
            (self.A, self.y, self.weights, rows, forget.astype(self.y.dtype))
        )
        # A row that the caller has computed again may differ in its last digit.
        slack = tolerances(y.dtype).roundoff

        def release(held: Array, row: tuple[Rows, Array]) -> tuple[Array, Array]:
            (values, given), live = row
            b, w = values[None, :-1], values[-1]
            same = jnp.all(jnp.abs(A - b) <= slack * jnp.abs(b), axis=1)
            same &= live & held & (jnp.abs(y - w) <= slack * jnp.abs(w))
            decay = jnp.log(weights / given)
            age = jnp.maximum(jnp.round(divide(decay, jnp.log(forget))), 0)
            miss = jnp.abs(decay - age * jnp.log(forget))
            fits = (weights == 0) | (miss <= slack * (1 + age + jnp.abs(decay)))
            # Any smaller weight can come from forgetting, if `forget` has been changed.
            same &= fits | (~jnp.any(same & fits) & (forget < 1) & (weights <= given))
            weight, place = least(jnp.where(same, weights, jnp.inf), positions(y.size))
            return held & ~(same & (positions(y.size) == place)), weight

        held, lost = lax.scan(release, self.held, (rows, live))
        found = jnp.all(jnp.isfinite(lost) | ~live)
        held = jnp.where(found, held, self.held)
        kept = jnp.where(held, self.weights, 0)
        memory = dataclasses.replace(self, weights=kept, held=held)
        return memory, jnp.where(live & found, lost, 0), found
