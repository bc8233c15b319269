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
from ..._problems.posed import pose
from ..._problems.solution import Solution
from ..._problems.sweep import sweep
from ..._problems.tables import Design, with_entries
from .advice import check
from .samples import Samples


class Fit(NamedTuple):
    """Fitted models, with any leading axes."""

    coef: Float[np.ndarray, "... targets n"]
    intercept: Float[np.ndarray, "... targets"]
    steps: np.ndarray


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
        rows, columns = max(_bucket(m), like.design.shape[0] if like else 0), _bucket(n)
        if scipy.sparse.issparse(X):
            # Padding repeats a row, since only a column with no gap is centred exactly.
            X = X[np.r_[:m, np.full(rows - m, np.diff(X.indptr).argmin())]]
            X.resize(rows, columns)
            entries = max(_bucket(X.nnz), like.entries if like else 0)
            design = with_entries(as_design(X, np.zeros(rows))[0], entries)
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
        with np.errstate(invalid="ignore"):  # weights of 0 and inf stay so
            lam = alpha * l1_ratio * self.weights
        lam = np.where(np.isnan(lam), self.weights, lam)
        l2 = None if l1_ratio == 1 else alpha * (1 - l1_ratio)
        starts: Any = [None] * len(self.targets)
        if init is not None:
            starts = np.pad(init, ((0, 0), (0, lam.size - init.shape[1])))
        solutions = [
            lasso(self.design, y, lam, l2=l2, init=start, throw=False, **self.keywords)
            for y, start in zip(self.targets, starts, strict=True)
        ]
        return self._fitted(solutions, alpha)

    def sweep(self, alphas: Float[np.ndarray, " alphas"], l1_ratio: float) -> Fit:
        """The model at each of some falling `alphas`."""
        l2, l2s = (None, None) if l1_ratio == 1 else (0, alphas * (1 - l1_ratio))
        posed = (
            pose(self.design, y, self.weights, l2=l2, **self.keywords)
            for y in self.targets
        )
        return self._fitted([sweep(p, alphas * l1_ratio, l2s) for p in posed], alphas)

    def _fitted(self, solutions: list[Solution], alphas: Any) -> Fit:
        for solution in solutions:
            check(solution.status, alphas)
        n = self.origin.size - len(self.targets)
        coef = np.stack([s.x for s in solutions], axis=-2)[..., :n]
        intercept = self.origin[n:] - coef @ self.origin[:n]
        if self.keywords["intercept"]:
            intercept += np.stack([s.intercept for s in solutions], axis=-1)
        return Fit(coef, intercept, np.stack([s.steps for s in solutions], axis=-1))


def _bucket(size: int) -> int:
    """The first of 32, 64, 96, 128, 192, 256, 384, … that holds `size`."""
    unit = max(32, 2 ** (size - 1).bit_length() // 4)
    return max(-(-size // unit), 1) * unit
