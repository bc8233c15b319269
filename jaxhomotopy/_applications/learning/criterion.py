"""What the criteria share: a sum of quadratic losses over some lasso fits."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._engine.penalty import weighted
from ..._jax.arrays import divide, dot, finite, positions
from ..._problems.inputs import as_scalar, as_system, as_weights
from ..._problems.lasso import lasso
from ..._problems.paths.lasso_path import lasso_path
from ..._problems.solution import Solution
from ..._status import Status, first_failure, raise_on_failure
from .checks import require_finite
from .options import Options
from .piecewise import Piecewise, least_sum

# Far below `lam_max` the fit is least squares or basis pursuit, and stops changing.
_LOWEST_SHARE = 1e-4


class Fit(NamedTuple):
    """One training problem. Its `lam` is multiplied by its `share` of the rows."""

    A: Float[Array, "m n"]
    y: Float[Array, " m"]
    share: Float[Array, ""] | int = 1


class Criterion(eqx.Module):
    """The base class of the built-in criteria. Each is a pytree, callable on `lam`.

    A criterion of your own needs no base class: `tune` takes any function of `lam`.

    All constructors take these keywords, beside `l2`, `positive`, `capacity` and
    `max_steps` of [`lasso`][jaxhomotopy.lasso]:

    - `weights`: fixed factors of `lam`, one for each column. 0 leaves a column, such
      as a constant, unpenalised.
    - `throw`: whether bad data or a failed fit raises. If not, the value is NaN and
      its derivatives are zero.
    """

    A: Float[Array, "m n"]
    y: Float[Array, " m"]
    weights: Float[Array, " n"] | None
    l2: Float[Array, ""] | None
    _options: Options = eqx.field(static=True)

    def __init__(self, A: Any, y: Any, weights: Any, l2: Any, options: Options):
        self.A, self.y = checked_rows(A, y, ("A", "y"), options.throw)
        n, dtype = self.A.shape[1], self.A.dtype
        if weights is not None:
            weights = jnp.broadcast_to(as_weights("weights", weights, n, dtype), (n,))
        self.weights = weights
        self.l2 = None if l2 is None else jnp.asarray(as_scalar("l2", l2, dtype))
        self._options = options

    @property
    @abc.abstractmethod
    def _count(self) -> int:
        """The number of fits."""

    @abc.abstractmethod
    def _fit(self, k: Int[Array, ""]) -> Fit:
        """The training problem of one fit."""

    @abc.abstractmethod
    def _loss(self, k: Int[Array, ""], x: Float[Array, " n"]) -> Float[Array, ""]:
        """What one fit adds to the criterion. It is quadratic in `x`."""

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
        n, dtype = self.A.shape[1], self.A.dtype
        lam = as_weights("lam", lam, n, dtype)
        l2 = None if l2 is None else as_scalar("l2", l2, dtype)
        value, fits, status = evaluated(self, lam, l2, init)
        return raise_on_failure((value, fits), status, self._options.throw)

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
            lam_min = as_scalar("lam_min", lam_min, self.A.dtype)
        lam, value, status = minimised(self, lam_min)
        return raise_on_failure((lam, value), status, self._options.throw)

    def _solved(
        self, lam: Array, l2: Array | None, init: Solution | None
    ) -> tuple[Array, Solution | None, Any]:
        ridge = l2

        def solve(k: Array, init: Solution | None) -> tuple[Array, Solution]:
            A, y, share = self._fit(k)
            fit = lasso(
                A, y, lam * share, l2=ridge, init=init, **self._options.keywords
            )
            # Zero times NaN is NaN, and lanes of a batch add up their gradients.
            return finite(self)._loss(k, fit.x), fit

        if self._count == 1:
            losses, fits = solve(jnp.int32(0), init)
        else:
            losses, fits = jax.vmap(solve)(positions(self._count), init)
        return jnp.sum(losses), fits, worst(fits.status)


def checked_rows(
    A: Any, y: Any, names: tuple[str, str], throw: bool
) -> tuple[Array, Array]:
    """A finite system with at least one row."""
    A, y = as_system(A, y, names)
    if y.size == 0:
        raise ValueError(f"`{names[0]}` is empty. Pass at least one row.")
    return require_finite(names[0], A, throw), require_finite(names[1], y, throw)


def worst(statuses: Any) -> Any:
    """A failure from a batch of statuses, or success if there is none."""
    return jax.tree.map(jnp.max, statuses)


@jax.jit
def evaluated(
    criterion: Criterion, lam: Array, l2: Array | None, init: Solution | None
) -> tuple[Array, Solution | None, Any]:
    """The value, which is NaN on failure, the fits and their status."""
    if criterion.weights is not None:
        lam = weighted(lam, criterion.weights)
    value, fits, status = criterion._solved(
        lam, criterion.l2 if l2 is None else l2, init
    )
    sound = (status == Status.success) & criterion._usable()
    return jnp.where(sound, value, jnp.nan), fits, status


@jax.jit
def minimised(criterion: Criterion, lam_min: Array | None) -> tuple[Array, Array, Any]:
    """The global minimiser and minimum, which are NaN on failure, and a status."""
    criterion, lam_min = lax.stop_gradient((criterion, lam_min))
    if lam_min is not None:
        return _minimised_from(criterion, lam_min)
    floor = span(criterion, jnp.ones((), criterion.A.dtype))[0]

    def attempt(carry: tuple) -> tuple:
        attempts = carry[0]
        return attempts + 1, *_minimised_from(criterion, jnp.where(attempts, floor, 0))

    # The last knots before least squares are often beyond float32. A loop, unlike a
    # second call, compiles the paths once.
    attempts, lam, value, status = lax.while_loop(
        lambda carry: (carry[0] < 2) & (carry[-1] == Status.kkt_failed),
        attempt,
        (jnp.int32(0), floor, floor, Status.kkt_failed),
    )
    inside = (attempts == 1) | ~(lam <= floor)
    status = first_failure((inside, Status.kkt_failed), otherwise=status)
    return jnp.where(inside, lam, jnp.nan), jnp.where(inside, value, jnp.nan), status


def _minimised_from(criterion: Criterion, lam_min: Array) -> tuple[Array, Array, Any]:
    def profile(k: Array) -> tuple[Piecewise, Any]:
        A, y, share = criterion._fit(k)
        path = lasso_path(
            A,
            y,
            weights=share * (1 if criterion.weights is None else criterion.weights),
            lam_min=lam_min,
            l2=criterion.l2,
            **criterion._options.keywords,
        )
        loss = Piecewise.of(
            lambda lam: criterion._loss(k, path.evaluate(lam)), path.lams
        )
        return loss, path.status

    losses, statuses = lax.map(profile, positions(criterion._count))
    status = worst(statuses)
    sound = (status == Status.success) & criterion._usable()
    lam, value = (jnp.where(sound, v, jnp.nan) for v in least_sum(losses))
    return lam, value, status


def span(criterion: Criterion, pattern: Array) -> tuple[Array, Array]:
    """The range of multiples of the weights `pattern` over which the fit changes."""
    A, y = criterion.A, criterion.y
    if criterion.weights is not None:
        pattern = weighted(pattern, criterion.weights)
    norms = jnp.linalg.norm(A, axis=0)
    # Unpenalised columns change the correlations, but none can exceed ‖column‖·‖y‖.
    pull = jnp.where(jnp.any(pattern == 0), norms * jnp.linalg.norm(y), dot(y, A))
    top = jnp.max(divide(jnp.abs(pull), pattern))
    top = jnp.where(top > 0, top, 1)
    # Columns in small units enter late.
    sizes = divide(norms, pattern)
    spread = jnp.min(divide(sizes, jnp.max(sizes)), where=sizes > 0, initial=1)
    # A fold's `lam_max` can lie somewhat above that of the whole data.
    return top * _LOWEST_SHARE * jnp.maximum(spread, _LOWEST_SHARE), 2 * top
