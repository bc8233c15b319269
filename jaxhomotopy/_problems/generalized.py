"""The lasso with its penalty on `Dx`."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from .._engine.generalized.derivative import Conditions, attach
from .._engine.generalized.solve import solve
from .._engine.generalized.unit import Unit
from .._engine.problem import Problem
from .._engine.sizes import Limits, generalized_limits
from .._jax.arrays import all_finite, divide, dot, finite, select
from .._jax.batching import batchable
from .._jax.compile import jit
from .._status import Status, first_failure, raise_on_failure
from .generalized_solution import GeneralizedSolution
from .inputs import as_array, as_dense, as_design, as_flag, cast
from .posed import Posed, pose


def generalized_lasso(
    A: Any,
    y: ArrayLike,
    D: Any,
    lam: ArrayLike,
    *,
    l2: ArrayLike | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> GeneralizedSolution:
    r"""Solve the lasso with a penalty on `Dx`, exactly.

    $$\min_{x, b}\; \tfrac12 \sum_i s_i (a_i^\top x + b - y_i)^2 + \sum_k \lambda_k |(Dx)_k|
    + \tfrac12 l_2 \|x\|^2$$

    `A` and `D` may have any shape and rank. The solution is differentiable in `A`, `y`,
    `D`, `lam`, `l2` and `sample_weight`. The work is dense and grows as n³, so a problem
    with more than 2048 columns, or 8192 rows of `D`, is refused. The other arguments are
    those of [`lasso`][jaxhomotopy.lasso].

    Args:
        D: A p×n matrix, dense or sparse.
        lam: A scalar, or one weight for each row of `D`. 0 leaves a row unpenalised, and
            inf forces it to zero.
        capacity: The most independent rows of `Dx` that are held at zero. By default
            `min(p, n)`, which is always enough.
        max_steps: The most steps of each solve of the dual problem, of which there are
            usually one or two. By default `20 * p + 100`.

    Returns:
        The solution and its certificate, in the dtype of `A` and `y`.

    Example:
        ```python
        import numpy as np

        import jaxhomotopy as jh

        D = np.diff(np.eye(4), axis=0)  # the differences of neighbours
        solution = jh.generalized_lasso(np.eye(4), [1.0, 2.0, 6.0, 5.0], D, 1.0)
        print(solution.x)  # [2. 2. 5. 5.]
        ```
    """
    design, y = as_design(A, y)
    D = D if hasattr(D, "todense") else as_array("D", D)
    if len(D.shape) != 2 or D.shape[1] != design.shape[1] or D.shape[0] == 0:
        raise ValueError(
            "`D` must be a matrix with one column for each column of `A` and at least one "
            f"row, shape (p, {design.shape[1]}), but its shape is {D.shape}."
        )
    lam, p = as_array("lam", lam), D.shape[0]
    if jnp.shape(lam) not in ((), (p,)):
        raise ValueError(
            f"`lam` must be a scalar or have one entry for each row of `D`, shape ({p},), "
            f"but its shape is {jnp.shape(lam)}. Use `jax.vmap` for several values."
        )
    limits = generalized_limits(design.shape, p, capacity, max_steps)
    posed = pose(
        design,
        y,
        0,
        l2=l2,
        intercept=intercept,
        sample_weight=sample_weight,
        work_dtype=work_dtype,
    )
    solution = _generalized_lasso(
        posed, limits, cast(as_dense("D", D), y.dtype), cast(lam, y.dtype)
    )
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


@jit
def _generalized_lasso(
    posed: Posed, limits: Limits, D: Array, lam: Array
) -> GeneralizedSolution:
    return posed.run(partial(_solution, limits, posed.l2 is not None), D, lam)


def _solution(
    limits: Limits,
    ridge: bool,
    problem: Problem,
    _: Limits,
    D: Float[Array, "p n"],
    lam: Array,
) -> GeneralizedSolution:
    quadratic, lam = problem.quadratic, jnp.broadcast_to(lam, (len(D),))
    validity = problem.validate()
    validity = first_failure(
        (validity == Status.success, validity),
        (all_finite(D), Status.nonfinite_penalty),
        (jnp.all(lam >= 0), Status.invalid_lam),
    )
    valid = validity == Status.success
    unit = Unit.of(*lax.stop_gradient((quadratic, D, lam)), ridge)
    search = batchable(partial(solve, limits, problem.tol), None, limits.lane_bytes)
    found, steps, status = search(unit, valid)
    status = first_failure((valid, validity), otherwise=status)
    solved = status == Status.success

    # An unpenalised row has no force, so its sign is that of its difference.
    signs = jnp.sign(jnp.where(lam > 0, found.forces, found.differences))
    fused = solved & found.fused
    signs = jnp.where(solved & ~fused, signs, 0)
    x, forces = attach(
        Conditions(quadratic, D, lam, fused, signs, solved),
        finite(found.x * unit.scale / unit.columns),
        finite(divide(found.forces * unit.scale, unit.rows)),
        ridge,
    )
    dual = jnp.where(fused, divide(forces, finite(lam)), signs)
    differences = jnp.where(found.differences == 0, 0, dot(finite(D), x))
    others = differences, quadratic.intercept(x)
    differences, intercept = select(solved, others, lax.stop_gradient(finite(others)))
    return GeneralizedSolution(
        x, dual, steps, found.kkt, status, differences, _intercept=intercept
    )
