"""Cheap guesses at a solution, for the driver to start from.

A predictor maps a problem, and perhaps a start, to any `x`. Its guess only decides how
much exact work remains, and is never returned. So it may use float32, a part of the
columns and any heuristic, and it may give up by returning the origin.
"""

from jaxtyping import Array, Float

from ..._jax.batching import Lanes
from ..problem import Problem
from . import admm, fista


def predict(problem: Problem, x: Array | None = None) -> Float[Array, " n"]:
    """Guess the solution of one problem, from `x` if given."""
    return fista.predict(problem, x)


def predicts_batches(problem: Problem) -> bool:
    """Whether `predict_batch` serves problems that share this one's design."""
    return admm.suits(problem)


def predict_batch(lanes: Lanes) -> Float[Array, "lanes n"]:
    """Guess the solutions of lanes of `(problem, start or None)` that share a design."""
    return admm.predict(lanes)
