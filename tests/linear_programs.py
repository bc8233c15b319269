"""HiGHS's answers to the linear programs, and certificates computed in float64."""

import numpy as np
from scipy.optimize import linprog

OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _doubles(*values):
    return (np.asarray(value, np.float64) for value in values)


def highs_dantzig(A, y, lam):
    """The least ‖x‖₁, with the residual as a variable so that AᵀA is never formed."""
    A, y, lam = _doubles(A, y, lam)
    norms, size = np.linalg.norm(A, axis=0), np.linalg.norm(y)
    kept = (norms > 0) & np.isfinite(lam)
    if size == 0 or not kept.any():
        return 0.0
    lam, norms = np.broadcast_to(lam, kept.shape)[kept], norms[kept]
    A, (m, n) = A[:, kept] / norms, (len(y), len(norms))
    constraints = np.hstack([np.zeros((n, 2 * n)), A.T])
    result = linprog(
        np.r_[np.tile(np.median(norms) / norms, 2), np.zeros(m)],
        np.vstack([constraints, -constraints]),
        np.tile(lam / norms / size, 2),
        np.hstack([A, -A, np.eye(m)]),
        y / size,
        [(0, None)] * (2 * n) + [(None, None)] * m,
        options=OPTIONS,
    )
    assert result.success, result.message
    return result.fun * size / np.median(norms)


def highs_decode(A, y):
    """The least ‖Ax - y‖₁, from the dual program."""
    A, y = _doubles(A, y)
    norms, size = np.linalg.norm(A, axis=0), np.abs(y).max() or 1
    A = A / np.where(norms > 0, norms, 1)
    result = linprog(
        -y / size, A_eq=A.T, b_eq=np.zeros(len(norms)), bounds=(-1, 1), options=OPTIONS
    )
    assert result.success, result.message
    return -result.fun * size


def infeasibility(A, y, lam, x):
    """How far `x` breaks the Dantzig selector's constraints, over ‖column‖·‖y‖."""
    A, y, lam, x = _doubles(A, y, lam, x)
    excess = np.maximum(np.abs(A.T @ (y - A @ x)) - lam, 0)
    unit = np.linalg.norm(A, axis=0) * np.linalg.norm(y)
    return (excess / np.where(unit > 0, unit, 1)).max()


def deviation(A, y, x):
    """‖Ax - y‖₁."""
    A, y, x = _doubles(A, y, x)
    return np.abs(A @ x - y).sum()
