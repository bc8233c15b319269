"""The way into the engine: choose a start, solve exactly, and batch well."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .batching import batchable
from .capacity import Limits
from .exact import Result, solve_from
from .predictor import predict
from .problem import Problem


def solve(
    problem: Problem,
    limits: Limits,
    x: Float[Array, " n"] | None = None,
    dual: Float[Array, " n"] | None = None,
    *,
    predictor: bool = True,
) -> Result:
    """Solve `problem`, from `x` and its `dual` if given. Gradients are stopped."""
    one = partial(_solve_one, limits=limits, predictor=predictor)
    return batchable(one)(*lax.stop_gradient((problem, x, dual)))


def _solve_one(
    problem: Problem,
    x: Array | None,
    dual: Array | None,
    *,
    limits: Limits,
    predictor: bool,
) -> Result:
    if x is None and predictor:
        return solve_from(problem, predict(problem), None, limits, guessed=True)
    x = jnp.zeros_like(problem.norms) if x is None else x
    return solve_from(problem, x, dual, limits)
