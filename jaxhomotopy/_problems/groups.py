"""The group lasso and the multi-task lasso."""

from typing import Any

from jaxtyping import ArrayLike, DTypeLike

from .grouped import solve_grouped
from .solution import Solution


def group_lasso(
    A: Any,
    y: ArrayLike,
    lam: ArrayLike,
    groups: Any,
    *,
    l2: ArrayLike | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Solve the group lasso, which keeps or drops whole groups of columns.

    $$\min_{x, b}\; \tfrac12 \sum_i s_i |a_i^\top x + b - y_i|^2 + \sum_g \lambda_g \|x_g\|_2
    + \tfrac12 l_2 \|x\|^2$$

    The solver is iterative. It converges to round-off and certifies its result, and the
    groups that it drops are exactly zero. The solution is differentiable in `A`, `y`,
    `lam`, `l2` and `sample_weight`. The arguments that are not listed here are those of
    [`lasso`][jaxhomotopy.lasso].

    Args:
        A: An m×n matrix, sparse matrix or Lineax operator. It and `y` may be complex.
        lam: A scalar, or a vector in which `lam[g]` is the weight of the label `g`. 0
            leaves a group unpenalised and inf excludes it. No weight is scaled by the
            size of its group.
        groups: The label of each column, in any order. Groups may differ in size, and
            their columns may be dependent. Labels that are not integers, such as
            strings, take the entries of `lam` in their sorted order.
        capacity: The most columns that the active groups may hold. By default there is
            no limit.
        max_steps: The most Newton steps. By default 500.

    Returns:
        The solution and its certificate. Its `dual` is `x_g / ‖x_g‖` on an active
        group, and has a norm of at most 1 on the others.

    Example:
        ```python
        import numpy as np

        import jaxhomotopy as jh

        solution = jh.group_lasso(np.eye(3), [3.0, 1.0, 4.0], 2.5, ["a", "b", "a"])
        print(solution.x)  # [1.5 0.  2. ]
        ```
    """
    if groups is None:
        raise TypeError(
            "`groups` is None. Pass a label for each column, or call `lasso`."
        )
    return solve_grouped(
        A,
        y,
        lam,
        groups,
        l2=l2,
        intercept=intercept,
        sample_weight=sample_weight,
        init=init,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
        throw=throw,
    )


def multitask_lasso(
    A: Any,
    Y: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Fit several measurement vectors with the same few columns.

    $$\min_{X, b}\; \tfrac12 \sum_i s_i \|a_i^\top X + b - Y_i\|^2 + \sum_j \lambda_j \|X_j\|_2
    + \tfrac12 l_2 \|X\|_F^2$$

    This is the [`group_lasso`][jaxhomotopy.group_lasso] whose groups are the rows of `X`,
    and its other arguments are the same. For tasks that need not share their columns,
    use `jax.vmap` over [`lasso`][jaxhomotopy.lasso].

    Args:
        A: An m×n matrix, sparse matrix or Lineax operator. It and `Y` may be complex.
        Y: The m×T measurements, with a column for each task.
        lam: A scalar, or one weight for each column of `A`.

    Returns:
        The solution, whose `x` and `dual` are n×T, with an `intercept` for each task.
    """
    return solve_grouped(
        A,
        Y,
        lam,
        tasks=True,
        l2=l2,
        intercept=intercept,
        sample_weight=sample_weight,
        init=init,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
        throw=throw,
    )
