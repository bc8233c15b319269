"""Four estimates of the mean squared error of prediction."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, PRNGKeyArray

from ..._jax.arrays import count, finite, positions
from ..._jax.static import whole_number
from ..._problems.inputs import as_scalar
from ..._problems.solution import Solution
from ..._problems.updates.leave_one_out import leave_one_out
from ..._status import Status, require
from .criterion import Criterion, Fit
from .folds import Mask, as_masks
from .options import Options
from .rows import Rows


def _trained_on(rows: Rows, counts: Array) -> Fit:
    """The fit that takes each row `counts` times."""
    counts, given = counts.astype(rows.y.dtype), rows.sample_weight
    return Fit(rows.y, counts if given is None else counts * given, rows.mean(counts))


class HeldOut(Criterion):
    r"""The mean squared error, on validation rows, of the lasso fitted to `A` and `y`.

    $$\frac{1}{m_\text{val}} \|A_\text{val}\, x(\lambda) - y_\text{val}\|^2$$

    [`Criterion`][jaxhomotopy.criteria.Criterion] has the other keywords and the methods.

    Args:
        sample_weight_val: The weight of each validation row in the mean. By default all
            are 1, whatever `sample_weight` is.

    Example:
        ```python
        import jax
        import jaxhomotopy as jh

        criterion = jh.criteria.HeldOut([[1.0]], [3.0], [[1.0]], [1.5])
        print(criterion(1.0), jax.grad(criterion)(1.0))  # 0.25 -1.0
        ```
    """

    _validation: Rows

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        A_val: Any,
        y_val: ArrayLike,
        *,
        sample_weight_val: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        l2: ArrayLike | None = None,
        positive: bool = False,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        equality: tuple[Any, ArrayLike] | None = None,
        intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        work_dtype: DTypeLike | None = None,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        options = Options.of(positive, capacity, max_steps, throw, work_dtype)
        rows = Rows.of(A, y, sample_weight, intercept, throw)
        super().__init__(rows, weights, l2, lower, upper, equality, options)
        dtype = self.y.dtype
        rows = Rows.of(A_val, y_val, sample_weight_val, intercept, throw, "_val", dtype)
        if rows.design.shape[1] != self.A.shape[1]:
            raise ValueError(
                f"`A_val` has {rows.design.shape[1]} columns, but `A` has "
                f"{self.A.shape[1]}. Pass the same features in both."
            )
        message = (
            "`A_val` is empty but for rows of zeros or of weight 0. Pass at least one "
            "other row."
        )
        self._validation = require(rows, rows.usable, message, throw)

    @property
    def A_val(self) -> Any:
        """The validation matrix, in the same form as `A`."""
        return self._validation.A

    @property
    def y_val(self) -> Float[Array, " v"]:
        """The validation measurements."""
        return self._validation.y

    @property
    def _count(self) -> int:
        return 1

    def _fit(self, k: Array) -> Fit:
        return Fit(self.y, self.sample_weight)

    def _loss(self, k: Array, x: Array, b: Array) -> Array:
        return self._validation.mean_square(self._validation.residual(x, b))

    def _usable(self) -> Array:
        return self._validation.usable


class KFold(Criterion):
    r"""The cross-validated mean squared error, averaged over the folds.

    $$\frac1K \sum_k \frac{1}{m_k} \|A_k\, x_{-k}(\lambda) - y_k\|^2$$

    Each fit multiplies `lam` by its share of the rows' weight, so the best `lam` is
    meant for all of `A`. At `alpha = lam / m` this is the error of scikit-learn's
    `LassoCV`. [`Criterion`][jaxhomotopy.criteria.Criterion] has the other keywords.

    Args:
        folds: The number of consecutive blocks of rows. Or a label for each row, a
            scikit-learn splitter, or a sequence of (train, test) pairs of indices. A
            row counts as often as it is listed. Blocks pass over rows of weight 0.
        key: If given, the rows are shuffled before they are cut into blocks.

    Example:
        ```python
        import jaxhomotopy as jh

        criterion = jh.criteria.KFold([[1.0], [1.0]], [3.0, 2.0], folds=2)
        print(criterion(2.0))  # 2.0
        ```
    """

    train: Mask
    test: Mask

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        folds: Any = 5,
        *,
        key: PRNGKeyArray | None = None,
        weights: ArrayLike | None = None,
        l2: ArrayLike | None = None,
        positive: bool = False,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        equality: tuple[Any, ArrayLike] | None = None,
        intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        work_dtype: DTypeLike | None = None,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        options = Options.of(positive, capacity, max_steps, throw, work_dtype)
        rows = Rows.of(A, y, sample_weight, intercept, throw)
        super().__init__(rows, weights, l2, lower, upper, equality, options)
        masks = as_masks(folds, rows.weight > 0, key)
        masks = tuple(mask * rows.present[None].astype(mask.dtype) for mask in masks)
        message = (
            "`folds` has an empty fold. Each needs a training row and a validation row, "
            "not counting rows of zeros or of weight 0. Use fewer folds or more rows."
        )
        self.train, self.test = require(masks, _filled(rows, *masks), message, throw)

    @property
    def _count(self) -> int:
        return self.test.shape[0]

    def _fit(self, k: Array) -> Fit:
        return _trained_on(self._rows, self.train[k])

    def _loss(self, k: Array, x: Array, b: Array) -> Array:
        residual = self._rows.residual(x, b)
        return self._rows.mean_square(residual, self.test[k]) / self._count

    def _usable(self) -> Array:
        return self._rows.usable & _filled(self._rows, self.train, self.test)


def _filled(rows: Rows, *masks: Mask) -> Bool[Array, ""]:
    listed = jnp.concatenate(masks).astype(bool)
    return jnp.all(jnp.any(listed & (rows.weight > 0)[None], axis=1))


class LeaveOneOut(Criterion):
    r"""The mean squared error of predicting each row from all the others.

    $$\frac1m \sum_i \big(y_i - a_i^\top x_{-i}(\lambda)\big)^2$$

    It equals `KFold` with m folds, but each fit is a few homotopy steps from the fit
    to all rows; see [`leave_one_out`][jaxhomotopy.leave_one_out]. With `equality`
    it makes all m fits.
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
        A: Any,
        y: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        l2: ArrayLike | None = None,
        positive: bool = False,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        equality: tuple[Any, ArrayLike] | None = None,
        intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        work_dtype: DTypeLike | None = None,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        options = Options.of(positive, capacity, max_steps, throw, work_dtype)
        rows = Rows.of(A, y, sample_weight, intercept, throw)
        super().__init__(rows, weights, l2, lower, upper, equality, options)
        message = (
            "Leaving a row out of `A` leaves an empty fit. Pass at least two rows, not "
            "counting rows of zeros or of weight 0."
        )
        self._rows = require(rows, self._usable(), message, throw)

    @property
    def _count(self) -> int:
        return self.y.size

    def _fit(self, k: Array) -> Fit:
        return _trained_on(self._rows, positions(self._count) != k)

    def _loss(self, k: Array, x: Array, b: Array) -> Array:
        rows = self._rows
        return rows.mean(positions(self._count) == k) * rows.residual(x, b, k) ** 2

    def _usable(self) -> Array:
        return count(self._rows.weight > 0) >= 2

    def _solved(
        self, lam: Array, l2: Array | None, init: Any
    ) -> tuple[Array, Solution | None, Status]:
        if self.equality is not None:  # no row can be taken out of such a fit
            return super()._solved(lam, l2, init)
        # `leave_one_out` forms its residuals before it rounds anything.
        lam, l2 = self._penalties(lam, l2)
        keywords = self._keywords(self.sample_weight, l2)
        del keywords["equality"]
        result = leave_one_out(self._rows.design, self.y, lam, throw=False, **keywords)
        return self._rows.mean_square(finite(result.residuals)), None, result.status


class SURE(Criterion):
    r"""Stein's unbiased estimate of the mean squared error of `Ax` as a denoiser of `y`.

    $$\frac1m \|Ax - y\|^2 - \sigma^2 + \frac{2\sigma^2}{m}\,\text{dof},
    \qquad \text{dof} \approx \frac1\varepsilon\,
    \delta^\top A \big(x(y + \varepsilon\delta) - x(y)\big)$$

    It needs no held-out rows, but white Gaussian noise of known size. The exact degrees
    of freedom count the intercept and the nonzeros that are not at a bound, and have no
    gradient. So they are estimated along random probes $\delta$, with
    $\varepsilon = 2\sigma / m^{0.3}$, as in Deledalle, Vaiter, Fadili and Peyré, "Stein
    Unbiased GrAdient estimator of the Risk (SUGAR)". With `sample_weight` it estimates
    the weighted mean of the errors, and every row's noise still has the size `sigma`.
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
        A: Any,
        y: ArrayLike,
        sigma: ArrayLike,
        key: PRNGKeyArray | None = None,
        *,
        probes: int = 4,
        weights: ArrayLike | None = None,
        l2: ArrayLike | None = None,
        positive: bool = False,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        equality: tuple[Any, ArrayLike] | None = None,
        intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        work_dtype: DTypeLike | None = None,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        options = Options.of(positive, capacity, max_steps, throw, work_dtype)
        rows = Rows.of(A, y, sample_weight, intercept, throw)
        super().__init__(rows, weights, l2, lower, upper, equality, options)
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
        shift = self.sigma * self._step * self.probes[k - 1]
        y = self.y + jnp.where(self._rows.present & (k > 0), shift, 0)
        return Fit(y, self.sample_weight)

    def _loss(self, k: Array, x: Array, b: Array) -> Array:
        rows, residual = self._rows, self._rows.residual(x, b)
        # The probes' shares of `y` cancel in the sum, and only spare it round-off.
        probe = jnp.where(k > 0, self.probes[k - 1], -jnp.sum(self.probes, axis=0))
        freedom = rows.mean(probe * residual) / (self._step * (self._count - 1))
        misfit = rows.mean_square(residual) - self.sigma**2
        return jnp.where(k > 0, 0, misfit) + 2 * self.sigma * freedom

    @property
    def _step(self) -> Array:
        """ε over σ."""
        m = jnp.maximum(count(self._rows.weight > 0), 1)
        return 2 / m.astype(self.y.dtype) ** 0.3

    def _usable(self) -> Array:
        return jnp.isfinite(self.sigma) & (self.sigma >= 0)
