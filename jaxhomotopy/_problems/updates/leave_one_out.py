"""Exact leave-one-out residuals."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._engine.designs.dense import Dense
from ..._engine.designs.rows import Weighted
from ..._engine.driver import Result, Start
from ..._engine.homotopy.factor import Change, Factor
from ..._engine.penalty import Penalty
from ..._engine.problem import Problem
from ..._engine.quadratic import Quadratic
from ..._engine.sizes import Limits, limits
from ..._engine.solve import resume
from ..._jax.arrays import count, dot, finite, norm, positions
from ..._status import Status, raise_on_failure
from ..inputs import as_flag, as_scalar, as_system, as_weights
from ..solution import lasso_solution


class LeaveOneOutResult(eqx.Module):
    """The outcome of [`leave_one_out`][jaxhomotopy.leave_one_out].

    Attributes:
        residuals: `yᵢ - aᵢ·x₋ᵢ`, where `x₋ᵢ` is fitted without row `i`.
        steps: The homotopy steps that removed each row, the last one included.
        kkt: The largest KKT violation of any fit.
        status: That of the first fit that failed, if any did.
    """

    residuals: Float[Array, " m"]
    steps: Int[Array, " m"]
    kkt: Float[Array, ""]
    status: Any

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether every fit passed the KKT check on its own rows."""
        return self.status == Status.success


def leave_one_out(
    A: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike | None = None,
    positive: bool = False,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> LeaveOneOutResult:
    r"""Predict each measurement from the lasso fitted to all the others, exactly.

    $$r_i = y_i - a_i^\top x_{-i}, \qquad x_{-i} = \arg\min_x\;
    \tfrac12 \sum_{j \ne i} (a_j^\top x - y_j)^2 + \tfrac{m-1}{m} \lambda \|x\|_1
    + \tfrac12 l_2 \|x\|^2$$

    Each row is removed from the full solution in turn, which takes a few homotopy
    steps. Rows that are zero in both `A` and `y` are padding, and do not count in `m`.
    The residuals are differentiable in `A`, `y`, `lam` and `l2`. The arguments are those
    of [`lasso`][jaxhomotopy.lasso], with a dense `A`.

    Example:
        ```python
        import jaxhomotopy as jh

        result = jh.leave_one_out([[1.0], [1.0]], [2.0, 4.0], 2.0)
        print(result.residuals)  # [-1.  3.]
        ```

    Reference:
        Garrigues and El Ghaoui, "An homotopy algorithm for the Lasso with online
        observations", section 4.3.
    """
    A, y = as_system(A, y)
    if y.size == 0:
        raise ValueError("`A` has no rows, so there is none to leave out.")
    result = _leave_one_out(
        A,
        y,
        as_weights("lam", lam, A.shape[1], y.dtype),
        as_scalar("l2", 0 if l2 is None else l2, y.dtype),
        as_flag("positive", positive),
        limits(Dense(A).shape, y.dtype, capacity, max_steps, ridge=l2 is not None),
    )
    return raise_on_failure(result, result.status, as_flag("throw", throw))


@partial(jax.jit, static_argnames=("positive", "sizes"))
def _leave_one_out(
    A: Array, y: Array, lam: Array, l2: Array, positive: bool, sizes: Limits
) -> LeaveOneOutResult:
    # With one row the fit is zero under any weights, and 0·inf must be avoided.
    m = jnp.maximum(count(jnp.any(A != 0, axis=1) | (y != 0)), 2).astype(y.dtype)
    lam = lam * ((m - 1) / m)
    whole = lax.stop_gradient(
        Problem.of(Quadratic.of(Dense(A), y, l2), Penalty.of(A.shape[1], lam, positive))
    )
    result, factor = resume(
        whole,
        sizes,
        Start(0 * whole.penalty.origin, None, Factor.missing(sizes.capacity, y.dtype)),
    )
    full = lasso_solution(whole, result, sizes.blocks)
    weights, squares = jnp.broadcast_to(lam, whole.n), lax.stop_gradient(A) ** 2
    one = jnp.ones((), y.dtype)

    def without(row: Int[Array, ""]) -> Problem:
        kept = (positions(y.size) != row).astype(y.dtype)
        # Subtracting the row's squares from the total would cancel if it dominates.
        norms, scale = jnp.sqrt(dot(kept, squares)), norm(lax.stop_gradient(kept * y))
        return Problem.of(
            Quadratic(Weighted(Dense(A), kept), y, l2, norms, scale),
            Penalty(weights, positive=positive),
        )

    # The backward pass keeps only each fit's `x`, and so no more than the size of `A`.
    @partial(jax.checkpoint, prevent_cse=False)
    def residual(row: Int[Array, ""], result: Result) -> Float[Array, ""]:
        x = lasso_solution(without(row), result, sizes.blocks).x
        return finite(y[row]) - dot(finite(A[row]), x)

    def leave_out(status: Any, row: Int[Array, ""]) -> tuple[Any, tuple]:
        removal = Change(A[row][None], -one[None], one)
        result, _ = resume(
            without(row), sizes, Start(full.x, full.dual, factor, removal)
        )
        status = Status.where(status == Status.success, result.status, status)
        return status, (residual(row, result), result.steps, result.kkt)

    status, (residuals, steps, kkt) = lax.scan(
        leave_out, whole.validate(), positions(y.size)
    )
    solved = status == Status.success
    residuals = jnp.where(solved, residuals, lax.stop_gradient(residuals))
    return LeaveOneOutResult(residuals, steps, jnp.max(kkt), status)
