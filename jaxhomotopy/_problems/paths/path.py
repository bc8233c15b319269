"""A piecewise linear solution path, and the queries on it.

A path holds no data of its problem, only knots that carry their own derivatives. So a
batch of paths holds no copy of `A`, and a query is a few operations on two rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax.arrays import count, divide, dot, entry, finite, positions, scatter_add
from ..._jax.compile import jit
from ..._jax.control import while_loop
from ..._jax.static import require_memory, whole_number
from ..._jax.tangents import attach_root
from ..._status import Status, first_failure, raise_on_failure
from ..inputs import as_array, as_flag, cast
from ..summary import has_values, outline, span, summary
from .knots import Knot, held_values, row_of


class Path(eqx.Module):
    """The solution as a function of `lam`: exact, and linear between its knots.

    Attributes:
        steps: The number of homotopy steps.
        kkt: The largest relative KKT violation at any knot.
        status: Why the path ended, a [`Status`][jaxhomotopy.Status]. Stopping at
            `max_nonzeros` is a success.
    """

    _knots: Knot
    _count: Int[Array, ""]  # of the rows in use
    _scale: Float[Array, ""]  # the unit of `Line.misfit`
    _bounds: tuple[Float[Array, " n"], Float[Array, " n"]] | None
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Status
    _n: int = eqx.field(static=True)
    _throw: bool = eqx.field(static=True, default=True)

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether every knot was certified as optimal, and so every point between."""
        return self.status == Status.success

    @property
    def num_knots(self) -> Int[Array, ""]:
        """The number of knots, both ends included."""
        return self._count

    @property
    def lams(self) -> Float[Array, " knots"]:
        """The knots, falling from `lam_max` to the end, which the padding repeats."""
        return _lams(self._knots.line.lam, self._count)

    def evaluate(
        self, lam: ArrayLike, *, throw: bool | None = None
    ) -> Float[Array, "... n"]:
        """The solution at `lam`, differentiable in `lam` and in the problem's data.

        Args:
            lam: A scalar, or an array of values, which gives one row for each.
            throw: Whether a `lam` below the end of the path raises; otherwise it gives
                NaN. By default, as when the path was traced.
        """
        return self._query(_solution, "lam", lam, Status.outside_path, throw)

    def intercept(
        self, lam: ArrayLike, *, throw: bool | None = None
    ) -> Float[Array, "..."]:
        """The intercept at `lam`, or 0 if none was asked for. See `evaluate`."""
        return self._query(_intercept, "lam", lam, Status.outside_path, throw)

    def lam_for(
        self,
        *,
        nonzeros: ArrayLike | None = None,
        residual: ArrayLike | None = None,
        norm: ArrayLike | None = None,
        throw: bool | None = None,
    ) -> Float[Array, "..."]:
        """The `lam` that meets one target. It is differentiable.

        A target beyond the reach of the path gives the nearer end of the path.

        Args:
            nonzeros: Gives the smallest knot with this many nonzeros or, if there is
                none, with fewer. The count does not grow steadily as `lam` falls.
            residual: Gives the largest `lam` with `‖Ax - y‖₂` down to this. The residual
                includes the intercept, and its norm the sample weights.
            norm: Gives the largest `lam` with `‖x‖₁` up to this.
            throw: Whether a target that is negative or NaN raises; otherwise it gives
                NaN. By default, as when the path was traced.
        """
        given = [
            (_lam_for_nonzeros, "nonzeros", nonzeros),
            (_lam_for_residual, "residual", residual),
            (_lam_for_norm, "norm", norm),
        ]
        given = [query for query in given if query[-1] is not None]
        if len(given) != 1:
            raise ValueError("Pass exactly one of `nonzeros`, `residual` and `norm`.")
        return self._query(*given[0], Status.invalid_bound, throw)

    def __repr__(self) -> str:
        if not has_values(
            (self._count, self._scale, self.steps, self.kkt, self.status)
        ):
            return outline(self)
        knots, used = jax.device_get((self._knots, self._count))
        last = (*np.indices(used.shape), np.maximum(used - 1, 0))
        nonzeros = np.count_nonzero(knots.line.values[last], axis=-1)
        if self._bounds is not None:
            held = np.unpackbits(knots.held[last], axis=-1, count=self._n)
            bounds = np.stack(self._bounds, axis=-2)
            nonzeros += np.count_nonzero(held * bounds, axis=(-2, -1))
        lams = knots.line.lam
        return summary(
            self,
            (),
            knots=span(used),
            lam=f"{span(lams[..., 0], '.4g')} to {span(lams[last], '.4g')}",
            final_nonzeros=span(nonzeros),
        )

    def _query(
        self, one: Callable, name: str, value: Any, failure: Status, throw: bool | None
    ) -> Array:
        if self.steps.ndim:
            raise ValueError(
                "This is a batch of paths. Query it under `jax.vmap`, as in "
                "`jax.vmap(lambda path: path.evaluate(lam))(paths)`."
            )
        value = cast(as_array(name, value), self._scale.dtype)
        result, status = _elementwise(one, self, value, failure)
        throw = self._throw if throw is None else as_flag("throw", throw)
        return raise_on_failure(result, status, throw)

    @property
    def _used(self) -> Bool[Array, " knots"]:
        return positions(self._knots.residual.size) < self._count

    def _spread(self, knot: Knot, values: Array) -> Float[Array, " n"]:
        return scatter_add(values, knot.columns, self._n)

    def _x(self, knot: Knot) -> Float[Array, " n"]:
        x = self._spread(knot, knot.line.values)
        if self._bounds is None or knot.held is None:
            return x
        return x + held_values(knot.held, *self._bounds)

    def _each(self, measure: Callable[[Array], Array]) -> Array:
        """A sum over the coefficients, at every knot and with no derivative."""
        path = lax.stop_gradient(self)
        if path._bounds is None:
            return jax.vmap(measure)(path._knots.line.values)
        return lax.map(lambda knot: measure(path._x(knot)), path._knots, batch_size=64)


def path_capacity(
    max_nonzeros: int | None, capacity: int | None
) -> tuple[int | None, bool]:
    """The capacity, and whether running out of it is the stop that was asked for."""
    if max_nonzeros is not None:
        most = whole_number("max_nonzeros", max_nonzeros)
        if capacity is None or most <= whole_number("capacity", capacity):
            return most, True
    return capacity, False


def require_rows(max_steps: int, capacity: int, dtype: Any, extra: int = 0) -> None:
    """Refuse knots that cannot fit, each with `extra` bytes beside its slots."""
    row = capacity * (8 + 2 * jnp.dtype(dtype).itemsize) + extra
    require_memory(2 * (max_steps + 2) * row, "capacity", "max_steps")


def checked(path: Path, throw: bool) -> Path:
    """`path`, which remembers `throw`; or its failure."""
    throw = as_flag("throw", throw)
    # Whatever is read from a path depends on its count, so that alone carries an error.
    used, steps, kkt, status = raise_on_failure(
        (path._count, path.steps, path.kkt, path.status), path.status, throw
    )
    return Path(
        path._knots, used, path._scale, path._bounds, steps, kkt, status, path._n, throw
    )


@jit
def _lams(lams: Array, used: Array) -> Array:
    if used.ndim:
        return jax.vmap(_lams)(lams, used)
    return entry(lams, jnp.minimum(positions(lams.size), used - 1))


@partial(jit, static_argnums=0)
def _elementwise(
    one: Callable, path: Path, values: Array, failure: Status
) -> tuple[Array, Status]:
    def answer(value: Array) -> tuple[Array, Array]:
        result, valid = one(path, value)
        result = jnp.where(path.success, result, lax.stop_gradient(result))
        return jnp.where(valid, result, jnp.nan), valid

    for _ in range(values.ndim):
        answer = jax.vmap(answer)
    results, valid = answer(values)
    return results, first_failure((jnp.all(valid), failure))


class _Segment(NamedTuple):
    """A knot and the one above it. Row 0 has no slope, and stands in for both."""

    knot: Knot
    above: Knot

    @classmethod
    def of(cls, path: Path, row: Int[Array, ""]) -> "_Segment":
        row = jnp.minimum(row, path._count - 1)
        above = lax.stop_gradient(row_of(path._knots, jnp.maximum(row - 1, 0)))
        return cls(row_of(path._knots, row), above)

    def rise(self, lam: Array) -> tuple[Array, Array]:
        """How far `lam` lies above the knot, and below the one above."""
        knot, above = lax.stop_gradient(self)
        assert knot.remainders is not None and above.remainders is not None
        return (
            (lam - knot.line.lam) - knot.remainders[0],
            (above.line.lam - lam) + above.remainders[0],
        )

    def lam(self, t: Array) -> Float[Array, ""]:
        """The `lam` at `t`."""
        knot, above = lax.stop_gradient(self)
        assert knot.remainders is not None
        lam = knot.line.lam + (knot.remainders[0] + t * above.line.lam)
        return _valued(lam, jnp.clip(lam, knot.line.lam, above.line.lam))

    @property
    def length(self) -> Float[Array, ""]:
        """The `t` of the knot above."""
        top = self.above.line.lam
        return divide(jnp.maximum(sum(self.rise(top)), 0), top)


def _valued(moving: Array, value: Array) -> Array:
    """`value`, with the derivatives of `moving`."""
    return lax.stop_gradient(value) + (moving - lax.stop_gradient(moving))


def _interpolated(
    path: Path, lam: Array, line: Callable[[Knot], tuple[Array, Array]]
) -> tuple[Array, Bool[Array, ""]]:
    """A quantity at `lam`, given its value and slope at a knot; and whether it has one."""
    row = count(path._used & (path._knots.line.lam > lam))
    segment = _Segment.of(path, row)
    low = lax.stop_gradient(segment.knot.line.lam)
    # Allow for the rounding of a `lam` that was meant to be the end.
    inside = lam >= low * (1 - 4 * jnp.finfo(lam.dtype).eps)
    rise, fall = segment.rise(jnp.where(inside & (row > 0), lam, low))
    (value, slope), (above, _) = line(segment.knot), line(segment.above)
    # Interpolation keeps zeros and bounds exact, and a `lam` from `lams` gives its knot.
    between = divide(fall, rise + fall) * value + divide(rise, rise + fall) * above
    between = jnp.clip(between, jnp.minimum(value, above), jnp.maximum(value, above))
    exact = jnp.where((lam > low) & (row > 0), between, value)
    return _valued(value + divide(rise, segment.above.line.lam) * slope, exact), inside


def _solution(path: Path, lam: Array) -> tuple[Array, Array]:
    return _interpolated(
        path, lam, lambda k: (path._x(k), path._spread(k, k.line.slopes))
    )


def _intercept(path: Path, lam: Array) -> tuple[Array, Array]:
    def line(knot: Knot) -> tuple[Array, Array]:
        both = knot.line.intercept
        zero = jnp.zeros_like(lam)
        return (zero, zero) if both is None else (both[0], both[1])

    return _interpolated(path, lam, line)


def _lam_for_nonzeros(path: Path, target: Array) -> tuple[Array, Array]:
    counts = path._each(lambda x: count(x != 0)).astype(target.dtype)
    exact, fewer = path._used & (counts == target), path._used & (counts <= target)
    wanted = jnp.where(jnp.any(exact), exact, fewer)
    row = jnp.max(jnp.where(wanted, positions(wanted.size), 0))
    return entry(path._knots.line.lam, row), target >= 0


def _first(path: Path, met: Bool[Array, " knots"]) -> tuple[_Segment, Bool[Array, ""]]:
    """The segment that ends at the first knot to meet a target, and whether it crosses."""
    row = jnp.min(jnp.where(met & path._used, positions(met.size), path._count))
    return _Segment.of(path, row), (row > 0) & (row < path._count)


def _lam_for_residual(path: Path, target: Array) -> tuple[Array, Array]:
    knots, scale, fixed = lax.stop_gradient((path._knots, path._scale, target))
    assert knots.remainders is not None
    segment, crosses = _first(path, fixed - knots.residual >= knots.remainders[:, 1])
    knot, fixed = lax.stop_gradient(segment.knot), jnp.where(crosses, fixed, 0)
    assert knot.remainders is not None
    # The positive root of `c·t² + b·t = room`, with no cancellation.
    room = divide((fixed - knot.residual) - knot.remainders[1], scale)
    room, (_, b, c) = room * divide(fixed + knot.residual, scale), knot.line.misfit
    root = jnp.sqrt(jnp.maximum(b**2 + 4 * c * room, 0))
    t = jnp.where(b > 0, divide(2 * room, b + root), divide(root - b, 2 * c))

    def excess(t: Array, data: tuple) -> Array:
        (a, b, c), relative = data
        return a + t * (b + t * c) - relative**2

    data = segment.knot.line.misfit, divide(jnp.where(crosses, target, 0), scale)
    t = attach_root(excess, jnp.clip(t, 0, segment.length), data, crosses)
    return jnp.where(crosses, segment.lam(t), segment.knot.line.lam), target >= 0


def _lam_for_norm(path: Path, target: Array) -> tuple[Array, Array]:
    segment, crosses = _first(path, path._each(lambda x: jnp.abs(x).sum()) >= target)
    knot = segment.knot
    data = path._x(knot), path._spread(knot, knot.line.slopes), finite(target)
    x, slopes, fixed = lax.stop_gradient(data)

    def signs_at(t: Array) -> Array:
        return jnp.sign(jnp.where(x + t * slopes == 0, slopes, x + t * slopes))

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, signs = carry[0], signs_at(carry[0])
        root = divide(dot(signs, x) - fixed, -dot(signs, slopes))
        return jnp.clip(root, t, lax.stop_gradient(segment.length)), t

    # A column of weight 0 can cross zero within a segment. The norm is still convex
    # there, so Newton's method climbs to the root one linear piece at a time.
    t, _ = while_loop(lambda c: c[0] > c[1], newton, (0 * fixed, 0 * fixed - 1))

    def excess(t: Array, data: tuple) -> Array:
        (x, slopes, target), signs = data
        return dot(signs, x + t * slopes) - target

    t = attach_root(excess, t, (data, signs_at(t)), crosses)
    return jnp.where(crosses, segment.lam(t), knot.line.lam), target >= 0
