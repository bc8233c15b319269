"""Solutions that are updated, not solved again."""

from .adapt import adapt_lam
from .leave_one_out import LeaveOneOutResult, leave_one_out
from .online import OnlineLasso
from .sequences import reweighted_lasso, track

__all__ = [
    "LeaveOneOutResult",
    "OnlineLasso",
    "adapt_lam",
    "leave_one_out",
    "reweighted_lasso",
    "track",
]
