"""The way into the engine: choose a start, solve exactly, and batch well."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .arrays import count, pack
from .batching import Lanes, batchable
from .capacity import Limits, smallest
from .design import Design
from .exact import CORRECTIONS, Result, admissible, solve_from
from .predictor import predict, predict_batch
from .problem import Point, Problem
from .status import Status
from .support import BATCH_SLOTS, group_size, newton, promising_signs, shared_gram

# Fewer problems than this gain nothing from matrix products.
_SMALLEST_BATCH = 8
# A batch is solved in chunks whose iterates have about this many entries.
_CHUNK_ENTRIES = 2**18


def solve(
    problem: Problem,
    limits: Limits,
    x: Float[Array, " n"] | None = None,
    dual: Float[Array, " n"] | None = None,
    *,
    predictor: bool = True,
    refine: bool = False,
) -> Result:
    """Solve `problem`, from `x` and its `dual` if given. Gradients are stopped.

    The `predictor` runs before a cold solve. A warm start goes straight to the
    homotopy, unless `refine` is set or it is a bare vector in a batch.
    """

    def one(problem: Problem, x: Array | None, dual: Array | None) -> Result:
        if predictor and (x is None or refine):
            return solve_from(problem, predict(problem, x), None, limits, guessed=True)
        x = jnp.zeros_like(problem.norms) if x is None else x
        return solve_from(problem, x, dual, limits)

    def many(lanes: Lanes) -> Result:
        problem, _, dual = lanes.args
        shared = lanes.shares(lambda problem, *_: problem.design)
        small = limits.blocks[0] <= BATCH_SLOTS and lanes.size >= _SMALLEST_BATCH
        if not (shared and small and predictor and (dual is None or refine)):
            return lanes.in_turn(one)
        lanes = Lanes(lanes.args[:2], lanes.batched[:2])
        blocks = shared_gram(problem.design, lanes.size, limits.blocks[0])
        most = max(_CHUNK_ENTRIES // problem.n, _SMALLEST_BATCH)
        return lanes.in_chunks(partial(_solve_batch, blocks, limits), most)

    return batchable(one, many)(*lax.stop_gradient((problem, x, dual)))


class _Candidate(NamedTuple):
    """One lane's point between Newton steps."""

    point: Point
    kkt: Float[Array, ""]
    steps: Int[Array, ""]
    solved: Bool[Array, ""]
    slots: Int[Array, ""]  # that another Newton step needs; 0 if none is due


def _solve_batch(blocks: Design, limits: Limits, lanes: Lanes) -> Result:
    """Solve problems that share a design.

    All are predicted together. Newton steps then certify most of them, in groups of
    like support size. Only those left over run the homotopy, one at a time.
    """
    sizes = tuple(size for size in limits.blocks if size <= BATCH_SLOTS)
    guesses = predict_batch(lanes)

    def examine(problem: Problem, x: Array, steps: Array, sound: Array) -> _Candidate:
        point = problem.at(x)
        kkt, converged = problem.check(point)
        solved = converged & sound & (steps > 0)
        slots = jnp.maximum(count(promising_signs(problem, point) != 0), 1)
        due = sound & ~solved & (slots <= sizes[-1]) & (steps < limits.max_steps)
        return _Candidate(point, kkt, steps, solved, jnp.where(due, slots, 0))

    def begin(problem: Problem, _: Array, guess: Array) -> _Candidate:
        valid = problem.validate() == Status.success
        x = jnp.where(valid, admissible(problem, guess, limits.capacity), 0)
        return examine(problem, x, jnp.int32(0), valid)

    def correct(group: Lanes) -> _Candidate:
        def step(size: int, problem: Problem, _: Array, old: _Candidate) -> tuple:
            signs = promising_signs(problem, old.point)
            return newton(problem, blocks, old.point, signs, pack(signs != 0, size))

        branches = [partial(group.together, partial(step, size)) for size in sizes]
        x, sound = lax.switch(smallest(sizes, jnp.max(group.args[2].slots)), branches)
        return group.extended(x, sound).together(
            lambda problem, _, old, x, sound: examine(problem, x, old.steps + 1, sound)
        )

    def sweep(_: Array, candidates: _Candidate) -> _Candidate:
        most = group_size(lanes.args[0].design, sizes[0])
        return lanes.extended(candidates).redo_in_groups(
            correct, candidates, candidates.slots, most
        )

    def finish(problem: Problem, _: Array, old: _Candidate) -> Result:
        rest = limits.as_fallback()
        return solve_from(problem, old.point.x, None, rest, steps=old.steps)

    candidates = lanes.extended(guesses).together(begin)
    candidates = lax.fori_loop(0, CORRECTIONS, sweep, candidates)
    (x, _, correlation), kkt, steps, solved, _ = candidates
    success = jax.tree.map(lambda code: jnp.full(lanes.size, code), Status.success)
    results = Result(x, correlation, steps, kkt, success)
    return lanes.extended(candidates).redo(finish, results, ~solved)
