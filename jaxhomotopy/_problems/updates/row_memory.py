"""The rows of a stream, kept as they are in a buffer of fixed size."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float

from ..._engine.designs.dense import Dense
from ..._engine.designs.rows import Weighted
from ..._engine.tolerances import tolerances
from ..._jax.arrays import count, entry, least, pack, positions
from ..._jax.static import require_memory


class RowMemory(eqx.Module):
    """The rows `A` and `y`, each with its weight. `held` marks the places in use."""

    A: Float[Array, "m n"]
    y: Float[Array, " m"]
    weights: Float[Array, " m"]
    held: Bool[Array, " m"]

    @classmethod
    def empty(cls, size: int, n: int, dtype: DTypeLike) -> "RowMemory":
        """A buffer with `size` free places."""
        require_memory(3 * size * n * jnp.dtype(dtype).itemsize, "buffer")
        A = jnp.zeros((size, n), dtype)
        return cls(
            A, jnp.zeros(size, dtype), jnp.zeros(size, dtype), jnp.zeros(size, bool)
        )

    @property
    def design(self) -> Weighted:
        """The rows as the engine reads them."""
        return Weighted(Dense(self.A), self.weights)

    @property
    def target(self) -> Array:
        """The measurements as the engine reads them."""
        return self.y

    def doubt(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Zero: nothing is summed, so no round-off outlives a row."""
        return jnp.zeros_like(x)

    def added(
        self, rows: Array, live: Array, weights: Array, decay: Array
    ) -> tuple["RowMemory", Bool[Array, ""]]:
        """Decay and add the `live` rows if there is room for all, and say whether."""
        room = count(live) <= count(~self.held)
        place = entry(pack(~self.held, live.size), jnp.cumsum(live) - 1)
        place = jnp.where(live & room, place, self.held.size)
        decayed = jnp.where(room, decay, 1) * self.weights
        return RowMemory(
            self.A.at[place].set(rows[:, :-1], mode="drop"),
            self.y.at[place].set(rows[:, -1], mode="drop"),
            decayed.at[place].set(weights, mode="drop"),
            self.held.at[place].set(True, mode="drop"),
        ), room

    def removed(
        self, rows: Array, live: Array, forget: Array
    ) -> tuple["RowMemory", Float[Array, " q"], Bool[Array, ""]]:
        """Remove the `live` rows if all are held, and give the weights that they had."""
        A, y, weights, rows = lax.stop_gradient((self.A, self.y, self.weights, rows))
        # A row that the caller has computed again may differ in its last digit.
        slack = tolerances(rows.dtype).roundoff

        def release(held: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            b, w, live = row[0][None, :-1], row[0][-1], row[1]
            same = jnp.all(jnp.abs(A - b) <= slack * jnp.abs(b), axis=1)
            same &= live & held & (jnp.abs(y - w) <= slack * jnp.abs(w))
            weight, place = least(jnp.where(same, weights, jnp.inf), positions(y.size))
            return held & ~(same & (positions(y.size) == place)), weight

        held, lost = lax.scan(release, self.held, (rows, live))
        found = jnp.all(jnp.isfinite(lost) | ~live)
        held = jnp.where(found, held, self.held)
        memory = RowMemory(self.A, self.y, jnp.where(held, self.weights, 0), held)
        return memory, jnp.where(live & found, lost, 0), found
