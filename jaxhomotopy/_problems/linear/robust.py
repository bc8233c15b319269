"""Robust decoding, which is Huber regression, as a lasso on the errors."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._engine.designs.base import Design
from ..._engine.penalty import Penalty
from ..._engine.problem import Problem
from ..._engine.quadratic import Quadratic
from ..._engine.sizes import Limits, limits
from ..._engine.solve import solve
from ..._engine.tolerances import tolerances
from ..._jax.arrays import divide, dot, entry, finite, positions
from ..._jax.tangents import slope, with_tangent
from ..._status import Status, first_failure, raise_on_failure
from ..inputs import as_array, as_flag, as_system, cast
from ..solution import Solution
from .data import System, as_dense, resized, start_vector
from .solutions import RobustSolution

# Up to this many rows, every row may by default be in error. Beyond, half of them may:
# the active set stores a vector of length m for each.
_ALL_ROWS = 1024


def robust_decode(
    A: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    init: ArrayLike | Solution | None = None,
    predictor: bool = True,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> RobustSolution:
    r"""Decode `y = Ax + e + noise` for a sparse `e`: exact Huber regression.

    $$\min_{x, e}\; \sum_i \lambda_i |e_i| + \tfrac12\|Ax + e - y\|^2$$

    The solution is differentiable in `A`, `y` and `lam`. The method is that of Asif and
    Romberg, "Dynamic updating for ℓ1 minimization".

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
    if capacity is None and m > _ALL_ROWS:
        capacity = max(_ALL_ROWS, limits((m // 2, m // 2), dtype).capacity)
    sizes = limits((rows, rows), dtype, capacity, max_steps)
    lam = cast(weights if weights.size else 0, dtype)
    solution = _robust_decode(
        A, y, lam, x, earlier, as_flag("predictor", predictor), sizes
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


def _orthonormal(A: Float[Array, "m n"]) -> tuple[Array, Array]:
    """A basis `Q` of the range of `A`, padded with zeros, and a `T` with `AT = Q`."""
    U, values, Vt = jnp.linalg.svd(A, full_matrices=False)
    kept = values > tolerances(A.dtype).dependence * values[0]
    real_rows, real_columns = jnp.any(A != 0, axis=1), jnp.any(A != 0, axis=0)
    Q = jnp.where(real_rows[:, None] & kept[None, :], U, 0)
    T = jnp.where(real_columns[:, None] & kept[None, :], Vt.T / values[None, :], 0)
    return Q, T


def _start(
    system: System, lam: Array, x: Array, earlier: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """The errors and the dual to start from."""
    residual = system.y - dot(system.A, system.scaled(x))
    if earlier is None:
        noise = jnp.clip(residual, -lam, lam)
        return residual - noise, divide(noise, lam)
    # As in the paper, a new row starts out as all error, and then its weight rises.
    error, dual = earlier
    return jnp.where((error == 0) & (dual == 0), residual, error), dual


@partial(jax.jit, static_argnames=("predictor", "sizes"))
def _robust_decode(
    A: Array,
    y: Array,
    lam: Array,
    x: Array | None,
    earlier: tuple[Array, Array] | None,
    predictor: bool,
    sizes: Limits,
) -> RobustSolution:
    system, m = System.of(*as_dense(A, y), lam), A.shape[0]
    lam = jnp.broadcast_to(jnp.where(system.valid, lam, 1), system.y.shape)
    fixed = lax.stop_gradient(system)
    Q, T = _orthonormal(fixed.A)
    design = _Projector(Q)
    # The second projection removes the round-off that a large message leaves.
    problem = Problem.of(
        Quadratic.of(design, design.apply(design.apply(fixed.y))), Penalty(lam)
    )
    start = (None, None) if x is None else _start(system, lam, x, earlier)
    result = solve(problem, sizes, *start, predictor=predictor)
    x = dot(T, dot(fixed.y - result.x, Q))
    x += dot(T, dot(fixed.y - result.x - dot(fixed.A, x), Q))
    kkt = _violation(fixed, lax.stop_gradient(lam), x, result.x)
    status = first_failure(
        (result.status == Status.success, result.status),
        (kkt <= problem.tol.certified, Status.kkt_failed),
    )
    kkt, status = system.verdict(kkt, status)

    data = system.A, system.y, lam, T, status == Status.success
    x, error, noise = with_tangent((x, result.x, result.correlation), data, _tangent)
    dual = jnp.clip(divide(noise, finite(lam)), -1, 1)
    dual = jnp.where(error == 0, dual, jnp.sign(error))
    return RobustSolution(
        x * system.scales, dual[:m], result.steps, kkt, status, error[:m]
    )


def _violation(system: System, lam: Array, x: Array, error: Array) -> Float[Array, ""]:
    """The KKT violation over `‖y‖`, on `A` itself and not on its factors."""
    noise = system.y - dot(system.A, x) - error
    allowed = jnp.where(error == 0, jnp.clip(noise, -lam, lam), lam * jnp.sign(error))
    excess = jnp.concatenate([noise - allowed, dot(allowed, system.A)])
    return jnp.max(jnp.abs(excess)) / system.unit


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
    dx = _solve_on_rows(A, T, ~wrong, imbalance)
    refit = dot(A, dx)
    derror = jnp.where(wrong, residual - refit - noise, 0)
    dnoise = jnp.where(wrong, noise, noise - refit)
    return tuple(jnp.where(solved, v, 0) for v in (dx, derror, dnoise))


def _solve_on_rows(A: Array, T: Array, rows: Bool[Array, " m"], rhs: Array) -> Any:
    """Solve `A[rows]ᵀ A[rows] x = rhs` in the range of `T`, which whitens `A`."""
    Q = jnp.where(rows[:, None], dot(A, T), 0)
    spare = jnp.diag(jnp.all(T == 0, axis=0)).astype(A.dtype)
    return dot(T, jnp.linalg.solve(dot(Q.T, Q) + spare, dot(rhs, T)))
