"""The lasso on a stream of rows."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..._engine.certificate import Evidence, certify
from ..._engine.driver import Result, Start
from ..._engine.homotopy.factor import Change, Factor
from ..._engine.penalty import Penalty
from ..._engine.problem import Problem
from ..._engine.quadratic import Point, Quadratic
from ..._engine.sizes import Limits, limits
from ..._engine.solve import resume
from ..._jax.arrays import count, select
from ..._jax.control import varying
from ..._jax.static import whole_number
from ..._status import Status, first_failure, raise_on_failure
from ..inputs import as_array, as_flag, as_scalar, as_system, as_weights, cast
from ..solution import Solution, lasso_solution
from ..summary import brief, has_values, outline, span
from .gram_memory import GramMemory
from .row_memory import RowMemory

Memory = GramMemory | RowMemory

# Beyond this many columns the n×n sums take hundreds of megabytes, and by default the
# rows are kept instead: twice as many as the first batch has, and at least the second.
_WIDEST_GRAM, _SMALLEST_BUFFER = 4096, 256
# A row is refused unless this many like it could be summed without overflow.
_HEADROOM = 2.0**24


class OnlineLasso(eqx.Module):
    r"""The lasso on a set of rows that changes, as a pytree of fixed shape.

    $$\min_x\; \tfrac12 \sum_t \gamma^{\text{age}_t} (b_t^\top x - w_t)^2
    + \sum_i \lambda_i |x_i| + \tfrac12 l_2 \|x\|^2$$

    Each method returns a new state with its exact solution, which is differentiable in
    the rows, `lam`, `l2` and `forget`. A refused update changes only the status. The
    arguments not listed are those of [`lasso`][jaxhomotopy.lasso].

    Args:
        A: The first rows, oldest first. To start with none, pass shape (0, n).
        y: Their measurements.
        forget: The factor γ in (0, 1] by which each added row multiplies the weights of
            those before it.
        buffer: Keep up to this many rows themselves, in place of an n×n Gram matrix.
            With more than 4096 columns the default is `max(2 * len(y), 256)`.
        throw: Whether a failure raises, here and by default in the methods.

    Attributes:
        solution: The [`Solution`][jaxhomotopy.Solution] for the rows held. Its `steps`
            and `status` are those of the last update.
        count: The number of rows held. Rows that are zero in both `b` and `w` are
            padding: they are not counted and cause no forgetting.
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
        observations".
    """

    # Checkpoints store the leaves in this order.
    solution: Solution
    count: Int[Array, ""]
    lam: Float[Array, "..."]
    l2: Float[Array, ""]
    forget: Float[Array, ""]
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
        forget: ArrayLike = 1.0,
        buffer: int | None = None,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        A, y = as_system(A, y)
        (m, n), dtype = A.shape, y.dtype
        if buffer is None and n > _WIDEST_GRAM:
            buffer = max(2 * m, _SMALLEST_BUFFER)
        if buffer is None:
            memory = GramMemory.empty(n, dtype)
        else:
            buffer = whole_number("buffer", buffer, least=max(m, 1))
            memory = RowMemory.empty(buffer, n, dtype)
        ridge = l2 is not None
        self._sizes = limits((buffer or n, n), dtype, capacity, max_steps, ridge=ridge)
        self.lam = jnp.asarray(as_weights("lam", lam, n, dtype))
        self.l2 = jnp.asarray(as_scalar("l2", 0 if l2 is None else l2, dtype))
        self.forget = jnp.asarray(as_scalar("forget", forget, dtype))
        self.positive, self.throw = (
            as_flag("positive", positive),
            as_flag("throw", throw),
        )

        zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros(n, dtype)
        rows = _as_rows(A, y, n, dtype)
        verdict = first_failure(
            (jnp.all(jnp.isfinite(A)), Status.nonfinite_matrix),
            (jnp.all(jnp.isfinite(y)), Status.nonfinite_measurements),
        )
        self._memory, self.count, _, verdict = _ingest(
            memory, zero, rows, self.lam, self.forget, verdict, False
        )
        self.solution = Solution(zeros, zeros, zero, zeros[0], Status.success)
        self._factor = Factor.missing(self._sizes.capacity, dtype)
        if m == 0:  # the solution is zero, and no solver need be compiled
            columns, usable = self._factor.columns + n, jnp.ones((), bool)
            self._factor = Factor(columns, self._factor.matrix, usable)
            solution = eqx.tree_at(
                lambda s: s.status, self.solution, _valid(self, verdict)
            )
        else:
            unchanged = Change(zeros[None], zeros[:1], jnp.ones((), dtype))
            solution, self._factor = _solve(self, unchanged, verdict)
        self.solution = raise_on_failure(solution, solution.status, self.throw)

    def __repr__(self) -> str:
        if not has_values(self.solution):
            return outline(self)
        return f"OnlineLasso(count={span(self.count)}, lam={brief(self.lam)}, {self.solution})"

    @property
    def status(self) -> Any:
        """How the last update ended, a [`Status`][jaxhomotopy.Status]."""
        return self.solution.status

    @property
    def success(self) -> Array:
        """Whether the last update was accepted and its solution certified."""
        return self.solution.success

    def add(
        self,
        b: ArrayLike,
        w: ArrayLike,
        *,
        lam: ArrayLike | None = None,
        throw: bool | None = None,
    ) -> "OnlineLasso":
        """Add one row or a block of rows. One bad row refuses its whole block.

        Args:
            b: A row of shape (n,), or a block of shape (q, n).
            w: Its measurement, or their q measurements.
            lam: A new `lam`, reached in the same homotopy.
            throw: Whether a failure raises. By default, as the state was built.
        """
        return self._updated(checked_rows(self, b, w), lam, throw)

    def remove(
        self,
        b: ArrayLike,
        w: ArrayLike,
        *,
        lam: ArrayLike | None = None,
        throw: bool | None = None,
    ) -> "OnlineLasso":
        """Remove rows that were added, with the arguments of `add`.

        Under forgetting, pass a row as it was added: the state knows its age.
        """
        return self._updated(checked_rows(self, b, w), lam, throw, remove=True)

    def with_lam(self, lam: ArrayLike, *, throw: bool | None = None) -> "OnlineLasso":
        """Change `lam`, to a scalar or to one weight for each column."""
        padding = jnp.zeros(self.solution.x.shape[-1], self.lam.dtype)
        return self.add(padding, 0, lam=as_array("lam", lam), throw=throw)

    def _problem(self) -> Problem:
        memory = self._memory
        quadratic = Quadratic.of(memory.design, memory.target, self.l2)
        return Problem.of(
            quadratic, Penalty.of(self.solution.x.size, self.lam, self.positive)
        )

    def _updated(
        self,
        rows: Float[Array, "q n+1"],
        lam: Any,
        throw: bool | None,
        remove: bool = False,
        verdict: Any = Status.success,
    ) -> "OnlineLasso":
        """The state after an update, which a failed `verdict` refuses beforehand."""
        if lam is None:
            lam = self.lam
        else:
            lam = as_weights("lam", lam, self.solution.x.size, rows.dtype)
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


def checked_rows(state: OnlineLasso, b: Any, w: Any) -> Float[Array, "q n+1"]:
    """`b` and `w` as a block of rows of `[A y]` that fits `state`."""
    if jnp.ndim(state.count):
        raise ValueError("This is a batch of states. Update it under `jax.vmap`.")
    return _as_rows(b, w, state.solution.x.size, state.lam.dtype)


def _as_rows(b: Any, w: Any, n: int, dtype: Any) -> Float[Array, "q n+1"]:
    b, w = as_array("b", b), as_array("w", w)
    if b.ndim not in (1, 2) or b.shape[-1] != n:
        raise ValueError(
            f"`b` must be a row of shape ({n},) or a block of shape (q, {n}), but its "
            f"shape is {b.shape}. Pass one entry for each column."
        )
    if w.ndim > 1 or w.size != b.size // n:
        raise ValueError(
            f"`w` must have shape {b.shape[:-1]}, but its shape is {w.shape}. Pass one "
            "measurement for each row of `b`."
        )
    if w.size == 0:
        return jnp.zeros((1, n + 1), dtype)
    return jnp.hstack([cast(b, dtype).reshape(-1, n), cast(w, dtype).reshape(-1, 1)])


@partial(jax.jit, static_argnames="remove")
def _ingest(
    memory: Memory,
    number: Array,
    rows: Array,
    lam: Array,
    forget: Array,
    verdict: Any,
    remove: bool,
) -> tuple[Memory, Array, Change, Any]:
    """The memory after an update, its count, its change, and any reason to refuse."""
    memory, number, rows, forget = varying((memory, number, rows, forget), lam, verdict)
    status = first_failure(
        (verdict == Status.success, verdict),
        (jnp.all(jnp.isfinite(rows * _HEADROOM * rows)), Status.nonfinite_row),
        (jnp.all(lam >= 0), Status.invalid_lam),
        ((forget > 0) & (forget <= 1), Status.invalid_forget),
    )
    valid = status == Status.success
    rows, forget = jnp.where(valid, rows, 0), jnp.where(valid, forget, 1)
    live, decay = jnp.any(rows != 0, axis=1), jnp.ones_like(forget)
    if remove:
        enough = count(live) <= number
        memory, weights, done = memory.removed(rows, live & enough, forget)
        weights, done, failure = -weights, done & enough, Status.unknown_row
    else:
        later = (count(live) - jnp.cumsum(live, dtype=jnp.int32)).astype(rows.dtype)
        weights = jnp.where(live, forget**later, 0)
        decay = forget ** count(live).astype(rows.dtype)
        memory, done = memory.added(rows, live, weights, decay)
        failure = Status.buffer_full
    change = Change(
        rows[:, :-1], jnp.where(done, weights, 0), jnp.where(done, decay, 1)
    )
    number += jnp.where(done, count(live), 0) * (-1 if remove else 1)
    return memory, number, change, Status.where(done, status, failure)


@jax.jit
def _valid(state: OnlineLasso, verdict: Any) -> Any:
    return Status.where(verdict == Status.success, state._problem().validate(), verdict)


@jax.jit
def _solve(state: OnlineLasso, change: Change, verdict: Any) -> tuple[Solution, Factor]:
    """Bring the solution up to date with the memory, unless the `verdict` refuses."""
    problem, last, sizes = state._problem(), state.solution, state._sizes
    result, factor = resume(
        problem, sizes, Start(last.x, last.dual, state._factor, change)
    )
    result = _doubted(*lax.stop_gradient((problem, state._memory)), result)
    solution = lasso_solution(problem, result, sizes.blocks)
    refused = Solution(last.x, last.dual, last.steps, last.kkt, verdict)
    return select(verdict == Status.success, solution, refused), factor


def _doubted(problem: Problem, memory: Memory, result: Result) -> Result:
    """`result` with the worst KKT violation that the rows themselves could show."""
    doubt = memory.doubt(result.x)
    below, above = (
        certify(
            problem,
            Point(result.x, problem.quadratic.target, result.correlation + shift),
            Evidence(),
        ).kkt
        for shift in (-doubt, doubt)
    )
    kkt = jnp.maximum(jnp.max(jnp.maximum(below, above)), result.kkt)
    to_blame = jnp.any(doubt > problem.tol.certified * problem.norms * problem.scale)
    to_blame |= result.status == Status.success
    lost = to_blame & (kkt > problem.tol.certified)
    status = Status.where(lost, Status.precision_lost, result.status)
    return result._replace(kkt=kkt, status=status)
