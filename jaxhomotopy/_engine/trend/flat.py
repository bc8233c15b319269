"""Guess the knots of order 0 in one pass there and back, if all samples weigh the same.

Let `gᵢ(v)` be the slope of the least cost of the samples up to i, given `xᵢ = v`. It is
increasing and piecewise linear, and

    gᵢ(v) = clip(gᵢ₋₁(v), -lamᵢ, lamᵢ) + v - yᵢ.

Clipping removes breakpoints from both ends and adds one at each, so the work is linear in
all. Given `xᵢ`, the best `xᵢ₋₁` is its nearest point between those two. See Johnson, "A
dynamic programming algorithm for the fused lasso and L0-segmentation".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from ..._jax.arrays import finite
from ..._jax.control import scan, while_loop
from ..._jax.kernel import as_one_kernel
from .problem import Trend
from .riccati import Signal


class _Breakpoints(NamedTuple):
    """A queue that grows at both ends, from `first` to `last`."""

    rows: Float[Array, "size 2"]  # the place of each, and the rise of the slope there
    first: Int[Array, ""]
    last: Int[Array, ""]


# Signals side by side would copy their whole queues at each step.
@sequential_vmap
def guess(problem: Trend) -> Signal:
    """The differences of the solution, up to round-off."""
    y = problem.y
    # No multiplier can reach this bound, so it serves for inf.
    lam = jnp.minimum(problem.lam, 2 * y.size * jnp.max(jnp.abs(y)))
    # The last `x` is where the slope is zero, as if a weight of 0 followed it.
    limits = as_one_kernel(_limits, (y, lam, jnp.roll(lam, -1)), y.size)
    _, x = scan(_nearest, limits[0][-1], limits, reverse=True)
    return finite(jnp.diff(x, prepend=x[0]))


def _nearest(x: Array, limits: tuple[Array, Array]) -> tuple[Array, Array]:
    x = jnp.clip(x, *limits)
    return x, x


def _limits(inputs: tuple[Signal, Signal, Signal]) -> tuple[Signal, Signal]:
    """Where each `gᵢ` crosses `-lamᵢ₊₁` and `lamᵢ₊₁`."""

    def step(queue: _Breakpoints, sample: Any) -> tuple[_Breakpoints, Any]:
        (rows, first, last), (y, before, lam) = queue, sample
        left = _cross(rows, first - 1, last, 1, y + before - lam)
        right = _cross(left.rows, last + 1, left.slot + 1, -1, y - before + lam)
        crossings = left.level / left.slope, right.level / right.slope
        return _Breakpoints(right.rows, left.slot, right.slot), crossings

    n, dtype = inputs[0].size, inputs[0].dtype
    empty = _Breakpoints(jnp.zeros((2 * n, 2), dtype), jnp.int32(n), jnp.int32(n - 1))
    return scan(step, empty, inputs)[1]


class _Walk(NamedTuple):
    """A piece of `g` that would cross its bound where `slope·v = level`."""

    rows: Float[Array, "size 2"]  # with that crossing at `slot`
    slot: Int[Array, ""]
    slope: Float[Array, ""]
    level: Float[Array, ""]
    ahead: Float[Array, " 2"]  # the breakpoint that ends the piece


def _cross(rows: Array, start: Array, stop: Array, way: int, level: Array) -> _Walk:
    """Walk inwards from beyond one end to the piece that holds the crossing."""

    # XLA would copy the queue at each step if a read did not follow the write.
    def on(rows: Array, slot: Array, slope: Array, level: Array) -> _Walk:
        row = jnp.stack([level / slope, way * slope])
        rows = lax.dynamic_update_index_in_dim(rows, row, slot, 0)
        ahead = lax.dynamic_index_in_dim(rows, slot + way, keepdims=False)
        return _Walk(rows, slot, slope, level, ahead)

    def overshoots(walk: _Walk) -> Array:
        beyond = way * (walk.level - walk.slope * walk.ahead[0]) > 0
        return beyond & (way * (stop - walk.slot) > 0)

    def onwards(walk: _Walk) -> _Walk:
        place, rise = walk.ahead[0], way * walk.ahead[1]
        return on(
            walk.rows, walk.slot + way, walk.slope + rise, walk.level + rise * place
        )

    return while_loop(overshoots, onwards, on(rows, start, jnp.ones_like(level), level))
