"""The exact solver: from any starting vector to a certified solution."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import divide, largest, ones_at, reduce, select
from .._jax.control import switch, while_loop
from .._status import Status, first_failure
from .active_set import factorize
from .homotopy import ARRIVED, FULL, PIVOTED, Homotopy, State, follow
from .problem import Point, Problem
from .sizes import Limits, smallest
from .support import blocks_of, newton, promising_signs

# How many Newton steps a guessed support gets before the homotopy takes over.
CORRECTIONS = 3
# A result that fails the KKT check is refactored and solved again, this often in all.
_ATTEMPTS = 4


class Result(NamedTuple):
    """What the engine found, with no derivatives attached."""

    x: Float[Array, " n"]
    correlation: Float[Array, " n"]
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Any


def homotopy_from(
    problem: Problem, point: Point, dual: Float[Array, " n"] | None = None
) -> Homotopy:
    """A perturbation of `problem` that makes `point` optimal.

    Given the `dual` of an earlier solution, the weights stay and the tilt is the term
    `u` of Asif and Romberg, "Sparse recovery of streaming signals using ℓ1-homotopy".
    Without it, the weights are raised together until they hold back every inactive
    column. From zero, or from a point of the regularisation path, that is the path.
    """
    x, _, correlation = point
    weights = jnp.where(jnp.isinf(problem.weights), 0, problem.weights)
    if dual is not None:
        wanted = weights * jnp.where(x == 0, dual, jnp.sign(x))
        return Homotopy(wanted - correlation, jnp.zeros_like(x))
    spare = jnp.where(x == 0, problem.pull(correlation) - problem.weights, 0)
    heaviest, factor, amount, size = reduce(
        maxima=[weights, divide(spare, weights), spare, jnp.abs(x)]
    )
    # With no weights at all, raising them equally selects the least ℓ1 norm.
    margin = jnp.where(heaviest > 0, factor * weights, amount)
    margin = jnp.where(jnp.isinf(problem.weights), 0, jnp.maximum(margin, 0))
    # From zero the path starts far above its first knot. The tilt of the unpenalised
    # columns has then faded to round-off before a penalised one enters.
    margin = jnp.where(size > 0, margin, margin / problem.tol.eps)
    tilt = (weights + margin) * jnp.sign(x) - correlation
    return Homotopy(jnp.where((x != 0) | (weights + margin == 0), tilt, 0), margin)


def verdict(problem: Problem, kkt: Array, outcome: Array) -> Any:
    """The status of a loop that stopped with `outcome`, at a point of violation `kkt`."""
    return first_failure(
        (outcome != FULL, Status.capacity_exceeded),
        (outcome == ARRIVED, Status.max_steps_reached),
        (kkt <= problem.tol.certified, Status.kkt_failed),
    )


class _Run(NamedTuple):
    """Where one run ended. `slots` is the least that the next one needs."""

    x: Float[Array, " n"]
    steps: Int[Array, ""]
    outcome: Int[Array, ""]
    slots: Int[Array, ""]


class _Search(NamedTuple):
    run: _Run
    correlation: Float[Array, " n"]
    kkt: Float[Array, ""]
    attempts: Int[Array, ""]  # negative while Newton steps remain
    done: Bool[Array, ""]


def solve_from(
    problem: Problem,
    x: Float[Array, " n"],
    dual: Float[Array, " n"] | None,
    limits: Limits,
    guessed: bool = False,
) -> Result:
    """Solve exactly, starting at `x` and, if it is known, at its `dual`.

    If `x` is a close guess, Newton steps on its support are tried first: they are the
    homotopy's last step, without the factor that further steps would need.
    """
    validity = problem.validate()
    valid, zero = validity == Status.success, jnp.zeros((), jnp.int32)
    x = jnp.where(valid, admissible(problem, x, limits.capacity), 0)
    warm = jnp.any(x != 0)

    # A poor start must never be why a solve fails. So it may use only some of the
    # steps, and if it fails the solve starts again from zero.
    def failing(carry: tuple[Result, Array]) -> Bool[Array, ""]:
        result, tries = carry
        again = (
            warm & (result.status != Status.success) & (result.steps < limits.max_steps)
        )
        return valid & ((tries == 0) | ((tries == 1) & again))

    def attempt(carry: tuple[Result, Array]) -> tuple[Result, Array]:
        last, tries = carry
        first = warm & (tries == 0)
        run = _Run(jnp.where(first, x, 0), last.steps, zero + PIVOTED, zero)
        max_steps = jnp.where(first, limits.warm_steps, limits.max_steps)
        return _search(problem, run, dual, limits, max_steps, guessed), tries + 1

    nothing, unchecked = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype)
    unsolved = Result(nothing, nothing, zero, unchecked, validity)
    return while_loop(failing, attempt, (unsolved, zero))[0]


def _search(
    problem: Problem,
    run: _Run,
    dual: Array | None,
    limits: Limits,
    max_steps: Int[Array, ""],
    guessed: bool,
) -> Result:
    """Check, and run in the smallest buffers that will do, until the check passes."""
    blocks = (limits.blocks[:-1] or limits.blocks) if guessed else ()
    stages = (limits.as_fallback() if guessed else limits).stages

    def search(search: _Search) -> _Search:
        run, attempts = search.run, search.attempts
        point = problem.at(run.x)
        kkt, converged = problem.check(point)
        arrived = run.outcome == ARRIVED
        acceptable = converged | ((attempts > 1) & (kkt <= problem.tol.certified))
        exhausted = (run.steps >= max_steps) | (run.slots > limits.capacity)
        done = (arrived & (acceptable | (attempts >= _ATTEMPTS))) | exhausted

        signs = promising_signs(problem, point)
        nonzeros, promising = reduce(sums=[ones_at(run.x), ones_at(signs)])
        corrects = (
            (attempts < 0) & (nonzeros > 0) & (promising <= max(blocks, default=0))
        )
        size = jnp.abs(run.x) * problem.norms * divide(1, problem.scale)
        members = jnp.where(corrects, signs, run.x) != 0
        index = largest(jnp.where(members, 1 + size, 0), limits.capacity)
        branches = [
            lambda: run,
            *(partial(_correct, problem, point, signs, index[:k], run) for k in blocks),
            *(
                partial(_run, problem, point, dual, index[:k], run, max_steps)
                for k in stages
            ),
        ]
        stage = len(blocks) + smallest(stages, jnp.maximum(run.slots, nonzeros))
        branch = 1 + jnp.where(corrects, smallest(blocks, promising), stage)
        run = switch(jnp.where(done, 0, branch), branches)
        finished = (run.outcome == ARRIVED).astype(jnp.int32)
        attempts = jnp.where(
            corrects, attempts + 1, jnp.maximum(attempts, 0) + finished
        )
        return _Search(run, point.correlation, kkt, attempts, done)

    attempts = jnp.int32(-CORRECTIONS)
    start = _Search(run, run.x, problem.scale, attempts, jnp.array(False))
    run, correlation, kkt, _, _ = while_loop(lambda s: ~s.done, search, start)
    outcome = jnp.where(kkt <= problem.tol.converged, ARRIVED, run.outcome)
    cut_short = (run.steps >= max_steps) & (kkt > problem.tol.certified)
    status = verdict(problem, kkt, jnp.where(cut_short, PIVOTED, outcome))
    return Result(run.x, correlation, run.steps, kkt, status)


def admissible(problem: Problem, x: Array, capacity: int) -> Array:
    """`x` without what no solution holds, or zero if it is no use as a start."""
    weights, norms = problem.weights, problem.norms
    # Entries that dwarf the data would drown the residual in their round-off.
    usable = jnp.abs(x) * norms * problem.tol.roundoff < problem.scale
    usable &= jnp.isfinite(weights) & (norms > 0) & (problem.pull(x) > 0)
    sized = jnp.where(jnp.isfinite(weights), divide(weights, norms), 0)
    size, heaviest = reduce(sums=[ones_at(usable)], maxima=[sized])
    # Under weights as small as round-off, the KKT check passes any exact fit. Only
    # the path from zero leads to the fit of least ℓ1 norm.
    visible = heaviest > problem.tol.converged * problem.scale
    visible |= (problem.design.shape[0] >= problem.n) | (problem.l2 > 0)
    return jnp.where(usable & (size <= capacity) & visible, x, 0)


def _correct(
    problem: Problem, point: Point, signs: Array, index: Array, run: _Run
) -> _Run:
    """Take a Newton step on a guessed support."""
    x, sound = newton(
        problem, blocks_of(problem.design, problem.l2), point, signs, index
    )
    outcome = jnp.where(sound, ARRIVED, PIVOTED).astype(jnp.int32)
    return run._replace(x=x, steps=run.steps + 1, outcome=outcome)


def _run(
    problem: Problem,
    point: Point,
    dual: Array | None,
    index: Int[Array, " k"],
    run: _Run,
    max_steps: Int[Array, ""],
) -> _Run:
    """Factor, follow and refine. A dependent start only sheds columns, to run again."""
    homotopy = homotopy_from(problem, point)
    if dual is not None:
        homotopy = select(run.steps == 0, homotopy_from(problem, point, dual), homotopy)
    active, dependent = factorize(problem, index)
    max_steps = jnp.where(jnp.any(dependent), 0, max_steps)
    state = State.start(point, active)._replace(steps=run.steps)
    state, _ = follow(problem, homotopy, state, max_steps)
    x = jnp.where(active.spread(dependent), 0, state.point.x)
    x = jnp.where(
        state.outcome == ARRIVED, state.active.refined(problem, x, state.signs), x
    )
    slots = jnp.where(state.outcome == FULL, index.size + 1, 0).astype(jnp.int32)
    return _Run(jnp.where(jnp.isfinite(x), x, 0), state.steps, state.outcome, slots)
