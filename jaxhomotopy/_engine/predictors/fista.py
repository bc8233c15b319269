"""A guess at the solution of one problem, by accelerated shrinkage.

The method is FISTA (Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm
for linear inverse problems"), with restarts, continuation in the weights, and a step size
that is measured along the last move.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, gather, largest, reduce, scatter, single
from ..._jax.control import while_loop
from ..problem import Problem
from ..sizes import (
    CONTINUATION,
    FISTA_STEPS,
    SETTLED,
    SMALLEST_WORKING_SET,
    USEFUL,
    WORKING_SET_GAIN,
)
from .unit import UnitProblem, from_unit, to_unit, typical_weight


class Iterate(NamedTuple):
    """The state of FISTA, on a `UnitProblem`."""

    x: Float[Array, " n"]
    ahead: Float[Array, " n"]  # x, extrapolated
    residual: Float[Array, " m"]
    residual_ahead: Float[Array, " m"]
    curvature: Float[Array, ""]
    age: Float[Array, ""]  # steps since the last restart
    inflation: Float[Array, ""]  # the factor on the weights
    error: Float[Array, ""]  # over a typical weight
    steps_left: Int[Array, ""]


def predict(
    problem: Problem, x: Array | None = None, working_sets: bool = True
) -> Float[Array, " n"]:
    """Guess the solution, from `x` if given."""
    # With its weights in its rows, a weighted matrix can have working sets too.
    design, target = problem.design.folded(problem.quadratic.target)
    quadratic = dataclasses.replace(problem.quadratic, design=design, target=target)
    problem = dataclasses.replace(problem, quadratic=quadratic)
    (m, n), model = problem.design.shape, UnitProblem.of(problem)
    weight, inflation = typical_weight(problem)
    one = jnp.ones_like(weight)
    if x is None:
        z, residual = jnp.zeros(n, one.dtype), model.target
        # With rows to spare, a dense iterate converges as fast as a sparse one.
        inflation = one if m >= 2 * n else inflation
    else:
        z, inflation = to_unit(problem, x), one
        residual = model.residual(z)
    error, steps = jnp.where(weight < jnp.inf, jnp.inf, 0 * one), jnp.int32(FISTA_STEPS)
    it = Iterate(z, z, residual, residual, one, 0 * one, inflation, error, steps)

    size = max(m, SMALLEST_WORKING_SET)
    wide = working_sets and n >= WORKING_SET_GAIN * size and not problem.penalty.bounded
    if wide and problem.design.matrix is not None:
        it = _on_working_sets(problem, weight, it, size)
    else:
        it = settle(model, weight, it)
    return from_unit(problem, it.x, (it.error < USEFUL) & (weight < jnp.inf))


def _shrink(model: UnitProblem, weight: Array, it: Iterate) -> Iterate:
    """One step of FISTA."""
    inflation, rate = jnp.maximum(it.inflation * CONTINUATION, 1), 1 / it.curvature
    moved = it.ahead + model.design.correlate(it.residual_ahead) * rate
    penalty = model.penalty.with_weights(model.penalty.weights * inflation)
    x = penalty.prox(moved, rate, model.ridge)
    residual = model.residual(x)

    step = x - it.ahead
    length, progress = reduce(sums=[step * step, step * (x - it.x)])
    bend = model.design.squared(step, it.residual_ahead - residual)
    age = jnp.where(progress < 0, 0, it.age + 1)
    momentum = age / (age + 3)
    return Iterate(
        x,
        x + momentum * (x - it.x),
        residual,
        residual + momentum * (residual - it.residual),
        # The estimate decays slowly, so that one steep direction does not set it for good.
        jnp.maximum(0.9 * it.curvature, divide(bend, length)),
        age,
        inflation,
        jnp.where(inflation > 1, jnp.inf, it.curvature * jnp.sqrt(length) / weight),
        it.steps_left - 1,
    )


def settle(
    model: UnitProblem, weight: Array, it: Iterate, goal: Array | float = SETTLED
) -> Iterate:
    """Shrink until the iterate settles or its steps are spent."""
    return while_loop(
        lambda it: (it.error > goal) & (it.steps_left > 0),
        lambda it: _shrink(model, weight, it),
        it,
    )


class _Round(NamedTuple):
    it: Iterate
    scores: Float[Array, " n"]
    budget: Int[Array, ""]


def _on_working_sets(
    problem: Problem, weight: Array, it: Iterate, size: int
) -> Iterate:
    """Shrink on the `size` most promising columns, chosen anew ever less often."""
    scales, n = divide(1, problem.norms) * divide(1, problem.scale), problem.n

    def scores(it: Iterate) -> Float[Array, " n"]:
        """Positive everywhere, above 1 beyond the bound, and highest on the support."""
        residual = it.residual.astype(scales.dtype) * problem.scale
        correlation = problem.design.correlate(residual)
        excess = problem.penalty.release(0 * scales, correlation).excess * scales
        return jnp.where(it.x != 0, jnp.inf, jnp.exp(single(excess)))

    def unsettled(last: _Round) -> Bool[Array, ""]:
        return (last.it.error > SETTLED) & (last.budget < FISTA_STEPS // 2)

    def round_(last: _Round) -> _Round:
        it, columns = last.it, largest(last.scores, size)
        part = it._replace(
            x=gather(it.x, columns),
            ahead=gather(it.ahead, columns),
            error=jnp.full_like(it.error, jnp.inf),
            steps_left=last.budget,
        )
        part = settle(UnitProblem.of(problem, columns), weight, part)
        it = part._replace(
            x=scatter(part.x, columns, n), ahead=scatter(part.ahead, columns, n)
        )
        score = scores(it)
        (worst,) = reduce(maxima=[jnp.where(it.x == 0, score, 0)])
        it = it._replace(error=jnp.maximum(it.error, (worst - 1) / weight))
        return _Round(it, score, last.budget + last.budget // 2)

    # The first set is the worst informed, so it gets only a few steps.
    return while_loop(unsettled, round_, _Round(it, scores(it), jnp.int32(10))).it
