"""The lasso at one value of `lam`."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from .._engine.designs.dense import Gram
from .._engine.problem import Problem
from .._engine.sizes import Limits
from .._engine.solve import solve
from .._jax.arrays import divide, finite
from .._jax.compile import jit
from .._status import Status, first_failure, raise_on_failure
from .grouped import solve_grouped
from .inputs import as_design, as_flag, as_system, is_complex
from .large import may_be_large, solve_large
from .paths.lasso_path import traced
from .posed import Posed, pose
from .solution import Solution, as_start, lasso_solution


def lasso(
    A: Any,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike | None = None,
    positive: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    equality: tuple[Any, ArrayLike] | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    predictor: bool = True,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Solve the weighted lasso, or elastic net, exactly.

    $$\min_{x, b}\; \tfrac12 \sum_i s_i (a_i^\top x + b - y_i)^2 + \sum_j \lambda_j |x_j|
    + \tfrac12 l_2 \|x\|^2, \qquad \text{lower} \le x \le \text{upper},
    \quad Cx = d$$

    The solution is differentiable in `A`, `y`, `lam`, `l2`, `sample_weight`, the bounds,
    `C` and `d`.

    Complex data, and large supports on an operator or a sparse matrix, go to the iterative
    solver of [`group_lasso`][jaxhomotopy.group_lasso], which converges to round-off. There
    `capacity` has no default limit, and `max_steps` counts Newton steps, by default 500.
    Real data stay with the homotopy if there is an `equality` or no `predictor`. Complex
    data take no `equality`, and complex coefficients take no bounds and no `positive`.

    Args:
        A: An m×n matrix, sparse matrix or Lineax operator. It and `y` may be complex, and
            `|x|` is then the modulus.
        y: The m measurements.
        lam: A scalar, or one weight for each column. 0 leaves a column unpenalised and
            inf excludes it.
        l2: The weight of the ridge term.
        positive: Whether to require `x ≥ 0`.
        lower: A lower bound on `x`: a scalar, or one for each column, which may be -inf.
        upper: An upper bound, likewise. The bounds may be equal, and may exclude zero.
        equality: A pair `(C, d)` that requires `C @ x == d`. `C` is p×n, or a vector for
            one constraint, and `d` is a scalar or has p entries. Rows may be dependent.
            The result is then an [`EqualitySolution`][jaxhomotopy.EqualitySolution].
        intercept: Whether to fit `b`, which is otherwise 0. No penalty or bound applies
            to it. A row of zeros then counts as a sample, so pad with `sample_weight`.
        sample_weight: The weight `s` of each row, at least 0. By default all are 1.
        init: A warm start: any vector, or the `Solution` of a related problem with the
            same columns. It changes the work, not the optimum.
        predictor: Whether a cold solve starts from a cheap first-order guess. Without
            it the homotopy walks the regularisation path down to `lam`.
        work_dtype: The precision of the solve and its certificate. By default it is
            float64 on CPUs and GPUs, even with `jax_enable_x64` off. `jnp.float32` is
            faster and certifies less. A Lineax operator works in its own dtype, unless
            it is from `jh.operators`.
        capacity: The most nonzeros held at once, not counting those at a bound. By
            default `min(m, n)`, up to 4096; or `n`, up to at least 2048, when `l2` is
            given. Each row of `C` counts towards `m`.
        max_steps: The most steps. By default `20 * capacity + 100`, or `20 * n + 100`
            with bounds.
        throw: Whether a failure raises. If not, it is reported in `status`, and that
            problem's derivatives are zero.

    Returns:
        The solution and its certificate, in the dtype of the data.

    Example:
        ```python
        import jaxhomotopy as jh

        solution = jh.lasso([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], 1.0)
        print(solution.x)  # [2. 0.]
        ```
    """
    options: dict[str, Any] = dict(
        l2=l2,
        positive=positive,
        lower=lower,
        upper=upper,
        equality=equality,
        intercept=intercept,
        sample_weight=sample_weight,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
    )
    if is_complex(A, y):
        return solve_grouped(
            A, y, lam, init=init, predictor=predictor, throw=throw, **options
        )
    posed = pose(*as_design(A, y), lam, **options)
    if may_be_large(posed, capacity) and as_flag("predictor", predictor):
        return solve_large(posed, init, capacity, max_steps, throw)
    return _solved(posed, init, predictor, throw)


def lasso_gram(
    G: ArrayLike,
    c: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike | None = None,
    positive: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    predictor: bool = True,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Solve the lasso from `G = AᵀA` and `c = Aᵀy`.

    $$\min_x\; \tfrac12 x^\top G x - c^\top x + \sum_i \lambda_i |x_i|
    + \tfrac12 l_2 \|x\|^2$$

    The other arguments are those of [`lasso`][jaxhomotopy.lasso]. `kkt` is relative to
    the largest `|cᵢ| / √Gᵢᵢ`, a lower bound on the unknown `‖y‖`. Forming `G` squares
    the condition number, so this refuses some problems that `lasso` solves, above all in
    float32.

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
    posed = pose(
        Gram(G),
        c,
        lam,
        l2=l2,
        positive=positive,
        lower=lower,
        upper=upper,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
    )
    return _solved(posed, init, predictor, throw)


def lam_max(
    A: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    l2: ArrayLike | None = None,
    positive: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    equality: tuple[Any, ArrayLike] | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """The least `lam` at which the lasso with `lam * weights` has no penalised nonzero.

    Columns of weight 0 are fitted first, and `l2` matters only to them. Where the
    bounds exclude zero, the nearest bound stands for it. With an `equality` that
    excludes zero, this is the least `lam` above which the solution does not change. The
    other arguments are those of [`lasso`][jaxhomotopy.lasso].

    Args:
        weights: One weight for each column. By default all are 1.
    """
    posed = pose(
        *as_design(A, y),
        1 if weights is None else weights,
        l2=l2,
        positive=positive,
        lower=lower,
        upper=upper,
        equality=equality,
        intercept=intercept,
        sample_weight=sample_weight,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
        lam_name="weights",
    )
    value, status = _lam_max(posed, weights is not None)
    return raise_on_failure(value, status, as_flag("throw", throw))


def _solved(posed: Posed, init: Any, predictor: bool, throw: bool) -> Solution:
    start = as_start(init, posed.design.shape[1], posed.y.dtype)
    solution = _lasso(posed, *start, as_flag("predictor", predictor))
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


def differentiable_solve(
    problem: Problem,
    limits: Limits,
    x: Array | None = None,
    dual: Array | None = None,
    *,
    predictor: bool = True,
) -> Solution:
    """The solution of a problem in the work dtype, from `x` and its `dual` if given."""
    result = solve(problem, limits, x, dual, predictor=predictor)
    return lasso_solution(problem, result, limits.blocks)


@partial(jit, static_argnames="predictor")
def _lasso(
    posed: Posed, x: Array | None, dual: Array | None, predictor: bool
) -> Solution:
    return posed.run(partial(differentiable_solve, predictor=predictor), x, dual)


@partial(jit, static_argnames="weighted")
def _lam_max(posed: Posed, weighted: bool) -> tuple[Array, Status]:
    def largest(problem: Problem, limits: Limits) -> tuple[Array, Status]:
        if problem.equality is not None:
            zero = jnp.zeros_like(problem.scale)
            path = traced(zero.dtype, False, problem, limits, zero, top_only=True)
            return rounded(path.lams[0], path.status)
        status, x = problem.validate(), finite(problem.penalty.origin)
        unweighted = problem.penalty.with_weights(jnp.zeros_like(x))
        if weighted:
            free = problem.with_weights(
                jnp.where(problem.weights == 0, unweighted.weights, jnp.inf)
            )
            fit = differentiable_solve(free, limits, predictor=False)
            status = first_failure(
                (status == Status.success, status), otherwise=fit.status
            )
            x = fit.x
        problem = finite(problem)
        correlation = problem.at(x).correlation
        size = finite(unweighted.release(x, correlation).excess)
        return rounded(jnp.max(divide(size, problem.weights)), status)

    def rounded(lam: Array, status: Status) -> tuple[Array, Status]:
        lam += lax.stop_gradient(_rounded_up(lam, posed.y.dtype) - lam)
        lam = jnp.where(lam > 0, lam, 0)
        return jnp.where(status == Status.success, lam, jnp.nan), status

    return posed.run(largest)


def _rounded_up(lam: Array, dtype: DTypeLike) -> Array:
    """The next value of `dtype`. One below would leave a column beyond its bound."""
    lam, info = lax.stop_gradient(lam), jnp.finfo(dtype)
    nearest = lax.reduce_precision(lam, info.nexp, info.nmant)
    above = jnp.nextafter(nearest.astype(dtype), jnp.inf).astype(lam.dtype)
    return jnp.where((nearest < lam) & (above < jnp.inf), above, lam)
