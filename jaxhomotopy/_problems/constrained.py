"""The lasso's two constrained forms, each a point on its regularisation path."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._engine.arrays import crossing, divide, dot, finite, norm, reduce, select
from .._engine.batching import batchable
from .._engine.capacity import Limits, limits
from .._engine.descent import Descent, weighted
from .._engine.design import Design
from .._engine.exact import Result, verdict
from .._engine.homotopy import ARRIVED, Event, State, move
from .._engine.implicit import attach, attach_root
from .._engine.problem import Point, Problem
from .._engine.status import Status, first_failure, raise_on_failure
from .inputs import as_design, as_flag, as_scalar
from .solution import Solution, lasso_solution


def basis_pursuit(
    A: Any,
    y: ArrayLike,
    sigma: ArrayLike = 0.0,
    *,
    positive: bool = False,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Find the vector of least ℓ1 norm that fits the measurements.

    $$\min_x\; \|x\|_1 \quad\text{subject to}\quad \|Ax - y\|_2 \le \sigma$$

    The solution is differentiable in `A`, `y` and `sigma`. Besides the lasso's KKT
    violation, `kkt` covers the constraint and the duality gap. The other arguments are
    those of [`lasso`][jaxhomotopy.lasso].

    Args:
        sigma: The largest residual allowed. If no `x` attains it, the status is
            `infeasible`.

    Example:
        ```python
        import jaxhomotopy as jh

        print(jh.basis_pursuit([[1.0, 2.0]], [4.0]).x)  # [0. 2.]
        ```
    """
    return _checked(A, y, "sigma", sigma, positive, capacity, max_steps, throw)


def constrained_lasso(
    A: Any,
    y: ArrayLike,
    radius: ArrayLike,
    *,
    positive: bool = False,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Find the best fit within an ℓ1 ball.

    $$\min_x\; \|Ax - y\|_2 \quad\text{subject to}\quad \|x\|_1 \le \text{radius}$$

    The solution is differentiable in `A`, `y` and `radius`. Besides the lasso's KKT
    violation, `kkt` covers the constraint. The other arguments are those of
    [`lasso`][jaxhomotopy.lasso].

    Args:
        radius: The largest ℓ1 norm allowed. If it leaves room to spare, the result is
            the least-squares solution of least ℓ1 norm.
    """
    return _checked(A, y, "radius", radius, positive, capacity, max_steps, throw)


def _checked(
    A: Any,
    y: Any,
    name: str,
    bound: Any,
    positive: bool,
    capacity: int | None,
    max_steps: int | None,
    throw: bool,
) -> Solution:
    design, y = as_design(A, y)
    bound = as_scalar(name, bound, y.dtype)
    sizes = limits(design.shape, y.dtype, capacity, max_steps)
    positive = as_flag("positive", positive)
    solution = _constrained(design, y, bound, name == "sigma", positive, sizes)
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


@partial(jax.jit, static_argnames=("on_residual", "positive", "sizes"))
def _constrained(
    design: Design,
    y: Array,
    bound: Array,
    on_residual: bool,
    positive: bool,
    sizes: Limits,
) -> Solution:
    problem = Problem.of(design, y, 1, 0, positive)
    search = batchable(partial(_search, on_residual=on_residual, sizes=sizes))
    result, lam, dual = search(*lax.stop_gradient((problem, bound)))
    solved = result.status == Status.success
    lam = lam_at_bound(problem, result.x, lam, bound, on_residual, solved, sizes.blocks)
    problem = problem.with_weights(weighted(lam, problem.weights))
    solution = lasso_solution(problem, result, sizes.blocks)
    # As `lam` vanishes the lasso's dual, a quotient by it, loses its digits. So the
    # value is the one carried along the path, and only the derivative is the lasso's.
    dual = jnp.where(solved, dual, 0) + (
        solution.dual - lax.stop_gradient(solution.dual)
    )
    return Solution(solution.x, dual, solution.steps, solution.kkt, solution.status)


def lam_at_bound(
    problem: Problem,
    x: Float[Array, " n"],
    lam: Float[Array, ""],
    bound: Float[Array, ""],
    on_residual: bool,
    binds: Array,
    blocks: tuple[int, ...],
) -> Float[Array, ""]:
    """Give `lam` the derivative that holds `‖Ax - y‖` or `‖x‖₁` at `bound`."""

    def excess(lam: Array, data: tuple) -> Array:
        problem, x, bound, binds = data
        at_lam = problem.with_weights(weighted(lam, problem.weights))
        x, _ = attach(at_lam, x, jnp.zeros_like(x), binds, blocks)
        if on_residual:
            residual = finite(problem).at(x).residual
            return dot(residual, residual) - finite(bound) ** 2
        return dot(jnp.sign(x), x) - bound

    return attach_root(excess, lam, (problem, x, bound, binds), binds & (lam > 0))


def _search(
    problem: Problem, bound: Array, *, on_residual: bool, sizes: Limits
) -> tuple[Result, Float[Array, ""], Float[Array, " n"]]:
    """Descend until the bound is met. Returns the result, its `lam` and its dual."""
    validity = first_failure(
        (bound >= 0, Status.invalid_bound), otherwise=problem.validate()
    )
    valid = validity == Status.success
    descent = Descent.of(problem, jnp.zeros_like(bound))
    watch = _ResidualBound if on_residual else _NormBound
    state, seen = descent.run(
        sizes, watch(descent, bound, jnp.zeros_like(problem.target))
    )
    lam, (x, residual, correlation) = descent.lam(state), state.point
    kkt, _ = descent.at(lam).check(state.point)
    status = verdict(problem, kkt, state.outcome)

    length, misfit = jnp.sum(jnp.abs(x)), norm(residual)
    dual = problem.design.correlate(seen.multiplier)
    if on_residual:
        # Any multiplier ν with |Aᵀν| ≤ 1 proves that ‖x‖₁ ≥ νᵀy - sigma·‖ν‖.
        size = norm(seen.multiplier)
        proven = dot(seen.multiplier, problem.target) - bound * size
        gap = jnp.where(length > 0, (length - proven) / (problem.scale * size), 0)
        beyond = divide(problem.pull(dual) - 1, problem.norms * size)
        gap = jnp.maximum(gap, jnp.max(beyond))
        excess = divide(misfit - bound, problem.scale)
        unreachable = (status == Status.success) & (lam == 0)
        unreachable &= excess > problem.tol.certified
        status = Status.where(unreachable, Status.infeasible, status)
    else:
        unit = jnp.maximum(length, divide(problem.scale, jnp.max(problem.norms)))
        excess = divide(length - bound, unit)
        unused = jnp.where(lam > 0, bound - length, 0)
        gap = divide(lam, problem.scale) * divide(unused, problem.scale)
    kkt = jnp.maximum(kkt, jnp.maximum(excess, gap))
    status = first_failure(
        (valid, validity),
        (status == Status.success, status),
        (state.outcome == ARRIVED, verdict(problem, kkt + jnp.inf, state.outcome)),
        (kkt <= problem.tol.certified, Status.kkt_failed),
    )
    x, correlation, lam, dual = (
        jnp.where(valid, finite(v), 0) for v in (x, correlation, lam, dual)
    )
    dual = jnp.where(
        x == 0, jnp.clip(dual, None if problem.positive else -1, 1), jnp.sign(x)
    )
    kkt = jnp.where(valid, kkt, jnp.inf)
    return Result(x, correlation, state.steps, kkt, status), lam, dual


class _Bound(NamedTuple):
    """Ends the descent at a bound, and keeps the multiplier `residual / lam`."""

    descent: Descent
    bound: Float[Array, ""]
    multiplier: Float[Array, " m"]

    def odds(self, state: State, end: Point) -> Float[Array, ""]:
        """Where between the state and `end` the bound is met."""
        raise NotImplementedError

    def observe(self, state: State, end: Point, event: Event) -> tuple[Any, Event]:
        problem = self.descent.problem
        odds = self.odds(state, end)
        # With no active column, the bound is met where the first one would enter.
        odds = jnp.where((odds == 0) & (state.steps == 0), event.odds, odds)
        stop = Event.arrival(problem, odds)
        event = select((odds <= event.odds) & (odds < jnp.inf), stop, event)
        # On the way to an exact fit the multiplier is constant, but its round-off grows.
        after = move(state, end, event)
        resolved = norm(end.residual) > problem.tol.converged * problem.scale
        multiplier = divide(after.point.residual, self.descent.lam(after))
        multiplier = jnp.where(
            resolved & (after.remaining > 0), multiplier, self.multiplier
        )
        return self._replace(multiplier=multiplier), event


class _ResidualBound(_Bound):
    def odds(self, state: State, end: Point) -> Array:
        return crossing(state.point.residual, end.residual, self.bound)


class _NormBound(_Bound):
    def odds(self, state: State, end: Point) -> Array:
        now, then = reduce(sums=[state.signs * state.point.x, state.signs * end.x])
        odds = jnp.where(
            then > self.bound, (self.bound - now) / (then - self.bound), jnp.inf
        )
        return jnp.where(now < self.bound, odds, 0)
