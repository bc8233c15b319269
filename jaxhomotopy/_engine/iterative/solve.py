"""The way into the iterative solver, and the choice between it and the homotopy."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._jax.arrays import count, finite
from ..._jax.batching import batchable
from ..._jax.control import when, while_loop
from ..._status import Status, first_failure
from ..driver import Result
from ..newton import promising_signs
from ..problem import Problem
from ..sizes import Budget, Limits
from ..solve import solve as solve_exactly
from .groups import Groups
from .lagrangian import iterate


def solve(
    problem: Problem,
    budget: Budget,
    x: Array | None = None,
    predictor: bool = True,
    at_least: Array | int = 0,
) -> Result:
    """Solve a problem whose penalty is a `Groups`, from `x`. Gradients are stopped."""

    def one(problem: Problem, x: Array | None, at_least: Array) -> Result:
        result = iterate(problem.constant(), x, budget.max_steps, predictor, at_least)
        if budget.capacity is None:
            return result
        groups, status = problem.penalty, result.status
        assert isinstance(groups, Groups)
        fits = count(groups.is_free(result.x)[: groups.n]) <= budget.capacity
        reached = (status == Status.success) | (status == Status.not_converged)
        status = first_failure(
            (fits | ~reached, Status.capacity_exceeded), otherwise=status
        )
        return result._replace(status=status)

    # The loops hold a few dozen vectors.
    lane_bytes = 32 * sum(problem.design.shape) * problem.norms.dtype.itemsize
    arguments = lax.stop_gradient((problem, x, jnp.asarray(at_least, jnp.int32)))
    return batchable(one, None, lane_bytes)(*arguments)


def as_groups(problem: Problem) -> Problem:
    """A lasso as a problem with groups of one."""
    return dataclasses.replace(problem, penalty=Groups.over(problem.penalty))


class _Route(NamedTuple):
    result: Result
    iterates: Bool[Array, ""]  # whether the iterative solver is due
    may_follow: Bool[Array, ""]  # whether the homotopy is still untried


def solve_either_way(
    problem: Problem,
    limits: Limits,
    budget: Budget,
    x: Array | None,
    dual: Array | None,
) -> Result:
    """Solve a lasso exactly if its support is small, and iteratively if it is large.

    The proposal decides, and the homotopy starts from it. A sparse matrix has the native
    predictor instead, and skips the proposal if few columns violate their conditions. If
    the chosen solver fails where the other may not, that one runs.
    """
    problem, x, dual = lax.stop_gradient((problem, x, dual))
    most, sparse = limits.capacity, problem.design.storage.sparse is not None

    def only_if(due: Array) -> Problem:
        # In a batch, every lane runs if one does. This leaves the others nothing to do.
        return problem.with_weights(jnp.where(due, problem.weights, jnp.inf))

    def iterated(route: _Route) -> _Route:
        at_least = jnp.where(route.may_follow, most + 1, 0)
        result = solve(as_groups(only_if(route.iterates)), budget, x, True, at_least)
        return route._replace(result=result, iterates=route.iterates & False)

    def followed(due: Array, route: _Route) -> _Route:
        mine = only_if(due & route.may_follow)
        if sparse:
            result = solve_exactly(mine, limits, x, dual)
        else:  # Each stage would compile the operator a dozen times more.
            one_stage = dataclasses.replace(limits, stages=(most,))
            result = solve_exactly(mine, one_stage, route.result.x)
        full = result.status == Status.capacity_exceeded
        return _Route(result, full, route.may_follow & False)

    def advance(route: _Route) -> _Route:
        tried, route = route.iterates, when(route.iterates, iterated, route)
        small = count(problem.penalty.pattern(route.result.x) != 0) <= most
        failed = route.result.status == Status.not_converged
        due = route.may_follow & (~tried | (small & failed))
        return when(due, partial(followed, due), route._replace(may_follow=due))

    start = finite(problem.penalty.origin if x is None else x)
    large = jnp.ones((), bool)
    if sparse:
        large = count(promising_signs(problem, problem.at(start)) != 0) > most
    blank = Result(start, start, jnp.int32(0), problem.scale, problem.validate())
    route = _Route(blank, large, jnp.ones((), bool))
    return while_loop(lambda r: r.iterates | r.may_follow, advance, route).result
