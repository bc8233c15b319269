"""A cheap guess at the solution, for the exact solver to start from.

The guess only decides how much exact work remains. It is never returned, so it may use
float32, a part of the columns and any heuristic. It comes from FISTA (Beck and
Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
problems"), with restarts and a step size measured along the last move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._jax.arrays import divide, gather, largest, reduce, scatter
from .._jax.control import while_loop
from .design import Dense, Gram
from .problem import Problem

# Weights below this share of the largest correlation leave shrinkage with a dense
# iterate for thousands of steps. The path is then the faster way.
_SMALLEST_WEIGHT = 5e-4
# The weights start high and fall by this factor each step, to keep the iterate sparse.
_COOLING = 0.65
# The imbalance, over a typical weight, at which a guess has most likely found the
# support, and at which it is still a better start than zero.
_SETTLED, _USEFUL = 0.01, 0.5
# Past this many steps, the path from zero would have been cheaper.
_MAX_STEPS = 500


class _Model(NamedTuple):
    """The problem in float32, with unit columns and a unit `y`."""

    residual: Callable[[Array], Array]
    correlate: Callable[[Array], Array]
    weights: Float[Array, " n"]
    ridge: Float[Array, " n"]
    unit: Float[Array, ""]  # a typical weight


class _Iterate(NamedTuple):
    x: Float[Array, " n"]
    ahead: Float[Array, " n"]  # x, extrapolated
    residual: Float[Array, " m"]
    residual_ahead: Float[Array, " m"]
    curvature: Float[Array, ""]
    age: Float[Array, ""]  # steps since the last restart
    heat: Float[Array, ""]  # the factor on the weights
    error: Float[Array, ""]


def predict(problem: Problem, x: Array | None = None) -> Float[Array, " n"]:
    """Guess the solution, from `x` if given. Zero if no good guess is found."""
    it, unit = _start(problem, x)
    m, n = problem.design.shape
    size = max(m, 128)
    if isinstance(problem.design, Dense) and n >= 3 * size:
        it = _on_working_sets(problem, it, unit, size)
    else:
        it, _ = _settle(problem, _model(problem, unit), it, jnp.int32(_MAX_STEPS))
    return rescaled(problem, it.x, (it.error < _USEFUL) & (unit < jnp.inf))


def single(v: Array) -> Array:
    """`v` in the precision of all guesses."""
    return v.astype(jnp.float32)


def _model(problem: Problem, unit: Array, columns: Array | None = None) -> _Model:
    """The model of all columns, or of some columns of a dense design."""
    design, scales = problem.design, divide(1, problem.norms)
    target = problem.target * divide(1, problem.scale)
    weights = jnp.where(
        scales > 0, problem.weights * scales * (1 / problem.scale), jnp.inf
    )
    if isinstance(design, Dense) and columns is not None:
        scales, weights = gather(scales, columns), gather(weights, columns)
        atoms, y = single(design.atoms(columns) * scales[:, None]), single(target)
        residual, correlate = lambda x: y - x @ atoms, lambda r: atoms @ r
    elif isinstance(design, Dense):
        A, y = single(design.A * scales[None, :]), single(target)
        residual, correlate = lambda x: y - A @ x, lambda r: r @ A
    else:
        # A Gram matrix's residual has the columns' units, which could overflow.
        rows = scales if isinstance(design, Gram) else 1

        def residual(x: Array) -> Array:
            return single(
                rows * (target - design.apply(x.astype(target.dtype) * scales))
            )

        def correlate(r: Array) -> Array:
            if isinstance(design, Gram):
                return r
            return single(design.correlate(r.astype(target.dtype)) * scales)

    ridge = problem.l2 * scales**2
    return _Model(residual, correlate, single(weights), single(ridge), unit)


def gauge(problem: Problem) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A typical weight, for unit data, and the largest correlation over it.

    The weight is inf where a guess is not worth making.
    """
    scales = divide(1, problem.norms) * divide(1, problem.scale)
    pull = single(problem.pull(problem.design.correlate(problem.target)) * scales)
    weights = single(problem.weights * scales)
    wanted = (pull > weights) & (weights > 0)
    total, number, strongest = reduce(
        sums=[jnp.where(wanted, weights, 0), single(wanted)],
        maxima=[jnp.where(wanted, pull, 0)],
    )
    unit = divide(total, number)
    worthwhile = unit > _SMALLEST_WEIGHT * strongest
    return jnp.where(worthwhile, unit, jnp.inf), divide(strongest, unit)


def _start(problem: Problem, x: Array | None) -> tuple[_Iterate, Float[Array, ""]]:
    unit, heat = gauge(problem)
    one, model = jnp.ones_like(unit), _model(problem, unit)
    if x is None:
        x = jnp.zeros_like(problem.weights, jnp.float32)
        # With rows to spare, a dense iterate converges as fast as a sparse one.
        heat = one if problem.design.shape[0] >= 2 * problem.n else heat
        rows = divide(1, problem.norms) if isinstance(problem.design, Gram) else 1
        residual = single(problem.target * rows * divide(1, problem.scale))
    else:
        x = single(x * problem.norms * divide(1, problem.scale))
        x, heat = jnp.where(jnp.isfinite(x), x, 0), one
        residual = model.residual(x)
    error = jnp.where(unit < jnp.inf, jnp.inf, 0 * one)
    return _Iterate(x, x, residual, residual, one, 0 * one, heat, error), unit


def rescaled(problem: Problem, x: Array, useful: Array) -> Float[Array, " n"]:
    """A guess for unit columns and a unit `y` in the problem's own units, if useful."""
    x = x.astype(problem.scale.dtype) * divide(1, problem.norms) * problem.scale
    return jnp.where(useful, x, 0)


def _shrink(problem: Problem, model: _Model, it: _Iterate) -> _Iterate:
    """One step of FISTA."""
    heat, rate = jnp.maximum(it.heat * _COOLING, 1), 1 / it.curvature
    threshold = model.weights * (heat * rate)
    moved = it.ahead + model.correlate(it.residual_ahead) * rate
    x = moved - jnp.clip(moved, -jnp.inf if problem.positive else -threshold, threshold)
    x = x / (1 + model.ridge * rate)
    residual = model.residual(x)

    step, drop = x - it.ahead, it.residual_ahead - residual
    length, progress = reduce(sums=[step * step, step * (x - it.x)])
    bend = (step if isinstance(problem.design, Gram) else drop) @ drop
    age = jnp.where(progress < 0, 0, it.age + 1)
    momentum = age / (age + 3)
    error = jnp.where(heat > 1, jnp.inf, it.curvature * jnp.sqrt(length) / model.unit)
    return _Iterate(
        x,
        x + momentum * (x - it.x),
        residual,
        residual + momentum * (residual - it.residual),
        jnp.maximum(0.9 * it.curvature, divide(bend, length)),
        age,
        heat,
        error,
    )


def _settle(
    problem: Problem, model: _Model, it: _Iterate, budget: Int[Array, ""]
) -> tuple[_Iterate, Int[Array, ""]]:
    """Shrink until the iterate settles or the budget of steps is spent."""
    return while_loop(
        lambda carry: (carry[0].error > _SETTLED) & (carry[1] > 0),
        lambda carry: (_shrink(problem, model, carry[0]), carry[1] - 1),
        (it, budget),
    )


def _on_working_sets(
    problem: Problem, it: _Iterate, unit: Array, size: int
) -> _Iterate:
    """Shrink on the `size` most promising columns, chosen anew ever less often."""
    scales, n = divide(1, problem.norms), problem.n

    def scores(it: _Iterate) -> Float[Array, " n"]:
        """Positive everywhere, above 1 beyond the bound, and highest on the support."""
        correlation = problem.design.correlate(it.residual.astype(scales.dtype))
        spare = (problem.pull(correlation) - problem.weights / problem.scale) * scales
        return jnp.where(it.x != 0, jnp.inf, jnp.exp(single(spare)))

    def round_(carry: tuple) -> tuple:
        it, score, budget = carry
        columns = largest(score, size)
        part = it._replace(
            x=gather(it.x, columns),
            ahead=gather(it.ahead, columns),
            error=jnp.full_like(it.error, jnp.inf),
        )
        part, _ = _settle(problem, _model(problem, unit, columns), part, budget)
        it = part._replace(
            x=scatter(part.x, columns, n), ahead=scatter(part.ahead, columns, n)
        )
        score = scores(it)
        (worst,) = reduce(maxima=[jnp.where(it.x == 0, score, 0)])
        error = jnp.maximum(it.error, (worst - 1) / unit)
        return it._replace(error=error), score, budget + budget // 2

    return while_loop(
        lambda carry: (carry[0].error > _SETTLED) & (carry[2] < _MAX_STEPS // 2),
        round_,
        (it, scores(it), jnp.int32(10)),
    )[0]
