"""The duality gap of a fitted elastic net, which scikit-learn reports as `dual_gap_`.

Let `r` be the residual, `w` the sample weights, which sum to 1, and `c = Xᵀ(w·r)`. Let `h`
be the penalty and the bounds of one coefficient. For the dual point `s·r`, Fenchel's gap is

    ½ (1 - s)² Σ wᵢrᵢ² + Σⱼ [h(xⱼ) - s·cⱼxⱼ] - min over z of [h(z) - s·cⱼz].

Where neither a ridge term nor a bound holds `z`, that minimum needs `s·|cⱼ| ≤ lamⱼ`. An
unpenalised coefficient counts with the intercept, and its correlation as zero.
"""

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .samples import Samples


def duality_gaps(
    samples: Samples,
    coef: Float[np.ndarray, "targets n"],
    lam: Float[np.ndarray, " n"],
    l2: float,
    bounds: tuple[np.ndarray, np.ndarray],
    intercept: bool,
) -> Float[np.ndarray, " targets"]:
    """The gap of each target's coefficients."""
    X, Y, weight, origin = samples
    (lower, upper), n, weight = bounds, lam.size, weight / weight.sum()
    if origin is not None and not intercept:
        X, Y = X + origin[:n], Y + origin[n:]
    r = Y - _product(X, coef.T)
    r -= intercept * np.average(r, axis=0, weights=weight)
    c = _product(X.T, weight[:, None] * r).T

    limit = np.where(c > 0, upper, lower)
    unheld = np.isinf(limit) & (l2 == 0)
    c = np.where((unheld & (lam == 0)) | np.isinf(lam), 0, c)
    lam = np.where(np.isinf(lam), 0, lam)
    s = 1 / np.max(abs(c) / np.where(lam > 0, lam, 1), 1, where=unheld, initial=1)
    c = s[:, None] * c
    shrunk = np.sign(c) * np.maximum(abs(c) - lam, 0)
    z = shrunk / l2 if l2 else np.where(unheld | (shrunk == 0), 0, limit)
    z = np.clip(z, lower, upper)
    terms = lam * (abs(coef) - abs(z)) + (l2 * (coef + z) / 2 - c) * (coef - z)
    misfit = np.average(r**2, axis=0, weights=weight)
    return np.maximum((1 - s) ** 2 * misfit / 2 + terms.sum(axis=1), 0)


def _product(X: np.ndarray, B: np.ndarray) -> np.ndarray:
    # Unlike `@`, this wakes none of BLAS's threads, which would spin beside XLA's.
    return X @ B if scipy.sparse.issparse(X) else np.einsum("ij,jk", X, B)
