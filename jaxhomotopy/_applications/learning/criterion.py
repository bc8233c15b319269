"""What the criteria share: a sum of quadratic losses over some lasso fits."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax.arrays import count, divide, dot, finite, positions
from ..._jax.compile import jit
from ..._jax.precision import Precision
from ..._problems.inputs import as_equality, as_flag, as_scalar, as_weights
from ..._problems.lasso import differentiable_solve, lasso
from ..._problems.paths.lasso_path import lasso_path
from ..._problems.posed import Posed, pose
from ..._problems.solution import Solution, as_start
from ..._problems.tables import Columns, weighted
from ..._status import Status, first_failure, raise_on_failure
from .options import Options
from .piecewise import Piecewise, least_sum
from .rows import Rows

T = TypeVar("T")

# Far below `lam_max` the fit is least squares or basis pursuit, and stops changing.
_LOWEST_SHARE = 1e-4


class Fit(NamedTuple):
    """One training problem. Its `lam` is multiplied by its `share` of the rows' weight."""

    y: Float[Array, " m"]
    sample_weight: Float[Array, " m"] | None
    share: Float[Array, ""] | int = 1


class Criterion(eqx.Module):
    """The base class of the built-in criteria. Each is a pytree, callable on `lam`.

    A criterion of your own needs no base class: `tune` takes any function of `lam`.

    `A` may be dense, sparse or an operator. All constructors take `l2`, `positive`,
    `lower`, `upper`, `equality`, `intercept`, `work_dtype`, `capacity` and `max_steps`, as
    [`lasso`][jaxhomotopy.lasso] does, and these keywords:

    - `weights`: fixed factors of `lam`, one for each column. 0 leaves a column
      unpenalised.
    - `sample_weight`: the weight of each row, in the fits and in the mean of the errors.
    - `throw`: whether bad data or a failed fit raises. If not, the value is NaN and
      its derivatives are zero.
    """

    _rows: Rows
    weights: Float[Array, " n"] | None
    l2: Float[Array, ""] | None
    lower: Float[Array, "*n"] | None
    upper: Float[Array, "*n"] | None
    equality: tuple[Float[Array, "p n"], Float[Array, " p"]] | None
    _options: Options = eqx.field(static=True)

    def __init__(
        self,
        rows: Rows,
        weights: Any,
        l2: Any,
        lower: Any,
        upper: Any,
        equality: Any,
        options: Options,
    ):
        self._rows, self._options = rows, options
        n, dtype = rows.design.shape[1], rows.y.dtype
        weights, self.lower, self.upper = (
            None if value is None else jnp.asarray(as_weights(name, value, n, dtype))
            for name, value in (
                ("weights", weights),
                ("lower", lower),
                ("upper", upper),
            )
        )
        self.weights = None if weights is None else jnp.broadcast_to(weights, (n,))
        self.l2 = None if l2 is None else jnp.asarray(as_scalar("l2", l2, dtype))
        if equality is not None:
            equality = jax.tree.map(jnp.asarray, as_equality(equality, n, dtype))
        self.equality = equality
        Precision.of(dtype, options.work_dtype)  # refuses float32 work on float64 data

    @property
    def A(self) -> Any:
        """The matrix. A sparse one or an operator is in a form that the solvers take."""
        return self._rows.A

    @property
    def y(self) -> Float[Array, " m"]:
        """The measurements."""
        return self._rows.y

    @property
    def sample_weight(self) -> Float[Array, " m"] | None:
        """The weights of the rows, if any were given."""
        return self._rows.sample_weight

    @property
    @abc.abstractmethod
    def _count(self) -> int:
        """The number of fits."""

    @abc.abstractmethod
    def _fit(self, k: Int[Array, ""]) -> Fit:
        """The training problem of one fit."""

    @abc.abstractmethod
    def _loss(
        self, k: Int[Array, ""], x: Float[Array, " n"], b: Float[Array, ""]
    ) -> Float[Array, ""]:
        """What one fit adds to the criterion. It is quadratic in `x` and `b`."""

    @abc.abstractmethod
    def _usable(self) -> Bool[Array, ""]:
        """Whether the data that the solver does not check are sound."""

    def __call__(self, lam: ArrayLike, l2: ArrayLike | None = None) -> Float[Array, ""]:
        """The criterion's value. It is differentiable in `lam`, `l2` and the data.

        Args:
            lam: A scalar, or one weight for each column.
            l2: A ridge weight to use in place of the constructor's.
        """
        return self.evaluate(lam, l2)[0]

    def evaluate(
        self,
        lam: ArrayLike,
        l2: ArrayLike | None = None,
        *,
        init: Solution | None = None,
    ) -> tuple[Float[Array, ""], Solution | None]:
        """The value and the fits behind it, for `jax.value_and_grad(has_aux=True)`.

        Args:
            init: The fits that an earlier call returned, as a warm start.
                `LeaveOneOut` keeps no fits, and returns None.
        """
        value, fits, status = evaluated(self, *self._checked(lam, l2), init)
        return raise_on_failure((value, fits), status, self._options.throw)

    def solve(
        self, lam: ArrayLike, l2: ArrayLike | None = None, *, throw: bool | None = None
    ) -> Solution:
        """The lasso on all the rows of `A`, with the criterion's weights and options.

        Args:
            throw: Whether a failure raises. By default, as given to the constructor.
        """
        lam, l2 = self._penalties(*self._checked(lam, l2))
        keywords = self._keywords(self.sample_weight, l2)
        throw = self._options.throw if throw is None else as_flag("throw", throw)
        return lasso(self._rows.design, self.y, lam, throw=throw, **keywords)

    def minimum(
        self, lam_min: ArrayLike | None = None
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The scalar `lam` that is the global minimiser, and the value there.

        Each fit is linear in `lam` between the knots of its path, so the criterion is
        piecewise quadratic, and every piece is minimised in closed form. The results
        have no derivatives.

        Args:
            lam_min: The least `lam` to consider. Raising it shortens the paths. By
                default 0. If a path that long is beyond the precision, it is at most
                `1e-4 * lam_max`, and a minimum at that end is a failure.
        """
        if lam_min is not None:
            lam_min = as_scalar("lam_min", lam_min, self.y.dtype)
        lam, value, status = minimised(self, lam_min)
        return raise_on_failure((lam, value), status, self._options.throw)

    def _checked(self, lam: Any, l2: Any) -> tuple[Array, Array | None]:
        n, dtype = self.A.shape[1], self.y.dtype
        l2 = None if l2 is None else as_scalar("l2", l2, dtype)
        return as_weights("lam", lam, n, dtype), l2

    def _penalties(self, lam: Array, l2: Array | None) -> tuple[Array, Array | None]:
        """What a call's arguments mean for a fit to all the rows."""
        lam = lam if self.weights is None else weighted(lam, self.weights)
        return lam, self.l2 if l2 is None else l2

    def _keywords(
        self, sample_weight: Array | None, l2: Array | None
    ) -> dict[str, Any]:
        """What to pass to a solver."""
        options = self._options
        return {
            "l2": l2,
            "positive": options.positive,
            "lower": self.lower,
            "upper": self.upper,
            "equality": self.equality,
            "intercept": self._rows.intercept,
            "sample_weight": sample_weight,
            "work_dtype": options.work_dtype,
            "capacity": options.capacity,
            "max_steps": options.max_steps,
        }

    def _sealed(self, function: Callable[..., T], *args: Any) -> T:
        """`function(criterion, precision, *args)` in the work dtype, rounded at the end.

        On raw tables a prediction is a small difference of large terms, so the held-out
        errors must be formed before the coefficients are rounded.
        """
        dtype = self.y.dtype
        tables = jax.tree.leaves(self, is_leaf=lambda node: isinstance(node, Rows))
        widens = all(rows.design.widens for rows in tables if isinstance(rows, Rows))
        precision = Precision.of(dtype, self._options.work_dtype if widens else dtype)

        def widened(*args: Any) -> T:
            criterion, *rest = precision.widen(args)
            return function(criterion, precision, *rest)

        return precision.run(widened, self, *args)

    def _posed(
        self, precision: Precision, fit: Fit, lam: Array, l2: Array | None
    ) -> Posed:
        """One fit of a widened criterion."""
        # An infinite weight would make the derivative in the share NaN.
        lam = jnp.where(jnp.isfinite(lam), finite(lam) * fit.share, lam)
        posed = pose(
            self._rows.design, fit.y, lam, **self._keywords(fit.sample_weight, l2)
        )
        return dataclasses.replace(posed, precision=precision)

    def _solved(
        self, lam: Array, l2: Array | None, init: Solution | None
    ) -> tuple[Array, Solution | None, Status]:
        """The value, the fits and their status."""
        return self._sealed(_summed, lam, l2, init)


def _near_zero(criterion: Criterion) -> tuple[Criterion, Float[Array, " n"] | None]:
    """The criterion with offsets taken from the columns, which only moves the intercepts.

    Work in float32 needs this, or `Ax + b` would cancel on columns such as dates.
    """
    rows = criterion._rows

    def is_rows(node: Any) -> bool:
        return isinstance(node, Rows)

    tables = filter(is_rows, jax.tree.leaves(criterion, is_leaf=is_rows))
    dense = all(table.design.matrix is not None for table in tables)
    if not (rows.intercept and dense and rows.y.dtype == jnp.float32):
        return criterion, None
    offsets = lax.stop_gradient(finite(rows.mean(rows.A)))

    def shifted(node: Any) -> Any:
        return (
            dataclasses.replace(node, design=node.design.less(offsets))
            if is_rows(node)
            else node
        )

    return jax.tree.map(shifted, criterion, is_leaf=is_rows), offsets


def _summed(
    criterion: Criterion,
    precision: Precision,
    lam: Array,
    l2: Array | None,
    init: Solution | None,
) -> tuple[Array, Solution, Status]:
    criterion, offsets = _near_zero(criterion)
    penalties = criterion._penalties(lam, l2)

    def solve(k: Array, init: Solution | None) -> tuple[Array, Solution]:
        posed = criterion._posed(precision, criterion._fit(k), *penalties)
        x, dual = as_start(init, posed.design.shape[1], posed.y.dtype)
        fit = differentiable_solve(posed.problem(), posed.limits, x, dual)
        # Zero times NaN is NaN, and lanes of a batch add up their gradients.
        return finite(criterion)._loss(k, fit.x, fit.intercept), fit

    if criterion._count == 1:
        losses, fits = solve(jnp.int32(0), init)
    else:
        losses, fits = jax.vmap(solve)(positions(criterion._count), init)
    if offsets is not None:
        fits = dataclasses.replace(
            fits, _intercept=fits.intercept - dot(fits.x, offsets)
        )
    return jnp.sum(losses), fits, worst(fits.status)


def worst(statuses: Status) -> Status:
    """A failure from a batch of statuses, or success if there is none."""
    return jax.tree.map(jnp.max, statuses)


@jit
def evaluated(
    criterion: Criterion, lam: Array, l2: Array | None, init: Solution | None
) -> tuple[Array, Solution | None, Status]:
    """The value, which is NaN on failure, the fits and their status."""
    value, fits, status = criterion._solved(lam, l2, init)
    sound = (status == Status.success) & criterion._usable()
    return jnp.where(sound, value, jnp.nan), fits, status


@jit
def minimised(
    criterion: Criterion, lam_min: Array | None
) -> tuple[Array, Array, Status]:
    """The global minimiser and minimum, which are NaN on failure, and a status."""
    criterion, lam_min = lax.stop_gradient((criterion, lam_min))
    return criterion._sealed(_minimised, lam_min)


def _minimised(
    criterion: Criterion, precision: Precision, lam_min: Array | None
) -> tuple[Array, Array, Status]:
    criterion, _ = _near_zero(criterion)
    if lam_min is not None:
        return _minimised_from(criterion, lam_min)
    floor = _span(criterion, precision, jnp.ones((), criterion.y.dtype))[0]

    def attempt(carry: tuple) -> tuple:
        attempts = carry[0]
        return attempts + 1, *_minimised_from(criterion, jnp.where(attempts, floor, 0))

    # The last knots before least squares can be beyond the precision. A loop, unlike
    # a second call, compiles the paths once.
    attempts, lam, value, status = lax.while_loop(
        lambda carry: (carry[0] < 2) & (carry[-1] == Status.kkt_failed),
        attempt,
        (jnp.int32(0), floor, floor, Status.kkt_failed),
    )
    inside = (attempts == 1) | ~(lam <= floor)
    status = first_failure((inside, Status.kkt_failed), otherwise=status)
    return jnp.where(inside, lam, jnp.nan), jnp.where(inside, value, jnp.nan), status


def _minimised_from(
    criterion: Criterion, lam_min: Array
) -> tuple[Array, Array, Status]:
    def profile(k: Array) -> tuple[Piecewise, Status]:
        y, sample_weight, share = criterion._fit(k)
        path = lasso_path(
            criterion._rows.design,
            y,
            weights=share * (1 if criterion.weights is None else criterion.weights),
            lam_min=lam_min,
            throw=False,
            **criterion._keywords(sample_weight, criterion.l2),
        )

        def loss(lam: Array) -> Array:
            return criterion._loss(k, path.evaluate(lam), path.intercept(lam))

        return Piecewise.of(loss, path.lams), path.status

    losses, statuses = lax.map(profile, positions(criterion._count))
    status = worst(statuses)
    sound = (status == Status.success) & criterion._usable()
    lam, value = (jnp.where(sound, v, jnp.nan) for v in least_sum(losses))
    return lam, value, status


@jit
def span(criterion: Criterion, pattern: Array) -> tuple[Array, Array]:
    """The range of multiples of the weights `pattern` over which the fit changes."""
    return criterion._sealed(_span, pattern)


def _span(
    criterion: Criterion, precision: Precision, pattern: Array
) -> tuple[Array, Array]:
    norms, correlation, scale = _columns(criterion, precision)
    pattern, _ = criterion._penalties(pattern, None)
    # Unpenalised columns change the correlations, but none can exceed ‖column‖·‖y‖.
    correlation = jnp.where(jnp.any(pattern == 0), norms * scale, correlation)
    top = jnp.max(divide(jnp.abs(correlation), pattern))
    top = jnp.where(top > 0, top, 1)
    # Columns in small units enter late. Half of the work's digits can be spent on them.
    sizes = divide(norms, pattern)
    spread = jnp.min(divide(sizes, jnp.max(sizes)), where=sizes > 0, initial=1)
    spread = jnp.maximum(spread, float(jnp.finfo(precision.work).eps) ** 0.5)
    # A fold's `lam_max` can lie somewhat above that of the whole data.
    return top * _LOWEST_SHARE * spread, 2 * top


@jit
def typical_curvature(criterion: Criterion) -> Float[Array, ""]:
    """The mean squared norm of the nonzero columns, which is the unit of `l2`."""

    def mean(criterion: Criterion, precision: Precision) -> Array:
        squares = _columns(criterion, precision).norms ** 2
        return divide(jnp.sum(squares), count(squares > 0).astype(squares.dtype))

    return criterion._sealed(mean)


def _columns(criterion: Criterion, precision: Precision) -> Columns:
    whole, lam = (
        Fit(criterion.y, criterion.sample_weight),
        jnp.zeros_like(criterion.y[0]),
    )
    return Columns.of(criterion._posed(precision, whole, lam, None))
