"""Trend filtering problems, and their optimum by means that share nothing with ours."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pywt.data
import scipy.sparse


class Case(NamedTuple):
    y: np.ndarray
    lam: np.ndarray
    t: np.ndarray
    w: np.ndarray


def difference_matrix(t, order):
    D = scipy.sparse.eye_array(len(t), format="csr")
    for k in range(1, order + 1):
        D = scipy.sparse.diags_array(k / (t[k:] - t[:-k])) @ (D[1:] - D[:-1])
    return D[1:] - D[:-1]


SIGNALS = {
    "walk": lambda rng, n: np.cumsum(rng.normal(size=n)) / 3 + rng.normal(size=n),
    "noise": lambda rng, n: rng.normal(size=n),
    "smooth": lambda rng, n: np.sin(rng.uniform(3, 30) * np.arange(n) / n),
    "counts": lambda rng, n: rng.poisson(2 + np.sin(9 * np.arange(n) / n)) * 1.0,
    "steps": lambda rng, n: rng.integers(5, size=8)[8 * np.arange(n) // n] * 1.0,
    "zigzag": lambda rng, n: np.abs(np.arange(n) % (n // 3) - n // 6) / n,
    "offset": lambda rng, n: 1e5 + np.cumsum(rng.normal(size=n)),
    "spikes": lambda rng, n: rng.standard_cauchy(n) * (rng.random(n) < 0.1),
    "ecg": lambda rng, n: (
        np.resize(np.roll(pywt.data.ecg(), rng.integers(999)), n) / 50
    ),
}


def case(rng, signal, n, order):
    """A signal with random times, weights and gaps, each plain half of the time."""
    y, t, w = SIGNALS[signal](rng, n), np.arange(n, dtype=float), np.ones(n)
    lam = np.full(
        n - order - 1, np.std(y) * 10 ** rng.uniform(-3, np.log10(n) * (order + 0.5))
    )
    if rng.random() < 0.5:
        t = np.cumsum(0.05 + rng.exponential(size=n))
    if rng.random() < 0.5:
        w = 10 ** rng.uniform(-2, 2, n)
    if rng.random() < 0.5:
        w[rng.random(n) < rng.uniform(0, 0.6)] = 0
        for start in rng.choice([0, n // 3, n // 2, n - n // 10], 2):
            w[start : start + n // 10] = 0
    if rng.random() < 0.3:
        lam *= 10 ** rng.uniform(-1, 1, lam.size)
    if rng.random() < 0.3:
        lam[rng.random(lam.size) < 0.03] = 0
        lam[rng.random(lam.size) < 0.2] = np.inf
    return Case(np.where(w > 0, y, np.nan), lam, t, w)


def objective(case, x, differences):
    misfit = np.nansum(case.w * (case.y - x) ** 2) / 2
    return misfit + np.where(differences == 0, 0, case.lam) @ np.abs(differences)


def optimum(case, order):
    """CVXPY's least objective."""
    y, lam, t, w = (np.asarray(v, float) for v in case)
    y, D = np.nan_to_num(y - np.nanmean(y)), difference_matrix(t, order)
    x, barred = cp.Variable(y.size), np.isinf(lam)
    cost = w @ cp.square(x - y) / 2 + np.where(barred, 0, lam) @ cp.abs(D @ x)
    problem = cp.Problem(
        cp.Minimize(cost), [D[barred] @ x == 0] if barred.any() else []
    )
    return problem.solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-11, tol_feas=1e-12
    )
