"""The quantile lasso, which is ℓ1-penalised quantile regression."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from ..._engine.simplex.decode import decode, dithered_signs, guessed_signs, predict
from ..._engine.simplex.program import Pinball
from ..._engine.simplex.solve import Vertex, attach
from ..._engine.sizes import Limits
from ..._engine.tolerances import tolerances
from ..._jax.arrays import count, divide, dot, entry, finite, norm, pack, select
from ..._jax.batching import batchable
from ..._jax.precision import Precision
from ..._jax.static import whole_number
from ..._status import Status, first_failure, raise_on_failure
from ..inputs import (
    as_flag,
    as_sample_weight,
    as_scalar,
    as_system,
    as_weights,
    with_a_row,
)
from ..solution import Solution
from .data import System, pivot_limits, quantile, run, start_vector
from .decoding import decoder
from .solutions import QuantileSolution


def quantile_lasso(
    A: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike,
    tau: ArrayLike = 0.5,
    *,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    work_dtype: DTypeLike | None = None,
    throw: bool = True,
) -> QuantileSolution:
    r"""Fit the `tau` quantile of `y` by a sparse linear model, exactly.

    $$\min_{x, b}\; \sum_i s_i \max\big(\tau r_i,\, (\tau - 1) r_i\big)
    + \sum_j \lambda_j |x_j|, \qquad r = y - Ax - b$$

    The fit is differentiable in `A` and `y`. It is piecewise constant in `lam`, `tau`
    and `sample_weight`, which move only `dual`. The size of an outlier in `y` does not
    affect it. The method is the parametric self-dual simplex method.

    Args:
        A: A dense m×n matrix, of any rank.
        y: The m measurements.
        lam: A scalar, or one weight for each column. 0 leaves a column unpenalised,
            and inf excludes it.
        tau: The quantile, strictly between 0 and 1. Use `jax.vmap` for several.
        intercept: Whether to fit an unpenalised intercept `b`.
        sample_weight: The weight `s` of each row. 0 leaves a row out.
        init: A warm start: the solution of a related problem with the same columns, or
            any vector.
        capacity: The most nonzeros held at once. By default `min(m, n)`, up to 4096.
        max_steps: The most pivots. By default `50 * capacity + 10 * m + 200`.
        work_dtype: The precision of the work. By default float64, whatever the data's.
        throw: Whether a failure raises. If not, it is reported in `status`, and that
            problem's derivatives are zero.

    Returns:
        The coefficients `x`, the `intercept`, the `residual` and the certificate.

    Example:
        ```python
        import jaxhomotopy as jh

        A, y = [[0.0], [1.0], [2.0], [3.0], [4.0]], [1.0, 3.0, 5.0, 90.0, 9.0]
        solution = jh.quantile_lasso(A, y, 0.1, intercept=True)
        print(solution.x, solution.intercept)  # [2.] 1.0
        ```

    The loss is that of Koenker and Bassett, "Regression quantiles".
    """
    A, y = as_system(A, y)
    (m, n), dtype = A.shape, A.dtype
    intercept = as_flag("intercept", intercept)
    lam, tau = as_weights("lam", lam, n, dtype), as_scalar("tau", tau, dtype)
    if sample_weight is not None:
        sample_weight = as_sample_weight(sample_weight, m, dtype)
    start = start_vector(init, A)
    if start is not None:
        b = init.intercept if isinstance(init, Solution) else 0
        start = start, as_scalar("init.intercept", b, dtype)
    if capacity is not None:
        capacity = whole_number("capacity", capacity) + intercept
    solution = run(
        _quantile_lasso,
        Precision.of(dtype, work_dtype),
        (A, y, lam, tau, sample_weight, start),
        intercept=intercept,
        data_eps=float(jnp.finfo(dtype).eps),
        sizes=pivot_limits((m, n + intercept), dtype, capacity, max_steps, 50, 10 * m),
    )
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


class _Centred(NamedTuple):
    """The data less their centres, with a column of ones in front, if there is an intercept.

    That only moves the intercept, and it parts a column of dates from the constant.
    """

    A: Float[Array, "m columns"]
    y: Float[Array, " m"]
    means: Float[Array, " n"] | None = None
    level: Float[Array, ""] | None = None

    @classmethod
    def of(cls, A: Array, y: Array, rows: Bool[Array, " m"], tau: Array) -> "_Centred":
        """Take away the means of the columns and the `tau` quantile of `y`, over some rows."""
        fixed, counted = lax.stop_gradient(A), rows.astype(A.dtype)
        # Measured from one of the rows, a column that is constant up to round-off shows.
        origin = entry(fixed, pack(rows, 1))
        changes = jnp.where(rows[:, None], fixed - origin, 0)
        roundoff = tolerances(A.dtype).roundoff * jnp.abs(origin)
        constant = jnp.all(jnp.abs(changes) < roundoff, axis=0, keepdims=True)
        means = finite(origin[0] + divide(dot(counted, changes), jnp.sum(counted)))
        A = jnp.where(constant & jnp.isfinite(A), 0, A - means[None, :])
        level = quantile(y, rows, tau)
        return cls(
            jnp.pad(A, ((0, 0), (1, 0)), constant_values=1), y - level, means, level
        )

    def only(self, rows: Bool[Array, " m"]) -> tuple[Array, Array]:
        """`A` and `y` with zeros in the other rows, where a NaN stays to be reported."""
        A = jnp.where(rows[:, None] | ~jnp.isfinite(self.A), self.A, 0)
        return A, jnp.where(rows | ~jnp.isfinite(self.y), self.y, 0)

    def joined(self, x: Float[Array, " n"], b: Float[Array, ""]) -> Array:
        """The coefficients of these columns, for a fit `Ax + b` to the data."""
        if self.means is None or self.level is None:
            return x
        return jnp.concatenate([(b + dot(self.means, x) - self.level)[None], x])

    def split(self, z: Float[Array, " columns"]) -> tuple[Array, Array | None]:
        """The inverse of `joined`."""
        if self.means is None or self.level is None:
            return z, None
        return z[1:], z[0] + self.level - dot(self.means, z[1:])


def _pinball(
    system: System, lam: Array, tau: Array, weight: Array, means: Array | None
) -> tuple[Pinball, Float[Array, ""]]:
    """The scaled program, and a `unit`: its `x` is in units of `system.scales * unit`."""
    plain, unit = decoder(system)
    per_weight = divide(1, jnp.max(lax.stop_gradient(weight)))
    costs = finite(lam) * (system.scales * per_weight)
    # No correlation comes near this bound, which keeps the widths finite.
    costs = jnp.minimum(costs, 1 / jnp.finfo(costs.dtype).eps)
    widths = jnp.concatenate([costs, plain.widths[plain.n :] * weight * per_weight])
    offsets = jnp.zeros_like(costs) if means is None else jnp.pad(means, (1, 0))
    offsets *= system.scales * jnp.sqrt(count(weight > 0).astype(costs.dtype))
    return Pinball(plain.matrix, plain.b, widths, plain.orthonormal, tau, offsets), unit


def _solve(
    program: Pinball, x: Array | None, *, data_eps: float, sizes: Limits
) -> Vertex:
    # A wide matrix has a short path from zero, and a large Hessian.
    if x is None and program.b.size > program.n:
        x, floor = predict(program)
        signs = guessed_signs(program, x) * dithered_signs(program, x, floor)
        return decode(program, x, signs, None, sizes, data_eps, floor)
    x = jnp.zeros(program.n, program.b.dtype) if x is None else x
    return decode(program, x, guessed_signs(program, x), None, sizes, data_eps)


def _quantile_lasso(
    A: Array,
    y: Array,
    lam: Array,
    tau: Array,
    weight: Array | None,
    start: tuple[Array, Array] | None,
    intercept: bool,
    data_eps: float,
    sizes: Limits,
) -> QuantileSolution:
    (m, n), weight = A.shape, jnp.ones_like(y) if weight is None else weight
    options = first_failure(
        ((tau > 0) & (tau < 1), Status.invalid_tau),
        (jnp.all((weight >= 0) & (weight < jnp.inf)), Status.invalid_sample_weight),
    )
    sound, (A, y) = options == Status.success, with_a_row(A, y)
    tau = jnp.where(sound, tau, 0.5)
    weight = jnp.pad(jnp.where(sound, weight, 0), (0, y.size - m))
    lam = jnp.pad(jnp.broadcast_to(lam, (n,)), (int(intercept), 0))
    data = _Centred.of(A, y, weight > 0, tau) if intercept else _Centred(A, y)
    system = System.of(*data.only(weight > 0), lam, jnp.isinf(lam))
    system = system._replace(status=Status.where(sound, system.status, options))
    program, unit = _pinball(system, lam, tau, weight, data.means)

    guess = None if start is None else system.scaled(data.joined(*start) / unit)
    solve = batchable(partial(_solve, data_eps=data_eps, sizes=sizes))
    vertex = solve(*lax.stop_gradient((program, guess)))
    kkt, status = system.verdict(vertex.kkt, vertex.status)
    solved, found, k = status == Status.success, finite(vertex.point), program.n
    point = attach(program, found, vertex.signs, solved, sizes.capacity)

    # At a degenerate vertex, more values vanish than the basis holds at zero.
    small = jnp.abs(found.primal) <= program.tol.vanishing * norm(found.primal[:k])
    zeros = (program.widths > 0) & (small | (vertex.signs == 0))
    z = jnp.where(zeros, 0, point.primal)[:k] * (system.scales * unit)
    # Only the data themselves give the residuals of the rows that were left out.
    data = select(system.valid, data, jax.tree.map(jnp.zeros_like, data))
    residual = data.y - dot(data.A, z)
    residual -= lax.stop_gradient(jnp.where(zeros[k:], residual, 0))
    slopes = divide(point.dual[k:], program.widths[k:])
    slopes = jnp.where(residual == 0, slopes, jnp.where(residual > 0, tau, tau - 1))
    rows = slopes[:m], residual[:m]
    dual, residual = select(solved, rows, finite(lax.stop_gradient(rows)))
    x, b = data.split(z)
    return QuantileSolution(x, dual, vertex.steps, kkt, status, residual, _intercept=b)
