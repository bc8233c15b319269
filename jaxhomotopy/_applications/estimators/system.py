"""Samples as the solver's problems, in shapes that rarely recompile.

The sample weights are scaled to sum to 1, so `lam = alpha·l1_ratio·weights` and
`l2 = alpha·(1 - l1_ratio)`. Everything here must run under `jax.enable_x64`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float

from ..._problems.inputs import as_design
from ..._problems.lasso import lam_max, lasso
from ..._problems.operators import from_scipy
from ..._problems.posed import Posed, pose
from ..._problems.solution import Solution
from ..._problems.sweep import can_guess, guess_sweep, sweep
from ..._problems.tables import Design
from .advice import check
from .samples import Samples


class Fit(NamedTuple):
    """Fitted models, with any leading axes."""

    coef: Float[np.ndarray, "... targets n"]
    intercept: Float[np.ndarray, "... targets"]
    steps: np.ndarray


class _Column(NamedTuple):
    """One target's padded coefficients, with any leading axes."""

    x: Float[np.ndarray, "... columns"]
    intercept: Float[np.ndarray, "..."]
    steps: np.ndarray

    @classmethod
    def of(cls, solution: Solution, alphas: Any) -> "_Column":
        """The solver's result, which raises if it is a failure."""
        check(solution.status, alphas)
        return cls(*map(np.asarray, (solution.x, solution.intercept, solution.steps)))


class System(NamedTuple):
    """One lasso for each target, padded with columns of zeros and rows of weight 0."""

    design: Design
    targets: Float[np.ndarray, "targets rows"]
    weights: Float[np.ndarray, " columns"]
    keywords: dict[str, Any]  # of `lasso`
    origin: Float[np.ndarray, " n+targets"]
    entries: int  # that a sparse design has room for

    @classmethod
    def of(
        cls,
        samples: Samples,
        weights: np.ndarray,
        like: "System | None",
        **keywords: Any,
    ) -> "System":
        """Pad to a common size, and to at least the size of `like`."""
        (X, Y, weight, origin), (m, n) = samples, samples.X.shape
        if origin is not None and not keywords["intercept"]:
            X, Y = X + origin[:n], Y + origin[n:]
        if origin is None or not keywords["intercept"]:
            origin = np.zeros(n + Y.shape[1])
        rows, columns = max(bucket(m), like.design.shape[0] if like else 0), bucket(n)
        if scipy.sparse.issparse(X):
            # Padding repeats a row, since only a column with no gap is centred exactly.
            X = X[np.r_[:m, np.full(rows - m, np.diff(X.indptr).argmin())]]
            X.resize(rows, columns)
            entries = max(bucket(X.nnz), like.entries if like else 0)
            design = from_scipy(X, np.dtype(float), entries)
        else:
            rows, entries = min(rows, columns + 2), 0
            X = jax.device_put(np.pad(X, ((0, rows - m), (0, columns - n))))
            design = as_design(X, np.zeros(rows))[0]
        for name in ("lower", "upper"):
            if keywords[name] is not None:
                keywords[name] = np.pad(keywords[name], (0, columns - n))
        keywords["sample_weight"] = np.pad(weight / weight.sum(), (0, rows - m))
        weights = np.pad(weights, (0, columns - n), constant_values=1)
        targets = np.pad(Y.T, ((0, 0), (0, rows - m)))
        return cls(design, targets, weights, keywords, origin, entries)

    def largest_alpha(self) -> float:
        """The least `alpha` at which the lasso fits no target with a penalised feature."""
        weights = None if (self.weights == 1).all() else self.weights
        found = [
            lam_max(self.design, y, weights=weights, throw=False, **self.keywords)
            for y in self.targets
        ]
        if np.isnan(found).any():
            self.fit(np.inf, 1, None)  # the same fit, which raises with the cause
        return float(np.max(found))

    def fit(self, alpha: float, l1_ratio: float, init: np.ndarray | None) -> Fit:
        """The model at one `alpha`, starting from the coefficients `init` if given."""
        starts: Any = [None] * len(self.targets)
        if init is not None:
            starts = np.pad(init, ((0, 0), (0, self.weights.size - init.shape[1])))

        def fit_one(y: np.ndarray, start: np.ndarray | None) -> _Column:
            if not can_guess(self._posed(y, l1_ratio), 1):
                return self._solve(y, alpha, l1_ratio, start)
            found = self._from_guesses(y, np.array([alpha]), l1_ratio)
            return _Column(*(v[0] for v in found))

        return self._fitted(list(map(fit_one, self.targets, starts)))

    def sweep(self, alphas: Float[np.ndarray, " alphas"], l1_ratio: float) -> Fit:
        """The model at each of some falling `alphas`."""

        def sweep_one(y: np.ndarray) -> _Column:
            posed = self._posed(y, l1_ratio)
            if can_guess(posed, alphas.size):
                return self._from_guesses(y, alphas, l1_ratio)
            return _Column.of(sweep(posed, *_penalties(alphas, l1_ratio)), alphas)

        return self._fitted(list(map(sweep_one, self.targets)))

    def _posed(self, y: np.ndarray, l1_ratio: float) -> Posed:
        l2 = None if l1_ratio == 1 else 0
        return pose(self.design, y, self.weights, l2=l2, **self.keywords)  # type: ignore

    def _solve(
        self,
        y: np.ndarray,
        alpha: float,
        l1_ratio: float,
        init: np.ndarray | None,
        grid: bool = False,
    ) -> _Column:
        lam = penalised(alpha * l1_ratio, self.weights)
        l2 = None if l1_ratio == 1 else alpha * (1 - l1_ratio)
        found = lasso(
            self.design, y, lam, l2=l2, init=init, throw=False, **self.keywords
        )
        return _Column.of(found, [alpha] if grid else alpha)

    def _from_guesses(
        self, y: np.ndarray, alphas: np.ndarray, l1_ratio: float
    ) -> _Column:
        """The library's fits. The homotopy is compiled only if one is not certified."""
        posed = self._posed(y, l1_ratio)
        guesses = jax.device_get(guess_sweep(posed, *_penalties(alphas, l1_ratio)))
        x, steps = np.array(guesses.x), np.ones(alphas.size, np.int32)
        intercept = np.zeros(alphas.size)
        if guesses.intercept is not None:
            intercept[:] = guesses.intercept
        for i in np.flatnonzero(~guesses.solved):
            start = x[i - 1] if i and guesses.missing[i] else x[i]
            x[i], intercept[i], steps[i] = self._solve(
                y, alphas[i], l1_ratio, start, alphas.size > 1
            )
        return _Column(x, intercept, steps)

    def _fitted(self, columns: list[_Column]) -> Fit:
        n = self.origin.size - len(self.targets)
        coef = np.stack([c.x for c in columns], axis=-2)[..., :n]
        # Unlike `@`, this wakes none of BLAS's threads, which would spin beside XLA's.
        intercept = self.origin[n:] - np.einsum("...j,j", coef, self.origin[:n])
        intercept += np.stack([c.intercept for c in columns], axis=-1)
        return Fit(coef, intercept, np.stack([c.steps for c in columns], axis=-1))


def _penalties(alphas: np.ndarray, l1_ratio: float) -> tuple[Any, Any]:
    """The factors on the weights, and the values of `l2` if there is a ridge term."""
    return alphas * l1_ratio, None if l1_ratio == 1 else alphas * (1 - l1_ratio)


def penalised(alpha: float, weights: np.ndarray) -> np.ndarray:
    """`alpha` times the features' weights. Those of 0 and inf stay so."""
    with np.errstate(invalid="ignore"):
        lam = alpha * weights
    return np.where(np.isnan(lam), weights, lam)


def bucket(size: int, least: int = 32) -> int:
    """The first of 32, 64, 96, 128, 192, 256, … that holds `size`, from `least` on."""
    unit = max(least, 2 ** (size - 1).bit_length() // 4)
    return max(-(-size // unit), 1) * unit
