"""Robust decoding, which is Huber regression, as a lasso on the errors.

For any errors `e` the best `x` is a least-squares fit, which leaves the lasso
`½‖P(e - y)‖² + Σ lamᵢ|eᵢ|` on the projector `P` off the range of `A`. That is the problem
of Algorithm 4 in Asif and Romberg, "Dynamic updating for ℓ1 minimization".

A row in error pulls on the fit with a force of `±lam`, whatever the error's size. So the
lasso, which would lose the other rows in that size's round-off, sees `y` clipped, and only
finds the rows in error. The fit and its certificate then use their forces alone.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from ..._engine.certificate import within_gap
from ..._engine.designs.base import Design
from ..._engine.penalty import Penalty
from ..._engine.problem import Problem
from ..._engine.quadratic import Quadratic
from ..._engine.simplex.lu import LU
from ..._engine.simplex.span import deviations, from_rounding, orthonormal
from ..._engine.simplex.tolerances import pivot_tolerances
from ..._engine.sizes import ALL_ROWS_IN_ERROR, Limits, limits
from ..._engine.solve import solve
from ..._jax.arrays import count, divide, dot, entry, finite, norm, positions, select
from ..._jax.batching import batchable
from ..._jax.control import while_loop
from ..._jax.precision import Precision
from ..._jax.seal import kept
from ..._jax.tangents import slope, with_tangent
from ..._status import Status, raise_on_failure
from ..inputs import as_array, as_flag, as_system, cast, with_a_row
from ..solution import Solution
from .data import System, median_size, resized, run, start_vector
from .solutions import RobustSolution


def robust_decode(
    A: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    init: ArrayLike | Solution | None = None,
    predictor: bool = True,
    capacity: int | None = None,
    max_steps: int | None = None,
    work_dtype: DTypeLike | None = None,
    throw: bool = True,
) -> RobustSolution:
    r"""Decode `y = Ax + e + noise` for a sparse `e`: exact Huber regression.

    $$\min_{x, e}\; \sum_i \lambda_i |e_i| + \tfrac12\|Ax + e - y\|^2$$

    The solution is differentiable in `A`, `y` and `lam`. The method is Algorithm 4 of Asif
    and Romberg, "Dynamic updating for ℓ1 minimization": a lasso homotopy on the errors.
    The size of a gross error does not affect the fit.

    Args:
        A: An m×n coding matrix, of any rank.
        y: The m entries received.
        lam: Huber's threshold: a scalar, or one for each row. 0 discards a row, and inf
            trusts it to have no gross error.
        init: A warm start: the solution of a related problem with the same columns, or
            any vector `x`. New rows may be appended, or may replace rows of zeros.
        predictor: Whether a cold solve starts from a cheap first-order guess.
        capacity: The most gross errors held at once. By default `m` up to 1024 rows, and
            beyond that the larger of 1024 and `m / 2`, up to 4096.
        max_steps: The most homotopy steps. By default `20 * capacity + 100`.
        work_dtype: The precision of the work. By default float64, whatever the data's.
        throw: Whether a failure raises. If not, it is reported in `status`, and that
            problem's derivatives are zero.

    Returns:
        The message `x`, the gross `error`, and the certificate.

    Example:
        ```python
        import jaxhomotopy as jh

        solution = jh.robust_decode([[1.0], [1.0], [1.0]], [1.0, 1.0, 9.0], 1.0)
        print(solution.x, solution.error)  # [1.5] [0.  0.  6.5]
        ```
    """
    A, y = as_system(A, y)
    m, dtype, weights = A.shape[0], A.dtype, as_array("lam", lam)
    if weights.shape not in ((), (m,)):
        raise ValueError(
            f"`lam` must be a scalar or have one entry for each row, shape ({m},), but "
            f"its shape is {weights.shape}. Use `jax.vmap` for several values."
        )
    rows = max(m, 1)
    x = start_vector(init, A)
    earlier = None
    if isinstance(init, RobustSolution):
        earlier = (
            resized("init.error", init.error, rows, dtype),
            resized("init.dual", init.dual, rows, dtype),
        )
    if capacity is None and m > ALL_ROWS_IN_ERROR:
        capacity = max(ALL_ROWS_IN_ERROR, limits((m // 2, m // 2), dtype).capacity)
    sizes = limits((rows, rows), dtype, capacity, max_steps)
    lam = cast(weights if weights.size else 0, dtype)
    solution = run(
        _robust_decode,
        Precision.of(dtype, work_dtype),
        (A, y, lam, x, earlier),
        predictor=as_flag("predictor", predictor),
        data_eps=float(jnp.finfo(dtype).eps),
        sizes=sizes,
    )
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


class _Projector(Design):
    """`I - QQᵀ` for orthonormal columns `Q`: what no message can explain."""

    Q: Float[Array, "m n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.Q.shape[0], self.Q.shape[0]

    def apply(self, x: Array) -> Array:
        return x - dot(self.Q, dot(x, self.Q))

    def correlate(self, residual: Array) -> Array:
        return self.apply(residual)

    def atom(self, column: Array) -> Array:
        unit = (positions(self.shape[0]) == column).astype(self.Q.dtype)
        return unit - dot(self.Q, entry(self.Q, column))

    def column_norms(self, weights: Array | None = None) -> Array:
        # A column's round-off is that of the unit vector projected, however little of
        # it is left. Nothing is, of a row that alone determines part of the message.
        return jnp.ones_like(self.Q[:, 0])


class _Huber(NamedTuple):
    """The problem on unit columns, with the `Q` and `T` of `orthonormal`."""

    A: Float[Array, "m n"]
    y: Float[Array, " m"]
    lam: Float[Array, " m"]
    Q: Float[Array, "m k"]
    T: Float[Array, "n k"]
    ignored: Float[Array, ""]  # the largest singular value that `Q` leaves out

    def without(self, directions: Bool[Array, " k"]) -> "_Huber":
        """The problem in which some columns of `Q` count as outside the range of `A`."""
        values = divide(1, jnp.linalg.norm(self.T, axis=0))
        Q, T = (jnp.where(directions[None, :], 0, v) for v in (self.Q, self.T))
        return self._replace(
            Q=Q, T=T, ignored=jnp.max(jnp.where(directions, values, 0))
        )


class _Errors(NamedTuple):
    """The lasso's errors, for a `y` that was clipped at `level`."""

    level: Float[Array, " m"]
    error: Float[Array, " m"]
    steps: Int[Array, ""]
    status: Status
    done: Bool[Array, ""]


class _HuberFit(NamedTuple):
    x: Float[Array, " n"]
    error: Float[Array, " m"]
    noise: Float[Array, " m"]
    kkt: Float[Array, ""]
    optimal: Bool[Array, ""]


class _Try(NamedTuple):
    fit: _HuberFit
    steps: Int[Array, ""]
    status: Status
    left_out: Bool[Array, " k"]  # the columns of `Q` that count as rounding
    done: Bool[Array, ""]


def _robust_decode(
    A: Array,
    y: Array,
    lam: Array,
    x: Array | None,
    earlier: tuple[Array, Array] | None,
    predictor: bool,
    data_eps: float,
    sizes: Limits,
) -> RobustSolution:
    # The columns have no penalty, so only a fault of `lam` is passed on.
    system, m = System.of(*with_a_row(A, y), jnp.min(lam, initial=0)), A.shape[0]
    lam = jnp.broadcast_to(jnp.where(system.valid, lam, 1), system.y.shape)
    Q, T = kept(orthonormal(lax.stop_gradient(system.A)))

    x = None if x is None else system.scaled(x)
    huber = _Huber(system.A, system.y, lam, Q, T, jnp.zeros((), Q.dtype))
    decode = partial(_decode, predictor=predictor, data_eps=data_eps, sizes=sizes)
    fit, steps, status, left_out, _ = batchable(decode)(
        *lax.stop_gradient((huber, x, earlier))
    )
    T = jnp.where(left_out[None, :], 0, T)
    kkt, status = system.verdict(fit.kkt, status)

    data = system.A, system.y, lam, T, status == Status.success
    x, error, noise = with_tangent(
        finite((fit.x, fit.error, fit.noise)), data, _tangent
    )
    dual = jnp.clip(divide(noise, finite(lam)), -1, 1)
    dual = jnp.where(error == 0, dual, jnp.sign(error))
    return RobustSolution(x * system.scales, dual[:m], steps, kkt, status, error[:m])


def _decode(
    huber: _Huber,
    x: Array | None,
    earlier: tuple | None,
    *,
    predictor: bool,
    data_eps: float,
    sizes: Limits,
) -> _Try:
    """Fit without the directions that only rounding gave `A`, unless they beat chance.

    Their coefficients would be too large for the data's dtype to hold the fit.
    """
    tol, zero = pivot_tolerances(huber.y.dtype), jnp.zeros((), jnp.int32)
    rounding, none = tol.dependence(data_eps), jnp.zeros(huber.Q.shape[1], bool)

    def solved(huber: _Huber) -> _Try:
        found = _find_errors(huber, x, earlier, predictor, sizes)
        fit = _refit(huber, found)
        # The fit's own certificate decides. The lasso's status says why it failed.
        failure = Status.where(
            found.status == Status.success, Status.kkt_failed, found.status
        )
        status = Status.where(fit.optimal, Status.success, failure)
        return _Try(fit, found.steps, status, none, zero == 0)

    if not rounding:
        return solved(huber)

    def attempt(old: _Try) -> _Try:
        fit, steps, status, *_ = solved(huber.without(old.left_out))
        scores = deviations(huber.Q, fit.noise, jnp.any(huber.A != 0, axis=1))
        needed = old.left_out & (scores > tol.shared.chance)
        left_out = old.left_out & ~needed
        return _Try(fit, old.steps + steps, status, left_out, ~jnp.any(needed))

    blank = jnp.zeros_like(huber.y)
    fit = _HuberFit(jnp.zeros_like(huber.A[0]), blank, blank, blank[0], zero > 0)
    left_out = from_rounding(huber.A, huber.Q, huber.T, rounding)
    first = _Try(fit, zero, Status.success, left_out, zero > 0)
    return while_loop(lambda t: ~t.done, attempt, first)


def _find_errors(
    huber: _Huber,
    x: Array | None,
    earlier: tuple | None,
    predictor: bool,
    sizes: Limits,
) -> _Errors:
    """Solve the lasso, and raise the clipping level until every clipped row is in error."""
    design, y, lam = _Projector(huber.Q), huber.y, huber.lam
    headroom = pivot_tolerances(y.dtype).headroom

    def search(old: _Errors) -> _Errors:
        clipped = jnp.clip(y, -old.level, old.level)
        # The second projection removes the round-off that a large message leaves.
        target = design.apply(design.apply(clipped))
        problem = Problem.of(Quadratic.of(design, target), Penalty(lam))
        start = ()
        if x is not None:
            start = _start(clipped - dot(huber.A, x), lam, old.level, earlier)
        result = solve(problem, sizes, *start, predictor=predictor)
        done = jnp.all((clipped == y) | (result.x * jnp.sign(y) > 0))
        done |= (result.status != Status.success) & (result.status != Status.kkt_failed)
        level = jnp.where(done, old.level, headroom * old.level)
        return _Errors(level, result.x, old.steps + result.steps, result.status, done)

    typical = median_size(y, jnp.any(huber.A != 0, axis=1) & (lam > 0))
    level = headroom * (typical + jnp.where(lam > 0, lam, median_size(lam, lam > 0)))
    level = jnp.where(level > 0, level, jnp.inf)
    zero = jnp.zeros((), jnp.int32)
    start = _Errors(level, jnp.zeros_like(y), zero, Status.success, zero > 0)
    return while_loop(lambda errors: ~errors.done, search, start)


def _start(
    residual: Array, lam: Array, level: Array, earlier: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """The errors and the dual to start from."""
    if earlier is None:
        noise = jnp.clip(residual, -lam, lam)
        return residual - noise, divide(noise, lam)
    # As in the paper, a new row starts out as all error, and then its weight rises.
    error, dual = earlier
    unknown = ((error == 0) & (dual == 0)) | (jnp.abs(error) > level)
    return jnp.where(unknown, residual, error), dual


def _refit(huber: _Huber, found: _Errors) -> _HuberFit:
    """The fit to the clean rows, under forces of `±lam` from those in error."""
    A, y, lam, Q, T, _ = huber
    cleaned = jnp.clip(y, -found.level, found.level) - found.error
    x = dot(T, dot(cleaned, Q))
    x += dot(T, dot(cleaned - dot(A, x), Q))
    wrong = found.error != 0
    noise = jnp.where(wrong, finite(lam) * jnp.sign(found.error), y - dot(A, x))
    step = _solve_on_rows(Q, T, ~wrong, dot(noise, Q))
    balanced = noise - jnp.where(wrong, 0, dot(Q, step))
    fit = _certified(huber, x + dot(T, step), balanced, wrong)
    # The clean rows alone may be too close to dependent for that Newton step.
    return select(fit.optimal, fit, _certified(huber, x, noise, wrong))


def _certified(huber: _Huber, x: Array, dual: Array, wrong: Array) -> _HuberFit:
    """Judge `x` by its duality gap with a `dual` θ, which needs `Aᵀθ = 0` and `|θ| ≤ lam`.

    With `r = y - Ax` and `c` its clipping to `±lam`, a row adds `½(c - θ)² + (r - c)(c - θ)`
    to the gap. That is exactly zero for a gross error, which is in no unit here either.
    """
    (A, y, lam, Q, T, ignored), pivots = huber, pivot_tolerances(x.dtype)
    fit, tol = dot(A, x), pivots.shared
    noise = jnp.clip(y - fit, -lam, lam)
    error, size = y - fit - noise, norm(fit) + norm(noise)
    per_unit = divide(1, size, otherwise=1)
    miss, force = (noise - dual) * per_unit, norm(noise) * per_unit
    counted = jnp.minimum(jnp.abs(error), jnp.max(jnp.abs(fit))) * per_unit
    objective = force**2 / 2 + dot(finite(lam) * per_unit, counted)

    # Scaling θ back within `lam` loses that share of the objective. Its part in the range
    # of `A`, and the rounding of `A` itself, act on the residual to first order.
    excess = jnp.maximum(jnp.abs(dual) - lam - tol.drift * size, 0)
    share = jnp.max(jnp.where(excess > 0, excess / lam, 0))
    terms = 1 + norm(x) * per_unit
    imbalance = norm(dot(dual, Q)) * per_unit + tol.eps * terms / y.size**0.5
    gap = dot(miss, miss / 2) + dot(jnp.abs(miss), jnp.abs(error)) * per_unit
    gap += share * objective + imbalance * force
    roundoff = tol.drift * terms * (force + tol.drift * terms)
    optimal = within_gap(gap, objective, roundoff, tol)
    if not pivots.trusts_dependence:
        rank = jnp.minimum(*(count(jnp.any(A != 0, axis=axis)) for axis in (0, 1)))
        optimal &= count(jnp.any(T != 0, axis=0)) == rank

    # The KKT violation is that of the result, on `A` itself and not on its factors.
    error = jnp.where(wrong | (jnp.abs(error) > tol.drift * terms * size), error, 0)
    kkt = jnp.max(jnp.abs(dot(noise, A))) * per_unit / terms
    kkt = jnp.where(jnp.isnan(kkt), jnp.inf, kkt)
    return _HuberFit(x, error, noise, kkt, optimal & (kkt <= tol.certified + ignored))


def _tangent(value: tuple, data: tuple, change: tuple) -> tuple[Array, ...]:
    """Differentiate `Aᵀ noise = 0`, where `noise` is `±lam` on the rows in error and
    `y - Ax` on the others. That is a system of order n, whatever the errors' number."""
    (x, error, _), (A, _, _, T, solved) = value, data
    x, wrong = jnp.where(solved, x, 0), solved & (error != 0)

    def forces(data: tuple) -> tuple[Array, Array, Array]:
        A, y, lam, *_ = data
        residual = y - dot(A, x)
        noise = jnp.where(wrong, finite(lam) * jnp.sign(error), residual)
        return residual, noise, dot(noise, A)

    residual, noise, imbalance = slope(forces, data, change)
    dx = dot(T, _solve_on_rows(dot(A, T), T, ~wrong, dot(imbalance, T)))
    refit = dot(A, dx)
    derror = jnp.where(wrong, residual - refit - noise, 0)
    dnoise = jnp.where(wrong, noise, noise - refit)
    return tuple(jnp.where(solved, v, 0) for v in (dx, derror, dnoise))


def _solve_on_rows(Q: Array, T: Array, rows: Bool[Array, " m"], rhs: Array) -> Array:
    """Solve `Q[rows]ᵀ Q[rows] z = rhs` on the columns that are not padding in `T`."""
    Q = jnp.where(rows[:, None], Q, 0)
    hessian = dot(Q.T, Q) + jnp.diag(jnp.all(T == 0, axis=0)).astype(Q.dtype)
    return LU.of(hessian).solve(hessian, rhs)
