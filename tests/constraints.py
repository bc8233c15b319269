"""Seeded constraints `Cx = d` with bounds, and CVXPY's optimum under them.

Each generator takes the number of real columns and a typical size for each coefficient,
and returns `C`, `d`, `lower` and `upper`.
"""

import warnings

import cvxpy as cp
import numpy as np

ROWS = 5


def zero_sum(rng, n, unit):
    return np.ones((1, n)), [0], -np.inf, np.inf


def simplex(rng, n, unit):
    return np.ones((1, n)), [np.median(unit)], 0, np.inf


def capped(rng, n, unit):
    """A portfolio whose caps add up to the budget, so that no weight need be free."""
    cap = 2.0 ** np.round(np.log2(np.median(unit)))
    return np.ones((1, n)), [2 * cap], -cap * rng.integers(2), cap


def groups(rng, n, unit):
    """Zero sums within three groups, and the sum of those rows."""
    C = np.eye(3)[rng.integers(0, 3, n)].T
    return np.vstack([C, C.sum(axis=0), 3 * C[0]]), np.zeros(5), -np.inf, np.inf


def dense(rng, n, unit):
    C = rng.normal(size=(3, n)) / unit[None]
    C = np.vstack([C, 0.3 * C[0] - 0.7 * C[1]]) * 10.0 ** rng.uniform(-3, 3, (4, 1))
    return C, C @ (unit * rng.normal(size=n)), -np.inf, np.inf


def few_nonzeros(rng, n, unit):
    """Five integer constraints that a single coefficient can meet."""
    C = rng.integers(-2, 3, (ROWS, n))
    size = 2.0 ** np.round(np.log2(np.median(unit)))
    return C, size * C[:, rng.integers(n)], rng.choice([0, -np.inf]), np.inf


def boxed(rng, n, unit):
    """Constraints that a point within bounds meets, some of which exclude zero."""
    C = rng.normal(size=(3, n)) * (rng.uniform(size=(3, n)) < 0.5) / unit[None]
    pairs = [(-1, 1), (0, 0.5), (0.1, 0.4), (-0.5, -0.1), (0.2, 0.2)]
    lower, upper = rng.choice(pairs, n).T * unit[None]
    return C, C @ (lower + rng.uniform(size=n) * (upper - lower)), lower, upper


KINDS = [zero_sum, simplex, capped, groups, dense, few_nonzeros, boxed]


def constrained(kind, rng, A, y):
    """The keywords of one kind of constraints on padded data, with `ROWS` rows."""
    norms = np.linalg.norm(A.astype(float), axis=0)
    n, width = np.flatnonzero(norms)[-1] + 1, A.shape[1]
    unit = 0.3 * (np.linalg.norm(y) or 1) / np.where(norms > 0, norms, 1)[:n]
    C, d, *bounds = kind(rng, n, unit)
    C, d = (
        np.pad(C, ((0, ROWS - len(C)), (0, width - n))),
        np.pad(d, (0, ROWS - len(d))),
    )
    lower, upper = (
        np.pad(v + np.zeros(n), (0, width - n)).astype(A.dtype) for v in bounds
    )
    equality = C.astype(A.dtype), d.astype(A.dtype)
    return {"equality": equality, "lower": lower, "upper": upper}


def clarabel(objective, constraints=()):
    """Minimise as accurately as Clarabel can, and say whether it got there."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(cp.CLARABEL, **tight)
        except cp.SolverError:
            return False
    return problem.status in cp.settings.SOLUTION_PRESENT


def peer(
    A,
    y,
    lam,
    *,
    equality,
    lower=-np.inf,
    upper=np.inf,
    l2=0.0,
    intercept=False,
    sample_weight=1.0,
):
    """CVXPY's `x` and intercept, or `None`. It is given unit columns and independent rows."""
    (C, d), n, eps = equality, A.shape[1], np.finfo(A.dtype).eps
    A, y, C, d = (np.asarray(v, float) for v in (A, y, C, d))
    s = sample_weight + np.zeros(len(y))
    means, mean = (intercept * (s @ v) / s.sum() for v in (A, y))
    A, y = np.sqrt(s)[:, None] * (A - means[None]), np.sqrt(s) * (y - mean)
    size, norms = np.linalg.norm(y) or 1, np.linalg.norm(A, axis=0)
    unit, z = size / np.where(norms > 0, norms, 1), cp.Variable(n)
    C, kept = C * unit[None], []
    lengths = np.maximum(np.linalg.norm(C, axis=1), 1e-300)
    C, d = C / lengths[:, None], d / lengths
    even = C / np.maximum(np.abs(C).max(axis=0), 1e-300)[None]
    for i in range(len(C)):
        if np.linalg.matrix_rank(even[[*kept, i]], rtol=30 * eps) > len(kept):
            kept.append(i)
    constraints = [C[kept] @ z == d[kept]]
    for sign, bound in ((-1, lower / unit), (1, upper / unit)):
        given = np.isfinite(bound)
        constraints += [sign * (z[given] - bound[given]) <= 0] if given.any() else []
    objective = cp.sum_squares((A * unit[None] @ z - y) / size) / 2
    objective += (lam * unit / size**2) @ cp.abs(z)
    objective += l2 / 2 * cp.sum_squares(cp.multiply(unit / size, z)) if l2 else 0
    if not clarabel(objective, constraints):
        return None
    # Its answer is only nearly feasible, which can lower the objective.
    x = np.clip(z.value * unit, lower, upper)
    if np.any(
        np.abs(equality[0] @ x - equality[1])[kept]
        > 1e-10 * (abs(equality[0]) @ abs(x))[kept] + 1e-14 * lengths[kept]
    ):
        return None
    return x, mean - means @ x
