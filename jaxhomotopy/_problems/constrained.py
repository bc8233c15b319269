"""The lasso's two constrained forms, each a point on its regularisation path."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._engine.designs.base import Design
from .._engine.penalty import Penalty, weighted
from .._engine.problem import Problem
from .._engine.quadratic import Quadratic
from .._engine.sizes import Limits, limits
from .._jax.batching import batchable
from .._status import Status, raise_on_failure
from .inputs import as_design, as_flag, as_scalar
from .solution import Solution, lasso_solution
from .stopping import Bound, NormBound, ResidualBound, descend_to, lam_on_bound


def basis_pursuit(
    A: Any,
    y: ArrayLike,
    sigma: ArrayLike = 0.0,
    *,
    positive: bool = False,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Find the vector of least ℓ1 norm that fits the measurements.

    $$\min_x\; \|x\|_1 \quad\text{subject to}\quad \|Ax - y\|_2 \le \sigma$$

    The solution is differentiable in `A`, `y` and `sigma`. Besides the lasso's KKT
    violation, `kkt` covers the constraint and the duality gap. The other arguments are
    those of [`lasso`][jaxhomotopy.lasso].

    Args:
        sigma: The largest residual allowed. If no `x` attains it, the status is
            `infeasible`.

    Example:
        ```python
        import jaxhomotopy as jh

        print(jh.basis_pursuit([[1.0, 2.0]], [4.0]).x)  # [0. 2.]
        ```
    """
    return _checked(A, y, "sigma", sigma, positive, capacity, max_steps, throw)


def constrained_lasso(
    A: Any,
    y: ArrayLike,
    radius: ArrayLike,
    *,
    positive: bool = False,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Find the best fit within an ℓ1 ball.

    $$\min_x\; \|Ax - y\|_2 \quad\text{subject to}\quad \|x\|_1 \le \text{radius}$$

    The solution is differentiable in `A`, `y` and `radius`. Besides the lasso's KKT
    violation, `kkt` covers the constraint. The other arguments are those of
    [`lasso`][jaxhomotopy.lasso].

    Args:
        radius: The largest ℓ1 norm allowed. If it leaves room to spare, the result is
            the least-squares solution of least ℓ1 norm.
    """
    return _checked(A, y, "radius", radius, positive, capacity, max_steps, throw)


def _checked(
    A: Any,
    y: Any,
    name: str,
    bound: Any,
    positive: bool,
    capacity: int | None,
    max_steps: int | None,
    throw: bool,
) -> Solution:
    design, y = as_design(A, y)
    bound = as_scalar(name, bound, y.dtype)
    sizes = limits(design.shape, y.dtype, capacity, max_steps)
    positive = as_flag("positive", positive)
    kind = ResidualBound if name == "sigma" else NormBound
    solution = _constrained(design, y, bound, kind, positive, sizes)
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


@partial(jax.jit, static_argnames=("kind", "positive", "sizes"))
def _constrained(
    design: Design,
    y: Array,
    bound: Array,
    kind: type[Bound],
    positive: bool,
    sizes: Limits,
) -> Solution:
    problem = Problem.of(
        Quadratic.of(design, y),
        Penalty.of(design.shape[1], jnp.ones((), y.dtype), positive),
    )
    search = batchable(partial(descend_to, kind, sizes))
    result, lam, dual = search(*lax.stop_gradient((problem, bound)))
    solved = result.status == Status.success
    lam = lam_on_bound(kind, sizes.blocks, problem, result.x, lam, bound, solved)
    problem = problem.with_weights(weighted(lam, problem.weights))
    solution = lasso_solution(problem, result, sizes.blocks)
    # The dual's value is the one carried along the path; its derivative is the lasso's.
    dual = jnp.where(solved, dual, 0) + (
        solution.dual - lax.stop_gradient(solution.dual)
    )
    return Solution(solution.x, dual, solution.steps, solution.kkt, solution.status)
