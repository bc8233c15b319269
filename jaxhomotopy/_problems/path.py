"""A piecewise linear solution path, and the queries on it."""

import abc
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.arrays import count, crossing, divide, positions, scatter
from .._jax.static import whole_number
from .._jax.tangents import slope, with_tangent
from .._status import Status, first_failure, raise_on_failure
from .inputs import as_array, as_flag, cast
from .summary import has_values, outline, span, summary


class Family(eqx.Module):
    """The problems along a path. It gives derivatives to what the path has stored."""

    @property
    @abc.abstractmethod
    def n(self) -> int:
        """The number of columns."""

    @abc.abstractmethod
    def residual(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """`y - Ax`."""

    @abc.abstractmethod
    def solution(self, lam: Array, x: Array, solved: Array) -> Float[Array, " n"]:
        """The solution `x` at `lam`, with its derivatives if `solved`."""

    @abc.abstractmethod
    def knot(self, lam: Array, x: Array, column: Array, solved: Array) -> Array:
        """The knot `lam`, with its derivatives. `column` is from `Knots.columns`."""

    @abc.abstractmethod
    def bounded(
        self, lam: Array, x: Array, bound: Array, on_residual: bool, binds: Array
    ) -> Array:
        """`lam`, with the derivatives that hold `‖Ax - y‖` or `‖x‖₁` at `bound`."""


class Knots(eqx.Module):
    """The solutions at the knots, in slots. Only the first `count` rows are in use."""

    lams: Float[Array, " knots"]
    index: Int[Array, "knots capacity"]  # n marks an empty slot
    values: Float[Array, "knots capacity"]
    residuals: Float[Array, " knots"]  # ‖Ax - y‖
    columns: Int[Array, " knots"]  # what caused each knot
    count: Int[Array, ""]

    @property
    def used(self) -> Bool[Array, " knots"]:
        """The mask of the rows in use."""
        return positions(self.lams.size) < self.count

    def x(self, knot: Int[Array, ""], n: int) -> Float[Array, " n"]:
        """The solution at one knot."""
        return scatter(self.values[knot], self.index[knot], n)


class Path(eqx.Module):
    """The solution as a function of `lam`: exact, and linear between its knots.

    Attributes:
        steps: The number of homotopy steps.
        kkt: The largest relative KKT violation at any knot.
        status: Why the path ended, a [`Status`][jaxhomotopy.Status]. Stopping at
            `max_nonzeros` is a success.
    """

    _family: Family
    _knots: Knots
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Any
    _throw: bool = eqx.field(static=True)

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether every knot passed the KKT check on the original data."""
        return self.status == Status.success

    @property
    def num_knots(self) -> Int[Array, ""]:
        """The number of knots, both ends included."""
        return self._knots.count

    @property
    def lams(self) -> Float[Array, " knots"]:
        """The knots, falling from `lam_max` to the end, which the padding repeats."""
        return _lams(self)

    def evaluate(
        self, lam: ArrayLike, *, throw: bool | None = None
    ) -> Float[Array, "... n"]:
        """The solution at `lam`, differentiable in `lam` and in the problem's data.

        Args:
            lam: A scalar, or an array of values, which gives one row for each.
            throw: Whether a `lam` below the end of the path raises; otherwise it gives
                NaN. By default, as when the path was traced.
        """
        x, status = _evaluate(self._single(), self._value("lam", lam))
        return raise_on_failure(
            x, status, self._throw if throw is None else as_flag("throw", throw)
        )

    def lam_for(
        self,
        *,
        nonzeros: ArrayLike | None = None,
        residual: ArrayLike | None = None,
        norm: ArrayLike | None = None,
    ) -> Float[Array, "..."]:
        """The `lam` that meets one target. It is differentiable.

        A target beyond the reach of the path gives the nearer end of the path.

        Args:
            nonzeros: Gives the smallest knot with this many nonzeros or, if there is
                none, with fewer. The count does not grow steadily as `lam` falls.
            residual: Gives the largest `lam` with `‖Ax - y‖₂` down to this.
            norm: Gives the largest `lam` with `‖x‖₁` up to this.
        """
        given = {"nonzeros": nonzeros, "residual": residual, "norm": norm}
        given = {name: value for name, value in given.items() if value is not None}
        if len(given) != 1:
            raise ValueError("Pass exactly one of `nonzeros`, `residual` and `norm`.")
        ((name, target),) = given.items()
        lam, status = _lam_for(self._single(), self._value(name, target), name)
        return raise_on_failure(lam, status, self._throw)

    def __repr__(self) -> str:
        if not has_values((self._knots, self.steps, self.kkt, self.status)):
            return outline(self)
        knots = jax.device_get(self._knots)
        last = np.maximum(knots.count - 1, 0)[..., None]
        end = np.take_along_axis(knots.lams, last, axis=-1)
        nonzeros = np.take_along_axis(np.count_nonzero(knots.values, -1), last, axis=-1)
        return summary(
            self,
            (),
            knots=span(knots.count),
            lam=f"{span(knots.lams[..., 0], '.4g')} to {span(end, '.4g')}",
            final_nonzeros=span(nonzeros),
        )

    def _value(self, name: str, value: Any) -> Array:
        return cast(as_array(name, value), self._knots.lams.dtype)

    def _single(self) -> "Path":
        if self.steps.ndim:
            raise ValueError(
                "This is a batch of paths. Query it under `jax.vmap`, as in "
                "`jax.vmap(lambda path: path.evaluate(lam))(paths)`."
            )
        return self


def path_capacity(
    max_nonzeros: int | None, capacity: int | None
) -> tuple[int | None, bool]:
    """The capacity, and whether running out of it is the stop that was asked for."""
    if max_nonzeros is not None:
        most = whole_number("max_nonzeros", max_nonzeros)
        if capacity is None or most <= whole_number("capacity", capacity):
            return most, True
    return capacity, False


def as_path(traced: tuple[Family, Knots, Array, Array, Any], throw: bool) -> Path:
    """The `Path` of a family, its knots, steps, `kkt` and status; or its failure."""
    (family, knots, *report), throw = traced, as_flag("throw", throw)
    # Whatever is read from a path depends on its count, so that alone carries an error.
    used, steps, kkt, status = raise_on_failure(
        (knots.count, *report), report[-1], throw
    )
    knots = eqx.tree_at(lambda knots: knots.count, knots, used)
    return Path(family, knots, steps, kkt, status, throw)


def _elementwise(function: Any, values: Array) -> Any:
    for _ in range(values.ndim):
        function = jax.vmap(function)
    return function(values)


@jax.jit
def _evaluate(path: Path, lams: Array) -> tuple[Array, Any]:
    knots, n = path._knots, path._family.n

    def one(lam: Array) -> tuple[Array, Array]:
        fixed = lax.stop_gradient(lam)
        lower = jnp.minimum(count(knots.used & (knots.lams > fixed)), knots.count - 1)
        upper = jnp.maximum(lower - 1, 0)
        share = divide(fixed - knots.lams[lower], knots.lams[upper] - knots.lams[lower])
        share = jnp.clip(share, 0, 1)
        x = share * knots.x(upper, n) + (1 - share) * knots.x(lower, n)
        # Allow for the rounding of a `lam` that was meant to be the end.
        inside = fixed >= knots.lams[lower] * (1 - 4 * jnp.finfo(lam.dtype).eps)
        x = path._family.solution(lam, x, inside & path.success)
        return jnp.where(inside, x, jnp.nan), inside

    x, inside = _elementwise(one, lams)
    return x, first_failure((jnp.all(inside), Status.outside_path))


def _knot(path: Path, knot: Int[Array, ""]) -> Float[Array, ""]:
    knots, family = path._knots, path._family
    x = knots.x(knot, family.n)
    return family.knot(knots.lams[knot], x, knots.columns[knot], path.success)


@jax.jit
def _lams(path: Path) -> Array:
    if path.steps.ndim:
        return jax.vmap(_lams)(path)

    def rows(path: Path) -> Array:
        return jnp.minimum(positions(path._knots.lams.size), path.num_knots - 1)

    def moving(path: Path) -> Array:
        return lax.map(jax.checkpoint(partial(_knot, path)), rows(path))

    # Each knot's derivative costs a linear solve, so only differentiation pays for it.
    stored = path._knots.lams[rows(path)]
    return with_tangent(
        stored, path, lambda _, path, change: slope(moving, path, change)
    )


@eqx.filter_jit
def _lam_for(path: Path, targets: Array, name: str) -> tuple[Array, Any]:
    one = _lam_for_count if name == "nonzeros" else _lam_for_bound
    lams = _elementwise(lambda target: one(path, target, name), targets)
    status = first_failure((jnp.all(targets >= 0), Status.invalid_bound))
    return jnp.where(targets >= 0, lams, jnp.nan), status


def _lam_for_count(path: Path, nonzeros: Array, name: str) -> Array:
    knots = path._knots
    counts = jax.vmap(count)(knots.values != 0).astype(nonzeros.dtype)
    exact, fewer = knots.used & (counts == nonzeros), knots.used & (counts <= nonzeros)
    wanted = jnp.where(jnp.any(exact), exact, fewer)
    return _knot(path, jnp.max(jnp.where(wanted, positions(wanted.size), 0)))


def _lam_for_bound(path: Path, bound: Array, name: str) -> Array:
    knots, family, fixed = path._knots, path._family, lax.stop_gradient(bound)
    norms = jnp.sum(jnp.abs(knots.values), axis=1)
    met = knots.residuals <= fixed if name == "residual" else norms >= fixed
    reached = jnp.min(jnp.where(met & knots.used, positions(met.size), knots.count))
    lower = jnp.minimum(reached, knots.count - 1)
    upper = jnp.maximum(lower - 1, 0)
    above, below = knots.x(upper, family.n), knots.x(lower, family.n)
    if name == "residual":
        residuals = lax.stop_gradient((family.residual(above), family.residual(below)))
        share = 1 / (1 + crossing(*residuals, fixed))
    else:
        share = jnp.clip(
            divide(norms[lower] - fixed, norms[lower] - norms[upper]), 0, 1
        )
    binds = (reached > 0) & (reached < knots.count)
    lam = share * knots.lams[upper] + (1 - share) * knots.lams[lower]
    x = share * above + (1 - share) * below
    lam = family.bounded(lam, x, bound, name == "residual", binds & path.success)
    return jnp.where(binds, lam, _knot(path, lower))
