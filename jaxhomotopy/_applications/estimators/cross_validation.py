"""The choice of `alpha` and `l1_ratio` by cross-validation."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, Self

import jax
import numpy as np
from sklearn.model_selection import LeaveOneOut, check_cv
from sklearn.utils import check_scalar
from sklearn.utils.metadata_routing import get_routing_for_object

from .base import LeastSquares, number
from .samples import Samples
from .system import Fit, System


class HomotopyLassoCV(LeastSquares):
    """The exact counterpart of scikit-learn's `LassoCV` and `ElasticNetCV`.

    It chooses the parameters whose held-out squared error, averaged over folds and
    targets, is least, and then fits all the samples. The objective, and the arguments
    and attributes not listed here, are those of
    [`HomotopyLasso`][jaxhomotopy.sklearn.HomotopyLasso].

    Args:
        alphas: The values to try, or how many. A count is spread geometrically, down
            from the least `alpha` that leaves no penalised coefficient.
        eps: The ratio of the last such value to the first.
        l1_ratio: One value, or several to try.
        cv: A number of folds (by default 5), a splitter, an iterable of
            `(train, test)` indices, or `"loo"` for exact leave-one-out.

    Attributes:
        alpha_: The chosen `alpha`.
        l1_ratio_: The chosen `l1_ratio`.
        alphas_: The values tried, falling.
        mse_path_: The held-out error for each `alpha` and fold; NaN for a fold whose
            held-out samples all have weight 0. With several `l1_ratio`s it gains a
            leading axis, and so does an automatic `alphas_`.

    Example:
        ```python
        from sklearn.datasets import load_diabetes
        from jaxhomotopy.sklearn import HomotopyLassoCV

        model = HomotopyLassoCV().fit(*load_diabetes(return_X_y=True))
        print(f"{model.alpha_:.4f}")  # 0.0038
        ```
    """

    def __init__(
        self,
        *,
        alphas: Any = 100,
        eps: float = 1e-3,
        l1_ratio: Any = 1.0,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        lower: Any = None,
        upper: Any = None,
        weights: Any = None,
        capacity: int | None = None,
        max_steps: int | None = None,
    ):
        self.alphas = alphas
        self.eps = eps
        self.l1_ratio = l1_ratio
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.lower = lower
        self.upper = upper
        self.weights = weights
        self.capacity = capacity
        self.max_steps = max_steps

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Choose the parameters, and fit with them.

        Args:
            X: An array, data frame or sparse matrix with one row for each sample.
            y: One target, or one column for each.
            sample_weight: One weight for each sample, in the fits and within each
                fold's error.
            groups: The samples' groups, for a splitter such as `GroupKFold`.
        """
        batch, dtype = self._checked(X, y, sample_weight)
        ratios = _candidates("l1_ratio", self.l1_ratio, most=1)
        with jax.enable_x64(True):
            samples = batch.none().add(batch)
            whole = self._system(samples)
            grids = self._grids(whole, ratios)
            errors = [
                self._errors(self._system(train, like=whole), test, grids, ratios)
                for train, test in self._folds(batch, groups)
            ]
            if not errors or np.isnan(errors).all():
                raise ValueError(
                    "`cv` holds out no sample of positive weight. Pass other folds; a "
                    "generator of them can be used only once."
                )
            errors = np.stack(errors, axis=-1)
            mean = np.nanmean(errors, axis=-1)
            row, column = np.unravel_index(mean.argmin(), mean.shape)
            self.alpha_, self.l1_ratio_ = float(grids[row, column]), float(ratios[row])
            # The folds' compiled sweep serves again, standing still once it is there.
            fits = whole.sweep(np.maximum(grids[row], self.alpha_), self.l1_ratio_)
        steps = fits.steps[: column + 1].sum(axis=0)
        fit = Fit(fits.coef[column], fits.intercept[column], steps)
        self._report(fit, dtype)
        self._report_gap(samples, fit, self.alpha_, self.l1_ratio_)
        self.alphas_ = grids if ratios.size > 1 and self._automatic else grids[0]
        self.mse_path_ = errors if ratios.size > 1 else errors[0]
        return self

    def get_metadata_routing(self) -> Any:
        """What `fit` asks of a pipeline. That includes `groups` if the splitter needs them."""
        request: Any = super().get_metadata_routing()
        needed = get_routing_for_object(self.cv).consumes("split", ["groups"])
        if needed and request.fit.requests.get("groups") is None:
            request.fit.add_request(param="groups", alias=True)
        return request

    @property
    def _automatic(self) -> bool:
        return self.alphas is None or isinstance(self.alphas, Integral)

    def _grids(self, whole: System, ratios: np.ndarray) -> np.ndarray:
        """The falling values of `alpha` to try, one row for each `l1_ratio`."""
        if not self._automatic:
            falling = np.sort(_candidates("alphas", self.alphas))[::-1]
            return np.tile(falling, (ratios.size, 1))
        count = 100 if self.alphas is None else self.alphas
        check_scalar(count, "alphas", Integral, min_val=1)
        if number("eps", self.eps, most=1) == 0:
            raise ValueError("`eps` must be above 0. To try 0 itself, list `alphas`.")
        if not ratios.all():
            raise ValueError(
                "With `l1_ratio=0` no `alpha` makes the coefficients zero, so there is "
                "no automatic grid. List the values to try in `alphas`."
            )
        return np.outer(
            whole.largest_alpha() / ratios, np.geomspace(1, self.eps, count)
        )

    def _folds(self, batch: Samples, groups: Any) -> Iterator[tuple[Samples, Samples]]:
        """Each fold's training samples and held-out samples."""
        nothing = batch.none()
        if isinstance(self.cv, str) and self.cv != "loo":
            raise ValueError(f'The only name for `cv` is "loo", but it is {self.cv!r}.')
        if isinstance(self.cv, str | LeaveOneOut):
            if len(batch.Y) < 2:
                raise ValueError("Leave-one-out needs 2 samples, but `X` has 1 sample.")
            return _leave_each_out(nothing, batch)
        y = batch.Y[:, 0] if batch.Y.shape[1] == 1 else batch.Y
        splitter: Any = check_cv(self.cv)
        splits = splitter.split(batch.X, y, groups)
        return ((nothing.add(batch.take(i)), batch.take(j)) for i, j in splits)

    @staticmethod
    def _errors(
        train: System, test: Samples, grids: np.ndarray, ratios: np.ndarray
    ) -> np.ndarray:
        """One fold's held-out error at each point of the grids."""
        errors = np.full(grids.shape, np.nan)
        if test.weight.any():
            for row, (alphas, ratio) in enumerate(zip(grids, ratios, strict=True)):
                coef, intercept, _ = train.sweep(alphas, ratio)
                fitted = test.X @ coef.reshape(-1, coef.shape[-1]).T
                residual = fitted.reshape(-1, *intercept.shape) + intercept
                squares = np.mean((residual - test.Y[:, None]) ** 2, axis=-1)
                errors[row] = np.average(squares, axis=0, weights=test.weight)
        return errors


def _leave_each_out(
    others: Samples, batch: Samples
) -> Iterator[tuple[Samples, Samples]]:
    """For each sample of `batch`: `others` with the rest of the batch, and that sample.

    Halving adds each sample log₂ m times in all. It never subtracts one, which would
    lose the digits of the rest whenever that one is an outlier.
    """
    if len(batch.Y) == 1:
        yield others, batch
        return
    middle = len(batch.Y) // 2
    first, second = batch.take(slice(middle)), batch.take(slice(middle, None))
    yield from _leave_each_out(others.add(second), first)
    yield from _leave_each_out(others.add(first), second)


def _candidates(name: str, values: Any, most: float = np.inf) -> np.ndarray:
    if np.ndim(values) > 1 or np.size(values) == 0:
        raise ValueError(f"`{name}` must be a number, or a flat list of at least one.")
    return np.array([number(name, value, most) for value in np.ravel(values).tolist()])
