"""The Dantzig selector at every value of `lam`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from ..._engine.certificate import within_gap
from ..._engine.designs.dense import Dense
from ..._engine.driver import verdict
from ..._engine.homotopy.descent import data_rounding, far_above, is_rounding
from ..._engine.homotopy.state import ARRIVED, FULL, PIVOTED
from ..._engine.simplex.basis import SimplexBasis, factorize, square
from ..._engine.simplex.lu import LU
from ..._engine.simplex.pivoting import (
    STALE,
    Breakpoint,
    SimplexState,
    follow,
    tie_breakers,
)
from ..._engine.simplex.program import Pairs, Program
from ..._engine.sizes import Limits
from ..._engine.tolerances import Tolerances, tolerances
from ..._jax.arrays import (
    divide,
    dot,
    gather,
    norm,
    positions,
    reduce,
    scatter,
    scatter_add,
    stack,
)
from ..._jax.batching import batchable
from ..._jax.compile import jit
from ..._jax.control import cond, when, while_loop
from ..._jax.precision import Precision
from ..._status import Status, first_failure
from ..inputs import as_scalar, as_system, as_weights, with_a_row
from ..paths.knots import Knot, Line, Recorder, Row, differentiable, misfit
from ..paths.path import Path, checked, path_capacity, require_rows
from .dantzig import selector
from .data import System, pivot_limits


def dantzig_path(
    A: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    lam_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Path:
    """Trace the Dantzig selector with bounds `lam * weights`, down to `lam_min`.

    The path holds `capacity` slots for each of `max_steps` knots, and none of the data.
    The other arguments are those of [`dantzig`][jaxhomotopy.dantzig].

    Args:
        weights: One weight for each column. By default all are 1.
        lam_min: Where the path ends.
        max_nonzeros: End the path earlier, at the knot where one more column than this
            would enter.
        max_steps: The most homotopy steps. By default `20 * capacity + 200`.

    Example:
        ```python
        import jaxhomotopy as jh

        path = jh.dantzig_path([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0])
        print(path.lams[: path.num_knots])  # [3. 1. 0.]
        print(path.evaluate(0.5))  # [2.5 0.5]
        ```
    """
    A, y = with_a_row(*as_system(A, y))
    n, dtype = A.shape[1], A.dtype
    capacity, stops_when_full = path_capacity(max_nonzeros, capacity)
    limits = pivot_limits(A.shape, A.dtype, capacity, max_steps, 20)
    require_rows(limits.max_steps, limits.capacity, dtype)
    path = _dantzig_path(
        A,
        y,
        as_weights("weights", 1 if weights is None else weights, n, dtype),
        as_scalar("lam_min", lam_min, dtype),
        Precision.of(dtype, work_dtype),
        limits,
        stops_when_full,
    )
    return checked(path, throw)


class _Family(NamedTuple):
    """The programs along the path."""

    system: System
    program: Program  # at `lam` = 1
    lam_min: Float[Array, ""]

    def at(self, lam: Array) -> Program:
        program = self.program
        return program.with_widths(
            program.widths * jnp.where(program.is_column, 1, lam)
        )

    @property
    def units(self) -> Float[Array, " n"]:
        """The coefficients for which the program's are 1."""
        return lax.stop_gradient(self.system.scales * self.system.unit)

    def residual(self, x: Array) -> Float[Array, " m"]:
        """The residual of the program's `x`, over `‖y‖`."""
        return self.system.y / self.system.unit - dot(self.system.A, x)

    def line(self, lam: Array, columns: Array, x: Array, slope: Array) -> Line:
        """The segment through the program's `x`."""
        squares = misfit(
            self.residual(x), -dot(self.system.A, slope), jnp.ones_like(lam)
        )
        values, slopes = (gather(v * self.units, columns) for v in (x, slope))
        return Line(lam, values, slopes, squares)


class _Basis(NamedTuple):
    """A segment's tight constraints with their signs, and the event that ends it."""

    rows: Int[Array, " capacity"]
    signs: Int[Array, " capacity"]
    pair: Int[Array, ""]


@partial(jit, static_argnames="stops_when_full")
def _dantzig_path(
    A: Array,
    y: Array,
    weights: Array,
    lam_min: Array,
    precision: Precision,
    limits: Limits,
    stops_when_full: bool,
) -> Path:
    def traced(*data: Array) -> Path:
        A, y, weights, lam_min = precision.widen(data)
        usable = jnp.where(jnp.isfinite(lam_min) & (lam_min >= 0), weights, -1)
        system = System.of(A, y, usable, jnp.isinf(weights))
        lam_min = jnp.where(system.valid, lam_min, 0)
        family = _Family(system, selector(system, weights), lam_min)
        trace = batchable(partial(_trace, limits, precision.data, stops_when_full))
        recorder, steps, status, _ = trace(lax.stop_gradient(family))
        kkt, status = system.verdict(recorder.kkt, status)
        knots = differentiable(recorder, _line, family, status == Status.success)
        return Path(
            knots, recorder.length, system.unit, None, steps, kkt, status, A.shape[1]
        )

    return precision.run(traced, A, y, weights, lam_min)


class _Trace(NamedTuple):
    recorder: Recorder
    steps: Int[Array, ""]
    status: Status
    passes: Int[Array, ""]


def _trace(
    limits: Limits, dtype: DTypeLike, stops_when_full: bool, family: _Family
) -> _Trace:
    """Follow the path, and if a knot fails its certificate, once more with care.

    The quick pass breaks ties by amounts that badly scaled columns can amplify into a
    wrong pivot. The careful one alone would pivot on noise where the ties are real.
    """
    program, last, tol = family.program, family.at(family.lam_min), family.program.tol
    weights = jnp.where(program.is_column, 0, program.widths)
    # No correlation exceeds 1.
    height = far_above(reduce(maxima=[divide(1, weights)])[0], tol.shared.eps)
    margins = jnp.where(weights > 0, height * weights, tie_breakers(program))
    state = SimplexState.unfactored(jnp.zeros_like(weights), limits.capacity)._replace(
        now=Pairs(jnp.pad(program.b, (program.n, 0)), jnp.zeros_like(weights)),
        margins=jnp.where(program.is_column, 0, margins),
    )

    def unfinished(carry: tuple[SimplexState, _Observer]) -> Bool[Array, ""]:
        return (carry[0].outcome == STALE) & carry[1].recorder.optimal & ~carry[1].ended

    def run(careful: Array, carry: tuple) -> tuple[SimplexState, _Observer]:
        state, observer = carry
        basis, sound = factorize(last, state.basis.signs, limits.capacity, tol.singular)
        outcome = jnp.where(sound, PIVOTED, ARRIVED).astype(jnp.int32)
        state = state._replace(basis=basis, end=basis.vertex(last), outcome=outcome)
        recorder = observer.recorder.judged(0 * height, height + jnp.inf, sound, ~sound)
        observer = observer._replace(recorder=recorder)
        return follow(last, state, limits.max_steps, observer, careful)

    x, slots = jnp.zeros_like(family.units), state.basis.rows
    like = Knot(family.line(height, slots, x, x), slots, height)
    basis = _Basis(slots, slots.astype(jnp.int8), slots[0])

    def empty() -> Recorder:
        return Recorder.empty(like, basis, x, limits.max_steps, dtype)

    def once(old: _Trace) -> _Trace:
        recorder = empty()
        start = state, _Observer(family, height, recorder, x, height, ~recorder.optimal)
        end, observer = while_loop(unfinished, partial(run, old.passes > 0), start)
        recorder = observer.recorder
        stopped = stops_when_full & (end.outcome == FULL) & recorder.begun
        outcome = jnp.where(stopped | observer.ended, ARRIVED, end.outcome)
        status = verdict(recorder.optimal, outcome)
        # Once a knot is wrong, that is the cause of whatever follows.
        status = first_failure((recorder.optimal, Status.kkt_failed), otherwise=status)
        return _Trace(recorder, end.steps, status, old.passes + 1)

    return while_loop(
        lambda trace: (trace.status == Status.kkt_failed) & (trace.passes < 2),
        once,
        _Trace(empty(), state.steps, Status.kkt_failed, state.steps),
    )


class _Observer(NamedTuple):
    """Certifies the end of each step, and records it if it is a knot."""

    family: _Family
    height: Float[Array, ""]  # how far above `lam_min` the homotopy starts
    recorder: Recorder
    x: Float[Array, " n"]  # where the step started
    remaining: Float[Array, ""]  # how far above `lam_min` that was
    ended: Bool[Array, ""]  # whether all that is left to fit is the data's rounding

    def observe(self, state: SimplexState, event: Breakpoint) -> "_Observer":
        family, recorder, basis = self.family, self.recorder, state.basis
        program, n, remaining = family.program, self.x.size, state.theta * self.height
        leaving = program.is_column & (positions(2 * n) == event.pair)
        primal = jnp.where(leaving, 0, state.now.primal)
        last, ends = self._rounded_end(state)
        # The middle of such a last segment proves its basis, on the data as given.
        middle = jnp.pad((self.x + state.end.primal[:n]) / 2, (0, n))
        lam = family.lam_min + jnp.where(ends, self.remaining / 2, remaining)
        point = state.now._replace(primal=jnp.where(ends, middle, primal))
        # Each step's floor, of up to twice `tol.floor`, lets a tied constraint overshoot.
        floors = 2 * program.tol.floor * (state.steps + n).astype(lam.dtype)
        overshoot = jnp.minimum(
            floors * program.sizes(point)[0], program.tol.shared.certified
        )
        data_eps = float(jnp.finfo(recorder.knots.residual.dtype).eps)
        allowed = jnp.where(ends | (event.pair < 2 * n), overshoot, 0)
        here = family.at(lam)

        def refined(first: tuple) -> tuple[Pairs, Array, Array]:
            vertex = basis.refined(here, first[0], program.tol.vertex_sweeps)
            vertex = _without(vertex, basis, leaving[:n] & ~ends)
            return _certified(here, vertex, basis, allowed, data_eps)

        # The loop interpolates its point, which on badly scaled data needs refining.
        first = _certified(here, point, basis, allowed, data_eps)
        point, kkt, optimal = when(~first[2], refined, first)
        x, lam = jnp.where(ends, last, point.primal[:n]), jnp.where(ends, 0, lam)
        pair = jnp.where(ends, 2 * n, event.pair)
        vanished = jnp.any((x == 0) & (recorder.last != 0))
        moved = (norm(x - recorder.last) > overshoot) | vanished

        per_unit = jnp.where(recorder.begun, divide(recorder.unit, self.remaining), 0)
        line = family.line(
            lam, basis.columns, x, (self.x - state.end.primal[:n]) * per_unit
        )
        knot = Knot(line, basis.columns, jnp.sqrt(line.misfit[0]) * family.system.unit)
        signs = gather(basis.signs[n:], basis.rows).astype(jnp.int8)
        keep = (moved | ((pair == 2 * n) & recorder.falls_to(lam))) & ~self.ended
        begins = (pair >= n) & (gather(program.widths, pair) > 0)
        due = jnp.where(recorder.begun, keep, begins | (pair == 2 * n))
        recorder = recorder.recorded(
            knot, _Basis(basis.rows, signs, pair), x, keep, begins
        )
        recorder = recorder.judged(lam, kkt, optimal, due)
        return _Observer(family, self.height, recorder, x, remaining, self.ended | ends)

    def _rounded_end(self, state: SimplexState) -> tuple[Array, Bool[Array, ""]]:
        """The vertex at `lam` = 0, and whether only rounding makes it infeasible."""
        family, (x, correlation) = self.family, jnp.split(state.end.primal, 2)
        tol = tolerances(x.dtype, self.recorder.knots.residual.dtype)
        if tol.data_eps == tol.eps:
            return x, jnp.zeros((), bool)
        due = (family.lam_min == 0) & self.recorder.begun & ~self.ended
        due &= jnp.max(jnp.abs(correlation)) <= data_rounding(
            jnp.inf, jnp.ones((), x.dtype), tol
        )
        signs = state.basis.signs[: x.size]
        return cond(due, lambda: _rounded(family, x, signs, tol), lambda: (x, due))


def _without(point: Pairs, basis: SimplexBasis, column: Bool[Array, " n"]) -> Pairs:
    """Zero one coefficient, or none, by the move that least disturbs the tight rows."""
    n = column.size
    x, row = (
        point.primal[:n],
        basis.solve_transposed(column.astype(point.dual.dtype), n),
    )
    x -= basis.solve(row, n) * divide(jnp.sum(x, where=column), dot(row, row))
    return point._replace(primal=point.primal.at[:n].set(jnp.where(column, 0, x)))


def _certified(
    program: Program,
    point: Pairs,
    basis: SimplexBasis,
    overshoot: Array,
    data_eps: float,
) -> tuple[Pairs, Array, Array]:
    """Round and certify a knot, whose constraints may be missed by `overshoot`."""
    columns, widths, tol = program.is_column, program.widths, program.tol.shared
    loose = ~columns & (basis.signs == 0)
    relaxed = program.with_widths(widths + jnp.where(loose, overshoot, 0))
    point, (kkt, _, optimal) = relaxed.certify(point, basis)
    # On a nearly singular basis the vertex lies far from a point that is as good. The
    # plain duality gap, the sum of the pairs' complementary slackness, shows that.
    signed, bounded = (
        jnp.where(columns, *point),
        jnp.where(columns, point.dual, point.primal),
    )
    excess, sizes = jnp.abs(bounded) - widths, program.sizes(point)
    noise = tol.eps * sizes[1]
    objective, gap, eta, missed = reduce(
        sums=[
            jnp.where(columns, widths * jnp.abs(signed), 0),
            widths * jnp.abs(signed) - signed * bounded,
        ],
        maxima=[
            jnp.where(columns, divide(jnp.maximum(excess + noise, 0), widths), 0),
            # `Path.evaluate` allows as much for the rounding of a `lam`.
            jnp.where(columns, 0, excess - 4 * data_eps * widths),
        ],
    )
    gap = jnp.abs(gap) + eta * objective + noise * sizes[0]
    plain = within_gap(gap, objective, 0.0, tol) & (missed < overshoot)
    return point, kkt, optimal | (plain & (kkt <= tol.certified))


def _rounded(
    family: _Family, x: Array, signs: Array, tol: Tolerances
) -> tuple[Array, Array]:
    """`x` without what fits rounding, and whether data that close make it feasible."""
    A, y = family.system.A, family.system.y / family.system.unit
    x = jnp.where(signs * x > tol.roundoff * tol.data_eps / tol.eps, x, 0)
    residual, row_terms = family.residual(x), jnp.abs(y) + dot(jnp.abs(A), jnp.abs(x))
    fits = is_rounding(Dense(A), residual, row_terms, 1 + norm(x), 1.0, tol)
    # Columns that depend on the basic ones are orthogonal to the residual up to theirs.
    orthogonal = jnp.max(jnp.abs(dot(residual, A))) <= tol.data_eps / 2 * norm(residual)
    return x, fits | orthogonal


def _line(family: _Family, row: Row) -> Line:
    """A segment as a smooth function of the data, by a Newton step from the stored one.

    The basic columns hold each tight constraint at `lam·width·sign`.
    """
    program, (knot, (rows, signs, pair), _) = family.program, row
    n, (lam, values, unit) = program.n, row.exact(family.lam_min.dtype)
    x = divide(scatter(values, knot.columns, n), family.units)
    widths = program.widths[n:]
    bounds = widths * scatter(signs.astype(lam.dtype), rows, n)
    rows, columns = jnp.sort(rows), jnp.sort(knot.columns)  # the empty slots go last
    block = square(program, rows, columns)
    lu = LU.of(block)

    def solve(rhs: Array) -> Array:
        return scatter_add(lu.solve(block, gather(rhs, rows)), columns, n)

    step, slope = jax.vmap(solve)(
        stack([program.residual(x) - lam * bounds, -unit * bounds])
    )
    x += step

    # At the knot a coefficient reaches zero, or a correlation its bound.
    correlation = program.residual(x)
    bounds = widths * jnp.sign(lax.stop_gradient(correlation))
    excess = jnp.concatenate([x, correlation - lam * bounds])
    speed = jnp.concatenate([slope, -program.apply(slope) - unit * bounds])
    lam -= unit * divide(gather(excess, pair), gather(speed, pair))
    return family.line(
        jnp.where(pair == 2 * n, family.lam_min, lam), knot.columns, x, slope
    )
