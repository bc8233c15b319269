"""Solve one problem after another, carrying the factor between them.

The carried factor only saves work. Each answer is checked on the data of its own
problem, and one that falls short is solved again from a new factor. So the round-off
of earlier updates never reaches a solution.
"""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from .._jax.arrays import count, divide, dot, gather, pack, positions
from .._jax.batching import batchable
from .._jax.control import switch, when
from .._status import Status
from .active_set import ActiveSet, factorize
from .exact import Result, admissible, homotopy_from, solve_from
from .homotopy import FULL, State, follow
from .problem import Point, Problem
from .sizes import Limits, smallest

T = TypeVar("T")

# An update runs in a stage that leaves it this many empty slots.
_SPARE_SLOTS = 8
# Beyond this many rows, rank-one updates cost more than factoring again.
_MOST_ROWS = 64


class Factor(NamedTuple):
    """The `index` and `factor` of an `ActiveSet`, and whether they can be used."""

    columns: Int[Array, " k"]
    matrix: Float[Array, "k k"]
    usable: Bool[Array, ""]

    @classmethod
    def missing(cls, capacity: int, dtype: DTypeLike) -> "Factor":
        """A stand-in that the next solve replaces."""
        matrix = jnp.zeros((capacity, capacity), dtype)
        return cls(jnp.zeros(capacity, jnp.int32), matrix, jnp.zeros((), bool))


class Change(NamedTuple):
    """`AᵀA` was multiplied by `decay`, and then gained `Σ weightsᵢ rowsᵢᵀ rowsᵢ`."""

    rows: Float[Array, "q n"]
    weights: Float[Array, " q"]
    decay: Float[Array, ""]


class _Leg(NamedTuple):
    """Where an update stands, and the stage that runs next; -1 for none."""

    result: Result
    factor: Factor
    dual: Float[Array, " n"]
    stage: Int[Array, ""]


def start(problem: Problem, limits: Limits) -> tuple[Result, Factor]:
    """Solve `problem` from zero, and factor its support. Gradients are stopped."""

    def one(problem: Problem) -> tuple[Result, Factor]:
        result = solve_from(problem, jnp.zeros_like(problem.norms), None, limits)
        return result, _factored(problem, result, limits)

    return batchable(one)(lax.stop_gradient(problem))


def resume(
    problem: Problem,
    limits: Limits,
    x: Float[Array, " n"],
    dual: Float[Array, " n"],
    factor: Factor,
    change: Change | None = None,
) -> tuple[Result, Factor]:
    """Solve `problem` from the `x`, `dual` and `factor` of the one before it.

    Their designs differ by `change`; anything else but `l2` may differ freely.
    Gradients are stopped.
    """
    one = partial(_resume, limits=limits)
    return batchable(one)(*lax.stop_gradient((problem, x, dual, factor, change)))


def _resume(
    problem: Problem,
    x: Array,
    dual: Array,
    factor: Factor,
    change: Change | None,
    *,
    limits: Limits,
) -> tuple[Result, Factor]:
    usable = factor.usable & (problem.validate() == Status.success)
    usable &= jnp.all(admissible(problem, x, limits.capacity) == x)
    if change is not None:
        # The ridge term does not decay with the rows, which is a change of full rank.
        usable &= (change.decay == 1) | (problem.l2 == 0)
    used = jnp.where(factor.columns < problem.n, positions(limits.capacity) + 1, 0)
    # A few steps cost less than filling the buffers, so a tight stage pays here.
    stages = limits.stages
    if len(stages) > 1 and limits.blocks[0] < stages[0]:
        stages = (limits.blocks[0], *stages)
    stage = smallest(stages, jnp.max(used) + _SPARE_SLOTS)

    nothing = jnp.zeros((), jnp.int32)
    unsolved = Result(x, jnp.zeros_like(x), nothing, problem.scale, Status.kkt_failed)
    leg = _Leg(unsolved, factor, dual, jnp.where(usable, stage, -1))
    if change is None or change.weights.size <= _MOST_ROWS:
        for i, size in enumerate(stages):
            leg = when(
                leg.stage == i, partial(_update, problem, limits, change, size), leg
            )
    found = leg.result, leg.factor
    again = partial(_solve_again, problem, limits, x, dual)
    return when(found[0].status != Status.success, again, found)


def _update(
    problem: Problem, limits: Limits, change: Change | None, size: int, leg: _Leg
) -> _Leg:
    """Follow the homotopy in the first `size` slots, with no factorisation."""
    n, factor, steps = problem.n, leg.factor, leg.result.steps
    index, matrix = factor.columns[:size], factor.matrix[:size, :size]
    sound = jnp.ones((), bool)
    if change is not None:
        weights = jnp.where(steps == 0, change.weights, 0)  # only the first leg
        change = Change(change.rows, weights, jnp.where(steps == 0, change.decay, 1))
        matrix, sound = _changed(problem, index, matrix, change)
    active = ActiveSet.of(index, problem.design.atoms(index), matrix, n)

    point = _at(problem, active, leg.result.x)
    homotopy = homotopy_from(problem, point, leg.dual)
    max_steps = jnp.where(sound, limits.max_steps, 0)
    state = State.start(point, active)._replace(steps=steps)
    state, _ = follow(problem, homotopy, state, max_steps)
    active = state.active
    point = _at(problem, active, active.refined(problem, state.point.x, state.signs))
    kkt, converged = problem.check(point)

    status = Status.where(sound & converged, Status.success, Status.kkt_failed)
    factor = Factor(
        lax.dynamic_update_slice(factor.columns, active.index, (0,)),
        lax.dynamic_update_slice(factor.matrix, active.factor, (0, 0)),
        # At a tie, an active column can end at exactly zero.
        count(point.x != 0) == count(active.occupied),
    )
    # When the slots run out, the next stage goes on from where this one stopped.
    moves_up = (state.outcome == FULL) & ~converged
    x = jnp.where(moves_up, state.point.x, point.x)
    tilted = state.point.correlation + state.remaining * homotopy.tilt
    return _Leg(
        Result(x, point.correlation, state.steps, kkt, status),
        factor,
        divide(tilted, problem.weights),
        jnp.where(moves_up, leg.stage + 1, -1),
    )


def _at(problem: Problem, active: ActiveSet, x: Array) -> Point:
    """`problem.at(x)`, reading only the active columns."""
    residual = problem.target - dot(gather(x, active.index), active.atoms)
    return Point(x, residual, problem.design.correlate(residual) - problem.l2 * x)


def _changed(
    problem: Problem, index: Int[Array, " k"], matrix: Array, change: Change
) -> tuple[Float[Array, "k k"], Bool[Array, ""]]:
    """The factor after a change of rows, and whether it kept half of its digits.

    With `u = Mb`, the inverse of `H + s·bbᵀ` is `Mᵀ(I + s·uuᵀ)⁻¹M`. The square root of
    the middle term is `I - s·uuᵀ / (r + r²)`, where `r² = 1 + s·‖u‖²`.
    """

    def include(matrix: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        b, weight = row
        u = dot(matrix, gather(b, index))
        growth = 1 + weight * dot(u, u)
        left = u * (weight / (jnp.sqrt(growth) + growth))
        sound = (growth > problem.tol.pivot) & (growth * problem.tol.pivot < 1)
        return matrix - left[:, None] * dot(u, matrix)[None, :], sound

    matrix, sound = lax.scan(
        include, matrix, (change.rows, change.weights / change.decay)
    )
    return matrix * lax.rsqrt(change.decay), jnp.all(sound)


def _solve_again(
    problem: Problem, limits: Limits, x: Array, dual: Array, found: tuple[Result, Any]
) -> tuple[Result, Factor]:
    """Solve from `x` with a new factor."""
    # The start is read through `found`, or XLA would hoist the solve out of `when`.
    x = jnp.where(found[0].steps >= 0, x, 0)
    result = solve_from(problem, x, dual, limits.as_fallback())
    result = result._replace(steps=found[0].steps + result.steps)
    return result, _factored(problem, result, limits)


def _factored(problem: Problem, result: Result, limits: Limits) -> Factor:
    """The factor of a result's support, computed in the smallest stage that holds it."""
    support = result.x != 0
    index = pack(support, limits.capacity)

    def factored(size: int) -> Factor:
        active, dependent = factorize(problem, index[:size])
        usable = (result.status == Status.success) & ~jnp.any(dependent)
        matrix = jnp.where(usable, active.grown(limits.capacity).factor, 0)
        return Factor(index, matrix, usable)

    stage = smallest(limits.stages, count(support))
    return switch(stage, [partial(factored, size) for size in limits.stages])
