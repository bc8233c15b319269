"""The optimum in extended precision, by a method that shares nothing with the package.

It is a primal active-set method in the manner of Lawson and Hanson's NNLS: free the
coefficient that most wants to move, solve on the free ones by QR, and pin any that reaches
zero or a bound on the way. Where `long double` is only a double, so is this reference.
"""

from typing import NamedTuple

import numpy as np

WIDE = np.longdouble
EPS = np.finfo(WIDE).eps


class Optimum(NamedTuple):
    x: np.ndarray
    intercept: float
    objective: float


def objective(A, y, lam, x, b=0.0, *, l2=0.0, sample_weight=1.0, **_):
    A, y, lam, x, b, l2, s = (
        np.asarray(v, WIDE) for v in (A, y, lam, x, b, l2, sample_weight)
    )
    penalty = np.sum(np.where(np.isfinite(lam), lam, 0) * np.abs(x))
    return np.sum(s * (A @ x + b - y) ** 2) / 2 + penalty + l2 * (x @ x) / 2


def optimum(
    A,
    y,
    lam,
    *,
    l2=0.0,
    positive=False,
    lower=-np.inf,
    upper=np.inf,
    intercept=False,
    sample_weight=1.0,
):
    """The arguments are those of `jh.lasso`."""
    A, y = np.asarray(A, WIDE), np.asarray(y, WIDE)
    (m, n), options = A.shape, {"l2": l2, "sample_weight": sample_weight}
    lam, lower, upper = (np.asarray(v, WIDE) + np.zeros(n) for v in (lam, lower, upper))
    s = np.asarray(sample_weight, WIDE) + np.zeros(m)
    B, z = (_centred(v, s) if intercept else v for v in (A, y))
    B, z = np.sqrt(s)[:, None] * B, np.sqrt(s) * z
    if l2 > 0:
        B, z = np.vstack([B, np.sqrt(WIDE(l2)) * np.eye(n)]), np.r_[z, np.zeros(n)]
    x = _active_set(B, z, lam, np.maximum(lower, 0) if positive else lower, upper)
    b = s @ (y - A @ x) / s.sum() if intercept else WIDE(0)
    return Optimum(x, b, objective(A, y, lam, x, b, **options))


def _centred(v, s):
    v = v - v[np.argmax(s)]
    return v - s @ v / s.sum()


def _active_set(A, y, lam, lower, upper):
    norms = np.sqrt(np.sum(A * A, axis=0))
    x, signs = np.clip(0 * norms, lower, upper), 0 * norms
    barred, weights = (norms == 0) | np.isinf(lam), np.where(np.isinf(lam), 0, lam)
    tried, best, free = barred.copy(), np.inf, []
    for _ in range(100 * A.shape[1] + 100):
        residual = y - A @ x
        value = residual @ residual / 2 + weights @ np.abs(x)
        if value < best * (1 - 64 * EPS):
            tried, best = barred.copy(), value
        correlation = residual @ A
        direction = np.sign(correlation - weights * np.sign(x))
        sign = np.where(x == 0, direction, np.sign(x))
        excess = direction * (correlation - weights * sign) / np.where(barred, 1, norms)
        movable = np.where(direction > 0, x < upper, x > lower) & (signs == 0) & ~tried
        j = np.argmax(np.where(movable, excess, 0))
        if not (movable[j] and excess[j] > 0):
            return x
        tried[j], signs[j], free = True, sign[j], [*free, j]
        while free:
            kinked, slopes = weights[free] > 0, (weights * signs)[free]
            step, length = _step(A[:, free], y - A @ x, slopes, direction[j])
            low = np.where(
                kinked & (slopes > 0), np.maximum(lower[free], 0), lower[free]
            )
            high = np.where(
                kinked & (slopes < 0), np.minimum(upper[free], 0), upper[free]
            )
            stop = np.where(step > 0, high, low)
            room = np.where(
                step == 0, np.inf, (stop - x[free]) / np.where(step == 0, 1, step)
            )
            i = np.argmin(room)
            if length == np.inf and (room[i] == np.inf or slopes @ step >= 0):
                signs[free.pop()] = 0  # a dependent column with nothing to offer
                break
            x[free] += min(room[i], length) * step
            if room[i] > length:
                break
            x[free[i]], signs[free[i]] = stop[i], 0
            del free[i]
    raise RuntimeError("The reference solver is cycling.")


def _step(A, residual, slopes, direction):
    """The step to the minimiser and 1; or, if the last column is dependent, a ray."""
    Q, R = _qr(A)
    if A.shape[1] > 1:
        null = np.r_[-_back(R[:-1, :-1], R[:-1, -1]), 1]
        size = np.sqrt(np.sum((A * null) ** 2))
        if (
            R[-1, -1] <= 8 * np.finfo(float).eps * size
        ):  # dependent, as far as doubles go
            return direction * np.where(
                abs(null * R.max(0)) > 1e-13 * size, null, 0
            ), np.inf
    forward = _back(R.T[::-1, ::-1], slopes[::-1])[::-1]
    return _back(R, residual @ Q - forward), 1


def _qr(A):
    """Gram-Schmidt, twice over. NumPy's own `linalg` has no extended precision."""
    Q, R = A.copy(), np.zeros((A.shape[1],) * 2, WIDE)
    for j in range(A.shape[1]):
        for _ in range(2):
            shares = Q[:, j] @ Q[:, :j]
            Q[:, j] -= Q[:, :j] @ shares
            R[:j, j] += shares
        R[j, j] = np.sqrt(Q[:, j] @ Q[:, j])
        Q[:, j] /= R[j, j] or 1
    return Q, R


def _back(R, b):
    x = np.zeros_like(b)
    for i in reversed(range(len(b))):
        x[i] = (b[i] - R[i, i + 1 :] @ x[i + 1 :]) / R[i, i]
    return x


def shortfall(A, y, lam, x, b=0.0, *, best=None, **options):
    """How far the objective at `x` and `b` lies above the optimum, relatively.

    `success` speaks of `x` before it is rounded to its dtype, so this forgives the most
    that the rounding can cost. Near an optimum of zero it is relative to 1e-6·‖y‖².
    """
    best = optimum(A, y, lam, **options) if best is None else best
    eps, s = (
        np.finfo(np.asarray(x).dtype).eps,
        np.asarray(options.get("sample_weight", 1.0)),
    )
    A, y, x, b = (np.asarray(v, WIDE) for v in (A, y, x, b))
    if options.get("intercept"):
        y_size = np.sum(s * _centred(y, s + 0 * y) ** 2)
    else:
        y_size = np.sum(s * y**2)
    rounding = np.sum(s * (eps * (np.abs(A) @ np.abs(x) + abs(b))) ** 2)
    excess = objective(A, y, lam, x, b, **options) - best.objective - rounding
    return float(excess / (best.objective + 1e-6 * y_size + np.finfo(float).tiny))
