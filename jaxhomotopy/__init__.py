"""Exact, differentiable ℓ1 solvers for JAX."""

from ._engine.status import Status
from ._problems.constrained import basis_pursuit, constrained_lasso
from ._problems.lasso import lam_max, lasso, lasso_gram
from ._problems.lasso_path import lasso_path
from ._problems.path import Path
from ._problems.solution import Solution

__all__ = [
    "Path",
    "Solution",
    "Status",
    "basis_pursuit",
    "constrained_lasso",
    "lam_max",
    "lasso",
    "lasso_gram",
    "lasso_path",
]
