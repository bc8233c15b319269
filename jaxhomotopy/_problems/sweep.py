"""The lasso or the elastic net at each of a falling sequence of penalties."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.driver import Start
from .._engine.homotopy.factor import Factor
from .._engine.penalty import weighted
from .._engine.problem import Problem
from .._engine.sizes import Limits
from .._engine.solve import resume, solve
from .._jax.control import scan
from .posed import Posed
from .solution import Solution, lasso_solution


@jax.jit
def sweep(
    posed: Posed, lams: Float[Array, " k"], l2s: Float[Array, " k"] | None
) -> Solution:
    """The stacked solutions under the weights `lams[i] * posed.lam` and the ridge `l2s[i]`.

    Each solve starts from the last. Without a ridge term they walk the regularisation
    path with one factor, and unlike `lasso_path` they store none of its knots. A change
    of `l2` has full rank, so then each solve factors its support anew.
    """
    return posed.run(_sweep, lams, l2s)


def _sweep(
    problem: Problem, limits: Limits, lams: Array, l2s: Array | None
) -> Solution:
    def step(start: Start, penalties: tuple) -> tuple[Start, Solution]:
        lam, l2 = penalties
        here = problem.with_weights(weighted(lam, problem.weights))
        if l2 is None:
            result, factor = resume(here, limits, start)
        else:
            quadratic = dataclasses.replace(problem.quadratic, l2=l2)
            here = dataclasses.replace(here, quadratic=quadratic)
            result, factor = solve(here, limits, start.x, start.dual), None
        solution = lasso_solution(here, result, limits.blocks)
        return Start(solution.x, solution.dual, factor), solution

    zeros = jnp.zeros_like(problem.norms)
    factor = Factor.missing(limits.capacity, zeros.dtype) if l2s is None else None
    return scan(step, Start(zeros, zeros, factor), (lams, l2s), problem)[1]
