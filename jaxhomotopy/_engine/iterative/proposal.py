"""A first guess by FISTA, in float32, on working sets where columns are cheap to read."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import count, divide, gather, largest, norm, pack, scatter, single
from ..._jax.control import when, while_loop
from ..predictors.fista import Iterate, settle
from ..predictors.unit import UnitProblem, from_unit, to_unit, typical_weight
from ..problem import Problem
from ..quadratic import Point
from ..sizes import (
    PROPOSAL_ROUNDS,
    PROPOSAL_STEPS,
    PROPOSED,
    ROUND_GAIN,
    SMALLEST_WEIGHT,
    smallest,
    working_sets,
)
from ..tolerances import tolerances
from .groups import Groups


class _Round(NamedTuple):
    point: Point
    error: Float[Array, ""]  # over a typical weight
    inflation: Float[Array, ""]  # the factor on the weights at which to begin
    whole: Bool[Array, ""]  # whether it had all the columns
    number: Int[Array, ""]


def propose(problem: Problem, groups: Groups, start: Point, cold: bool) -> Point:
    """A point near the solution."""
    norms = groups.evened(problem.norms)
    problem = _with_norms(problem, norms)
    weight, inflation = typical_weight(problem, smallest=0.0)
    weight = jnp.where(weight < jnp.inf, weight, SMALLEST_WEIGHT)
    n, scales = groups.n, divide(1, norms) * divide(1, problem.scale)
    sizes = (*working_sets(n), n) if problem.design.has_columns else (n,)

    def goal_on(size: int) -> Array:
        """The error to reach on `size` columns, unless float32 cannot resolve it."""
        floor = 2 * tolerances(weight.dtype).roundoff / weight
        return jnp.maximum(PROPOSED * (size * groups.width) ** 0.5, floor)

    def shrunk(part: Problem, x: Array, goal: Array, inflation: Array) -> tuple:
        model, z, one = UnitProblem.of(part), to_unit(part, x), jnp.ones_like(weight)
        residual, steps = model.residual(z), jnp.int32(PROPOSAL_STEPS)
        it = Iterate(
            z, z, residual, residual, one, 0 * one, inflation, jnp.inf * one, steps
        )
        it = settle(model, weight, it, goal)
        x = from_unit(part, it.x, jnp.isfinite(it.error))
        return x, part.quadratic.residual(x)

    def on_set(size: int, scores: Array, last: _Round) -> _Round:
        # Both depend on the loop's state, or XLA would prepare every size regardless.
        x, begun = last.point.x, last.number >= 0
        if size == n:
            whole = _with_norms(problem, jnp.where(begun, norms, 0))
            x, residual = shrunk(whole, x, goal_on(n), last.inflation)
        else:
            best = largest(jnp.where(begun, scores, 0), size)
            columns = pack(scatter(jnp.ones(size, bool), best, n), size)
            index, part = groups.entries(columns), _on_columns(problem, groups, columns)
            goal = jnp.maximum(last.error / ROUND_GAIN, goal_on(size))
            x, residual = shrunk(part, gather(x, index), goal, last.inflation)
            x = scatter(x, index, problem.n)
        point, whole = (
            last.point._replace(x=x, residual=residual),
            last.whole | (size == n),
        )
        return _Round(point, last.error, jnp.ones_like(weight), whole, last.number + 1)

    def missed(point: Point) -> Array:
        """The KKT violation, in the units of FISTA's error."""
        miss = groups.miss(point.x, point.correlation) * scales
        return single(norm(miss)) / weight

    def round_(last: _Round) -> _Round:
        x, _, correlation = last.point
        excess = single(groups.release(x, correlation).excess * scales)[:n]
        used = (groups.sizes(x) > 0)[:n] | (groups.origin != 0)[:n]
        scores = jnp.where(used, jnp.inf, jnp.exp(excess))
        held, wanted = count(used), count(used | (excess > 0))
        choice = smallest(sizes, jnp.minimum(wanted + wanted // 8, 2 * held + 1))
        for i, size in enumerate(sizes):
            last = when(choice == i, partial(on_set, size, scores), last)
        point = problem.at(last.point.x, last.point.residual)
        return last._replace(point=point, error=missed(point))

    def unsettled(last: _Round) -> Bool[Array, ""]:
        return (
            (last.error > 2 * goal_on(sizes[-2:][0]))
            & ~last.whole
            & (last.number < PROPOSAL_ROUNDS)
        )

    inflation = inflation if cold else jnp.ones_like(weight)
    first = _Round(start, missed(start), inflation, jnp.zeros((), bool), jnp.int32(0))
    return while_loop(unsettled, round_, first).point


def _on_columns(problem: Problem, groups: Groups, columns: Int[Array, " k"]) -> Problem:
    """The problem with all other columns at zero."""
    quadratic = dataclasses.replace(
        problem.quadratic,
        design=problem.design.restricted(columns),
        norms=gather(problem.norms, groups.entries(columns)),
    )
    return dataclasses.replace(problem, quadratic=quadratic, penalty=groups.on(columns))


def _with_norms(problem: Problem, norms: Array) -> Problem:
    quadratic = dataclasses.replace(problem.quadratic, norms=norms)
    return dataclasses.replace(problem, quadratic=quadratic)
