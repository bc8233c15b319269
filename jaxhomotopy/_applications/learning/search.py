"""A global search over one positive factor, which chooses where descent starts.

It walks down a logarithmic grid, so that each solve is close to the last. Then it keeps
halving the interval that could hold the lowest value, judged by the slopes at its ends.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Int

from ..._jax.arrays import divide, finite, positions

_GRID, _HALVINGS = 40, 40
EVALUATIONS = _GRID + _HALVINGS
# An interval narrower than this, in the logarithm, is left to the descent.
_NARROWEST = 1e-3


class Search(NamedTuple):
    """The logarithms tried so far, with their values (inf if failed) and slopes."""

    points: Float[Array, " evaluations"]
    values: Float[Array, " evaluations"]
    slopes: Float[Array, " evaluations"]
    tried: Int[Array, ""]

    @classmethod
    def over(cls, low: Float[Array, ""], high: Float[Array, ""]) -> "Search":
        """A search that begins with a grid from `high` down to `low`."""
        grid = jnp.linspace(jnp.log(high), jnp.log(low), _GRID, dtype=high.dtype)
        points = jnp.pad(grid, (0, _HALVINGS), constant_values=jnp.inf)
        zeros = jnp.zeros_like(points)
        return cls(points, zeros + jnp.inf, zeros, jnp.zeros((), jnp.int32))

    @property
    def proposal(self) -> Float[Array, ""]:
        """The factor to evaluate next."""
        return jnp.exp(self.points.at[self.tried].get(mode="clip"))

    @property
    def best(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The best factor so far, and its value."""
        best = jnp.argmin(self.values)
        return jnp.exp(self.points[best]), self.values[best]

    def told(self, value: Float[Array, ""], slope: Float[Array, ""]) -> "Search":
        """Record the proposal's value, and its slope in the logarithm."""
        done = Search(
            self.points,
            self.values.at[self.tried].set(value),
            self.slopes.at[self.tried].set(finite(slope)),
            self.tried + 1,
        )
        fresh = (positions(EVALUATIONS) == done.tried) & (done.tried >= _GRID)
        return done._replace(points=jnp.where(fresh, done._promising(), done.points))

    def _promising(self) -> Float[Array, ""]:
        order = jnp.argsort(self.points)
        points, values, slopes = (v[order] for v in self[:3])
        width, rise = jnp.diff(points), jnp.abs(finite(jnp.diff(values)))
        steepest = jnp.maximum(jnp.abs(slopes[:-1]), jnp.abs(slopes[1:]))
        steepest = jnp.maximum(steepest, divide(rise, width))
        # The floor of a function up to twice as steep as anything seen at the ends.
        floors = jnp.minimum(values[:-1], values[1:]) + rise / 2 - steepest * width
        floors = jnp.where(jnp.isfinite(width) & (width > _NARROWEST), floors, jnp.inf)
        # The grid grows past an end at which the values still fall.
        ends, outward = jnp.array([0, self.tried - 1]), jnp.array([-1, 1], points.dtype)
        fall = outward * slopes[ends]
        floors = jnp.append(floors, jnp.where(fall < 0, values[ends] + fall, jnp.inf))
        candidates = jnp.append(points[:-1] + width / 2, points[ends] + outward)
        return candidates[jnp.argmin(floors)]


def bracket(
    function: Callable[[Array], Array], dtype: DTypeLike
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A range to search, for a function of a factor whose units are unknown.

    This comes down by decades from far above, where a lasso's solution is zero and
    costs nothing, until the value rises. A failure is an infinite value.
    """
    decades = min(int(math.log10(jnp.finfo(dtype).max) / 2), 30)
    start = jnp.asarray(10.0**decades, dtype)

    def lower(walk: _Walk) -> _Walk:
        factor = walk.factor / 10
        value = function(factor)
        # Until the value first changes, this is the flat region above `lam_max`.
        flat = (walk.edge == walk.factor) & (
            (value == walk.value) | (walk.edge == start)
        )
        return _Walk(
            factor, value, jnp.where(flat, factor, walk.edge), value > walk.value
        )

    walk = lax.while_loop(
        lambda walk: ~walk.rose & (walk.factor > 1 / start),
        lower,
        _Walk(start, start + jnp.inf, start, jnp.zeros((), bool)),
    )
    high = jnp.minimum(walk.edge, 1e4 * walk.factor)
    return jnp.minimum(1e-5 * high, 1e-2 * walk.factor), high


class _Walk(NamedTuple):
    factor: Float[Array, ""]
    value: Float[Array, ""]
    edge: Float[Array, ""]  # the lowest factor of the flat region
    rose: Array
