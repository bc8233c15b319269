"""A guess at the solutions of many problems that share a matrix.

Like the predictor for one problem, this only decides how much exact work remains. The
method is over-relaxed ADMM (Boyd et al., "Distributed optimization and statistical
learning via the alternating direction method of multipliers"). Its factorisation is
shared by the batch, it needs no step size, coherent columns barely slow it, and its
whole state is one array. So an iteration is little more than two matrix products.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import divide
from .._jax.batching import Lanes
from .._jax.control import repeat, while_loop
from .design import Dense, Design, Gram
from .predictor import gauge, rescaled, single
from .problem import Problem

_RELAXATION = 1.8
# With unit columns, the best penalty is near this multiple of √(lam / lam_max).
_PENALTY = 2.5
# The signs are compared after each burst of iterations. The batch stops once few lanes
# still change, so it never waits for its slowest problems.
_BURST, _RESTLESS, _MAX_BURSTS = 4, 0.3, 50


def suits(design: Design) -> bool:
    """Whether the design is a matrix small enough to factor for a guess."""
    return type(design) in (Dense, Gram) and min(design.shape) <= 1024


def predict_batch(lanes: Lanes) -> Float[Array, "lanes n"]:
    """Guess the solutions of lanes of `(problem, warm start or None)`."""
    shared: Problem = lanes.args[0]
    scales = divide(1, shared.norms)
    unit, ratio = lanes.together(lambda problem, _: gauge(problem))
    hopeful = unit < jnp.inf
    mean = divide(
        jnp.sum(jnp.where(hopeful, lax.rsqrt(ratio), 0)), single(hopeful).sum(), 1
    )
    penalty = _PENALTY * mean
    squeeze = 1 / (1 + single(shared.l2 * scales**2) / penalty)[None, :]

    def prepare(problem: Problem, x: Array | None) -> tuple:
        per_y = divide(1, problem.scale)
        threshold = single(problem.weights * scales * per_y) / penalty
        v = jnp.zeros_like(threshold)
        if x is not None:
            x = jnp.where(jnp.isfinite(x), x, 0)
            v = single(x * problem.norms * per_y)
            v += single(problem.at(x).correlation * scales * per_y) / penalty
        return v, problem.target * per_y, jnp.where(scales > 0, threshold, jnp.inf)

    v, targets, threshold = lanes.together(prepare)
    correction = _correction(shared.design, scales, targets, penalty)

    def shrink(v: Array) -> Array:
        lowest = -jnp.inf if shared.positive else -threshold
        return (v - jnp.clip(v, lowest, threshold)) * squeeze

    def iterate(_: Array, v: Array) -> Array:
        z = shrink(v)
        return v + _RELAXATION * (z - v + correction(2 * z - v))

    def burst(carry: tuple) -> tuple:
        v, before, _, bursts = carry
        v = repeat(_BURST, iterate, v)
        # A checksum of the signs saves carrying a second array.
        after = jnp.sign(shrink(v)) @ single(1 + jnp.arange(shared.n))
        restless = hopeful & ((after != before) | (bursts == 0))
        return v, after, jnp.mean(restless) > _RESTLESS * jnp.mean(hopeful), bursts + 1

    start = v, jnp.zeros_like(unit), jnp.any(hopeful), jnp.int32(0)
    v, *_ = while_loop(lambda c: c[2] & (c[3] < _MAX_BURSTS), burst, start)
    guesses = lanes.extended(shrink(v), hopeful)
    return guesses.together(
        lambda problem, _, z, hopeful: rescaled(problem, z, hopeful)
    )


def _correction(
    design: Design, scales: Array, targets: Float[Array, "lanes m"], penalty: Array
) -> Callable[[Array], Array]:
    """The map from rows `q` to `(G + penalty·I)⁻¹ (c - Gq)`, for unit columns."""

    def solve(gram: Array, rhs: Array) -> Array:
        shifted = gram + penalty * jnp.eye(len(gram), dtype=gram.dtype)
        return jax.scipy.linalg.solve(shifted, rhs, assume_a="pos")

    if isinstance(design, Dense):
        A, Y = single(design.A * scales[None, :]), single(targets)
        if 2 * A.shape[0] < A.shape[1]:
            right, left = solve(A @ A.T, A), A.T
            return lambda q: (Y - q @ left) @ right
        G, C = A.T @ A, Y @ A
    else:
        assert isinstance(design, Gram)
        G = single(design.G * scales[:, None] * scales[None, :])
        C = single(targets * scales[None, :])
    inverse = solve(G, jnp.eye(len(G), dtype=G.dtype))
    offset, product = C @ inverse, G @ inverse
    return lambda q: offset - q @ product
