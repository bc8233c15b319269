"""Tuning and training through the solver."""

from .tuning import TuneResult, tune

__all__ = ["TuneResult", "tune"]
