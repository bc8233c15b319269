"""Quantile regression with an ℓ1 penalty."""

from typing import Any, Self

import jax
import numpy as np
import scipy.sparse

from ..._problems.linear.quantile import quantile_lasso
from .advice import check
from .base import Regressor, number
from .system import Fit, bucket, penalised


class HomotopyQuantileRegressor(Regressor):
    r"""The counterpart of scikit-learn's `QuantileRegressor`.

    With sample weights $s$, feature weights $v$, $\tau$ = `quantile` and the residuals
    $r = y - X\beta - \beta_0$, it minimises

    $$\frac{\sum_i s_i \max\big(\tau r_i,\, (\tau - 1) r_i\big)}{\sum_i s_i}
    + \alpha \sum_j v_j |\beta_j|$$

    It solves in float64 whatever JAX's settings are. A sparse `X` is made dense.

    Args:
        quantile: The quantile to predict, strictly between 0 and 1.
        alpha: The strength of the penalty. 0 gives plain quantile regression.
        fit_intercept: Whether to fit an unpenalised intercept.
        weights: One weight for each feature's ℓ1 term. 0 removes the term, and inf
            excludes the feature.
        capacity: As for [`quantile_lasso`][jaxhomotopy.quantile_lasso].
        max_steps: As for [`quantile_lasso`][jaxhomotopy.quantile_lasso].

    Attributes:
        coef_: The coefficients; with several targets, one row for each.
        intercept_: The intercept, or one for each target.
        n_iter_: The number of pivots, or that for each target.

    Example:
        ```python
        from jaxhomotopy.sklearn import HomotopyQuantileRegressor

        model = HomotopyQuantileRegressor(quantile=0.5, alpha=0.01)
        print(model.fit([[0], [1], [2], [3], [4]], [1, 3, 5, 90, 9]).coef_)  # [2.]
        ```
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        weights: Any = None,
        capacity: int | None = None,
        max_steps: int | None = None,
    ):
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.weights = weights
        self.capacity = capacity
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to these samples.

        Args:
            X: An array, data frame or sparse matrix with one row for each sample.
            y: One target, or one column for each.
            sample_weight: One weight for each sample. 2 counts a sample twice.
        """
        samples, dtype = self._checked(X, y, sample_weight)
        alpha, tau = number("alpha", self.alpha), number("quantile", self.quantile)
        if not 0 < tau < 1:
            raise ValueError(
                f"`quantile` must be strictly between 0 and 1, but it is {tau}."
            )
        samples = samples.take(np.flatnonzero(samples.weight))
        weights, keywords = self._options(samples)
        (X, Y, weight, _), (m, n) = samples, samples.X.shape
        X = X.toarray() if scipy.sparse.issparse(X) else X
        # Padding lets data of similar sizes, such as folds, share a compiled program.
        rows, columns = (0, bucket(m, least=256) - m), (0, bucket(n, least=16) - n)
        A = np.pad(np.asarray(X, float), (rows, columns))
        lam = np.pad(penalised(alpha, weights), columns)
        keywords["sample_weight"] = np.pad(weight / weight.sum(), rows)

        def fit_one(y: np.ndarray) -> Fit:
            found = quantile_lasso(
                A, np.pad(y, rows), lam, tau, throw=False, **keywords
            )
            check(found.status, alpha, has_ridge=False)
            x, b, steps = jax.device_get((found.x, found.intercept, found.steps))
            return Fit(x[:n], b, steps)

        with jax.enable_x64(True):
            fits = [fit_one(y) for y in Y.T]
        self._report(Fit(*map(np.array, zip(*fits, strict=True))), dtype)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the default `alpha` is a strong one
        return tags
