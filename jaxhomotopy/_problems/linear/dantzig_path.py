"""The Dantzig selector at every value of `lam`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._engine.driver import verdict
from ..._engine.homotopy.state import ARRIVED, FULL, PIVOTED
from ..._engine.simplex.basis import factorize
from ..._engine.simplex.pivoting import (
    STALE,
    Breakpoint,
    SimplexState,
    follow,
    tie_breakers,
)
from ..._engine.simplex.program import Pairs, Program
from ..._engine.simplex.solve import attach
from ..._engine.sizes import Limits
from ..._jax.arrays import (
    count,
    divide,
    dot,
    entry,
    finite,
    gather,
    norm,
    positions,
    reduce,
    scatter,
)
from ..._jax.batching import batchable
from ..._jax.control import while_loop
from ..._jax.static import require_memory
from ..._jax.tangents import attach_root
from ..._status import Status, first_failure
from ..inputs import as_scalar, as_weights
from ..path import Family, Knots, Path, as_path, path_capacity
from .dantzig import selector
from .data import System, as_dense, pivot_limits


def dantzig_path(
    A: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    lam_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Path:
    """Trace the Dantzig selector with bounds `lam * weights`, down to `lam_min`.

    The path holds a basis of `capacity` slots for each of `max_steps` knots. The other
    arguments are those of [`dantzig`][jaxhomotopy.dantzig].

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
    A, y = as_dense(A, y)
    n, dtype = A.shape[1], A.dtype
    capacity, benign = path_capacity(max_nonzeros, capacity)
    sizes = pivot_limits(A, capacity, max_steps, 20)
    stored = (sizes.max_steps + 2) * sizes.capacity * (8 + dtype.itemsize)
    require_memory(2 * stored, "capacity", "max_steps")
    traced = _dantzig_path(
        A,
        y,
        as_weights("weights", 1 if weights is None else weights, n, dtype),
        as_scalar("lam_min", lam_min, dtype),
        benign,
        sizes,
    )
    return as_path(traced, throw)


@partial(jax.jit, static_argnames=("benign", "sizes"))
def _dantzig_path(
    A: Array, y: Array, weights: Array, lam_min: Array, benign: bool, sizes: Limits
) -> tuple[Family, Knots, Array, Array, Any]:
    checked = jnp.where(jnp.isfinite(lam_min) & (lam_min >= 0), weights, -1)
    system = System.of(A, y, checked, jnp.isinf(weights))
    lam_min = jnp.where(system.valid, lam_min, 0)
    program = selector(system, weights)
    trace = batchable(partial(_trace, benign=benign, sizes=sizes))
    knots, rows, steps, *report = trace(*lax.stop_gradient((system, program, lam_min)))
    family = _DantzigFamily(system, program, lam_min, knots, rows)
    return family, knots, steps, *system.verdict(*report)


def _at(program: Program, lam: Array) -> Program:
    """The program at `lam`, given the one at 1."""
    return program.with_widths(program.widths * jnp.where(program.is_column, 1, lam))


def _trace(
    system: System, program: Program, lam_min: Array, *, benign: bool, sizes: Limits
) -> tuple[Knots, Array, Array, Array, Any]:
    tol, last = program.tol, _at(program, lam_min)
    weights = jnp.where(program.is_column, 0, program.widths)
    # No correlation exceeds 1. Starting 1/eps above that, the constraints of weight 0
    # have closed to round-off before the first of the others is met.
    (height,) = reduce(maxima=[divide(1 / tol.shared.eps, weights)])
    height = jnp.minimum(height, jnp.finfo(height.dtype).max * tol.shared.eps)
    margins = jnp.where(weights > 0, height * weights, tie_breakers(program))
    state = SimplexState.unfactored(jnp.zeros_like(weights), sizes.capacity)._replace(
        now=Pairs(jnp.pad(program.b, (program.n, 0)), jnp.zeros_like(weights)),
        margins=jnp.where(program.is_column, 0, margins),
    )

    def unfinished(carry: tuple[SimplexState, _Recorder]) -> Bool[Array, ""]:
        return (carry[0].outcome == STALE) & (carry[1].kkt <= tol.shared.certified)

    def run(carry: tuple[SimplexState, _Recorder]) -> tuple[SimplexState, _Recorder]:
        state, recorder = carry
        basis, sound = factorize(last, state.basis.signs, sizes.capacity, tol.singular)
        outcome = jnp.where(sound, PIVOTED, ARRIVED).astype(jnp.int32)
        state = state._replace(basis=basis, end=basis.vertex(last), outcome=outcome)
        recorder = recorder._replace(kkt=jnp.where(sound, recorder.kkt, jnp.inf))
        return follow(last, state, sizes.max_steps, recorder)

    recorder = _Recorder.empty(system, program, lam_min, height, sizes)
    state, recorder = while_loop(unfinished, run, (state, recorder))
    stopped = benign & (state.outcome == FULL) & recorder.begun
    status = verdict(
        recorder.kkt <= tol.shared.certified, jnp.where(stopped, ARRIVED, state.outcome)
    )
    # Once a knot is wrong, that is the cause of whatever follows.
    status = first_failure(
        (recorder.kkt <= tol.shared.certified, Status.kkt_failed), otherwise=status
    )
    return recorder.knots, recorder.rows, state.steps, recorder.kkt, status


class _Recorder(NamedTuple):
    """Checks the end of each step, and stores it with its basis if it has moved."""

    system: System
    program: Program  # at `lam` = 1
    lam_min: Float[Array, ""]
    height: Float[Array, ""]  # how far above `lam_min` the homotopy starts
    knots: Knots
    rows: Int[Array, "knots capacity"]  # see `_DantzigFamily`
    last: Float[Array, " pairs"]  # the primal point at the last knot
    kkt: Float[Array, ""]
    begun: Bool[Array, ""]  # whether `lam_max` has been reached

    @classmethod
    def empty(
        cls,
        system: System,
        program: Program,
        lam_min: Array,
        height: Array,
        sizes: Limits,
    ) -> "_Recorder":
        shape = sizes.max_steps + 2, sizes.capacity
        values, index = jnp.zeros(shape, height.dtype), jnp.zeros(shape, jnp.int32)
        one, zeros = jnp.ones((), jnp.int32), jnp.zeros_like(program.widths)
        knots = Knots(values[:, 0], index, values, values[:, 0], index[:, 0], one)
        return cls(
            system, program, lam_min, height, knots, index, zeros, zeros[0], one < 0
        )

    def observe(self, state: SimplexState, event: Breakpoint) -> "_Recorder":
        program, knots, basis, n = self.program, self.knots, state.basis, self.program.n
        lam = self.lam_min + state.theta * self.height
        leaving = program.is_column & (positions(2 * n) == event.pair)
        point = state.now._replace(primal=jnp.where(leaving, 0, state.now.primal))
        point, (kkt, _, _) = _at(program, lam).certify(point, basis)
        x, arrives = point.primal[:n], event.pair == 2 * n
        moved = (
            norm(x - self.last[:n]) > program.tol.vanishing * program.sizes(point)[0]
        )
        falls = lam < entry(knots.lams, knots.count - 1)
        kept = self.begun & (moved | (arrives & falls))
        # What is not kept goes to the spare row after the last.
        row = jnp.where(self.begun, knots.count, 0)

        def put(rows: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                rows, finite(new), row, 0, allow_negative_indices=False
            )

        unit, residual = self.system.unit, self.system.y / self.system.unit
        knots = Knots(
            put(knots.lams, lam),
            put(knots.index, basis.columns),
            put(knots.values, gather(x * self.system.scales * unit, basis.columns)),
            put(knots.residuals, norm(residual - dot(x, program.matrix)) * unit),
            put(knots.columns, event.pair),
            knots.count + kept.astype(jnp.int32),
        )
        signs = gather(basis.signs[n:], basis.rows).astype(jnp.int32)
        weighted = (event.pair >= n) & (gather(program.widths, event.pair) > 0)
        begun = self.begun | weighted
        return self._replace(
            knots=knots,
            rows=put(self.rows, signs * (basis.rows + 1)),
            last=jnp.where(kept | ~self.begun, point.primal, self.last),
            kkt=jnp.where(begun | arrives, jnp.maximum(self.kkt, kkt), 0),
            begun=begun,
        )


class _DantzigFamily(Family):
    """Each knot holds the basis of the segment above it.

    Its columns are `knots.index`. `rows` numbers its tight constraints from 1, times
    their signs, with 0 for an empty slot. `knots.columns` is the pair that ended it.
    """

    system: System
    program: Program  # at `lam` = 1
    lam_min: Float[Array, ""]
    knots: Knots
    rows: Int[Array, "knots capacity"]

    @property
    def n(self) -> int:
        return self.program.n

    def residual(self, x: Array) -> Array:
        return self.system.y - dot(self.system.A, self.system.scaled(x))

    def solution(self, lam: Array, x: Array, solved: Array) -> Array:
        moving = self._vertex(lam, x, solved)[: self.n] * self._units
        return lax.stop_gradient(x) + (moving - lax.stop_gradient(moving))

    def knot(self, lam: Array, x: Array, column: Array, solved: Array) -> Array:
        # At a knot a coefficient has reached zero, or a correlation its bound.
        def excess(lam: Array, data: tuple) -> Array:
            family, x, pair, solved = data
            values = family._vertex(lam, x, solved)
            slack = jnp.abs(values) - lam * family.program.widths
            return entry(jnp.where(family.program.is_column, values, slack), pair)

        last = column == 2 * self.n
        lam = attach_root(excess, lam, (self, x, column, solved), solved & ~last)
        return jnp.where(solved & last, self.lam_min, lam)

    def bounded(
        self, lam: Array, x: Array, bound: Array, on_residual: bool, binds: Array
    ) -> Array:
        def excess(lam: Array, data: tuple) -> Array:
            family, x, bound, binds = data
            x = family.solution(lam, x, binds)
            if not on_residual:
                return dot(jnp.sign(x), x) - bound
            residual = family.residual(x)
            return dot(residual, residual) - finite(bound) ** 2

        return attach_root(excess, lam, (self, x, bound, binds), binds & (lam > 0))

    @property
    def _units(self) -> Float[Array, " n"]:
        return lax.stop_gradient(self.system.scales * self.system.unit)

    def _vertex(self, lam: Array, x: Array, solved: Array) -> Float[Array, " pairs"]:
        """The scaled primal point of `x`, with the derivatives of the basis at `lam`."""
        n, knots = self.n, self.knots
        above = count(knots.used & (knots.lams > lax.stop_gradient(lam)))
        knot = jnp.minimum(above, knots.count - 1)
        columns, rows = knots.index[knot], self.rows[knot]
        tight = scatter(jnp.sign(rows), jnp.where(rows == 0, n, jnp.abs(rows) - 1), n)
        # The primal derivatives need to know which columns are basic, not their signs.
        basic = scatter(jnp.ones_like(columns), columns, n)
        signs = jnp.concatenate([basic, tight]).astype(x.dtype)
        program = _at(self.program, finite(lam))
        point = program.at(divide(finite(x), self._units), jnp.zeros_like(x))
        return attach(program, point, signs, solved, columns.size).primal
