"""Four estimates of the mean squared error of prediction."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._jax.arrays import count, dot, positions
from ..._jax.static import whole_number
from ..._problems.inputs import as_scalar, cast
from ..._problems.updates.leave_one_out import leave_one_out
from ..._status import require
from .checks import all_finite
from .criterion import Criterion, Fit, checked_rows
from .folds import as_masks
from .options import Options


def _rows(A: Float[Array, "m n"], y: Float[Array, " m"]) -> Bool[Array, " m"]:
    """The rows that count. Rows of zeros are padding."""
    return jnp.any(A != 0, axis=1) | (y != 0)


def _size(rows: Bool[Array, " m"], like: Array) -> Float[Array, ""]:
    """The number of `rows`, as something to divide by."""
    return jnp.maximum(count(rows), 1).astype(like.dtype)


def _mean_square(residual: Array, rows: Bool[Array, " m"]) -> Float[Array, ""]:
    return jnp.sum(jnp.where(rows, residual, 0) ** 2) / _size(rows, residual)


def _trained_on(criterion: Criterion, rows: Bool[Array, " m"]) -> Fit:
    A, y = criterion.A, criterion.y
    share = _size(rows, y) / _size(_rows(A, y), y)
    return Fit(jnp.where(rows[:, None], A, 0), jnp.where(rows, y, 0), share)


class HeldOut(Criterion):
    r"""The mean squared error, on validation rows, of the lasso fitted to `A` and `y`.

    $$\frac{1}{m_\text{val}} \|A_\text{val}\, x(\lambda) - y_\text{val}\|^2$$

    [`Criterion`][jaxhomotopy.criteria.Criterion] has the keywords and the methods.

    Example:
        ```python
        import jax
        import jaxhomotopy as jh

        criterion = jh.criteria.HeldOut([[1.0]], [3.0], [[1.0]], [1.5])
        print(criterion(1.0), jax.grad(criterion)(1.0))  # 0.25 -1.0
        ```
    """

    A_val: Float[Array, "v n"]
    y_val: Float[Array, " v"]

    def __init__(
        self,
        A: ArrayLike,
        y: ArrayLike,
        A_val: ArrayLike,
        y_val: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        l2: ArrayLike | None = None,
        positive: bool = False,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        options = Options.of(positive, capacity, max_steps, throw)
        super().__init__(A, y, weights, l2, options)
        A_val, y_val = checked_rows(A_val, y_val, ("A_val", "y_val"), throw)
        if A_val.shape[1] != self.A.shape[1]:
            raise ValueError(
                f"`A_val` has {A_val.shape[1]} columns, but `A` has {self.A.shape[1]}. "
                "Pass the same features in both."
            )
        self.A_val, self.y_val = cast(A_val, self.A.dtype), cast(y_val, self.A.dtype)
        message = "`A_val` is empty but for rows of zeros. Pass at least one other row."
        self.y_val = require(self.y_val, self._usable(), message, throw)

    @property
    def _count(self) -> int:
        return 1

    def _fit(self, k: Array) -> Fit:
        return Fit(self.A, self.y)

    def _loss(self, k: Array, x: Array) -> Array:
        A, y = self.A_val, self.y_val
        return _mean_square(dot(A, x) - y, _rows(A, y))

    def _usable(self) -> Array:
        A, y = self.A_val, self.y_val
        return all_finite((A, y)) & jnp.any(_rows(A, y))


class KFold(Criterion):
    r"""The cross-validated mean squared error, averaged over the folds.

    $$\frac1K \sum_k \frac{1}{m_k} \|A_k\, x_{-k}(\lambda) - y_k\|^2$$

    Each fit multiplies `lam` by its share of the rows, so the best `lam` is
    meant for all of `A`. At `alpha = lam / m` this is the error of scikit-learn's
    `LassoCV`. [`Criterion`][jaxhomotopy.criteria.Criterion] has the other keywords.

    Args:
        folds: The number of consecutive blocks of rows. Or a label for each row, a
            scikit-learn splitter, or a sequence of (train, test) pairs of indices.
        key: If given, the rows are shuffled before they are cut into blocks.

    Example:
        ```python
        import jaxhomotopy as jh

        criterion = jh.criteria.KFold([[1.0], [1.0]], [3.0, 2.0], folds=2)
        print(criterion(2.0))  # 2.0
        ```
    """

    train: Bool[Array, "folds m"]
    test: Bool[Array, "folds m"]

    def __init__(
        self,
        A: ArrayLike,
        y: ArrayLike,
        folds: Any = 5,
        *,
        key: PRNGKeyArray | None = None,
        weights: ArrayLike | None = None,
        l2: ArrayLike | None = None,
        positive: bool = False,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        options = Options.of(positive, capacity, max_steps, throw)
        super().__init__(A, y, weights, l2, options)
        masks = as_masks(folds, _rows(self.A, self.y), key)
        message = (
            "`folds` has an empty fold. Each needs a training row and a validation "
            "row, not counting rows of zeros. Use fewer folds or more rows."
        )
        self.train, self.test = require(masks, _filled(*masks), message, throw)

    @property
    def _count(self) -> int:
        return self.test.shape[0]

    def _fit(self, k: Array) -> Fit:
        return _trained_on(self, self.train[k])

    def _loss(self, k: Array, x: Array) -> Array:
        return _mean_square(dot(self.A, x) - self.y, self.test[k]) / self._count

    def _usable(self) -> Array:
        return _filled(self.train, self.test) & all_finite((self.A, self.y))


def _filled(train: Array, test: Array) -> Bool[Array, ""]:
    return jnp.all(jnp.any(train, axis=1) & jnp.any(test, axis=1))


class LeaveOneOut(Criterion):
    r"""The mean squared error of predicting each row from all the others.

    $$\frac1m \sum_i \big(y_i - a_i^\top x_{-i}(\lambda)\big)^2$$

    It equals `KFold` with m folds, but each fit is a few homotopy steps from the fit
    to all rows; see [`leave_one_out`][jaxhomotopy.leave_one_out].
    [`Criterion`][jaxhomotopy.criteria.Criterion] has the keywords and the methods.

    Example:
        ```python
        import jaxhomotopy as jh

        criterion = jh.criteria.LeaveOneOut([[1.0], [1.0]], [3.0, 2.0])
        print(criterion(2.0))  # 2.0
        ```
    """

    def __init__(
        self,
        A: ArrayLike,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        l2: ArrayLike | None = None,
        positive: bool = False,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        options = Options.of(positive, capacity, max_steps, throw)
        super().__init__(A, y, weights, l2, options)
        message = (
            "Leaving a row out of `A` leaves an empty fit. Pass at least two rows, not "
            "counting rows of zeros."
        )
        self.y = require(self.y, self._usable(), message, throw)

    @property
    def _count(self) -> int:
        return self.y.size

    def _fit(self, k: Array) -> Fit:
        return _trained_on(self, _rows(self.A, self.y) & (positions(self._count) != k))

    def _loss(self, k: Array, x: Array) -> Array:
        return (dot(self.A[k], x) - self.y[k]) ** 2 / _size(_rows(self.A, self.y), x)

    def _usable(self) -> Array:
        return count(_rows(self.A, self.y)) >= 2

    def _solved(
        self, lam: Array, l2: Array | None, init: Any
    ) -> tuple[Array, None, Any]:
        ridge = l2
        result = leave_one_out(self.A, self.y, lam, l2=ridge, **self._options.keywords)
        return (
            _mean_square(result.residuals, _rows(self.A, self.y)),
            None,
            result.status,
        )


class SURE(Criterion):
    r"""Stein's unbiased estimate of the mean squared error of `Ax` as a denoiser of `y`.

    $$\frac1m \|Ax - y\|^2 - \sigma^2 + \frac{2\sigma^2}{m}\,\text{dof},
    \qquad \text{dof} \approx \frac1\varepsilon\,
    \delta^\top A \big(x(y + \varepsilon\delta) - x(y)\big)$$

    It needs no held-out rows, but white Gaussian noise of known size. The exact degrees
    of freedom are the size of the support, which has no gradient. So they are estimated
    along random probes $\delta$, with $\varepsilon = 2\sigma / m^{0.3}$, as in Deledalle,
    Vaiter, Fadili and Peyré, "Stein Unbiased GrAdient estimator of the Risk (SUGAR)".
    [`Criterion`][jaxhomotopy.criteria.Criterion] has the other keywords.

    Args:
        sigma: The standard deviation of the noise in each entry of `y`.
        key: Draws the probes, once. By default a fixed key.
        probes: How many probes are averaged. Each costs one more fit.

    Example:
        ```python
        import jax
        import jaxhomotopy as jh

        A, y = [[1.0, 0.0], [0.0, 1.0]], [3.0, 0.1]
        criterion = jh.criteria.SURE(A, y, 0.1, key=jax.random.key(0))
        print(criterion(0.2) < criterion(2.0))  # True
        ```
    """

    sigma: Float[Array, ""]
    probes: Float[Array, "probes m"]

    def __init__(
        self,
        A: ArrayLike,
        y: ArrayLike,
        sigma: ArrayLike,
        key: PRNGKeyArray | None = None,
        *,
        probes: int = 4,
        weights: ArrayLike | None = None,
        l2: ArrayLike | None = None,
        positive: bool = False,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        options = Options.of(positive, capacity, max_steps, throw)
        super().__init__(A, y, weights, l2, options)
        sigma = jnp.asarray(as_scalar("sigma", sigma, self.y.dtype))
        message = "`sigma` is the noise's standard deviation: finite and at least 0."
        self.sigma = require(sigma, jnp.isfinite(sigma) & (sigma >= 0), message, throw)
        # Random signs give a trace with less variance than Gaussian entries do.
        shape = self.y.size, whole_number("probes", probes)
        key = jax.random.key(0) if key is None else key
        self.probes = jax.random.rademacher(key, shape, self.y.dtype).T

    @property
    def _count(self) -> int:
        return self.probes.shape[0] + 1

    def _fit(self, k: Array) -> Fit:
        rows = _rows(self.A, self.y)
        shift = self.sigma * self._step(rows) * self.probes[k - 1]
        return Fit(self.A, self.y + jnp.where(rows & (k > 0), shift, 0))

    def _loss(self, k: Array, x: Array) -> Array:
        rows, residual = _rows(self.A, self.y), dot(self.A, x) - self.y
        # The probes' shares of `y` cancel in the sum, and only spare it round-off.
        probe = jnp.where(k > 0, self.probes[k - 1], -jnp.sum(self.probes, axis=0))
        freedom = dot(probe, residual) / (self._step(rows) * (self._count - 1))
        misfit = _mean_square(residual, rows) - self.sigma**2
        return jnp.where(k > 0, 0, misfit) + 2 * self.sigma * freedom / _size(rows, x)

    def _step(self, rows: Array) -> Array:
        """ε over σ."""
        return 2 / _size(rows, self.y) ** 0.3

    def _usable(self) -> Array:
        return jnp.isfinite(self.sigma) & (self.sigma >= 0)
