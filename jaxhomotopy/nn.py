"""Equinox layers that solve a lasso problem."""

from ._applications.learning.learned_weights import LearnedWeights
from ._applications.learning.sparse_coder import SparseCoder

__all__ = ["LearnedWeights", "SparseCoder"]
