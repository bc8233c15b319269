"""The lasso on an operator or a sparse matrix, whose support may be too large to factor."""

import dataclasses
from functools import partial
from typing import Any

from jaxtyping import Array

from .._engine.iterative.solve import as_groups, solve_either_way
from .._engine.problem import Problem
from .._engine.sizes import Budget, Limits, largest_exact, limits
from .._jax.compile import jit
from .._status import raise_on_failure
from .grouped import iterative_solution
from .inputs import as_flag
from .posed import Posed
from .solution import Solution, as_start


def may_be_large(posed: Posed, capacity: int | None) -> bool:
    """Whether the support can outgrow what the homotopy is quick to find or to refuse."""
    if posed.design.has_columns or posed.equality is not None:
        return False
    (m, n), exact = posed.design.shape, largest_exact(posed.design)
    most = min(m, n) if posed.l2 is None else n
    if capacity is None:
        return most > min(exact, posed.limits.capacity)
    return posed.limits.capacity > exact


def solve_large(
    posed: Posed, init: Any, capacity: int | None, max_steps: int | None, throw: bool
) -> Solution:
    """Solve by the homotopy or iteratively, as the support turns out."""
    exact = min(largest_exact(posed.design), posed.limits.capacity)
    sizes = limits(
        posed.design.shape,
        posed.precision.work,
        exact,
        max_steps,
        ridge=posed.l2 is not None,
        bounded=posed.bounded,
        holds_atoms=posed.design.holds_atoms,
    )
    posed = dataclasses.replace(posed, limits=sizes)
    start = as_start(init, posed.design.shape[1], posed.y.dtype)
    throw = as_flag("throw", throw)
    solution = _solve(posed, *start, Budget.of(capacity, max_steps), throw)
    return raise_on_failure(solution, solution.status, throw)


@partial(jit, static_argnames="throw")
def _solve(
    posed: Posed, x: Array | None, dual: Array | None, budget: Budget, throw: bool
) -> Solution:
    def solve(problem: Problem, limits: Limits, *start: Array | None) -> Solution:
        result = solve_either_way(problem, limits, budget, *start)
        return iterative_solution(as_groups(problem), result, throw)

    return posed.run(solve, x, dual)
