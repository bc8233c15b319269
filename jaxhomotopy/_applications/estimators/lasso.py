"""The lasso and the elastic net at one `alpha`."""

from typing import Any, Self

import jax
import numpy as np

from .base import LeastSquares, number
from .samples import Samples


class HomotopyLasso(LeastSquares):
    r"""The exact counterpart of scikit-learn's `Lasso` and `ElasticNet`.

    With sample weights $s$, feature weights $v$ and $\rho$ = `l1_ratio`, it minimises

    $$\frac{\sum_i s_i (y_i - X_i \beta - \beta_0)^2}{2 \sum_i s_i}
    + \alpha\rho \sum_j v_j |\beta_j| + \tfrac12 \alpha (1 - \rho) \|\beta\|^2$$

    It solves in float64 whatever JAX's settings are, and leaves them as they were.

    Args:
        alpha: The strength of the penalty.
        l1_ratio: The ℓ1 term's share of the penalty. 1 gives the lasso.
        fit_intercept: Whether to fit an unpenalised intercept.
        positive: Whether to require coefficients of at least 0.
        lower: A lower bound on the coefficients: a scalar, or one for each feature.
        upper: An upper bound, likewise. Neither applies to the intercept.
        weights: One weight for each feature's ℓ1 term. 0 removes the term, and inf
            excludes the feature.
        warm_start: Whether `fit` starts from the last coefficients. It changes the
            work, not the optimum. Where the native predictor serves, it starts from zero.
        capacity: As for [`lasso`][jaxhomotopy.lasso].
        max_steps: As for [`lasso`][jaxhomotopy.lasso].

    Attributes:
        coef_: The coefficients; with several targets, one row for each.
        intercept_: The intercept, or one for each target.
        dual_gap_: The duality gap of the fit, or one for each target. It is round-off.
        n_iter_: The homotopy steps of the last fit, or those for each target. A
            certified guess counts as one.

    Example:
        ```python
        from jaxhomotopy.sklearn import HomotopyLasso

        model = HomotopyLasso(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2])
        print(model.coef_)  # [0.85]
        ```
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        positive: bool = False,
        lower: Any = None,
        upper: Any = None,
        weights: Any = None,
        warm_start: bool = False,
        capacity: int | None = None,
        max_steps: int | None = None,
    ):
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.lower = lower
        self.upper = upper
        self.weights = weights
        self.warm_start = warm_start
        self.capacity = capacity
        self.max_steps = max_steps

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to these samples alone.

        Args:
            X: An array, data frame or sparse matrix with one row for each sample.
            y: One target, or one column for each.
            sample_weight: One weight for each sample. 2 counts a sample twice.
        """
        batch, dtype = self._checked(X, y, sample_weight)
        return self._fit(batch.none().add(batch), dtype, self.warm_start)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add samples. The result is that of `fit` on all the samples seen so far."""
        if not hasattr(self, "_samples"):
            return self.fit(X, y, sample_weight)
        batch, dtype = self._checked(X, y, sample_weight, reset=False)
        targets = np.size(self.intercept_)
        if batch.Y.shape[1] != targets:
            raise ValueError(
                f"`y` has {batch.Y.shape[1]} targets, but earlier samples had {targets}. "
                "Call `fit` to start afresh."
            )
        return self._fit(self._samples.add(batch), dtype, warm=True)

    def _fit(self, samples: Samples, dtype: np.dtype, warm: bool) -> Self:
        alpha = number("alpha", self.alpha)
        l1_ratio = number("l1_ratio", self.l1_ratio, most=1)
        last = np.atleast_2d(getattr(self, "coef_", []))
        with jax.enable_x64(True):
            system = self._system(samples)
            warm = warm and last.shape == (len(system.targets), samples.X.shape[1])
            fit = system.fit(alpha, l1_ratio, last if warm else None)
        self._samples = samples
        self._report(fit, dtype)
        self._report_gap(samples, fit, alpha, l1_ratio)
        return self
