"""What the estimators share: scikit-learn's protocol, and the checks on their input."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from ..bounds import check_bounds
from .gap import duality_gaps
from .samples import Samples
from .system import Fit, System, penalised

_FLOATS: Any = [np.float64, np.float32]
_UNBOUNDED = -np.inf, np.inf


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear model fitted by the homotopy solver."""

    fit_intercept: bool
    weights: Any
    capacity: int | None
    max_steps: int | None

    def predict(self, X: Any) -> np.ndarray:
        """The predictions for the rows of `X`."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=False)
        return X @ self.coef_.T + self.intercept_

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse array, with one row for each target."""
        return scipy.sparse.csr_array(np.atleast_2d(self.coef_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(
        self, X: Any, y: Any, sample_weight: Any, reset: bool = True
    ) -> tuple[Samples, np.dtype]:
        """The checked samples, and the dtype in which to report their fit."""
        options = {"accept_sparse": "csr", "multi_output": True, "y_numeric": True}
        X, y = validate_data(self, X, y, reset=reset, dtype=_FLOATS, **options)
        Y = check_array(y, dtype=_FLOATS[0], ensure_2d=False, input_name="y")
        weight = _weights("sample_weight", sample_weight, "sample", len(Y))
        if np.isinf(weight.sum()):
            raise ValueError(
                "`sample_weight` holds inf, or sums to it. Pass finite weights."
            )
        return Samples(X, Y.reshape(len(Y), -1), weight), X.dtype

    def _options(self, samples: Samples) -> tuple[np.ndarray, dict[str, Any]]:
        """The features' checked weights, and the keywords that every solver takes."""
        if not samples.weight.size:
            raise ValueError(
                "`sample_weight` is zero for every training sample. Give at least one "
                "of them, in each fold, a positive weight."
            )
        check_scalar(self.fit_intercept, "fit_intercept", (bool, np.bool_))
        for name, least in ("capacity", 1), ("max_steps", 0):
            if getattr(self, name) is not None:
                check_scalar(getattr(self, name), name, Integral, min_val=least)
        return _weights("weights", self.weights, "feature", samples.X.shape[1]), {
            "intercept": self.fit_intercept,
            "capacity": self.capacity,
            "max_steps": self.max_steps,
        }

    def _report(self, fit: Fit, dtype: np.dtype) -> None:
        coef, intercept = fit.coef.astype(dtype), fit.intercept.astype(dtype)
        if len(coef) == 1:
            self.coef_, self.intercept_ = coef[0], intercept[0]
            self.n_iter_ = int(fit.steps[0])
        else:
            self.coef_, self.intercept_, self.n_iter_ = coef, intercept, fit.steps


class LeastSquares(Regressor):
    """A model whose loss is the squared error, and whose coefficients may be bounded."""

    positive: bool
    lower: Any
    upper: Any

    def _system(self, samples: Samples, like: System | None = None) -> System:
        weights, keywords = self._options(samples)
        check_scalar(self.positive, "positive", (bool, np.bool_))
        keywords |= {"positive": self.positive, **self._bounds(weights.size)}
        return System.of(samples, weights, like, **keywords)

    def _bounds(self, n: int) -> dict[str, np.ndarray | None]:
        bounds = {
            name: None if value is None else _one_for_each(name, value, "feature", n)
            for name, value in (("lower", self.lower), ("upper", self.upper))
        }
        check_bounds(bounds["lower"], bounds["upper"], self.positive)
        return bounds

    def _report_gap(
        self, samples: Samples, fit: Fit, alpha: float, l1_ratio: float
    ) -> None:
        n = fit.coef.shape[1]
        lam = penalised(
            alpha * l1_ratio, _weights("weights", self.weights, "feature", n)
        )
        lower, upper = (
            np.full(n, default) if bound is None else bound
            for bound, default in zip(self._bounds(n).values(), _UNBOUNDED, strict=True)
        )
        bounds = np.maximum(lower, 0) if self.positive else lower, upper
        l2 = alpha * (1 - l1_ratio)
        gaps = duality_gaps(samples, fit.coef, lam, l2, bounds, self.fit_intercept)
        self.dual_gap_ = gaps[0] if gaps.size == 1 else gaps


def number(name: str, value: Any, most: float = np.inf) -> float:
    """A finite real parameter from 0 to `most`."""
    check_scalar(value, name, Real, min_val=0, max_val=most)
    if not np.isfinite(value):
        raise ValueError(f"`{name}` must be finite, but it is {value}.")
    return float(value)


def _one_for_each(name: str, value: Any, item: str, size: int) -> np.ndarray:
    values = np.asarray(value, float)
    if values.shape not in ((), (size,)):
        raise ValueError(
            f"`{name}` must have one entry for each {item}, shape ({size},), but its "
            f"shape is {values.shape}."
        )
    return np.broadcast_to(values, size)


def _weights(name: str, value: Any, item: str, size: int) -> np.ndarray:
    weights = _one_for_each(name, 1 if value is None else value, item, size)
    if not (weights >= 0).all():
        raise ValueError(
            f"`{name}` is negative or NaN. Pass values that are at least 0."
        )
    return weights
