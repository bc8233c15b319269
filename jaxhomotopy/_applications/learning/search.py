"""A global search over one positive factor, which chooses where descent starts.

It walks down a logarithmic grid, so that each solve is close to the last. Then it keeps
halving the interval that could hold the lowest value, judged by the slopes at its ends.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float, Int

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


class Walk(NamedTuple):
    """Finds a range to search, for a function of a factor whose units are unknown.

    It starts far above, where the penalty has removed all that it can and the value is
    constant. It comes down by decades, until it has crossed the range around the best.

    Two things would end it too soon. A fit can stand still for many decades, until columns
    in small units enter. And under constraints, a huge `lam` drowns the data in round-off,
    so that the value wanders before it stands still. So the walk also goes on to the
    starting factor, and to three decades below any at which the value stood still.
    """

    proposal: Float[Array, ""]  # the factor to evaluate next
    through: Float[Array, ""]  # a factor that it must pass
    last: Float[Array, ""]  # the last value that did not fail
    flat: Bool[Array, ""]  # whether the value has yet to change
    edge: Float[Array, ""]  # the lowest factor at which it had not
    best: Float[Array, ""]  # the factor of the lowest value
    lowest: Float[Array, ""]
    done: Bool[Array, ""]

    @classmethod
    def start(cls, factor: Float[Array, ""]) -> "Walk":
        """A walk that comes down at least to a starting `factor`, or to 1 in place of 0."""
        top, yes = jnp.full_like(factor, _largest(factor.dtype)), jnp.ones((), bool)
        through, none = jnp.where(factor > 0, factor, 1), top + jnp.inf
        return cls(top / 10, through, none, yes, top, top, none, ~yes)

    @property
    def span(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Three decades on each side of the best; five below it if it is the edge."""
        high = jnp.minimum(self.edge, 1e3 * self.best)
        return jnp.minimum(1e-5 * high, 1e-3 * self.best), high

    def told(self, value: Float[Array, ""]) -> "Walk":
        """Record the proposal's value, which is inf if it failed."""
        factor, solved = self.proposal, value < jnp.inf
        still = solved & _equal(value, self.last)
        flat = self.flat & (still | ~solved | (self.last == jnp.inf))
        better = (value < self.lowest) & ~_equal(value, self.lowest)
        walk = self._replace(
            proposal=factor / 10,
            through=jnp.minimum(self.through, jnp.where(still, 1e-3 * factor, jnp.inf)),
            last=jnp.where(solved, value, self.last),
            flat=flat,
            edge=jnp.where(flat & solved, factor, self.edge),
            best=jnp.where(better | (flat & solved), factor, self.best),
            lowest=jnp.where(better, value, self.lowest),
        )
        crossed = ~flat & (walk.proposal < jnp.minimum(walk.span[0], walk.through) / 2)
        return walk._replace(done=crossed | (factor <= 1 / _largest(value.dtype)))


def _equal(value: Float[Array, ""], other: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether a finite value equals another, to the solvers' accuracy or to the dtype's."""
    resolution = max(1e-8, 16 * float(jnp.finfo(value.dtype).eps))
    return jnp.abs(value - other) <= resolution * jnp.abs(value)


def _largest(dtype: DTypeLike) -> float:
    """A factor beyond all real data, whose square is still finite."""
    return 10.0 ** min(int(math.log10(jnp.finfo(dtype).max) / 2), 30)
