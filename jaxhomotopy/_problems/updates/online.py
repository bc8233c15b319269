"""The lasso on a stream of rows.

This is Algorithm 1 of Garrigues and El Ghaoui, and Algorithm 2 of Asif and Romberg's
"Dynamic updating", with two departures:

1. They raise the new row's weight from 0 to 1. Here the row enters the factor at once,
   and the homotopy moves the correlations, so a block or a removal is no different.
2. Garrigues and El Ghaoui first move `lam`, in their step 1. Here one homotopy does both.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from ..._engine.driver import Result, Start
from ..._engine.homotopy.factor import Change, Factor
from ..._engine.penalty import Penalty
from ..._engine.problem import Problem
from ..._engine.sizes import Limits, limits
from ..._engine.solve import resume
from ..._jax.arrays import all_finite, count, divide, dot, finite, select
from ..._jax.compile import jit
from ..._jax.control import varying
from ..._jax.precision import Precision
from ..._jax.static import whole_number
from ..._status import Status, first_failure, raise_on_failure
from ..inputs import as_array, as_flag, as_scalar, as_system, as_weights
from ..solution import Solution, lasso_solution
from ..summary import brief, has_values, outline, span
from .gram_memory import GramMemory
from .row_memory import RowMemory
from .rows import Rows, as_rows

Memory = GramMemory | RowMemory

# Beyond this many columns the n×n sums take hundreds of megabytes, and by default the
# rows are kept instead: twice as many as the first batch has, and at least the second.
_WIDEST_GRAM, _SMALLEST_BUFFER = 4096, 256
# A row is refused unless this many like it could be summed without overflow.
_HEADROOM = 2.0**24


class OnlineLasso(eqx.Module):
    r"""The lasso on a set of rows that changes, as a pytree of fixed shape.

    $$\min_{x, c}\; \tfrac12 \sum_t s_t \gamma^{\text{age}_t} (b_t^\top x + c - w_t)^2
    + \sum_i \lambda_i |x_i| + \tfrac12 l_2 \|x\|^2,
    \qquad \text{lower} \le x \le \text{upper}$$

    Each method returns a new state with its exact solution, which is differentiable in
    the rows, their weights `s`, `lam`, `l2`, `forget` and the bounds. A refused update
    changes only the status. The arguments not listed are those of
    [`lasso`][jaxhomotopy.lasso].

    Args:
        A: The first rows, oldest first. To start with none, pass shape (0, n).
        y: Their measurements.
        intercept: Whether to fit `c`, which is otherwise 0.
        sample_weight: The weights of the first rows.
        forget: The factor γ in (0, 1] by which each added row multiplies the weights of
            those before it.
        buffer: Keep up to this many rows themselves, in place of an n×n Gram matrix,
            which squares the condition number and so certifies less.
            With more than 4096 columns the default is `max(2 * len(y), 256)`.
        throw: Whether a failure raises, here and by default in the methods.

    Attributes:
        solution: The [`Solution`][jaxhomotopy.Solution] for the rows held. Its `steps`
            and `status` are those of the last update.
        count: The number of rows held. Rows of weight 0 are padding: they are not
            counted and cause no forgetting. So are rows that are zero in both `b` and
            `w`, unless there is an intercept.
        lam: The current `lam`.

    Example:
        ```python
        import jaxhomotopy as jh

        state = jh.OnlineLasso([[1.0, 0.0]], [3.0], 1.0)
        state = state.add([0.0, 1.0], 1.5)
        print(state.solution.x)  # [2. 0.5]
        print(state.remove([1.0, 0.0], 3.0).solution.x)  # [0. 0.5]
        ```

    Reference:
        Garrigues and El Ghaoui, "An homotopy algorithm for the Lasso with online
        observations", Algorithm 1.
    """

    # Checkpoints store the leaves in this order.
    solution: Solution
    count: Int[Array, ""]
    lam: Float[Array, "..."]
    l2: Float[Array, ""]
    forget: Float[Array, ""]
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    _memory: Memory = eqx.field(repr=False)
    _factor: Factor = eqx.field(repr=False)
    positive: bool = eqx.field(static=True)
    throw: bool = eqx.field(static=True)
    _sizes: Limits = eqx.field(static=True, repr=False)

    def __init__(
        self,
        A: ArrayLike,
        y: ArrayLike,
        lam: ArrayLike,
        *,
        l2: ArrayLike | None = None,
        positive: bool = False,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        forget: ArrayLike = 1.0,
        buffer: int | None = None,
        work_dtype: DTypeLike | None = None,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        A, y = as_system(A, y)
        (m, n), dtype = A.shape, y.dtype
        precision = Precision.of(dtype, work_dtype)
        intercept = as_flag("intercept", intercept)
        if buffer is None and n > _WIDEST_GRAM:
            buffer = max(2 * m, _SMALLEST_BUFFER)
        if buffer is None:
            memory = GramMemory.empty(n, precision, intercept)
        else:
            buffer = whole_number("buffer", buffer, least=max(m, 1))
            memory = RowMemory.empty(buffer, n, precision, intercept)
        self._sizes = limits(
            (buffer or n, n),
            precision.work,
            capacity,
            max_steps,
            ridge=l2 is not None,
            bounded=lower is not None or upper is not None,
        )

        def by_column(name: str, value: Any) -> Array:
            return jnp.asarray(as_weights(name, value, n, dtype))

        self.lam = by_column("lam", lam)
        self.lower = None if lower is None else by_column("lower", lower)
        self.upper = None if upper is None else by_column("upper", upper)
        self.l2 = jnp.asarray(as_scalar("l2", 0 if l2 is None else l2, dtype))
        self.forget = jnp.asarray(as_scalar("forget", forget, dtype))
        self.positive = as_flag("positive", positive)
        self.throw = as_flag("throw", throw)

        zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros(n, dtype)
        rows = as_rows(A, y, sample_weight, n, dtype)
        self._memory, self.count, _, verdict = _ingest(
            memory, zero, rows, self.lam, self.forget, _finite_data(A, y), False
        )
        offset = zeros[0] if intercept else None
        self.solution = Solution(
            zeros, zeros, zero, zeros[0], Status.success, _intercept=offset
        )
        self._factor = Factor.missing(self._sizes.capacity, dtype)
        if m == 0:  # no solver need be compiled
            columns, usable = self._factor.columns + n, jnp.ones((), bool)
            self._factor = Factor(columns, self._factor.matrix, usable)
            solution = _without_rows(self, verdict)
        else:  # as a change of one row, so that `add` runs the same compiled solver
            unchanged = Change(zeros[None], zeros[:1], jnp.ones((), dtype))
            solution, self._factor = _solve(self, unchanged, verdict)
        self.solution = raise_on_failure(solution, solution.status, self.throw)

    def __repr__(self) -> str:
        if not has_values(self.solution):
            return outline(self)
        return f"OnlineLasso(count={span(self.count)}, lam={brief(self.lam)}, {self.solution})"

    @property
    def status(self) -> Status:
        """How the last update ended, a [`Status`][jaxhomotopy.Status]."""
        return self.solution.status

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the last update was accepted and its solution certified."""
        return self.solution.success

    def add(
        self,
        b: ArrayLike,
        w: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        lam: ArrayLike | None = None,
        throw: bool | None = None,
    ) -> "OnlineLasso":
        """Add one row or a block of rows. One bad row refuses its whole block.

        Args:
            b: A row of shape (n,), or a block of shape (q, n).
            w: Its measurement, or their q measurements.
            sample_weight: One weight for all the rows, or one for each. By default 1.
            lam: A new `lam`, reached in the same homotopy.
            throw: Whether a failure raises. By default, as the state was built.
        """
        return self._updated(checked_rows(self, b, w, sample_weight), lam, throw)

    def remove(
        self,
        b: ArrayLike,
        w: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        lam: ArrayLike | None = None,
        throw: bool | None = None,
    ) -> "OnlineLasso":
        """Remove rows that were added, with the arguments of `add`.

        Pass each row and its weight as they were added. Under forgetting, the state
        knows their age.
        """
        rows = checked_rows(self, b, w, sample_weight)
        return self._updated(rows, lam, throw, remove=True)

    def with_lam(self, lam: ArrayLike, *, throw: bool | None = None) -> "OnlineLasso":
        """Change `lam`, to a scalar or to one weight for each column."""
        nothing = jnp.zeros((0, self.solution.x.shape[-1]), self.lam.dtype)
        return self.add(nothing, np.zeros(0), lam=as_array("lam", lam), throw=throw)

    def _problem(self) -> tuple[Problem, Array | None]:
        """As the memory's `problem`, and like it only for use in `precision.run`."""
        options = self.lam, self.l2, self.lower, self.upper
        lam, l2, lower, upper = self._memory.precision.widen(options)
        penalty = Penalty.of(self.solution.x.size, lam, self.positive, lower, upper)
        return self._memory.problem(l2, penalty)

    def _updated(
        self,
        rows: Rows,
        lam: Any,
        throw: bool | None,
        remove: bool = False,
        verdict: Status = Status.success,
    ) -> "OnlineLasso":
        """The state after an update, which a failed `verdict` refuses beforehand."""
        if lam is None:
            lam = self.lam
        else:
            lam = as_weights("lam", lam, self.solution.x.size, self.lam.dtype)
        memory, number, change, verdict = _ingest(
            self._memory, self.count, rows, lam, self.forget, verdict, remove
        )
        lam = jnp.where(verdict == Status.success, lam, self.lam)
        state = eqx.tree_at(lambda s: (s._memory, s.lam), self, (memory, lam))
        solution, factor = _solve(state, change, verdict)
        # Guarding only the small leaves spares a copy of the large ones.
        throw = self.throw if throw is None else as_flag("throw", throw)
        small = raise_on_failure((solution, number), solution.status, throw)
        return eqx.tree_at(
            lambda s: (s.solution, s.count, s._factor), state, (*small, factor)
        )


def checked_rows(state: OnlineLasso, b: Any, w: Any, sample_weight: Any) -> Rows:
    """The arguments of an update, as rows that fit `state`."""
    if jnp.ndim(state.count):
        raise ValueError("This is a batch of states. Update it under `jax.vmap`.")
    return as_rows(b, w, sample_weight, state.solution.x.size, state.lam.dtype)


@jit
def _finite_data(A: Array, y: Array) -> Status:
    return first_failure(
        (all_finite(A), Status.nonfinite_matrix),
        (all_finite(y), Status.nonfinite_measurements),
    )


@partial(jit, static_argnames="remove")
def _ingest(
    memory: Memory,
    number: Array,
    rows: Rows,
    lam: Array,
    forget: Array,
    verdict: Status,
    remove: bool,
) -> tuple[Memory, Array, Change, Status]:
    """The memory after an update, its count, its change, and any reason to refuse."""
    memory, number, rows, forget = varying((memory, number, rows, forget), lam, verdict)
    values, weights = rows
    squares = values * _HEADROOM * values * jnp.maximum(weights, 1)[:, None]
    status = first_failure(
        (verdict == Status.success, verdict),
        (all_finite(weights) & jnp.all(weights >= 0), Status.invalid_sample_weight),
        (all_finite((squares, _HEADROOM * weights)), Status.nonfinite_row),
        (jnp.all(lam >= 0), Status.invalid_lam),
        ((forget > 0) & (forget <= 1), Status.invalid_forget),
    )
    valid = status == Status.success
    rows = jax.tree.map(lambda v: jnp.where(valid, v, 0), rows)
    live, forget = rows.live(memory.intercept), jnp.where(valid, forget, 1)
    if remove:
        enough, failure = count(live) <= number, Status.unknown_row
        memory, weights, decay, done = memory.precision.run(
            _removed, memory, rows, live & enough, forget, number
        )
        done &= enough
    else:
        memory, weights, decay, done = memory.precision.run(
            _added, memory, rows, live, forget
        )
        failure = Status.buffer_full
    weights, decay, done = varying((weights, decay, done), rows)
    change = Change(
        rows.values[:, :-1], jnp.where(done, weights, 0), jnp.where(done, decay, 1)
    )
    number += jnp.where(done, count(live), 0) * (-1 if remove else 1)
    return memory, number, change, Status.where(done, status, failure)


def _added(memory: Memory, rows: Rows, live: Array, forget: Array) -> tuple:
    """The memory, the weights and the decay of its change, and whether that was made."""
    weights, forget = memory.precision.widen((rows.weights, forget))
    later = (count(live) - jnp.cumsum(live, dtype=jnp.int32)).astype(forget.dtype)
    weights = jnp.where(live, weights * forget**later, 0)
    decay = forget ** count(live).astype(forget.dtype)
    memory, done = memory.added(rows, live, weights, decay)
    return memory, weights, decay, done


def _removed(
    memory: Memory, rows: Rows, live: Array, forget: Array, number: Array
) -> tuple:
    """Like `_added`, for a memory that holds `number` rows."""
    wide = memory.precision.widen(forget)
    memory, weights, done = memory.removed(rows, live, wide, number)
    return memory, -weights, jnp.ones_like(forget), done


@jit
def _without_rows(state: OnlineLasso, verdict: Status) -> Solution:
    """The minimiser of the penalty alone, unless the `verdict` or an option refuses."""

    def solution(state: OnlineLasso, verdict: Status) -> Solution:
        problem, last = state._problem()[0], state.solution
        status = Status.where(verdict == Status.success, problem.validate(), verdict)
        x = jnp.where(status == Status.success, problem.penalty.origin, 0)
        result = Result(
            x, -finite(problem.quadratic.l2) * x, last.steps, last.kkt, status
        )
        return lasso_solution(problem, result, state._sizes.blocks)

    return state._memory.precision.run(solution, state, verdict)


@jit
def _solve(
    state: OnlineLasso, change: Change, verdict: Status
) -> tuple[Solution, Factor]:
    """Bring the solution up to date with the memory, unless the `verdict` refuses."""
    solution, factor = state._memory.precision.run(_resumed, state, change)
    refused = dataclasses.replace(state.solution, status=verdict)
    return select(verdict == Status.success, solution, refused), factor


def _resumed(state: OnlineLasso, change: Change) -> tuple[Solution, Factor]:
    (problem, total), last, sizes = state._problem(), state.solution, state._sizes
    x, dual, change = state._memory.precision.widen((last.x, last.dual, change))
    if total is not None and problem.quadratic.means is not None:
        change = _centred(change, problem.quadratic.means.columns, total)
    result, factor = resume(problem, sizes, Start(x, dual, state._factor, change))
    if not problem.design.has_rows:  # the remedy is then to keep the rows
        lost = result.status == Status.kkt_failed
        status = Status.where(lost, Status.precision_lost, result.status)
        result = result._replace(status=status)
    return lasso_solution(problem, result, sizes.blocks), factor


def _centred(change: Change, means: Array, total: Array) -> Change:
    """The change of the centred Gram matrix, given the new `means` and `total` weight.

    The new rows count from the new means. The old ones, of weight `S`, gain
    `S·(old means - means)²`. That is `d² / S` for `d = Σ weightsᵢ (rowsᵢ - means)`, since
    the deviations of all the rows sum to zero.
    """
    rows, before = change.rows - means[None, :], total - jnp.sum(change.weights)
    return Change(
        jnp.concatenate([dot(change.weights, rows)[None], rows]),
        jnp.concatenate([divide(1, jnp.maximum(before, 0))[None], change.weights]),
        change.decay,
    )
