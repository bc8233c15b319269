"""A global search over one positive factor, which chooses where descent starts.

It walks down a logarithmic grid, so that each solve is close to the last. Then it keeps
halving the interval that could hold the lowest value, judged by the slopes at its ends.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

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

    @property
    def stepwise(self) -> Bool[Array, ""]:
        """Whether the search is over, and met no slope: the function moves by jumps."""
        return (self.tried == EVALUATIONS) & jnp.all(self.slopes == 0)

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


class _Walk(NamedTuple):
    """A walk down the decades of a factor."""

    factor: Float[Array, ""]
    flat: Bool[Array, ""]  # whether the value has yet to change
    edge: Float[Array, ""]  # the lowest factor at which it had not
    best: Float[Array, ""]  # the factor of the lowest value
    lowest: Float[Array, ""]
    done: Bool[Array, ""]

    @property
    def span(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Three decades on each side of the best; five below it if it is the edge."""
        high = jnp.minimum(self.edge, 1e3 * self.best)
        return jnp.minimum(1e-5 * high, 1e-3 * self.best), high


def bracket(
    function: Callable[[Array], Array], through: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A range to search, for a function of a factor whose units are unknown.

    This starts far above, where the penalty has removed all that it can and the value is
    constant. It comes down by decades, at least `through` a given factor, until it has
    crossed the range around the best value. A failure is an infinite value.
    """
    limits = jnp.finfo(through.dtype)
    start = jnp.full_like(through, 10.0 ** min(int(math.log10(limits.max) / 2), 30))
    # Values this close are equal, to the solvers' accuracy or to the dtype's.
    resolution = max(1e-8, 16 * float(limits.eps))

    def lower(walk: _Walk) -> _Walk:
        factor = walk.factor / 10
        value = function(factor)
        solved = value < jnp.inf
        same = jnp.abs(finite(value) - walk.lowest) <= resolution * jnp.abs(
            finite(value)
        )
        same &= solved
        flat = walk.flat & (same | ~solved | (walk.lowest == jnp.inf))
        better = (value < walk.lowest) & ~same
        walk = _Walk(
            factor,
            flat,
            jnp.where(flat & solved, factor, walk.edge),
            jnp.where(better | (flat & solved), factor, walk.best),
            jnp.where(better, value, walk.lowest),
            walk.done,
        )
        # A fit can stand still for many decades, until columns in small units enter.
        end = jnp.minimum(jnp.where(same, 1e-5, 1) * walk.span[0], through)
        return walk._replace(done=~flat & (factor < 2 * end))

    yes = jnp.ones((), bool)
    return lax.while_loop(
        lambda walk: ~walk.done & (walk.factor > 1 / start),
        lower,
        _Walk(start, yes, start, start, start + jnp.inf, ~yes),
    ).span
