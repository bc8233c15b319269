"""A cheap guess at the solution, for the exact solver to start from.

The guess only decides how many homotopy steps remain. It is never returned, so it may
use float32, a part of the columns and any heuristic.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .arrays import divide, reduce
from .design import Dense
from .problem import Problem

# Weights below this share of the largest correlation leave shrinkage with a dense
# iterate for thousands of steps. The path is then the faster way.
_SMALLEST_WEIGHT = 5e-4
# A guess is good once no column is out of balance by more than this share of the mean
# weight, and is still worth starting from at the second figure.
_SETTLED, _USEFUL = 3e-3, 0.3
# The weights start high and fall by this factor each step, to keep the iterate sparse.
_COOLING = 0.65


class Scaled(NamedTuple):
    """A problem in float32, with unit Hessian diagonal and a unit `y`."""

    product: Callable[[Array], Array]
    start: Float[Array, " n"]  # the correlation at zero
    weights: Float[Array, " n"]
    unit: Float[Array, ""]  # a typical weight
    positive: bool


class Iterate(NamedTuple):
    """The state of accelerated shrinkage."""

    x: Float[Array, " n"]
    ahead: Float[Array, " n"]  # x, extrapolated
    correlation: Float[Array, " n"]
    correlation_ahead: Float[Array, " n"]
    curvature: Float[Array, ""]
    age: Float[Array, ""]
    heat: Float[Array, ""]
    error: Float[Array, ""]


def _begin(x: Array, correlation: Array, heat: Array, curvature: Array) -> Iterate:
    zero = jnp.zeros_like(heat)
    return Iterate(
        x, x, correlation, correlation, curvature, zero, heat, zero + jnp.inf
    )


def _shrink(problem: Scaled, it: Iterate) -> Iterate:
    """One step of FISTA, with restarts and a step size taken from the last move."""
    heat = jnp.maximum(it.heat * _COOLING, 1)
    threshold = problem.weights * (heat / it.curvature)
    moved = it.ahead + it.correlation_ahead / it.curvature
    x = moved - jnp.clip(moved, -jnp.inf if problem.positive else -threshold, threshold)
    correlation = problem.start - problem.product(x)
    step = x - it.ahead
    length, bend, progress = reduce(
        sums=[
            step * step,
            step * (it.correlation_ahead - correlation),
            step * (x - it.x),
        ]
    )
    seen = divide(bend, length)
    age = jnp.where(progress < 0, 0, it.age + 1)
    momentum = age / (age + 3)
    return Iterate(
        x,
        x + momentum * (x - it.x),
        correlation,
        correlation + momentum * (correlation - it.correlation),
        jnp.maximum(0.9 * it.curvature, seen),
        age,
        heat,
        jnp.where(heat > 1, jnp.inf, it.curvature * jnp.sqrt(length) / problem.unit),
    )


def _scaled(problem: Problem) -> tuple[Scaled, Float[Array, " n"], Array, Array]:
    """The scaled problem, its column scales, the starting heat and whether to try."""
    design, f32 = problem.design, jnp.float32
    scales = divide(1, jnp.sqrt(problem.curvature))
    start = divide(design.correlate(problem.target) * scales, problem.scale).astype(f32)
    weights = jnp.where(scales > 0, problem.weights * scales / problem.scale, jnp.inf)
    weights = weights.astype(f32)
    pull = problem.pull(start)
    wanted = (pull > weights) & (weights > 0)
    total, number, largest = reduce(
        sums=[jnp.where(wanted, weights, 0), wanted.astype(f32)],
        maxima=[jnp.where(wanted, pull, 0)],
    )
    unit = divide(total, number)
    worthwhile = unit > _SMALLEST_WEIGHT * largest

    if isinstance(design, Dense):
        A = (design.A * scales[None, :]).astype(f32)
        ridge = (problem.l2 * scales**2).astype(f32)

        def product(x: Array) -> Array:
            return (A @ x) @ A + ridge * x
    else:

        def product(x: Array) -> Array:
            v = x.astype(scales.dtype) * scales
            applied = design.correlate(design.apply(v)) + problem.l2 * v
            return (applied * scales).astype(f32)

    scaled = Scaled(product, start, weights, unit, problem.positive)
    return scaled, scales, divide(largest, unit), worthwhile


def _unscaled(problem: Problem, x: Array, scales: Array, useful: Array) -> Array:
    return jnp.where(useful, x.astype(scales.dtype) * scales * problem.scale, 0)


def predict(problem: Problem) -> Float[Array, " n"]:
    """Guess the solution of one problem, or return zero if no good guess is found."""
    scaled, scales, heat, worthwhile = _scaled(problem)
    zeros = jnp.zeros_like(scaled.start)

    def unsettled(carry: tuple[Iterate, Int[Array, ""]]) -> Bool[Array, ""]:
        it, steps = carry
        return worthwhile & (it.error > _SETTLED) & (steps < 400)

    it, _ = lax.while_loop(
        unsettled,
        lambda carry: (_shrink(scaled, carry[0]), carry[1] + 1),
        (_begin(zeros, scaled.start, heat, jnp.ones_like(heat)), jnp.int32(0)),
    )
    return _unscaled(problem, it.x, scales, it.error < _USEFUL)
