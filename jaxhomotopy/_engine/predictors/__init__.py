"""Cheap guesses at a solution, for the driver to start from.

A predictor maps a problem, and perhaps a start, to any `x`. Its guess only decides how
much exact work remains, and is never returned. So it may use float32, a part of the
columns and any heuristic, and it may give up by returning the origin.
"""

from functools import partial

from jaxtyping import Array, Float

from ..._jax.batching import Lanes
from ..problem import Problem
from ..sizes import SMALLEST_BATCH
from . import admm, fista


def predict(problem: Problem, x: Array | None = None) -> Float[Array, " n"]:
    """Guess the solution of one problem, from `x` if given."""
    return fista.predict(problem, x)


def predicts_batches(lanes: Lanes) -> bool:
    """Whether `predict_batch` pays for lanes of problems that share a design."""
    on_accelerator = lanes.width is not None
    return lanes.size >= SMALLEST_BATCH and (
        on_accelerator or admm.suits(lanes.first[0])
    )


def predict_batch(lanes: Lanes) -> Float[Array, "lanes n"]:
    """Guess the solutions of lanes of `(problem, start or None)` that share a design."""
    if admm.suits(lanes.first[0]):
        return admm.predict(lanes)
    # On all the columns, the lanes' products with the design are matrix products.
    return lanes.together(partial(fista.predict, working_sets=False))
