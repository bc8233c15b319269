"""From any start to a certified solution, by damped semismooth Newton steps.

The method is that of Li, Sun and Toh, "A highly efficient semismooth Newton augmented
Lagrangian method for solving Lasso problems", written in the primal. It adds
`‖x - centre‖² / (2·rate)` to the objective, and moves the centre to each solution while
the rate grows. One such problem is solved by the residual `θ` with

    θ = y - Ax,   x = prox(v),   v = centre + rate·Aᵀθ,

which minimises a smooth, strongly convex function of `θ`. By Woodbury's identity, its
Newton step is that of the free groups, with `1 / rate` added to the ridge term. So the
Hessian is never singular, and any number of groups can enter and leave in one step.

There is one departure. A step that changes no group's state is taken in `x` itself, where
it loses no digits to `v`, and lets the rate leap. From a good proposal all steps are of
that kind, and this is Newton's method.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import count, divide, dot, finite, reduce, select
from ..._jax.control import when, while_loop
from ..._status import Status, first_failure
from ..driver import Result
from ..problem import Problem
from ..quadratic import Point
from ..sizes import (
    FIRST_RATE,
    FORCING,
    INNER_STEPS,
    LOOSE_FORCING,
    LOOSE_STEPS,
    NEWTON_PRODUCTS,
    RATE_GROWTH,
    RATE_LEAP,
)
from .gap import is_optimal, kkt_violation
from .groups import Groups
from .hessian import Hessian, Vector, solve
from .proposal import propose

# A group that turns by less than this cosine, or 18°, has nearly the same Hessian.
_STEADY = 0.95
# The line search stops once the slope has fallen to this share, or at the last bit.
_SLOPE, _BISECTIONS = 0.3, 50


class _State(NamedTuple):
    point: Point  # x, with its own residual
    dual: Point  # x, with the residual θ
    estimate: Vector  # Aᵀθ, without the error of the linear solves
    aim: Vector  # where the last Newton step would have put x
    centre: Vector
    rate: Float[Array, ""]  # for a unit column
    leap: Float[Array, ""]  # a further factor on it, for as long as the steps are plain
    age: Int[Array, ""]  # the steps since the centre moved
    whole: Bool[Array, ""]  # whether the last step was taken in full
    kkt: Float[Array, ""]
    steps: Int[Array, ""]
    optimal: Bool[Array, ""]
    done: Bool[Array, ""]


def iterate(
    problem: Problem,
    x: Vector | None,
    max_steps: int,
    predictor: bool = True,
    at_least: Array | int = 0,
) -> Result:
    """Solve a problem whose penalty is a `Groups`, from `x` if given.

    It gives up after the proposal if that has fewer free entries than `at_least`.
    """
    groups, validity = problem.penalty, problem.validate()
    assert isinstance(groups, Groups)
    valid, origin = validity == Status.success, finite(groups.origin)
    if x is None:
        point = problem.at(origin, problem.pinned_residual(origin, 0 * origin))
    else:
        point = problem.at(jnp.where(problem.can_start(x), groups.clip(x), origin))
    if predictor:
        point = propose(problem, groups, point, cold=x is None)

    wanted = count(groups.is_free(point.x)) >= at_least

    def advance(state: _State) -> _State:
        state = _judged(problem, groups, state)
        stops = state.optimal | ~(state.kkt < jnp.inf) | (state.steps >= max_steps)
        state = state._replace(done=stops)
        return when(~stops, partial(_stepped, problem, groups), state)

    zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    x, rate, kkt = (
        point.x,
        jnp.full((), FIRST_RATE, origin.dtype),
        jnp.inf + problem.scale,
    )
    state = _State(
        point,
        point,
        point.correlation + problem.quadratic.l2 * x,
        x,
        x,
        rate,
        jnp.ones_like(rate),
        zero,
        ~no,
        kkt,
        zero,
        no,
        ~(valid & wanted),
    )
    state = while_loop(lambda state: ~state.done, advance, state)
    status = first_failure((valid, validity), (state.optimal, Status.not_converged))
    x, kkt = (
        jnp.where(valid, finite(state.point.x), 0),
        jnp.where(valid, state.kkt, jnp.inf),
    )
    return Result(x, state.point.correlation, state.steps, kkt, status)


def _judged(problem: Problem, groups: Groups, state: _State) -> _State:
    """Measure the KKT violation. If it has settled, certify on a recomputed residual."""
    tol, kkt = problem.tol, kkt_violation(problem, groups, state.point)
    stalled = (kkt <= tol.certified) & (2 * kkt > state.kkt)

    def certified(state: _State) -> _State:
        # At a tie, round-off can leave a group just off zero.
        x, norms = state.point.x, groups.evened(problem.norms)
        traces = groups.sizes(x * norms) <= tol.roundoff * problem.scale
        traces &= groups.sizes(x * norms**2) <= tol.gap * groups.weights
        x = jnp.where(traces, groups.origin, x)
        residual = problem.quadratic.residual(x)
        optimal = is_optimal(problem, groups, state.dual._replace(x=x), residual)
        point = state.point._replace(x=jnp.where(optimal, x, state.point.x))
        point = when(~optimal, lambda point: problem.at(point.x), point)
        return state._replace(point=point, optimal=optimal)

    due = state.whole & ((kkt <= tol.settled) | stalled)
    return when(due, certified, state._replace(kkt=kkt))


def _stepped(problem: Problem, groups: Groups, state: _State) -> _State:
    """Take one Newton step, and move the centre if it is time."""
    x, tol, l2 = state.point.x, problem.tol, problem.quadratic.l2
    design, rate = problem.design, _rates(problem, groups, state)
    free, slopes = groups.is_free(x), groups.slopes(groups.pattern(x))

    hessian = Hessian.at(problem, x, free, 1 / rate)
    # `prox` throws an entering group far out. Solving for the way back would spend all the
    # accuracy of an inexact solve, so it starts from where the last step aimed.
    base = state.point._replace(x=jnp.where(free, state.aim, x))
    base = when(jnp.any(base.x != x), lambda base: problem.at(base.x), base)
    imbalance = base.correlation - slopes - hessian.turn(base.x - x)
    imbalance -= (base.x - state.centre) / rate
    strict = design.has_columns | (state.steps >= LOOSE_STEPS)
    forcing = jnp.where(strict, FORCING, LOOSE_FORCING).astype(x.dtype)
    step, image = finite(solve(hessian, imbalance, forcing, NEWTON_PRODUCTS)[:2])
    ahead = problem.at(base.x + step, base.residual - image)
    estimate = jnp.where(
        free,
        slopes
        + hessian.turn(ahead.x - x)
        + l2 * ahead.x
        + (ahead.x - state.centre) / rate,
        ahead.correlation + l2 * x,
    )

    def shrunk(estimate: Vector) -> Vector:
        return groups.prox(state.centre + rate * estimate, rate, l2)

    steady = groups.total(hessian.direction * groups.pattern(ahead.x)) > _STEADY
    steady |= (groups.weights == 0) & (groups.clip(ahead.x) == ahead.x)
    plain = jnp.all(jnp.where(free, steady, shrunk(estimate) == x))

    def searched(state: _State) -> _State:
        def between(old: Array, new: Array, length: Array) -> Array:
            return (1 - length) * old + length * new

        # The slope of the function of θ along the step takes no product.
        def slope(length: Array) -> Array:
            off = shrunk(between(state.estimate, estimate, length)) - ahead.x
            return (length - 1) * bend + dot(off, estimate - state.estimate)

        bend = design.norm(ahead.residual - state.dual.residual) ** 2
        length = _line_search(slope, bend)
        moved = between(state.estimate, estimate, length)
        new, old = shrunk(moved), state.dual
        raw = between(
            old.correlation + l2 * x, ahead.correlation + l2 * ahead.x, length
        )
        dual = Point(new, between(old.residual, ahead.residual, length), raw - l2 * new)
        return state._replace(
            point=problem.at(new), dual=dual, estimate=moved, whole=length == 1
        )

    taken = state._replace(point=ahead, dual=ahead, estimate=estimate, whole=plain)
    new = select(plain, taken, state)
    # After a leap, any other step would land too far away. It is dropped with the leap.
    dropped = ~plain & (state.leap > 1)
    new = when(~plain & ~dropped, searched, new)

    # The gap of the damped problem is half the squared distance between the residuals.
    (moved,) = reduce(sums=[(new.point.x - state.centre) ** 2 / rate])
    solved = design.norm(new.point.residual - new.dual.residual) ** 2 <= moved
    solved &= ~dropped
    tired = ~solved & (state.age >= INNER_STEPS) & (state.rate > 1)
    growth = jnp.where(solved, RATE_GROWTH, jnp.where(tired, 1 / RATE_GROWTH**2, 1))
    leap = jnp.where(plain & (state.age == 0), state.leap * RATE_LEAP, 1)
    return new._replace(
        aim=jnp.where(dropped, state.aim, ahead.x),
        centre=jnp.where(solved, new.point.x, state.centre),
        rate=jnp.minimum(state.rate * growth.astype(x.dtype), tol.eps**-2),
        leap=jnp.minimum(leap, 1 / tol.eps),
        age=jnp.where(solved | tired, 0, state.age + 1),
        steps=state.steps + 1,
    )


def _rates(problem: Problem, groups: Groups, state: _State) -> Vector:
    """Each group's rate. `v` is `x + rate·weight`, which must keep half the digits of `x`."""
    unit = divide(1, groups.evened(problem.norms) ** 2 + problem.quadratic.l2, 1)
    most = unit + divide(groups.sizes(state.centre), groups.weights, jnp.inf)
    return jnp.minimum(state.rate * state.leap * unit, most / problem.tol.pivot)


def _line_search(slope: Callable[[Array], Array], like: Array) -> Float[Array, ""]:
    """The point of [0, 1] at which a convex function is near its least, by bisection."""

    def bisect(bracket: tuple) -> tuple:
        low, high, length, _, tries = bracket
        rise = slope(length)
        found = (rise <= goal) & ((rise >= -goal) | (length == 1))
        low, high = jnp.where(rise < 0, length, low), jnp.where(rise < 0, high, length)
        return low, high, jnp.where(found, length, (low + high) / 2), found, tries + 1

    zero = jnp.zeros_like(like)
    goal = -_SLOPE * slope(zero)
    start = zero, zero + 1, jnp.where(goal < 0, zero, 1), goal < 0, jnp.int32(0)
    return while_loop(lambda b: ~b[3] & (b[4] < _BISECTIONS), bisect, start)[2]
