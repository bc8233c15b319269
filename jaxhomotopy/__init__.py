"""Exact, differentiable ℓ1 solvers for JAX."""

from . import bases, criteria, native, nn, operators, streaming
from ._applications.learning.tuning import TuneResult, tune
from ._checkpoint.files import load, save
from ._problems.generalized import generalized_lasso
from ._problems.generalized_solution import GeneralizedSolution
from ._problems.groups import group_lasso, multitask_lasso
from ._problems.lasso import lam_max, lasso, lasso_gram
from ._problems.linear.dantzig import dantzig
from ._problems.linear.dantzig_path import dantzig_path
from ._problems.linear.decoding import l1_decode, l1_receive
from ._problems.linear.quantile import quantile_lasso
from ._problems.linear.robust import robust_decode
from ._problems.linear.solutions import (
    DantzigSolution,
    DecodingSolution,
    QuantileSolution,
    Reception,
    RobustSolution,
)
from ._problems.paths.constrained import (
    ConstrainedSolution,
    basis_pursuit,
    constrained_lasso,
)
from ._problems.paths.lasso_path import lasso_path
from ._problems.paths.path import Path
from ._problems.solution import EqualitySolution, Solution
from ._problems.trend import trend_filter
from ._problems.updates.adapt import adapt_lam
from ._problems.updates.leave_one_out import LeaveOneOutResult, leave_one_out
from ._problems.updates.online import OnlineLasso
from ._problems.updates.sequences import reweighted_lasso, track
from ._status import Status
from ._version import __version__

__all__ = [
    "ConstrainedSolution",
    "DantzigSolution",
    "DecodingSolution",
    "EqualitySolution",
    "GeneralizedSolution",
    "LeaveOneOutResult",
    "OnlineLasso",
    "Path",
    "QuantileSolution",
    "Reception",
    "RobustSolution",
    "Solution",
    "Status",
    "TuneResult",
    "__version__",
    "adapt_lam",
    "bases",
    "basis_pursuit",
    "constrained_lasso",
    "criteria",
    "dantzig",
    "dantzig_path",
    "generalized_lasso",
    "group_lasso",
    "l1_decode",
    "l1_receive",
    "lam_max",
    "lasso",
    "lasso_gram",
    "lasso_path",
    "leave_one_out",
    "load",
    "multitask_lasso",
    "native",
    "nn",
    "operators",
    "quantile_lasso",
    "reweighted_lasso",
    "robust_decode",
    "save",
    "streaming",
    "track",
    "trend_filter",
    "tune",
]
