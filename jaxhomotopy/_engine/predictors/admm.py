"""A guess at the solutions of many problems that share a matrix.

The method is over-relaxed ADMM (Boyd et al., "Distributed optimization and statistical
learning via the alternating direction method of multipliers"). Its factorisation is
shared by the batch, it needs no step size, coherent columns barely slow it, and its
whole state is one array. So an iteration is little more than two matrix products.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, single
from ..._jax.batching import Lanes
from ..._jax.control import repeat, while_loop
from ..._jax.lapack import cholesky, solve_cholesky
from ..designs.base import Design
from ..problem import Problem
from ..sizes import (
    ADMM_BURST,
    ADMM_BURSTS,
    ADMM_PENALTY,
    ADMM_RANK,
    ADMM_RELAXATION,
    ADMM_UNSETTLED,
)
from .unit import UnitProblem, from_unit, to_unit, typical_weight


class _Progress(NamedTuple):
    v: Float[Array, "lanes n"]  # the iterate, before shrinkage
    checksums: Float[Array, " lanes"]  # of the patterns, which saves carrying them
    unsettled: Bool[Array, ""]
    bursts: Int[Array, ""]


def suits(problem: Problem) -> bool:
    """Whether the design is a matrix small enough to factor for a guess."""
    design = problem.design
    return min(design.shape) <= ADMM_RANK and design.gram_matrix() is not None


def predict(lanes: Lanes) -> Float[Array, "lanes n"]:
    """Guess the solutions of lanes of `(problem, start or None)`."""
    weight, ratio = lanes.together(lambda problem, _: typical_weight(problem))
    wanted = weight < jnp.inf
    mean = divide(
        jnp.sum(jnp.where(wanted, lax.rsqrt(ratio), 0)), single(wanted).sum(), 1
    )
    rho = ADMM_PENALTY * mean

    def prepare(problem: Problem, x: Array | None) -> tuple:
        model = UnitProblem.of(problem)
        v = jnp.zeros_like(model.ridge)
        if x is not None:
            z = to_unit(problem, x)
            v = z + (model.design.correlate(model.residual(z)) - model.ridge * z) / rho
        return v, model.target, model.penalty

    v, targets, penalties = lanes.together(prepare)
    shared = UnitProblem.of(lanes.first[0])
    correction = _correction(shared.design, targets, rho)

    def shrink(v: Array) -> Array:
        return jax.vmap(lambda p, v: p.prox(v, 1 / rho, shared.ridge))(penalties, v)

    def iterate(_: Array, v: Array) -> Array:
        z = shrink(v)
        return v + ADMM_RELAXATION * (z - v + correction(2 * z - v))

    def burst(last: _Progress) -> _Progress:
        v = repeat(ADMM_BURST, iterate, last.v)
        checksums = penalties.pattern(shrink(v)) @ single(1 + jnp.arange(v.shape[1]))
        changed = wanted & ((checksums != last.checksums) | (last.bursts == 0))
        unsettled = jnp.mean(changed) > ADMM_UNSETTLED * jnp.mean(wanted)
        return _Progress(v, checksums, unsettled, last.bursts + 1)

    start = _Progress(v, jnp.zeros_like(weight), jnp.any(wanted), jnp.int32(0))
    last = while_loop(lambda p: p.unsettled & (p.bursts < ADMM_BURSTS), burst, start)
    guesses = lanes.extended(shrink(last.v), wanted)
    return guesses.together(lambda problem, _, z, wanted: from_unit(problem, z, wanted))


def _correction(
    design: Design, targets: Float[Array, "lanes m"], rho: Array
) -> Callable[[Array], Array]:
    """The map from rows `q` to `(G + rho·I)⁻¹ (c - Gq)`."""

    def solve(gram: Array, rhs: Array) -> Array:
        lower = cholesky(gram + rho * jnp.eye(len(gram), dtype=gram.dtype))
        return solve_cholesky(lower, rhs)

    A, G = design.matrix, design.gram_matrix()
    if A is not None and 2 * A.shape[0] < A.shape[1]:
        right, left = solve(A @ A.T, A), A.T
        return lambda q: (targets - q @ left) @ right
    assert G is not None
    inverse = solve(G, jnp.eye(len(G), dtype=G.dtype))
    offset, product = (
        jax.vmap(lambda y: design.correlate(y))(targets) @ inverse,
        G @ inverse,
    )
    return lambda q: offset - q @ product
