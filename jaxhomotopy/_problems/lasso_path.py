"""The lasso at every value of `lam`."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._engine.certificate import Evidence, certify
from .._engine.derivative import attach
from .._engine.designs.base import Design
from .._engine.driver import verdict
from .._engine.homotopy.descent import Descent
from .._engine.homotopy.loop import move
from .._engine.homotopy.state import ARRIVED, FULL, SWAPPED, Event, State
from .._engine.penalty import Penalty, weighted
from .._engine.problem import Problem
from .._engine.quadratic import Point, Quadratic
from .._engine.sizes import Limits, limits
from .._jax.arrays import entry, finite, gather, norm, positions, reduce, select
from .._jax.batching import batchable
from .._jax.control import cond
from .._jax.static import require_memory
from .._jax.tangents import attach_root
from .._status import Status, first_failure
from .inputs import as_design, as_flag, as_scalar, as_weights
from .path import Family, Knots, Path, as_path, path_capacity
from .stopping import NormBound, ResidualBound, lam_on_bound


def lasso_path(
    A: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    lam_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    l2: ArrayLike | None = None,
    positive: bool = False,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Path:
    """Trace the lasso with weights `lam * weights`, from `lam_max` down to `lam_min`.

    The path holds `capacity` indices and values for each of `max_steps` knots. The
    other arguments are those of [`lasso`][jaxhomotopy.lasso].

    Args:
        weights: One weight for each column. By default all are 1.
        lam_min: Where the path ends.
        max_nonzeros: End the path earlier, at the knot where one more column than this
            would enter.
        max_steps: The most homotopy steps. By default `8 * capacity + 200`.

    Example:
        ```python
        import jaxhomotopy as jh

        path = jh.lasso_path([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0])
        print(path.lams[: path.num_knots])  # [3. 1. 0.]
        print(path.evaluate(0.5))  # [2.5 0.5]
        ```
    """
    design, y = as_design(A, y)
    n, dtype, ridge = design.shape[1], y.dtype, l2 is not None
    capacity, benign = path_capacity(max_nonzeros, capacity)
    capacity = limits(design.shape, dtype, capacity, ridge=ridge).capacity
    max_steps = 8 * capacity + 200 if max_steps is None else max_steps
    sizes = limits(design.shape, dtype, capacity, max_steps, ridge=ridge)
    stored = (sizes.max_steps + 3) * capacity * (4 + dtype.itemsize)
    require_memory(2 * stored, "capacity", "max_steps")
    traced = _lasso_path(
        design,
        y,
        as_weights("weights", 1 if weights is None else weights, n, dtype),
        as_scalar("lam_min", lam_min, dtype),
        as_scalar("l2", 0 if l2 is None else l2, dtype),
        as_flag("positive", positive),
        benign,
        sizes,
    )
    return as_path(traced, throw)


@partial(jax.jit, static_argnames=("positive", "benign", "sizes"))
def _lasso_path(
    design: Design,
    y: Array,
    weights: Array,
    lam_min: Array,
    l2: Array,
    positive: bool,
    benign: bool,
    sizes: Limits,
) -> tuple[Family, Knots, Array, Array, Any]:
    problem = Problem.of(
        Quadratic.of(design, y, l2), Penalty.of(design.shape[1], weights, positive)
    )
    trace = batchable(partial(_trace, benign=benign, sizes=sizes))
    traced = trace(*lax.stop_gradient((problem, lam_min)))
    return _LassoFamily(problem, lam_min, sizes.blocks), *traced


def _trace(
    problem: Problem, lam_min: Array, *, benign: bool, sizes: Limits
) -> tuple[Knots, Array, Array, Any]:
    descent = Descent.of(problem, lam_min)
    state, evidence, recorder = descent.run(sizes, _Recorder.empty(descent, sizes))
    lam = descent.lam(state)
    kkt = jnp.maximum(recorder.kkt, certify(descent.at(lam), state.point, evidence).kkt)
    knots = recorder.knots
    last = knots.count - 1
    column = jnp.where(state.outcome == ARRIVED, problem.n, knots.columns[last])
    knots = _written(knots, last, lam, state, state.point.x, column)

    stopped = benign & (state.outcome == FULL) & recorder.begun
    outcome = jnp.where(stopped, ARRIVED, state.outcome)
    validity = problem.validate()
    status = first_failure(
        (validity == Status.success, validity),
        (jnp.isfinite(lam_min) & (lam_min >= 0), Status.invalid_lam),
        otherwise=verdict(kkt <= problem.tol.certified, outcome),
    )
    return knots, state.steps, kkt, status


def _written(
    knots: Knots, row: Array, lam: Array, state: State, x: Array, column: Array
) -> Knots:
    """`knots` with one row set to `x`, whose nonzeros are in the state's slots."""
    index, capacity = state.active.index, knots.index.shape[1]
    index = jnp.pad(index, (0, capacity - index.size), constant_values=x.size)

    def put(rows: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            rows, finite(new), row, 0, allow_negative_indices=False
        )

    return Knots(
        put(knots.lams, lam),
        put(knots.index, index),
        put(knots.values, gather(x, index)),
        put(knots.residuals, norm(state.point.residual)),
        put(knots.columns, column),
        knots.count,
    )


class _Recorder(NamedTuple):
    """Stores the end of each step that moves `x`, and checks it."""

    descent: Descent
    knots: Knots
    last: Float[Array, " n"]  # `x` at the last knot
    kkt: Float[Array, ""]
    begun: Bool[Array, ""]  # whether `lam_max` has been reached

    @classmethod
    def empty(cls, descent: Descent, sizes: Limits) -> "_Recorder":
        rows, dtype = sizes.max_steps + 3, descent.height.dtype
        knots = Knots(
            jnp.zeros(rows, dtype),
            jnp.zeros((rows, sizes.capacity), jnp.int32),
            jnp.zeros((rows, sizes.capacity), dtype),
            jnp.zeros(rows, dtype),
            jnp.zeros(rows, jnp.int32),
            jnp.ones((), jnp.int32),
        )
        zeros = jnp.zeros_like(descent.weights)
        return cls(descent, knots, zeros, zeros[0], jnp.zeros((), bool))

    def observe(self, state: State, end: Point, event: Event) -> tuple[Any, Event]:
        descent, problem = self.descent, self.descent.problem
        # A swap of near copies moves `x` at a fixed `lam`. A pause records that jump as
        # a knot of its own, checked afresh.
        swapped = state.outcome == SWAPPED
        event = select(swapped, Event.pause(problem), event)
        after = move(problem, state, end, event)
        lam, x = descent.lam(after), after.point.x
        correlation = cond(
            swapped, lambda: problem.at(x).correlation, lambda: after.point.correlation
        )
        leaving = (positions(problem.n) == event.column) & (event.direction == 0)
        x = jnp.where(leaving | (jnp.abs(x) <= problem.negligible), 0, x)
        # The residual was carried along, so allow for the rounding of `x` as well.
        size, violation, motion = reduce(
            sums=[(x * problem.norms / problem.scale) ** 2],
            maxima=[
                jnp.full_like(
                    x,
                    certify(
                        descent.at(lam),
                        Point(x, after.point.residual, correlation),
                        Evidence(),
                    ).kkt,
                ),
                # A coefficient that vanishes ends a segment, however small it was.
                jnp.abs(x - self.last) - jnp.where(x == 0, 0, 2 * problem.negligible),
            ],
        )
        violation += problem.tol.eps * jnp.sqrt(finite(size))
        moved = (motion > 0) & self.begun
        count = self.knots.count + moved.astype(jnp.int32)
        # What is not kept goes to the spare row after the last.
        row = jnp.where(self.begun, self.knots.count, 0)
        knots = _written(self.knots, row, lam, after, x, event.column)
        begun = self.begun | (
            gather(descent.weights, event.column) * jnp.abs(event.direction) > 0
        )
        return _Recorder(
            descent,
            eqx.tree_at(lambda knots: knots.count, knots, count),
            jnp.where(moved | ~self.begun, x, self.last),
            jnp.where(begun, jnp.maximum(self.kkt, violation), 0),
            begun,
        ), event


class _LassoFamily(Family):
    problem: Problem  # at `lam` = 1
    lam_min: Float[Array, ""]
    blocks: tuple[int, ...] = eqx.field(static=True)

    @property
    def n(self) -> int:
        return self.problem.n

    def residual(self, x: Array) -> Array:
        return self.problem.quadratic.residual(x)

    def solution(self, lam: Array, x: Array, solved: Array) -> Array:
        problem = self._at(lam)
        return attach(problem, x, jnp.zeros_like(x), solved, self.blocks)[0]

    def knot(
        self, lam: Array, x: Array, column: Int[Array, ""], solved: Array
    ) -> Array:
        # At a knot, the column that enters or leaves is zero and at its bound.
        def excess(lam: Array, data: tuple) -> Array:
            family, x, column, solved = data
            problem = finite(family._at(lam))
            x = family.solution(lam, x, solved)
            return entry(jnp.abs(problem.at(x).correlation) - problem.weights, column)

        data = self, x, column, solved
        lam = attach_root(excess, lam, data, solved & (column < self.n))
        return jnp.where(solved & (column == self.n), self.lam_min, lam)

    def bounded(
        self, lam: Array, x: Array, bound: Array, on_residual: bool, binds: Array
    ) -> Array:
        kind = ResidualBound if on_residual else NormBound
        return lam_on_bound(kind, self.blocks, self.problem, x, lam, bound, binds)

    def _at(self, lam: Array) -> Problem:
        return self.problem.with_weights(weighted(finite(lam), self.problem.weights))
