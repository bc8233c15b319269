"""The way into the engine: choose a start, solve exactly, and batch well."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import pack
from .._jax.batching import Lanes, batchable
from .._jax.control import repeat
from .._status import Status
from .admm import predict_batch, suits
from .exact import CORRECTIONS, Result, solve_from
from .predictor import predict
from .problem import Point, Problem
from .sizes import Limits
from .support import (
    BATCH_SLOTS,
    Blocks,
    chunk_size,
    newton,
    promising_signs,
    shared_blocks,
)

# Fewer problems than this gain nothing from matrix products.
_SMALLEST_BATCH = 8


def solve(
    problem: Problem,
    limits: Limits,
    x: Float[Array, " n"] | None = None,
    dual: Float[Array, " n"] | None = None,
    *,
    predictor: bool = True,
) -> Result:
    """Solve `problem`, from `x` and its `dual` if given. Gradients are stopped.

    The `predictor` runs before a cold solve. A warm start goes straight to the
    homotopy, unless it is a bare vector in a batch.
    """

    def one(problem: Problem, x: Array | None, dual: Array | None) -> Result:
        if predictor and x is None:
            return solve_from(problem, predict(problem), None, limits, guessed=True)
        x = jnp.zeros_like(problem.norms) if x is None else x
        return solve_from(problem, x, dual, limits)

    def many(lanes: Lanes) -> Result:
        problem, _, dual = lanes.args
        shared = lanes.shares(lambda problem, *_: (problem.design, problem.l2))
        small = limits.blocks[0] <= BATCH_SLOTS and suits(problem.design)
        guessing = predictor and dual is None and limits.max_steps > 0
        if not (shared and small and guessing and lanes.size >= _SMALLEST_BATCH):
            return lanes.in_turn(one)
        lanes = Lanes(lanes.args[:2], lanes.batched[:2])
        blocks = shared_blocks(problem.design, problem.l2, lanes.size, limits.blocks[0])
        most = chunk_size(problem.design, limits.blocks[0])
        return lanes.in_chunks(partial(_solve_batch, blocks, limits), most)

    return batchable(one, many)(*lax.stop_gradient((problem, x, dual)))


class _Candidate(NamedTuple):
    """One lane between Newton steps."""

    result: Result
    signs: Int[Array, " n"]  # for the next step
    solved: Bool[Array, ""]
    due: Bool[Array, ""]  # whether another step is worth taking


def _solve_batch(blocks: Blocks, limits: Limits, lanes: Lanes) -> Result:
    """Solve problems that share a design.

    All are predicted together. Newton steps, taken in groups, then certify most of
    them. Only those left over run the homotopy, one at a time.
    """
    slots = limits.blocks[0]

    def begin(problem: Problem, _: Array, guess: Array) -> _Candidate:
        unchecked = jnp.full_like(problem.scale, jnp.inf)
        result = Result(guess, 0 * guess, jnp.int32(0), unchecked, problem.validate())
        signs = jnp.sign(guess).astype(jnp.int8)
        return _Candidate(
            result, signs, jnp.array(False), result.status == Status.success
        )

    def step(problem: Problem, _: Array, old: _Candidate) -> _Candidate:
        # The step is from zero, which spares evaluating the guess.
        target, signs = problem.target, old.signs.astype(problem.target.dtype)
        origin = Point(jnp.zeros_like(signs), target, problem.design.correlate(target))
        index = pack(signs != 0, slots + 1)
        x, sound = newton(problem, blocks, origin, signs, index[:-1])
        sound &= index[-1] == problem.n
        point = problem.at(jnp.where(sound, x, old.result.x))
        kkt, converged = problem.check(point)
        steps = old.result.steps + 1
        return _Candidate(
            Result(point.x, point.correlation, steps, kkt, old.result.status),
            promising_signs(problem, point).astype(jnp.int8),
            sound & converged,
            sound & ~converged & (steps < limits.max_steps) & (index[0] < problem.n),
        )

    def sweep(_: Array, candidates: _Candidate) -> _Candidate:
        most = max(lanes.size // 8, 32)
        return lanes.redo_in_groups(step, candidates, candidates.due, most)

    def finish(problem: Problem, _: Array, old: Result) -> Result:
        return solve_from(problem, old.x, None, limits.as_fallback())

    candidates = lanes.extended(predict_batch(lanes)).together(begin)
    candidates = repeat(CORRECTIONS, sweep, candidates)
    return lanes.redo(finish, candidates.result, ~candidates.solved)
