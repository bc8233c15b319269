"""Solutions that are updated, not solved again."""

from .leave_one_out import LeaveOneOutResult, leave_one_out
from .sequences import reweighted_lasso, track

__all__ = ["LeaveOneOutResult", "leave_one_out", "reweighted_lasso", "track"]
