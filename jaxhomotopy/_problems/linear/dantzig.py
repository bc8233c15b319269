"""The Dantzig selector at one value of `lam`."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float

from ..._engine.simplex.program import Pairs, Selector
from ..._engine.simplex.solve import Vertex, attach, solve
from ..._engine.simplex.span import deviations, from_rounding, orthonormal
from ..._engine.sizes import Limits
from ..._jax.arrays import dot, finite, norm
from ..._jax.batching import batchable
from ..._jax.control import when, while_loop
from ..._jax.precision import Precision
from ..._status import Status, raise_on_failure
from ..inputs import as_flag, as_system, as_weights, with_a_row
from ..solution import Solution
from .data import System, pivot_limits, resized, run, start_vector
from .solutions import DantzigSolution


def dantzig(
    A: ArrayLike,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    init: ArrayLike | Solution | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    work_dtype: DTypeLike | None = None,
    throw: bool = True,
) -> DantzigSolution:
    r"""Solve the Dantzig selector exactly.

    $$\min_x\; \|x\|_1 \quad\text{subject to}\quad |a_i^\top (y - Ax)| \le \lambda_i$$

    The solution and its dual are differentiable in `A`, `y` and `lam`. The method is
    the parametric self-dual simplex method, a primal-dual homotopy.

    Args:
        A: An m×n matrix, with columns `aᵢ`.
        y: The m measurements.
        lam: A scalar, or one bound for each column. 0 makes the residual orthogonal to
            a column, and inf excludes it.
        init: A warm start: the solution of a related problem with the same columns, or
            any vector. `y`, `lam` and the rows may all have changed.
        capacity: The most nonzeros held at once. By default `min(m, n)`, up to 4096.
        max_steps: The most homotopy steps. By default `50 * capacity + 200`.
        work_dtype: The precision of the work. By default float64, whatever the data's.
        throw: Whether a failure raises. If not, it is reported in `status`, and that
            problem's derivatives are zero.

    Returns:
        The solution, its dual and its certificate.

    Example:
        ```python
        import jaxhomotopy as jh

        solution = jh.dantzig([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], 1.0)
        print(solution.x)  # [2. 0.]
        ```
    """
    A, y = with_a_row(*as_system(A, y))
    n, dtype = A.shape[1], A.dtype
    x = start_vector(init, A)
    if isinstance(init, DantzigSolution):
        signs = resized("init.basis", init.basis, 2 * n, jnp.int8)
    elif x is None:
        signs = jnp.zeros(2 * n, jnp.int8)
    else:  # as for the lasso, guess that the nonzeros' own constraints are tight
        signs = jnp.tile(jnp.sign(finite(x)), 2).astype(jnp.int8)
    sizes = pivot_limits(A.shape, A.dtype, capacity, max_steps, 50)
    precision, lam = Precision.of(dtype, work_dtype), as_weights("lam", lam, n, dtype)
    solution = run(
        _dantzig,
        precision,
        (A, y, lam, signs),
        data_eps=float(jnp.finfo(dtype).eps),
        sizes=sizes,
    )
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


def selector(system: System, lam: Float[Array, " n"]) -> Selector:
    """The scaled program, whose `x` is in units of `system.scales * system.unit`."""
    bounds = finite(lam) * (system.scales / system.unit)
    # No correlation of a solution comes near this bound, which keeps widths finite.
    bounds = jnp.minimum(bounds, 1 / jnp.finfo(bounds.dtype).eps ** 2)
    y, costs = system.y / system.unit, system.scales / _largest_scale(system)
    return Selector(system.A.T, dot(y, system.A), jnp.concatenate([costs, bounds]), y)


def _largest_scale(system: System) -> Float[Array, ""]:
    largest = jnp.max(system.scales)
    return jnp.where(largest > 0, largest, 1)


class _Try(NamedTuple):
    program: Selector
    vertex: Vertex
    last: Bool[Array, ""]  # whether the program has lost its rounding already
    done: Bool[Array, ""]


def _select(
    program: Selector, signs: Array, *, data_eps: float, sizes: Limits
) -> Vertex:
    """Solve, and if that fails, once more without the directions that rounding gave `A`.

    Only a `lam` near 0 has to fit them, and no basis that does so can be certified.
    """
    tol, y = program.tol, program.y
    rounding = tol.dependence(data_eps)
    if not rounding:
        return solve(program, signs, None, sizes)
    costs, bounds = jnp.split(program.widths, 2)
    smallest = jnp.min(jnp.where(costs > 0, bounds, jnp.inf), initial=jnp.inf)

    def without_rounding(old: _Try) -> _Try:
        A = program.matrix.T
        Q, T = orthonormal(A)
        left_out = from_rounding(A, Q, T, rounding)
        residual = y - dot(Q, jnp.where(left_out, 0, dot(y, Q)))
        left_out &= (
            deviations(Q, residual, jnp.any(A != 0, axis=1)) <= tol.shared.chance
        )
        left_out &= smallest <= rounding * norm(residual)
        Q = jnp.where(left_out[None, :], Q, 0)
        matrix = program.matrix - dot(dot(program.matrix, Q), Q.T)
        cleaned = Selector(matrix, dot(matrix, y), program.widths, y)
        return _Try(cleaned, old.vertex, ~old.last, old.done)

    def attempt(old: _Try) -> _Try:
        last = old.last | (smallest > rounding)
        signs, steps = old.vertex.signs, old.vertex.steps
        vertex = solve(old.program, signs, None, sizes, steps=steps, final=last)
        done = last | (vertex.status == Status.success)
        return when(~done, without_rounding, old._replace(vertex=vertex, done=done))

    no, start = jnp.zeros((), bool), Vertex.start(Pairs(signs, signs), signs)
    return while_loop(lambda t: ~t.done, attempt, _Try(program, start, no, no)).vertex


def _dantzig(
    A: Array, y: Array, lam: Array, signs: Array, data_eps: float, sizes: Limits
) -> DantzigSolution:
    system, n = System.of(A, y, lam, jnp.isinf(lam)), A.shape[1]
    program = selector(system, lam)
    signs = jnp.where(jnp.tile(system.scales > 0, 2), signs, 0).astype(A.dtype)
    vertex = batchable(partial(_select, data_eps=data_eps, sizes=sizes))(
        lax.stop_gradient(program), signs
    )
    kkt, status = system.verdict(vertex.kkt, vertex.status)
    solved = status == Status.success
    point = attach(program, finite(vertex.point), vertex.signs, solved, sizes.capacity)
    x = point.primal[:n] * (system.scales * system.unit)
    dual = point.dual[n:] * (system.scales * _largest_scale(system))
    basis = vertex.signs.astype(jnp.int8)
    return DantzigSolution(x, dual, vertex.steps, kkt, status, basis)
