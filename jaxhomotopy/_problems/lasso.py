"""The lasso at one value of `lam`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._engine.design import Design, Gram
from .._engine.problem import Problem
from .._engine.sizes import Limits, limits
from .._engine.solve import solve
from .._engine.tolerances import tolerances
from .._jax.arrays import divide, finite
from .._status import Status, first_failure, raise_on_failure
from .inputs import NO_RIDGE, as_design, as_flag, as_scalar, as_system, as_weights
from .solution import Solution, as_start, lasso_solution


def lasso(
    A: Any,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike = NO_RIDGE,
    positive: bool = False,
    init: ArrayLike | Solution | None = None,
    predictor: bool = True,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Solve the weighted lasso, or elastic net, exactly.

    $$\min_x\; \tfrac12\|Ax - y\|^2 + \sum_i \lambda_i |x_i| + \tfrac12 l_2 \|x\|^2$$

    The solution is differentiable in `A`, `y`, `lam` and `l2`.

    Args:
        A: An m×n matrix, sparse matrix or Lineax operator.
        y: The m measurements.
        lam: A scalar, or one weight for each column. 0 leaves a column unpenalised and
            inf excludes it.
        l2: The weight of the ridge term.
        positive: Whether to require `x ≥ 0`.
        init: A warm start: any vector, or the `Solution` of a related problem with the
            same columns. It changes the work, not the optimum.
        predictor: Whether a cold solve starts from a cheap first-order guess. Without
            it the solver walks the regularisation path down to `lam`.
        capacity: The most nonzeros held at once. By default `min(m, n)`, up to 4096;
            or `n`, up to at least 2048, when `l2` is given.
        max_steps: The most homotopy steps. By default `20 * capacity + 100`.
        throw: Whether a failure raises. If not, it is reported in `status`, and that
            problem's derivatives are zero.

    Returns:
        The solution and its certificate.

    Example:
        ```python
        import jaxhomotopy as jh

        solution = jh.lasso([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], 1.0)
        print(solution.x)  # [2. 0.]
        ```
    """
    design, y = as_design(A, y)
    return _checked(
        design, y, lam, l2, positive, init, predictor, capacity, max_steps, throw
    )


def lasso_gram(
    G: ArrayLike,
    c: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike = NO_RIDGE,
    positive: bool = False,
    init: ArrayLike | Solution | None = None,
    predictor: bool = True,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Solve the lasso from `G = AᵀA` and `c = Aᵀy`.

    $$\min_x\; \tfrac12 x^\top G x - c^\top x + \sum_i \lambda_i |x_i|
    + \tfrac12 l_2 \|x\|^2$$

    The other arguments are those of [`lasso`][jaxhomotopy.lasso]. `kkt` is relative to
    the largest `|cᵢ| / √Gᵢᵢ`, a lower bound on the unknown `‖y‖`.

    Args:
        G: A symmetric positive semi-definite n×n matrix. Its symmetry and its 2×2
            minors are checked; a full test would cost more than the solve.
        c: A vector of length n.
    """
    G, c = as_system(G, c, ("G", "c"))
    if G.shape[0] != G.shape[1]:
        raise ValueError(
            f"`G` must be square, but its shape is {G.shape}. Pass `A.T @ A`, or call "
            "`lasso` with `A` itself."
        )
    return _checked(
        Gram(G), c, lam, l2, positive, init, predictor, capacity, max_steps, throw
    )


def lam_max(
    A: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    positive: bool = False,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """The least `lam` at which the lasso with `lam * weights` has no penalised nonzero.

    Columns of weight 0 are fitted first. The other arguments are those of
    [`lasso`][jaxhomotopy.lasso]; with `throw=False` a failure gives NaN.

    Args:
        weights: One weight for each column. By default all are 1.
    """
    design, y = as_design(A, y)
    if weights is not None:
        weights = as_weights("weights", weights, design.shape[1], y.dtype)
    sizes = limits(design.shape, y.dtype, capacity, max_steps)
    value, status = _lam_max(design, y, weights, as_flag("positive", positive), sizes)
    return raise_on_failure(value, status, as_flag("throw", throw))


def _checked(
    design: Design,
    target: Array,
    lam: Any,
    l2: Any,
    positive: bool,
    init: Any,
    predictor: bool,
    capacity: int | None,
    max_steps: int | None,
    throw: bool,
) -> Solution:
    n, dtype = design.shape[1], target.dtype
    x, dual = as_start(init, n, dtype)
    solution = _lasso(
        design,
        target,
        as_weights("lam", lam, n, dtype),
        as_scalar("l2", l2, dtype),
        x,
        dual,
        as_flag("positive", positive),
        as_flag("predictor", predictor),
        limits(design.shape, dtype, capacity, max_steps, ridge=l2 is not NO_RIDGE),
    )
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


@partial(jax.jit, static_argnames=("positive", "predictor", "sizes"))
def _lasso(
    design: Design,
    target: Array,
    lam: Array,
    l2: Array,
    x: Array | None,
    dual: Array | None,
    positive: bool,
    predictor: bool,
    sizes: Limits,
) -> Solution:
    problem = Problem.of(design, target, lam, l2, positive)
    result = solve(problem, sizes, x, dual, predictor=predictor)
    if isinstance(design, Gram):
        status = first_failure(
            (jnp.all(jnp.isfinite(design.G)), Status.nonfinite_matrix),
            (_plausible_gram(design.G, problem.norms), Status.invalid_gram),
            otherwise=result.status,
        )
        result = result._replace(status=status)
    return lasso_solution(problem, result, sizes.blocks)


def _plausible_gram(G: Float[Array, "n n"], norms: Array) -> Bool[Array, ""]:
    bound = norms[:, None] * norms[None, :]
    slack = tolerances(jnp.float32).pivot * bound  # `G` may have been formed in float32
    fits = (jnp.abs(G - G.T) <= slack) & (jnp.abs(G) <= bound + slack)
    return jnp.all(fits) & jnp.all(jnp.diagonal(G) >= 0)


@partial(jax.jit, static_argnames=("positive", "sizes"))
def _lam_max(
    design: Design, y: Array, weights: Array | None, positive: bool, sizes: Limits
) -> tuple[Array, Any]:
    problem = Problem.of(design, y, 1 if weights is None else weights, 0, positive)
    status, x = problem.validate(), jnp.zeros_like(problem.norms)
    if weights is not None:
        free = problem.with_weights(jnp.where(problem.weights == 0, x, jnp.inf))
        fit = lasso_solution(free, solve(free, sizes, predictor=False), sizes.blocks)
        status, x = Status.where(status == Status.success, fit.status, status), fit.x
    problem = finite(problem)
    pull = divide(problem.pull(problem.at(x).correlation), problem.weights)
    largest = jnp.max(pull)
    largest = jnp.where(largest > 0, largest, 0)
    return jnp.where(status == Status.success, largest, jnp.nan), status
