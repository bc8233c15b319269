"""The benchmark's problems, and the check that every answer must pass."""

import numpy as np


def matrix(rng, m, n, correlation=0.0):
    """A Gaussian matrix whose neighbouring columns have the given correlation."""
    A = rng.normal(size=(m, n))
    if correlation:
        for j in range(1, n):
            A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    return A / np.sqrt(m)


def measurements(rng, A, spikes, fraction):
    """±1 spikes measured with noise 0.01, and that `fraction` of their `lam_max`."""
    x = np.zeros(A.shape[1])
    x[rng.choice(len(x), spikes, replace=False)] = rng.choice([-1.0, 1.0], spikes)
    y = A @ x + 0.01 * rng.normal(size=len(A))
    return y, fraction * np.abs(y @ A).max()


def batch(rng, matrices, spikes, fraction):
    """One problem for each matrix, as arrays `Y` and `lams`."""
    problems = [measurements(rng, A, spikes, fraction) for A in matrices]
    return tuple(map(np.array, zip(*problems, strict=True)))


def violation(A, y, lam, x):
    """The largest KKT violation over ‖column‖·‖y‖."""
    x = np.asarray(x, np.float64)
    x = np.where(np.abs(x) < 1e-14, 0, x)  # LARS leaves round-off where a column left
    correlation = (y - A @ x) @ A
    excess = np.where(
        x == 0, np.abs(correlation) - lam, np.abs(correlation - lam * np.sign(x))
    )
    return max((excess / np.linalg.norm(A, axis=0)).max() / np.linalg.norm(y), 0)
