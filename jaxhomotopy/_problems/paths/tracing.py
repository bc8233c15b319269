"""Follow the lasso's path, and certify and record each of its knots."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from ..._engine.certificate import Certificate, Evidence, certify, certify_quickly
from ..._engine.driver import feasibility, verdict
from ..._engine.homotopy.descent import Descent
from ..._engine.homotopy.loop import move
from ..._engine.homotopy.state import ARRIVED, FULL, SWAPPED, Event, State
from ..._engine.problem import Problem
from ..._engine.quadratic import Point
from ..._engine.sizes import Limits
from ..._jax.arrays import divide, dot, gather, positions, scatter, select
from ..._jax.control import cond, repeat
from ..._status import Status, first_failure
from .knots import Knot, Recorder, row_of
from .segments import line_through


class _Basis(NamedTuple):
    """The signs of a segment's slots, and the column of the event that ends it."""

    signs: Int[Array, " capacity"]
    column: Int[Array, ""]


def trace(
    limits: Limits,
    dtype: DTypeLike,
    stops_when_full: bool,
    problem: Problem,
    lam_min: Array,
    top_only: bool = False,
) -> tuple[Recorder, Array, Status]:
    """The knots, the steps and the status. With `top_only`, the second knot is the last."""
    descent, x = Descent.of(problem, lam_min), problem.penalty.origin
    index, point = jnp.zeros(limits.capacity, jnp.int32), problem.at(x)
    like = _knot(problem, lam_min, index, point, point)
    basis = _Basis(index.astype(jnp.int8), index[0])
    recorder = Recorder.empty(
        like, basis, x, 1 if top_only else limits.max_steps, dtype
    )
    end, observer = descent.run(
        limits,
        _Observer(
            descent,
            recorder,
            0 * lam_min,
            0 * x,
            jnp.ones((), bool) if top_only else None,
        ),
    )

    # The last knot has been polished since it was recorded.
    (state, lam, evidence, rounded), recorder = end, observer.recorder
    last = recorder.length - 1
    old, basis = row_of((recorder.knots, recorder.bases), last)
    new = _knot(problem, lam, old.columns, state.point, state.point)
    line = new.line._replace(slopes=old.line.slopes, misfit=old.line.misfit)
    if line.intercept is not None:
        slope = old.line.intercept[1].astype(lam.dtype)
        line = line._replace(intercept=line.intercept.at[1].set(slope))
    basis = select(
        state.outcome == ARRIVED, basis._replace(column=jnp.int32(problem.n)), basis
    )
    recorder = recorder.rewritten(last, new._replace(line=line, held=old.held), basis)
    kkt, _, optimal = certify(descent.at(lam), state.point, evidence)
    recorder = recorder.judged(lam, kkt, optimal | rounded, True)

    stopped = stops_when_full & (state.outcome == FULL) & recorder.begun
    validity = problem.validate()
    validity = first_failure(
        (validity == Status.success, validity),
        (jnp.isfinite(lam_min) & (lam_min >= 0), Status.invalid_lam),
    )
    valid, outcome = (
        validity == Status.success,
        jnp.where(stopped, ARRIVED, state.outcome),
    )
    status = feasibility(
        problem, state.point.x, verdict(recorder.optimal, outcome), outcome
    )
    status = first_failure((valid, validity), otherwise=status)
    # Invalid inputs leave one knot, of zeros.
    blank = jax.tree.map(jnp.zeros_like, (new, basis))
    recorder = recorder.rewritten(jnp.where(valid, recorder.length, 0), *blank)
    recorder = recorder._replace(length=jnp.where(valid, recorder.length, 1))
    return recorder, state.steps, status


def _knot(
    problem: Problem,
    lam: Array,
    index: Array,
    point: Point,
    slope: Point,
    pressed: Any = False,
) -> Knot:
    """The row of a `point`, with the `slope` of the segment above it.

    `pressed` marks the correlations that exceed their weight at the top of the segment.
    """
    line = line_through(problem, lam, index, point, slope)
    knot = Knot(line, index, problem.design.norm(problem.holding(point.residual, 0)))
    x, penalty = point.x, problem.penalty
    if penalty.lower is None or penalty.upper is None:
        return knot
    pinned = ~scatter(jnp.ones(index.size, bool), index, problem.n)
    rising = penalty.release(x, point.correlation).direction > 0
    at_upper = (x == penalty.upper) & (rising | (penalty.lower < penalty.upper))
    held = jnp.stack([(x == penalty.lower) & ~at_upper, at_upper])
    # A coefficient that its weight holds at zero does not follow a bound there.
    pressed |= jnp.abs(point.correlation) > problem.weights
    pressed |= (x != 0) | (penalty.lower == penalty.upper)
    return knot._replace(held=jnp.packbits(held & (pinned & pressed)[None], axis=1))


class _Observer(NamedTuple):
    """Certifies the end of each step, and records it if it is a knot.

    Attributes:
        drift: A bound on the round-off that the updated residual has gathered.
        allowance: The largest that the loop has granted each column. A barred column
            stays beyond its weight for a while after the loop has cleared it.
        top_only: Whether to stop as soon as the top of the path is known, if it may.
    """

    descent: Descent
    recorder: Recorder
    drift: Float[Array, ""]
    allowance: Float[Array, " n"]
    top_only: Bool[Array, ""] | None

    def allows(self, end: Point) -> Bool[Array, ""]:
        return jnp.ones((), bool)

    def observe(self, state: State, end: Point, event: Event) -> tuple[Any, Event]:
        descent, recorder, problem = self.descent, self.recorder, self.descent.problem
        n, negligible = problem.n, problem.negligible
        # A swap of near copies moves `x` at a fixed `lam`. A pause records that jump as
        # a knot of its own.
        swapped = state.outcome == SWAPPED
        event = select(swapped, Event.pause(problem), event)
        after = move(problem, state, end, event)
        lam, arrives = descent.lam(after), event.column == n
        x = descent.at(1.0).penalty.snapped(after.point.x, state.signs, negligible)
        leaving = (positions(n) == event.column) & (event.direction == 0)
        point = after.point._replace(x=jnp.where(leaving, event.breakpoint, x))

        free = problem.penalty.pattern(point.x) != 0
        change = jnp.abs(point.x - recorder.last)
        sizes = (jnp.abs(x) + jnp.abs(x - state.point.x)) * problem.tol.drift
        rounding = dot(sizes + jnp.abs(point.x - after.point.x), problem.norms)
        # A coefficient that is pinned ends a segment, however little it moved.
        motion = jnp.max(change - jnp.where(free, 2 * negligible, 0))
        # Only measuring tells what a swap has done, since it updates no correlation.
        drift = self.drift + problem.tol.drift * problem.scale + rounding
        drift = jnp.where(swapped, jnp.inf, drift)
        if problem.equality is None:
            level, begins = descent.is_level(state), descent.frees_penalised(event)
            due = (recorder.begun | begins) & ~arrives
        else:
            # A column can enter and stay at zero, so the top is known only once `x` has
            # moved from it. Until then each level step ends at a candidate.
            level = descent.stands_still(state, end, lam)
            begins = recorder.begun | (~level & (motion > 0))
            due = (begins | level) & ~arrives
            recorder = recorder.reopened(~begins & level)
        seen = self._replace(
            drift=drift, allowance=jnp.maximum(self.allowance, state.allowance)
        )
        kkt, _, optimal = seen._certified(state, event, lam, point, due)

        per_unit = jnp.where(
            level, 0, divide(recorder.unit, state.theta * descent.height)
        )
        slope = Point(
            *((a - b) * per_unit for a, b in zip(state.point, end, strict=True))
        )
        index, capacity = state.active.index, recorder.knots.columns.shape[1]
        index = jnp.pad(index, (0, capacity - index.size), constant_values=n)
        knot = _knot(descent.at(lam), lam, index, point, slope, self._pressed(state))
        basis = _Basis(gather(state.signs, index).astype(jnp.int8), event.column)
        keep = (motion > 0) | ((arrives | level) & recorder.falls_to(lam))
        if problem.equality is not None:
            keep &= begins
        recorder = recorder.recorded(knot, basis, point.x, keep, begins)
        if problem.equality is not None:
            recorder = recorder._replace(begun=begins)
        if self.top_only is not None:
            stop = Event.arrival(problem, event.step_ratio)
            event = select(self.top_only & recorder.begun, stop, event)
        # No `kkt` is negative. But XLA must see that the pivot waits for the certificate,
        # or it would copy the active set for each of them.
        event = event._replace(column=jnp.where(kkt < 0, n, event.column))
        return seen._replace(recorder=recorder.judged(lam, kkt, optimal, due)), event

    def _pressed(self, state: State) -> Bool[Array, " n"]:
        weights = self.descent.at(self.descent.lam(state)).weights
        return self.recorder.begun & (jnp.abs(state.point.correlation) > weights)

    def _certified(
        self, state: State, event: Event, lam: Array, point: Point, due: Array
    ) -> Certificate:
        """A knot's certificate, which takes products with the data only if it must."""
        problem = self.descent.at(lam)
        # The updated correlations have gathered the round-off of each step, so they
        # must pass with that much to spare.
        margin = lax.rsqrt(1 + state.steps.astype(lam.dtype))
        quick = certify_quickly(problem, point, self.drift, margin)
        measured = partial(_measured, problem, state, event, point, self.allowance)
        return cond(quick.optimal | ~due, lambda: quick, measured)


def _measured(
    problem: Problem, state: State, event: Event, point: Point, allowance: Array
) -> Certificate:
    """Certify a knot on the original data, with the best dual point that there is."""
    design, active, x = problem.design, state.active, point.x
    values = gather(x, active.index)
    fresh = problem.pinned_residual(x, state.signs) - active.combine(problem, values)
    fresh = problem.holding(fresh, problem.multiplier(point.residual))
    wanted = gather(problem.penalty.slopes(state.signs), active.index)
    wanted += problem.quadratic.ridge(active.index) * values

    def balanced(_: Array, residual: Array) -> Array:
        imbalance = design.overlap(active.atoms, active.index, residual) - wanted
        return residual - active.combine(problem, active.solve(imbalance))

    # Newton steps on the residual alone put the free columns' correlations on their
    # weights. A step along the entering column's orthogonal part does the same for it.
    dual = repeat(2, balanced, point.residual)
    column = jnp.where(event.direction == 0, problem.n, event.column)
    _, part, schur = active.project(problem, column, design.atom(column))
    excess = gather(problem.penalty.excess(x, problem.at(x, dual).correlation), column)
    step = event.direction * divide(jnp.maximum(excess, 0), schur)

    def judged(dual: Array) -> Certificate:
        evidence = Evidence(
            design.norm(fresh - dual), active.condition(problem), allowance
        )
        return certify(problem, problem.at(x, dual), evidence)

    kkt, converged, optimal = jax.vmap(judged)(jnp.stack([dual, dual - step * part]))
    return Certificate(kkt[0], converged[0], jnp.any(optimal))
