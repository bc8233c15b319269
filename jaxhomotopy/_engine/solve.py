"""The way into the homotopy: choose a start, drive it to a solution, and batch well."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import pack
from .._jax.batching import Lanes, batchable
from .._jax.control import repeat, varying, when
from .._jax.ffi import native_or_portable
from .._status import Status
from .certificate import Evidence, certify
from .driver import Result, Start, drive
from .homotopy.factor import Factor
from .newton import Blocks, blocks_of, newton, promising_signs
from .predictors import native, predict, predict_batch, predicts_batches
from .predictors.relaxed import predict_relaxed, predict_relaxed_batch
from .problem import Problem
from .sizes import NEWTON_STEPS, SMALLEST_BATCH, Limits, chunk_size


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
    guessing = predictor and dual is None and limits.max_steps > 0
    warm = x is not None
    plain, bounded = problem.equality is None, problem.penalty.bounded
    natively = guessing and plain and native.suits(problem.design, limits, bounded)

    def cold(problem: Problem) -> Result:
        guess = predict(problem) if plain else predict_relaxed(problem, limits)
        return drive(problem, limits, Start(guess), guessed=True)[0]

    def one(problem: Problem, x: Array | None, dual: Array | None) -> Result:
        problem = problem.constant()
        if not predictor or x is not None:
            x = problem.penalty.origin if x is None else x
            return drive(problem, limits, Start(x, dual))[0]
        if not (natively and native.pays_alone(problem.design, problem.norms.dtype)):
            return cold(problem)
        solver = partial(_solve_natively, limits)
        return native_or_portable(solver, cold, _blank(problem), problem)

    def many(lanes: Lanes) -> Result:
        slots = limits.blocks[0]
        shared = lanes.shares(lambda p, *_: (p.design, p.quadratic.l2))
        together = shared and guessing and predicts_batches(lanes)

        def portable(lanes: Lanes) -> Result:
            if not together:
                return lanes.in_turn(one)
            lanes, quadratic = lanes.leading(2), lanes.args[0].quadratic
            blocks = blocks_of(quadratic.design, quadratic.l2, lanes.size, slots)
            most = chunk_size(quadratic.design.shape, slots, lanes.width is not None)
            return lanes.in_chunks(partial(_solve_batch, blocks, limits), most)

        # The library takes no start, so it must not replace the homotopy from one.
        wanted = natively and (together or not warm)
        if not wanted or native.copies_design(lanes, lambda p, *_: p.design):
            return portable(lanes)
        like = lanes.together(lambda problem, *_: _blank(problem))
        solver = partial(_solve_batch_natively, limits)
        return lanes.native_or_portable(solver, portable, like)

    return batchable(one, many, limits.lane_bytes)(
        *lax.stop_gradient((problem, x, dual))
    )


def resume(problem: Problem, limits: Limits, start: Start) -> tuple[Result, Factor]:
    """Solve `problem` from an earlier solution and its factor. Gradients are stopped."""
    one = batchable(
        lambda problem, start: drive(problem, limits, start), None, limits.lane_bytes
    )
    result, factor = one(*lax.stop_gradient((problem, start)))
    assert factor is not None
    return result, factor


def guess_chain(lanes: Lanes, limits: Limits) -> tuple[Result, Bool[Array, " lanes"]]:
    """The library's guesses at chained lanes of `(problem,)`, and which are certified.

    This compiles no driver, so the caller must finish the others.
    """
    guesses = native.predict(lanes, limits, chained=True)
    return lanes.extended(guesses).in_turn(_certified)


def _blank(problem: Problem) -> Result:
    """A result of the right types."""
    x, steps = jnp.zeros_like(problem.norms), jnp.int32(0)
    return varying(Result(x, x, steps, problem.scale, problem.validate()), problem)


def _certified(problem: Problem, guess: native.Guess) -> tuple[Result, Bool[Array, ""]]:
    """A native guess as the result of one Newton step, and whether it is the solution."""
    point, status = problem.at(guess.x), problem.validate()
    kkt, converged, optimal = certify(
        problem, point, Evidence(condition=guess.condition)
    )
    solved = (
        converged & optimal & (status == Status.success) & ~jnp.isnan(guess.condition)
    )
    return Result(point.x, point.correlation, jnp.int32(1), kkt, status), solved


def _finish(limits: Limits, problem: Problem, old: Result) -> Result:
    """Solve from a guess that was not certified."""
    # Without the barrier, XLA would run the driver's preparations whether needed or not.
    problem, x = lax.optimization_barrier((problem, old.x))
    return drive(problem, limits.after_guess(), Start(x))[0]


def _solve_natively(limits: Limits, problem: Problem) -> Result:
    guess = native.predict(Lanes.single(problem), limits)
    result, solved = _certified(problem, guess.first)
    return when(~solved, partial(_finish, limits, problem), result)


def _solve_batch_natively(limits: Limits, lanes: Lanes) -> Result:
    """Certify the library's guesses together, and finish in turn those that fail."""
    lanes = lanes.leading(1)
    results, solved = lanes.extended(native.predict(lanes, limits)).together(_certified)
    return lanes.redo(partial(_finish, limits), results, ~solved)


class _Candidate(NamedTuple):
    """One lane between Newton steps."""

    result: Result
    signs: Int[Array, " n"]  # for the next step
    solved: Bool[Array, ""]
    due: Bool[Array, ""]  # whether another step is worth taking


def _solve_batch(blocks: Blocks, limits: Limits, lanes: Lanes) -> Result:
    """Solve problems that share a design.

    All are predicted together, and take the driver's Newton steps in groups, as matrix
    products. Only those that are left uncertified go on in the driver, one at a time.
    """
    slots = limits.blocks[0]

    def begin(problem: Problem, _: Array, guess: Array) -> _Candidate:
        unchecked = jnp.full_like(problem.scale, jnp.inf)
        result = Result(guess, 0 * guess, jnp.int32(0), unchecked, problem.validate())
        result = result._replace(
            multiplier=problem.multiplier(problem.quadratic.target)
        )
        signs = problem.penalty.pattern(guess).astype(jnp.int8)
        return _Candidate(
            result, signs, jnp.array(False), result.status == Status.success
        )

    def step(problem: Problem, _: Array, old: _Candidate) -> _Candidate:
        # The step starts with the free coefficients at zero, which spares a product.
        x, signs = old.result.x, old.signs.astype(old.result.x.dtype)
        base = problem.at(
            jnp.where(signs == 0, x, 0), problem.pinned_residual(x, signs)
        )
        index, beyond = jnp.split(pack(signs != 0, slots + 1), [slots])
        new, sound, condition, multiplier = newton(
            problem, blocks(index), base, signs, index
        )
        sound &= beyond[0] == problem.n
        x = jnp.where(sound, new, x)
        point = problem.at(
            x, problem.holding(problem.quadratic.residual(x), multiplier)
        )
        kkt, converged, optimal = certify(problem, point, Evidence(condition=condition))
        steps, solved = old.result.steps + 1, sound & converged & optimal
        status = old.result.status
        if multiplier is not None:  # the driver reports rows that contradict each other
            solved &= problem.is_feasible(x, implied=True)
        return _Candidate(
            Result(point.x, point.correlation, steps, kkt, status, multiplier),
            promising_signs(problem, point).astype(jnp.int8),
            solved,
            sound & ~converged & (steps < limits.max_steps) & (index[0] < problem.n),
        )

    def sweep(_: Array, candidates: _Candidate) -> _Candidate:
        # Groups of an eighth waste little on the later sweeps, which few lanes need.
        most = max(lanes.size // 8, 4 * SMALLEST_BATCH)
        return lanes.redo_in_groups(step, candidates, candidates.due, most)

    def finish(problem: Problem, _: Array, old: Result) -> Result:
        return _finish(limits, problem, old)

    plain = lanes.args[0].equality is None
    guesses = predict_batch(lanes) if plain else predict_relaxed_batch(lanes, limits)
    candidates = lanes.extended(guesses).together(begin)
    candidates = repeat(NEWTON_STEPS, sweep, candidates)
    return lanes.redo(finish, candidates.result, ~candidates.solved)
