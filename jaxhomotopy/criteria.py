"""Differentiable estimates of the lasso's prediction error, as functions of `lam`."""

from ._applications.learning.criteria import SURE, HeldOut, KFold, LeaveOneOut
from ._applications.learning.criterion import Criterion

__all__ = ["SURE", "Criterion", "HeldOut", "KFold", "LeaveOneOut"]
