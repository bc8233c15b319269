"""Exact, differentiable ℓ1 solvers for JAX."""

from . import bases, criteria, nn, streaming
from ._applications.learning import *  # noqa: F403
from ._engine.status import Status
from ._problems.constrained import basis_pursuit, constrained_lasso
from ._problems.lasso import lam_max, lasso, lasso_gram
from ._problems.lasso_path import lasso_path
from ._problems.linear import *  # noqa: F403
from ._problems.path import Path
from ._problems.solution import Solution
from ._problems.updates import *  # noqa: F403

__all__ = [
    "Path",
    "Solution",
    "Status",
    "bases",
    "criteria",
    "nn",
    "streaming",
    "basis_pursuit",
    "constrained_lasso",
    "lam_max",
    "lasso",
    "lasso_gram",
    "lasso_path",
]
