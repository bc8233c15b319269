"""Guesses under constraints `Cx = d`, from a lasso that only penalises `Cx - d`."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.batching import Lanes
from ..._jax.ffi import native_or_portable
from ..problem import Problem
from ..sizes import HEAVY_ROWS, LIGHT_ROWS, SMALLEST_WEIGHT, Limits
from . import native, predict, predict_batch


def predict_relaxed(problem: Problem, limits: Limits) -> Float[Array, " n"]:
    """Guess the solution of one problem."""

    def natively(problem: Problem) -> Array:
        return native.predict(Lanes.single(_heavy(problem)), limits).first.x

    def portable(problem: Problem) -> Array:
        return predict(_light(problem))

    design, dtype = problem.design, problem.norms.dtype
    if _native_suits(problem, limits) and native.pays_alone(design, dtype):
        return native_or_portable(natively, portable, problem.norms, problem)
    return portable(problem)


def predict_relaxed_batch(lanes: Lanes, limits: Limits) -> Float[Array, "lanes n"]:
    """Guess the solutions of lanes of `(problem, start or None)` that share a design."""

    def natively(lanes: Lanes) -> Array:
        return native.predict(_relaxed(lanes, _heavy).leading(1), limits).x

    def portable(lanes: Lanes) -> Array:
        return predict_batch(_relaxed(lanes, _light))

    if not _native_suits(lanes.first[0], limits):
        return portable(lanes)
    like = lanes.together(lambda problem, _: problem.norms)
    return lanes.native_or_portable(natively, portable, like)


def _native_suits(problem: Problem, limits: Limits) -> bool:
    return native.suits(problem.design, limits, problem.penalty.bounded)


def _heavy(problem: Problem) -> Problem:
    """For the library, which is exact, and takes no problem without a weight or a ridge."""
    assert problem.equality is not None
    quadratic, (m, n) = problem.equality.quadratic(HEAVY_ROWS), problem.design.shape
    if m >= n:
        l2 = quadratic.l2 + problem.tol.eps * quadratic.norms**2
        quadratic = dataclasses.replace(quadratic, l2=l2)
    return Problem(quadratic, problem.penalty, problem.tol)


def _light(problem: Problem) -> Problem:
    """For the first-order methods, which need weights, and which heavy rows slow down."""
    assert problem.equality is not None
    quadratic = problem.equality.quadratic(min(LIGHT_ROWS / problem.n**0.5, 1))
    least = 2 * SMALLEST_WEIGHT * quadratic.scale * quadratic.norms
    weights = jnp.where(jnp.any(problem.weights > 0), problem.weights, least)
    return Problem(quadratic, problem.penalty.with_weights(weights), problem.tol)


def _relaxed(lanes: Lanes, relax: Callable[[Problem], Problem]) -> Lanes:
    """The lanes' relaxed problems, which still share their design."""

    def shared(problem: Problem) -> tuple:
        return problem.design, problem.quadratic.l2, problem.norms

    each, first = lanes.together(lambda p, _: relax(p)), relax(lanes.first[0])
    problem = eqx.tree_at(shared, each, shared(first))
    flags = jax.tree.map(lambda _: True, problem)
    no = jax.tree.map(lambda _: False, shared(first))
    batched = eqx.tree_at(shared, flags, no), lanes.batched[1]
    return Lanes((problem, lanes.args[1]), batched, lanes.width)
