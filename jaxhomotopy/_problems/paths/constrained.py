"""The lasso's two constrained forms, each a point on its regularisation path."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from ..._engine.penalty import weighted
from ..._engine.problem import Problem
from ..._engine.sizes import Limits
from ..._jax.batching import batchable
from ..._jax.compile import jit
from ..._status import Status, raise_on_failure
from ..inputs import as_design, as_flag, as_scalar
from ..posed import Posed, pose
from ..solution import Solution, as_start, lasso_solution
from .bounds import Bound, NormBound, ResidualBound
from .stopping import descend_to, lam_on_bound


class ConstrainedSolution(Solution):
    """A [`Solution`][jaxhomotopy.Solution] of a constrained form, with its multiplier.

    Attributes:
        lam: The `lam` at which the lasso with `lam * weights` has the same solution. It
            is differentiable. It is `lam_max` if no penalised column is needed, and 0 at
            the other end of the path.
    """

    lam: Float[Array, ""]


def basis_pursuit(
    A: Any,
    y: ArrayLike,
    sigma: ArrayLike = 0.0,
    *,
    weights: ArrayLike | None = None,
    positive: bool = False,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    with_lam: bool = False,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Find the vector of least ℓ1 norm that fits the measurements.

    $$\min_x\; \sum_j w_j |x_j| \quad\text{subject to}\quad \|Ax - y\|_2 \le \sigma$$

    The solution is differentiable in `A`, `y`, `sigma` and both kinds of weights. Besides
    the lasso's KKT violation, `kkt` covers the constraint. The other arguments are those
    of [`lasso`][jaxhomotopy.lasso]. The residual includes the intercept, and its norm the
    sample weights.

    Args:
        sigma: The largest residual allowed. If no `x` attains it, the status is
            `infeasible`. A residual within the rounding of the data counts as 0.
        weights: The weight `w` of each column, by default 1. 0 leaves a column
            unpenalised and inf excludes it.
        init: A warm start: any vector, or the `Solution` of a related problem. It is of
            no use with `sigma=0`, where only the path singles out one exact fit.
        with_lam: Whether to return a
            [`ConstrainedSolution`][jaxhomotopy.ConstrainedSolution], which holds the
            equivalent `lam`.

    Example:
        ```python
        import jaxhomotopy as jh

        print(jh.basis_pursuit([[1.0, 2.0]], [4.0]).x)  # [0. 2.]
        ```
    """
    posed = pose(
        *as_design(A, y),
        1 if weights is None else weights,
        positive=positive,
        intercept=intercept,
        sample_weight=sample_weight,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
        lam_name="weights",
    )
    bound = as_scalar("sigma", sigma, posed.y.dtype)
    return _solved(posed, ResidualBound, bound, init, with_lam, throw)


def constrained_lasso(
    A: Any,
    y: ArrayLike,
    radius: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    positive: bool = False,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    with_lam: bool = False,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Find the best fit within an ℓ1 ball.

    $$\min_x\; \|Ax - y\|_2 \quad\text{subject to}\quad \sum_j w_j |x_j| \le \text{radius}$$

    The solution is differentiable in `A`, `y`, `radius` and both kinds of weights. The
    other arguments are those of [`basis_pursuit`][jaxhomotopy.basis_pursuit].

    Args:
        radius: The largest ℓ1 norm allowed. If it leaves room to spare, the result is
            the least-squares solution of least ℓ1 norm.

    Example:
        ```python
        import jaxhomotopy as jh

        fit = jh.constrained_lasso([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0], 1.5, with_lam=True)
        print(fit.x, fit.lam)  # [1.5 0. ] 1.5
        ```
    """
    posed = pose(
        *as_design(A, y),
        1 if weights is None else weights,
        positive=positive,
        intercept=intercept,
        sample_weight=sample_weight,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
        lam_name="weights",
    )
    bound = as_scalar("radius", radius, posed.y.dtype)
    return _solved(posed, NormBound, bound, init, with_lam, throw)


def _solved(
    posed: Posed,
    kind: type[Bound],
    bound: Array,
    init: Any,
    with_lam: bool,
    throw: bool,
) -> Solution:
    x, _ = as_start(init, posed.design.shape[1], posed.y.dtype)
    fields, intercept, lam = _constrained(posed, bound, x, kind)
    # By default the result has the leaves of any other `Solution`, in a file or a `scan`.
    if as_flag("with_lam", with_lam):
        solution = ConstrainedSolution(*fields, lam=lam, _intercept=intercept)
    else:
        solution = Solution(*fields, _intercept=intercept)
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


@partial(jit, static_argnames="kind")
def _constrained(
    posed: Posed, bound: Array, x: Array | None, kind: type[Bound]
) -> tuple:
    def solve(problem: Problem, limits: Limits, bound: Array, x: Array | None) -> tuple:
        search = batchable(partial(descend_to, kind, limits), None, limits.lane_bytes)
        result, lam, dual = search(*lax.stop_gradient((problem, bound, x)))
        solved = result.status == Status.success
        lam = lam_on_bound(kind, limits.blocks, problem, result.x, lam, bound, solved)
        problem = problem.with_weights(weighted(lam, problem.weights))
        found = lasso_solution(problem, result, limits.blocks)
        # The dual's value is the one carried along the path; its derivative is the lasso's.
        dual = jnp.where(solved, dual, 0) + (found.dual - lax.stop_gradient(found.dual))
        fields = found.x, dual, found.steps, found.kkt, found.status
        return fields, found._intercept, lam

    return posed.run(solve, bound, x)
