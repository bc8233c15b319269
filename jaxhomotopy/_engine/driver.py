"""The homotopy's driver: from any start to a certified solution.

Each pass certifies the present point and, unless that ends the search, takes one action:

1. A guess gets a few Newton steps on its pattern.
2. Any other point follows the homotopy, in the smallest stage that holds it, from a
   carried factor or a new one. If it runs out of slots, the next pass moves up a stage.
   If it arrives and fails its certificate, the next pass factors it again.
3. A warm start that has failed is dropped for the origin. So a poor start is never why
   a solve fails.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import (
    count,
    divide,
    finite,
    gather,
    largest,
    ones_at,
    positions,
    reduce,
    select,
)
from .._jax.control import when, while_loop
from .._status import Status, first_failure
from .certificate import Certificate, Evidence, certify
from .homotopy.active_set import ActiveSet
from .homotopy.factor import Change, Factor, factorize
from .homotopy.loop import follow
from .homotopy.state import ARRIVED, FULL, INFEASIBLE, PIVOTED, Homotopy, State
from .newton import hessian_block, newton, promising_signs
from .problem import Problem
from .quadratic import Point
from .sizes import ATTEMPTS, MOST_ROWS, NEWTON_STEPS, SPARE_SLOTS, Limits, smallest


class Start(NamedTuple):
    """Where a solve begins: any `x`, and what else is known from an earlier solution.

    The `factor` is that of `x` on a design that has since undergone `change`. Anything
    else but `l2` may have changed freely.
    """

    x: Float[Array, " n"]
    dual: Float[Array, " n"] | None = None
    factor: Factor | None = None
    change: Change | None = None


class Result(NamedTuple):
    """What the engine found, with no derivatives attached."""

    x: Float[Array, " n"]
    correlation: Float[Array, " n"]
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Status
    multiplier: Float[Array, " p"] | None = None


def verdict(optimal: Bool[Array, ""], outcome: Int[Array, ""]) -> Status:
    """The status of a loop that stopped with `outcome`, at a point that may be `optimal`."""
    return first_failure(
        (outcome != FULL, Status.capacity_exceeded),
        (outcome == ARRIVED, Status.max_steps_reached),
        (optimal, Status.kkt_failed),
    )


def feasibility(
    problem: Problem, x: Array, status: Status, outcome: Any = ARRIVED
) -> Status:
    """`status`, unless the loop has proved `Cx = d` infeasible or `x` shows it to be.

    A solution meets the rows that the solver saw. If it misses one that they imply, the
    rows contradict each other.
    """
    if problem.equality is None:
        return status
    consistent = (status != Status.success) | problem.is_feasible(x, implied=True)
    return first_failure(
        (consistent & (outcome != INFEASIBLE), Status.infeasible), otherwise=status
    )


class _Run(NamedTuple):
    """Where the last action ended. `slots` is the least that the next one needs."""

    point: Point
    evidence: Evidence
    steps: Int[Array, ""]
    outcome: Int[Array, ""]
    slots: Int[Array, ""]
    factor: Factor | None


class _Search(NamedTuple):
    run: _Run
    certificate: Certificate
    newton_steps_left: Int[Array, ""]
    arrivals: Int[Array, ""]
    warm: Bool[Array, ""]
    done: Bool[Array, ""]


def drive(
    problem: Problem,
    limits: Limits,
    start: Start,
    guessed: bool = False,
    least_norm: bool = True,
) -> tuple[Result, Factor | None]:
    """Solve exactly, and return the solution's factor if `start` has one.

    `guessed` says that `start.x` is probably on the right pattern. Without `least_norm`,
    any of several exact fits will do.
    """
    if guessed:
        limits = limits.after_guess()
    elif start.factor is not None:
        limits = limits.for_updates()
    blocks, stages = limits.blocks if guessed else (), limits.stages
    penalty, validity = problem.penalty, problem.validate()
    valid, origin = validity == Status.success, finite(penalty.origin)
    x = jnp.where(
        valid, admissible(problem, start.x, limits.capacity, least_norm), origin
    )
    # An update leaves its start to the first action, whose atoms evaluate it for less.
    deferred = start.factor is not None and limits.max_steps > 0

    def beginning(
        x: Array, residual: Array, steps: Array, factor: Factor | None
    ) -> _Run:
        zero = jnp.zeros((), x.dtype)
        evidence = Evidence(zero, zero + jnp.inf, jnp.zeros_like(x))
        point = Point(x, residual, jnp.zeros_like(x))
        return _Run(point, evidence, steps, 0 * steps + PIVOTED, 0 * steps, factor)

    def judge(search: _Search) -> _Search:
        point = problem.at(search.run.point.x, search.run.point.residual)
        certificate = certify(problem, point, search.run.evidence)
        run = search.run._replace(point=point)
        return search._replace(run=run, certificate=certificate)

    def advance(search: _Search) -> _Search:
        search = (
            when(search.run.steps > 0, judge, search) if deferred else judge(search)
        )
        run, certificate = search.run, search.certificate

        # A first arrival must be exact to round-off. Later ones need only be optimal.
        arrived, arrivals = run.outcome == ARRIVED, search.arrivals
        accepted = (
            arrived & certificate.optimal & (certificate.converged | (arrivals > 1))
        )
        max_steps = jnp.where(search.warm, limits.warm_steps, limits.max_steps)
        stuck = (arrivals >= ATTEMPTS) | (run.steps >= max_steps)
        stuck |= run.slots > limits.capacity
        if problem.equality is not None:
            stuck |= run.outcome == INFEASIBLE
        restarts = stuck & search.warm & (run.steps < limits.max_steps)
        restarts &= ~_succeeded(certificate, run.outcome)
        acts = ~accepted & ~stuck

        signs = promising_signs(problem, run.point)
        free, promising = reduce(
            sums=[ones_at(penalty.pattern(run.point.x)), ones_at(signs)]
        )
        corrects = acts & (search.newton_steps_left > 0) & (free > 0)
        corrects &= promising <= max(blocks, default=0)
        block = smallest(blocks, promising)
        for i, size in enumerate(blocks):
            run = when(corrects & (block == i), partial(_correct, problem, size), run)

        follows, needed = acts & ~corrects, jnp.maximum(run.slots, free)
        if run.factor is not None:
            factor = run.factor._replace(
                usable=run.factor.usable & ~(follows & arrived)
            )
            used = jnp.max(
                jnp.where(factor.columns < problem.n, positions(stages[-1]), 0)
            )
            needed = jnp.maximum(
                needed, jnp.where(factor.usable, used, free) + SPARE_SLOTS
            )
            run = run._replace(factor=factor)
        stage = smallest(stages, needed)
        for i, size in enumerate(stages):
            action = partial(_follow, problem, start, size, max_steps)
            run = when(follows & (stage == i), action, run)

        def restart(run: _Run) -> _Run:
            residual = problem.pinned_residual(origin, 0 * origin)
            return beginning(origin, residual, run.steps, _discarded(run.factor))

        return _Search(
            when(restarts, restart, run),
            certificate,
            jnp.where(corrects, search.newton_steps_left - 1, 0),
            jnp.where(
                restarts, 0, arrivals + ones_at(follows & (run.outcome == ARRIVED))
            ),
            search.warm & ~restarts,
            ~acts & ~restarts,
        )

    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    residual = problem.quadratic.target if deferred else problem.quadratic.residual(x)
    run = beginning(x, residual, zero, _carried(problem, start, x))
    unchecked = Certificate(jnp.full((), jnp.inf, x.dtype), no, no)
    search = _Search(
        run, unchecked, zero + NEWTON_STEPS, zero, jnp.any(x != origin), ~valid
    )
    run, certificate, *_ = while_loop(lambda search: ~search.done, advance, search)

    succeeded = _succeeded(certificate, run.outcome)
    outcome = jnp.where(run.steps >= limits.max_steps, PIVOTED, run.outcome)
    status = verdict(succeeded, jnp.where(succeeded, ARRIVED, outcome))
    x, residual, correlation = run.point
    status = feasibility(problem, x, status, run.outcome)
    status = first_failure((valid, validity), otherwise=status)
    x, multiplier = jnp.where(valid, x, 0), problem.multiplier(residual)
    result = Result(x, correlation, run.steps, certificate.kkt, status, multiplier)
    if run.factor is None:
        return result, None
    # A solve that took no step has not applied the change of rows.
    usable = run.factor.usable & succeeded & (run.steps > 0)
    return result, run.factor._replace(usable=usable)


def _succeeded(certificate: Certificate, outcome: Int[Array, ""]) -> Bool[Array, ""]:
    return certificate.optimal & (certificate.converged | (outcome == ARRIVED))


def admissible(
    problem: Problem, x: Array, capacity: int, least_norm: bool = True
) -> Array:
    """`x` without what no solution holds, or the origin if it is no use as a start."""
    penalty, norms, tol = problem.penalty, problem.norms, problem.tol
    x = jnp.where(problem.can_start(x), penalty.clip(x), penalty.origin)
    size, heaviest = reduce(
        sums=[ones_at(penalty.pattern(x))],
        maxima=[divide(finite(penalty.weights), norms)],
    )
    # Under weights as small as round-off, every exact fit is optimal. Only the path
    # from the origin leads to the fit of least ℓ1 norm.
    visible = heaviest > tol.converged * problem.scale
    visible |= (problem.design.shape[0] >= problem.n or not least_norm) | jnp.any(
        problem.quadratic.l2 > 0
    )
    return jnp.where((size <= capacity) & visible, x, penalty.origin)


def _carried(problem: Problem, start: Start, x: Array) -> Factor | None:
    """The start's factor, marked as unusable unless it is that of the free columns of `x`."""
    if start.factor is None:
        return None
    factor, free = start.factor, problem.penalty.pattern(x) != 0
    usable = factor.usable & jnp.all(
        gather(free, factor.columns) == (factor.columns < x.size)
    )
    usable &= count(free) == count(factor.columns < x.size)
    if start.change is not None:
        # The ridge term does not decay with the rows, which is a change of full rank.
        usable &= (start.change.decay == 1) | jnp.all(problem.quadratic.l2 == 0)
        usable &= start.change.weights.size <= MOST_ROWS
    return factor._replace(usable=usable)


def _discarded(factor: Factor | None) -> Factor | None:
    return None if factor is None else factor._replace(usable=factor.usable & False)


def _by_size(
    problem: Problem, x: Array, signs: Array, size: int
) -> Int[Array, " size"]:
    """The free columns of a pattern, largest first, so that the small ones are shed."""
    sizes = jnp.abs(x) * problem.norms * divide(1, problem.scale)
    return largest(jnp.where(signs != 0, 1 + sizes, 0), size)


def _correct(problem: Problem, size: int, run: _Run) -> _Run:
    """Take a Newton step on the promising pattern."""
    point, design = run.point, problem.design
    signs = promising_signs(problem, point)
    index = _by_size(problem, point.x, signs, size)
    atoms, ridge = design.held_atoms(index), problem.quadratic.ridge(index)
    hessian = hessian_block(design.gram(atoms, index), ridge, index < problem.n)
    x, sound, condition, multiplier = newton(problem, hessian, point, signs, index)
    residual = problem.pinned_residual(x, signs) - design.combine(
        atoms, index, gather(x, index)
    )
    return run._replace(
        point=point._replace(x=x, residual=problem.holding(residual, multiplier)),
        evidence=run.evidence._replace(condition=condition),
        steps=run.steps + 1,
        outcome=jnp.where(sound, ARRIVED, PIVOTED).astype(jnp.int32),
    )


def _follow(
    problem: Problem, start: Start, size: int, max_steps: Array, run: _Run
) -> _Run:
    """Factor, follow and polish. A dependent start only sheds columns, to run again."""
    point, penalty, first = run.point, problem.penalty, run.steps == 0
    active, dependent, factor_eps = _active_set(problem, start, size, run)
    sheds = jnp.any(dependent)
    if run.factor is not None:
        residual = problem.pinned_residual(point.x, penalty.pattern(point.x))
        residual -= active.combine(problem, gather(point.x, active.index))
        point = problem.at(point.x, jnp.where(first, residual, point.residual))
    homotopy = Homotopy.from_point(problem, point)
    if start.dual is not None:
        homotopy = select(
            first, Homotopy.from_dual(problem, point, start.dual), homotopy
        )

    state = State.start(problem, point, active)._replace(steps=run.steps)
    max_steps = jnp.where(sheds, 0, max_steps)
    state, _ = follow(problem, homotopy, state, max_steps, factor_eps=factor_eps)
    x, residual, _ = state.point
    x = jnp.where(active.spread(dependent) | ~jnp.isfinite(x), penalty.origin, x)
    arrived = state.outcome == ARRIVED
    x, residual, evidence = state.active.polish(
        problem, x, residual, state.signs, arrived
    )

    factor = run.factor
    if factor is not None:
        # At a tie, a free column can end exactly on its breakpoint.
        whole = count(penalty.pattern(x) != 0) == count(state.active.occupied)
        factor = factor.stored(state.active, whole & ~sheds)
    return _Run(
        point._replace(x=x, residual=residual),
        evidence._replace(allowance=state.allowance),
        state.steps,
        state.outcome,
        jnp.where(state.outcome == FULL, size + 1, run.slots).astype(jnp.int32),
        factor,
    )


def _active_set(
    problem: Problem, start: Start, size: int, run: _Run
) -> tuple[ActiveSet, Bool[Array, " size"], Array | float]:
    """The active set of the run's point, its dependent slots, and its factor's precision."""

    def factored(x: Array) -> tuple[ActiveSet, Array]:
        return factorize(
            problem, _by_size(problem, x, problem.penalty.pattern(x), size)
        )

    x, change = run.point.x, start.change
    if run.factor is None:
        return *factored(x), 0.0
    if change is not None and change.weights.size <= MOST_ROWS:
        unchanged = Change(change.rows, 0 * change.weights, jnp.ones_like(change.decay))
        change = select(run.steps == 0, change, unchanged)
    else:
        change = None
    active, sound = run.factor.load(problem, size, change)
    # `x` is part of the loop's state, or XLA would hoist the factorisation out of it.
    carry = active, jnp.zeros(size, bool), x
    active, dependent, _ = when(~sound, lambda c: (*factored(c[2]), -c[2]), carry)
    stored_eps = float(jnp.finfo(run.factor.matrix.dtype).eps)
    return active, dependent, sound.astype(x.dtype) * stored_eps
