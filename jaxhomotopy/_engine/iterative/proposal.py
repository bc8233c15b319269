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
    SMALLEST_WEIGHT,
    smallest,
    working_sets,
)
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
    problem = dataclasses.replace(
        problem, quadratic=dataclasses.replace(problem.quadratic, norms=norms)
    )
    weight, inflation = typical_weight(problem, smallest=0.0)
    weight = jnp.where(weight < jnp.inf, weight, SMALLEST_WEIGHT)
    n, scales = groups.n, divide(1, norms) * divide(1, problem.scale)
    sizes = (*working_sets(n), n) if problem.design.has_columns else (n,)

    def shrunk(part: Problem, x: Array, goal: Array, inflation: Array) -> tuple:
        model, z, one = UnitProblem.of(part), to_unit(part, x), jnp.ones_like(weight)
        residual, steps = model.residual(z), jnp.int32(PROPOSAL_STEPS)
        it = Iterate(
            z, z, residual, residual, one, 0 * one, inflation, jnp.inf * one, steps
        )
        it = settle(model, weight, it, goal)
        x = from_unit(part, it.x, jnp.isfinite(it.error))
        return x, part.quadratic.residual(x), it.error

    def on_set(size: int, scores: Array, last: _Round) -> _Round:
        if size == n:
            x, residual, error = shrunk(problem, last.point.x, PROPOSED, last.inflation)
        else:
            # The scores are tied to the loop's state, or XLA would hoist every size out.
            scores = jnp.where(last.whole, 0, scores)
            chosen = scatter(jnp.ones(size, bool), largest(scores, size), n)
            columns = pack(chosen, size)
            index, goal = (
                groups.entries(columns),
                jnp.maximum(last.error / 30, PROPOSED),
            )
            part = _on_columns(problem, groups, columns)
            x, residual, error = shrunk(
                part, gather(last.point.x, index), goal, last.inflation
            )
            x = scatter(x, index, problem.n)
        point = last.point._replace(x=x, residual=residual)
        return last._replace(point=point, error=error, whole=last.whole | (size == n))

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
        return _Round(
            point, missed(point), jnp.ones_like(weight), last.whole, last.number + 1
        )

    def unsettled(last: _Round) -> Bool[Array, ""]:
        return (last.error > PROPOSED) & ~last.whole & (last.number < PROPOSAL_ROUNDS)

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
