"""Problems with groups, and their KKT check, in NumPy alone so that adelie can load them."""

import numpy as np


def sizes(X, size):
    """The norm of each group of `size` consecutive rows."""
    return np.linalg.norm(np.reshape(X, (len(X) // size, -1)), axis=1)


def problem(m, n, active, share, size=1, tasks=None, correlation=0.0, imaginary=False):
    """`A`, `y` and `lam`, for unit columns of which each is correlated with the last."""
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape) + (
            1j * rng.normal(size=shape) if imaginary else 0
        )

    A, shape = normal(m, n), () if tasks is None else (tasks,)
    for j in range(1, n):
        A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    A /= np.linalg.norm(A, axis=0)
    chosen = np.repeat(rng.permutation(n // size) < active, size)
    y = A[:, chosen] @ normal(chosen.sum(), *shape) + 0.02 * normal(m, *shape)
    return A, y, share * sizes(A.conj().T @ y, size).max()


def violation(A, y, lam, size, x):
    """The largest KKT violation of a group, over ‖y‖."""
    x = np.asarray(x)
    c = (A.conj().T @ (y - A @ x)).reshape(len(x) // size, -1)
    x = x.reshape(c.shape)
    on = sizes(x, 1) > 0
    free = sizes(c[on] - lam * x[on] / sizes(x[on], 1)[:, None], 1) if on.any() else [0]
    return max(
        np.max(free), np.max(sizes(c, 1)[~on] - lam, initial=0)
    ) / np.linalg.norm(y)
