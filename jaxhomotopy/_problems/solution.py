"""What a solver returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from .._engine.exact import Result
from .._engine.implicit import attach
from .._engine.problem import Problem
from .._jax.arrays import divide
from .._status import Status
from .inputs import as_vector
from .summary import brief, has_values, outline, span, summary


class Solution(eqx.Module):
    """A solution and its certificate. Under `jax.vmap` each field gains a batch axis.

    Attributes:
        x: The minimiser. Its zeros are exact. It is all zero if the input was invalid.
        dual: The dual solution. For the lasso it is the subgradient `z` of `|x|` with
            `Aᵀ(y - Ax) - l2·x = lam·z`: the sign of `x` on the support, and zero at
            other columns whose weight is 0 or inf.
        steps: The number of homotopy steps, the last one included.
        kkt: The largest violation of the optimality conditions on the original data,
            relative to the data. For the lasso it is over `‖column‖·‖y‖`.
        status: Why the solve ended, a [`Status`][jaxhomotopy.Status].
    """

    x: Float[Array, " n"]
    dual: Float[Array, " n"]
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Any

    @property
    def support(self) -> Bool[Array, " n"]:
        """The mask of the nonzeros of `x`."""
        return self.x != 0

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether `x` passed the KKT check on the original data."""
        return self.status == Status.success

    def __repr__(self) -> str:
        if not has_values(self):
            return outline(self)
        nonzeros = np.count_nonzero(np.atleast_1d(self.x), axis=-1)
        return summary(self, ("dual",), x=brief(self.x), nonzeros=span(nonzeros))


def as_start(init: Any, n: int, dtype: DTypeLike) -> tuple[Array | None, Array | None]:
    """The checked `x` and `dual` of a warm start; `None` for what it does not hold."""
    if isinstance(init, Solution):
        x = as_vector("init", init.x, n, dtype)
        return x, as_vector("init.dual", init.dual, n, dtype)
    return None if init is None else as_vector("init", init, n, dtype), None


def lasso_solution(
    problem: Problem, result: Result, sizes: tuple[int, ...]
) -> Solution:
    """The engine's result as a differentiable `Solution`."""
    solved = result.status == Status.success
    x, correlation = attach(problem, result.x, result.correlation, solved, sizes)
    usable = solved & jnp.isfinite(problem.weights)
    dual = divide(
        jnp.where(usable, correlation, 0), jnp.where(usable, problem.weights, 0)
    )
    dual = problem.subgradient(x, dual)
    return Solution(x, dual, result.steps, result.kkt, result.status)
