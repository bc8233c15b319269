"""What a solver returns."""

from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from .._engine.derivative import attach, attach_constrained
from .._engine.driver import Result
from .._engine.problem import Problem
from .._jax.arrays import divide
from .._status import Status
from .inputs import as_vector
from .summary import brief, has_values, outline, span, summary


class Solution(eqx.Module):
    """A solution and its certificate. Under `jax.vmap` each field gains a batch axis.

    Attributes:
        x: The minimiser. Its zeros are exact, and so are its entries at a bound.
        dual: The dual solution. For the lasso it is the `z` with
            `Aᵀ(y - Ax) - l2·x = lam·z`. That is the sign of a nonzero `x`, and within
            [-1, 1] at a zero, unless a bound holds the coefficient. It is zero at the
            zeros whose weight is 0 or inf.
        steps: The number of exact steps: Newton steps on a predicted support, and
            homotopy steps, the last one included. For the iterative solver, it is the
            number of Newton steps.
        kkt: The largest violation of the optimality conditions, relative to the data and
            before `x` is rounded. For the lasso it is over `‖column‖·‖y‖`.
        status: Why the solve ended, a [`Status`][jaxhomotopy.Status].
    """

    x: Float[Array, " n"]
    dual: Float[Array, " n"]
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Status
    _intercept: Float[Array, ""] | None = eqx.field(default=None, kw_only=True)

    @property
    def intercept(self) -> Float[Array, ""]:
        """The fitted intercept, or 0 if none was asked for."""
        if self._intercept is None:
            shape, axis = jnp.shape(self.x), jnp.ndim(self.steps)
            return jnp.zeros_like(self.x, shape=shape[:axis] + shape[axis + 1 :])
        return self._intercept

    @property
    def support(self) -> Bool[Array, " n"]:
        """The mask of the nonzeros of `x`."""
        return self.x != 0

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether `x` was certified as optimal on the original data."""
        return self.status == Status.success

    def __repr__(self) -> str:
        if not has_values(self):
            return outline(self)
        axes = tuple(range(np.ndim(self.steps), np.ndim(self.x)))
        nonzeros = np.count_nonzero(self.x, axis=axes)
        facts = {"x": brief(self.x), "nonzeros": span(nonzeros)}
        if self._intercept is not None:
            facts["intercept"] = brief(self._intercept)
        return summary(self, ("dual",), **facts)


class EqualitySolution(Solution):
    """A [`Solution`][jaxhomotopy.Solution] under the constraints `Cx = d`.

    Attributes:
        multiplier: The Lagrange multiplier `ν` of each constraint, with
            `Aᵀ(y - Ax) - l2·x - Cᵀν = lam·dual`. The optimal objective falls at the rate
            `ν` as `d` rises. It is zero at a row that the others imply.
    """

    multiplier: Float[Array, " p"]


def as_start(init: Any, n: int, dtype: DTypeLike) -> tuple[Array | None, Array | None]:
    """The checked `x` and `dual` of a warm start; `None` for what it does not hold."""
    if isinstance(init, Solution):
        x = as_vector("init", init.x, n, dtype)
        if jnp.shape(init.dual) != (n,):  # it has an entry for each row of `A` or `D`
            return x, None
        return x, as_vector("init.dual", init.dual, n, dtype)
    return None if init is None else as_vector("init", init, n, dtype), None


def lasso_solution(
    problem: Problem, result: Result, sizes: tuple[int, ...]
) -> Solution:
    """The engine's result as a differentiable `Solution`."""
    solved = result.status == Status.success
    if problem.equality is None:
        x, correlation = attach(problem, result.x, result.correlation, solved, sizes)
        kind = Solution
    else:
        x, correlation, force = attach_constrained(problem, result, solved, sizes)
        multiplier = jnp.where(solved, -problem.equality.gains * force, 0)
        kind = partial(EqualitySolution, multiplier=multiplier)
    return as_solution(
        problem, result._replace(x=x, correlation=correlation), solved, kind
    )


def as_solution(
    problem: Problem, result: Result, solved: Array, kind: Any = Solution
) -> Solution:
    """A result that has its derivatives, with its dual and its intercept."""
    x, correlation = result.x, result.correlation
    usable = solved & jnp.isfinite(problem.weights)
    dual = divide(
        jnp.where(usable, correlation, 0), jnp.where(usable, problem.weights, 0)
    )
    dual = problem.penalty.subgradient(x, dual)
    intercept = problem.quadratic.intercept(x)
    if intercept is not None:
        intercept = settled_intercept(intercept, result, solved)
    return kind(x, dual, result.steps, result.kkt, result.status, _intercept=intercept)


def settled_intercept(intercept: Array, result: Result, solved: Array) -> Array:
    """An intercept that is finite and has no derivative if the solve has failed."""
    reached = jnp.where(result.kkt < jnp.inf, lax.stop_gradient(intercept), 0)
    return jnp.where(solved, intercept, reached)
