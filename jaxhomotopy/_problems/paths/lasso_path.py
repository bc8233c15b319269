"""The lasso at every value of `lam`."""

import dataclasses
from functools import partial
from typing import Any

from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike

from ..._engine.problem import Problem
from ..._engine.sizes import LARGEST_DEFAULT, Limits
from ..._jax.arrays import finite
from ..._jax.batching import batchable
from ..._jax.compile import jit
from ..._status import Status
from ..inputs import as_design, as_scalar
from ..posed import Posed, pose
from .knots import differentiable
from .path import Path, checked, path_capacity, require_rows
from .segments import segment
from .tracing import trace


def lasso_path(
    A: Any,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    lam_min: ArrayLike = 0.0,
    max_nonzeros: int | None = None,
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
) -> Path:
    """Trace the lasso with weights `lam * weights`, from `lam_max` down to `lam_min`.

    The path holds `capacity` slots for each of `max_steps` knots, and none of the data.
    The other arguments are those of [`lasso`][jaxhomotopy.lasso].

    Args:
        weights: One weight for each column. By default all are 1.
        lam_min: Where the path ends.
        max_nonzeros: End the path earlier, at the knot where one more column than this
            would enter. Coefficients at a bound do not count. Under p constraints, up
            to p columns that they hold at zero may count.
        max_steps: The most homotopy steps. By default `8 * capacity + 200`, and with
            bounds 4 more for each column, up to 4096 columns.

    Example:
        ```python
        import jaxhomotopy as jh

        path = jh.lasso_path([[1.0, 0.0], [0.0, 1.0]], [3.0, 1.0])
        print(path.lams[: path.num_knots])  # [3. 1. 0.]
        print(path.evaluate(0.5))  # [2.5 0.5]
        ```
    """
    capacity, stops_when_full = path_capacity(max_nonzeros, capacity)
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
    limits, dtype = posed.limits, posed.y.dtype
    bounded = posed.design.shape[1] if posed.bounded else 0
    if max_steps is None:
        # Under bounds every column can pass through the slots, on its way to a bound.
        max_steps = 8 * limits.capacity + 200 + 4 * min(bounded, LARGEST_DEFAULT)
        limits = dataclasses.replace(limits, max_steps=max_steps)
    require_rows(limits.max_steps, limits.capacity, dtype, bounded // 4)
    posed = dataclasses.replace(posed, limits=limits)
    path = _lasso_path(posed, as_scalar("lam_min", lam_min, dtype), stops_when_full)
    return checked(path, throw)


@partial(jit, static_argnames="stops_when_full")
def _lasso_path(posed: Posed, lam_min: Array, stops_when_full: bool) -> Path:
    return posed.run(partial(traced, posed.y.dtype, stops_when_full), lam_min)


def traced(
    dtype: DTypeLike,
    stops_when_full: bool,
    problem: Problem,
    limits: Limits,
    lam_min: Array,
    top_only: bool = False,
) -> Path:
    """The differentiable path of a problem in the work dtype, with knots in `dtype`."""
    search = partial(trace, limits, dtype, stops_when_full, top_only=top_only)
    recorder, steps, status = batchable(search, None, limits.lane_bytes)(
        *lax.stop_gradient((problem, lam_min))
    )
    data, penalty = finite((problem, lam_min)), finite(problem.penalty)
    line = partial(segment, limits.blocks)
    knots = differentiable(recorder, line, data, status == Status.success)
    bounds: Any = (penalty.lower, penalty.upper) if penalty.bounded else None
    scale, kkt = finite(lax.stop_gradient(problem.scale)), recorder.kkt
    return Path(knots, recorder.length, scale, bounds, steps, kkt, status, problem.n)
