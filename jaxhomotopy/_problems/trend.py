"""Trend filtering, and total variation on a line."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from .._engine.sizes import INTERIOR_STEPS
from .._engine.tolerances import Tolerances, tolerances
from .._engine.trend import flat, interior
from .._engine.trend.exact import Result, finish
from .._engine.trend.problem import Point, Trend, attach
from .._jax.arrays import divide, finite, select
from .._jax.batching import batchable
from .._jax.compile import jit
from .._jax.precision import Precision
from .._jax.static import whole_number
from .._status import Status, first_failure, raise_on_failure
from .generalized_solution import GeneralizedSolution
from .inputs import as_array, as_flag, cast, working_dtype

# A solve holds about this many arrays of the signal's length.
_ARRAYS = 40


def trend_filter(
    y: ArrayLike,
    lam: ArrayLike,
    *,
    order: int = 0,
    t: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    work_dtype: DTypeLike | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> GeneralizedSolution:
    r"""Fit a piecewise polynomial whose knots the data choose, exactly.

    $$\min_x\; \tfrac12 \sum_i s_i (x_i - y_i)^2 + \sum_j \lambda_j |(Dx)_j|$$

    `Dx` is `jnp.diff(x, order + 1)`. With times `t`, each difference but the last is
    divided by the mean spacing of the samples that it spans, so that `Dx` holds the jumps
    of the trend's derivative of that order. Time and memory are linear in the length. The
    solution is differentiable in `y`, `lam`, `t` and `sample_weight`.

    Args:
        y: The n samples. Those of weight 0 may be NaN.
        lam: A scalar, or one weight for each of the `n - order - 1` differences. 0 leaves
            a difference free, and inf forbids a knot there.
        order: The degree of the pieces. 0 gives flat pieces, which is total variation
            denoising, 1 gives straight lines and 2 gives parabolas.
        t: The increasing times of the samples. By default they are one unit apart. They
            do not matter at order 0.
        sample_weight: The weight `s` of each sample, at least 0. By default all are 1.
            A sample of weight 0 is missing, and the trend fills it in.
        work_dtype: The precision of the solve, as for [`lasso`][jaxhomotopy.lasso].
        max_steps: The most steps, each of which passes over the whole signal. By default
            `n + 200`. Most problems take fewer than 50.
        throw: Whether a failure raises. If not, it is reported in `status`, and that
            problem's derivatives are zero.

    Returns:
        The trend `x`, its `differences` and `knots`, and the certificate, in the dtype of
        `y`. Difference `j` spans the samples `j` to `j + order + 1`.

    Example:
        ```python
        import jaxhomotopy as jh

        solution = jh.trend_filter([1.0, 0.0, 4.0, 5.0], 2.0)
        print(solution.x)  # [1.5 1.5 3.5 3.5]
        print(solution.knots)  # [False  True False]
        ```

    The problem is that of Tibshirani, "Adaptive piecewise polynomial estimation via trend
    filtering".
    """
    signal, order = as_array("y", y), whole_number("order", order, least=0)
    if signal.ndim != 1 or signal.size == 0:
        raise ValueError(
            "`y` must be a vector of at least one sample, but its shape is "
            f"{signal.shape}. Flatten a column with `y.ravel()`; filter several signals "
            "with `jax.vmap`."
        )
    n, dtype = signal.size, working_dtype(signal.dtype)
    lam = _one_each("lam", lam, max(n - order - 1, 0), "difference")
    if sample_weight is not None:
        sample_weight = cast(
            _one_each("sample_weight", sample_weight, n, "sample"), dtype
        )
    if t is not None:
        t = cast(_intervals(_one_each("t", t, n, "sample", scalar=False), dtype), dtype)
    max_steps = n + 2 * INTERIOR_STEPS if max_steps is None else max_steps
    solution = _trend_filter(
        _Samples(cast(signal, dtype), cast(lam, dtype), t, sample_weight),
        Precision.of(dtype, work_dtype),
        order,
        whole_number("max_steps", max_steps, least=0),
    )
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


def _one_each(name: str, value: Any, size: int, of: str, scalar: bool = True) -> Any:
    value = as_array(name, value)
    if value.shape != (size,) and not (scalar and value.shape == ()):
        raise ValueError(
            f"`{name}` must {'be a scalar or ' if scalar else ''}have one entry for each "
            f"{of}, shape ({size},), but its shape is {value.shape}. Use `jax.vmap` for "
            "several problems."
        )
    return value


def _intervals(t: Any, dtype: np.dtype) -> Any:
    """The differences of `t`, taken before it is rounded: Unix times outgrow float32."""
    if isinstance(t, np.ndarray):
        with np.errstate(invalid="ignore"):  # infinite times are reported as a status
            return np.diff(t.astype(float))
    exact = jnp.issubdtype(t.dtype, jnp.signedinteger)
    return jnp.diff(t if exact else t.astype(working_dtype(t.dtype, dtype)))


class _Samples(NamedTuple):
    """The caller's data. Those that were left out are `None`."""

    y: Float[Array, " n"]
    lam: Float[Array, "..."]
    intervals: Float[Array, " n-1"] | None
    w: Float[Array, " n"] | None

    def validate(self) -> Status:
        h, w = (jnp.ones(()) if v is None else v for v in (self.intervals, self.w))
        return first_failure(
            (jnp.all(jnp.isfinite(w) & (w >= 0)), Status.invalid_sample_weight),
            (jnp.all(jnp.isfinite(self.y) | (w == 0)), Status.nonfinite_samples),
            (jnp.all(jnp.isfinite(h) & (h > 0)), Status.invalid_times),
            (jnp.all(self.lam >= 0), Status.invalid_lam),
        )

    def problem(self, order: int, usable: Bool[Array, ""]) -> tuple[Trend, Array]:
        """The engine's problem and the mean of `y`; a trivial one unless `usable`."""
        trivial = jax.tree.map(jnp.ones_like, self)._replace(y=jnp.zeros_like(self.y))
        y, lam, h, w = select(usable, self, trivial)
        return Trend.of(
            y, lam, order, h, None if w is None else jnp.broadcast_to(w, y.shape)
        )


@partial(jit, static_argnames=("order", "max_steps"))
def _trend_filter(
    samples: _Samples, precision: Precision, order: int, max_steps: int
) -> GeneralizedSolution:
    solve = partial(_solve, max_steps, tolerances(precision.work, precision.data))
    lane_bytes = _ARRAYS * (order + 1) * samples.y.size * precision.work.itemsize

    def solution(samples: _Samples) -> GeneralizedSolution:
        samples = precision.widen(samples)
        status = samples.validate()
        valid = status == Status.success
        problem, mean = lax.stop_gradient(samples).problem(order, valid)
        result = batchable(solve, None, lane_bytes)(problem)
        status = first_failure((valid, status), otherwise=result.status)
        solved, reached = status == Status.success, finite(result.point)

        problem, centre = samples.problem(order, solved)
        x, z, u = attach(problem, Point(*(jnp.where(solved, v, 0) for v in reached)))
        x = jnp.where(solved, x + centre, reached.x + finite(mean))
        z = jnp.where(solved, z, reached.z)
        bounded = problem.lam < jnp.inf
        dual = divide(jnp.where(bounded, u, 0), jnp.where(bounded, problem.lam, 0))
        dual = jnp.where(z == 0, jnp.clip(dual, -1, 1), jnp.sign(dual))
        dual = jnp.where(problem.lam == 0, jnp.sign(z), dual)
        kkt = jnp.where(valid & ~jnp.isnan(result.kkt), result.kkt, jnp.inf)
        return GeneralizedSolution(
            x, dual[order + 1 :], result.steps, kkt, status, z[order + 1 :]
        )

    return precision.run(solution, samples)


def _solve(max_steps: int, tol: Tolerances, problem: Trend) -> Result:
    plain = problem.order == 0 and problem.sample_weight is None
    if plain and jax.default_backend() == "cpu":
        z, steps = flat.guess(problem), jnp.int32(0)
    else:  # the exact stage is left at least half of the steps
        z, steps = interior.guess(problem, max_steps // 2, tol)
    return finish(problem, z, steps, max_steps, tol)
