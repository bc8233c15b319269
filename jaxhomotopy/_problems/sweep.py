"""The lasso or the elastic net at each of a falling sequence of penalties."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._engine.driver import Start
from .._engine.homotopy.factor import Factor
from .._engine.penalty import weighted
from .._engine.predictors import native
from .._engine.problem import Problem
from .._engine.sizes import Limits
from .._engine.solve import guess_chain, resume, solve
from .._jax.batching import Lanes
from .._jax.compile import jit
from .._jax.control import scan
from .posed import Posed
from .solution import Solution, lasso_solution


class Guesses(NamedTuple):
    """Stacked guesses with no derivatives. Those that are `solved` are certified."""

    x: Float[Array, "k n"]
    intercept: Float[Array, " k"] | None
    solved: Bool[Array, " k"]
    missing: Bool[Array, " k"]  # `x` is the origin, as it is where the library gave up


def can_guess(posed: Posed, count: int) -> bool:
    """Whether `guess_sweep` can run, and is the faster way to `count` solutions."""
    design, limits = posed.design, posed.limits
    if jax.default_backend() != "cpu" or limits.max_steps == 0:
        return False
    if count == 1:
        pays = native.pays_alone(design, posed.precision.work)
    else:
        pays = native.pays_in_chain(design, limits, posed.l2 is not None)
    return pays and native.suits(design, limits, posed.bounded)


@jit
def guess_sweep(
    posed: Posed, lams: Float[Array, " k"], l2s: Float[Array, " k"] | None
) -> Guesses:
    """The native predictor's answers to `sweep`, for callers outside `jit`.

    The program holds no homotopy, so it compiles in a fraction of the time.
    """
    return posed.run(_guess_sweep, lams, l2s)


def _guess_sweep(
    problem: Problem, limits: Limits, lams: Array, l2s: Array | None
) -> Guesses:
    weights = jax.vmap(weighted, (0, None))(lams, problem.weights)
    shared = jax.tree.map(lambda _: False, problem)
    lanes = Lanes(
        (_penalised(problem, weights, l2s),),
        (_penalised(shared, True, None if l2s is None else True),),
    )
    result, solved = guess_chain(lanes, limits)
    intercept = jax.vmap(problem.quadratic.intercept)(result.x)
    missing = jnp.all(result.x == problem.penalty.origin[None], axis=1)
    return Guesses(result.x, intercept, solved, missing)


def _penalised(problem: Problem, weights: Any, l2: Any) -> Problem:
    if l2 is not None:
        quadratic = dataclasses.replace(problem.quadratic, l2=l2)
        problem = dataclasses.replace(problem, quadratic=quadratic)
    return problem.with_weights(weights)


@jit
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
        here = _penalised(problem, weighted(lam, problem.weights), l2)
        if l2 is None:
            result, factor = resume(here, limits, start)
        else:
            result, factor = solve(here, limits, start.x, start.dual), None
        solution = lasso_solution(here, result, limits.blocks)
        return Start(solution.x, solution.dual, factor), solution

    zeros = jnp.zeros_like(problem.norms)
    factor = Factor.missing(limits.capacity, zeros.dtype) if l2s is None else None
    return scan(step, Start(zeros, zeros, factor), (lams, l2s), problem)[1]
