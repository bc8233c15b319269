"""Descend the regularisation path until `‖Ax - y‖` or `‖x‖₁` meets a bound."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.certificate import certify
from .._engine.derivative import attach
from .._engine.driver import Result, verdict
from .._engine.homotopy.descent import Descent
from .._engine.homotopy.loop import move
from .._engine.homotopy.state import Event, State
from .._engine.penalty import weighted
from .._engine.problem import Problem
from .._engine.quadratic import Point
from .._engine.sizes import Limits
from .._jax.arrays import (
    crossing,
    divide,
    dot,
    finite,
    gather,
    least,
    norm,
    positions,
    reduce,
    select,
)
from .._jax.tangents import attach_root
from .._status import Status, first_failure


def _size(problem: Problem, correlation: Array) -> Array:
    return correlation if problem.penalty.positive else jnp.abs(correlation)


class Bound(eqx.Module):
    """Ends the descent at `limit`, and keeps a multiplier `ν = residual / lam`.

    `Aᵀν` is the dual solution. It is carried along the path because the quotient loses
    its digits as `lam` vanishes. `merit` rates the multiplier kept so far.
    """

    descent: Descent
    limit: Float[Array, ""]
    multiplier: Float[Array, " m"]
    merit: Float[Array, ""]

    @abc.abstractmethod
    def step_ratio(self, state: State, end: Point) -> Float[Array, ""]:
        """Where between the state and `end` the bound is met."""

    @abc.abstractmethod
    def errors(
        self, point: Point, lam: Array, multiplier: Array
    ) -> tuple[Array, Array]:
        """The relative excess over the bound, and the loss of optimality."""

    @abc.abstractmethod
    def slack(self, residual: Float[Array, ""]) -> Float[Array, ""]:
        """The norm of the final residual, as far as the present one tells."""

    @staticmethod
    @abc.abstractmethod
    def condition(problem: Problem, x: Array, limit: Array) -> Float[Array, ""]:
        """A differentiable function that is zero where `x` is on the bound."""

    def landed(self, state: State) -> tuple[Point, Float[Array, ""]]:
        """The final point and its `lam`, given the refined state."""
        return state.point, self.descent.lam(state)

    def polished(self, state: State) -> Float[Array, " m"]:
        """The multiplier, corrected to match the signs of the active columns."""
        active = state.active
        error = gather(state.signs, active.index) - dot(active.atoms, self.multiplier)
        return self.multiplier + dot(active.solve(error), active.atoms)

    def observe(self, state: State, end: Point, event: Event) -> tuple[Self, Event]:
        problem, step_ratio = self.descent.problem, self.step_ratio(state, end)
        # A bound that holds at zero is met where the first column would enter.
        step_ratio = jnp.where(
            (step_ratio == 0) & (state.steps == 0), event.step_ratio, step_ratio
        )
        stops = (step_ratio <= event.step_ratio) & (step_ratio < jnp.inf)
        event = select(stops, Event.arrival(problem, step_ratio), event)

        # Any ν with |Aᵀν| ≤ 1 proves that ‖x‖₁ ≥ νᵀy - ‖Ax - y‖·‖ν‖. The latest proves
        # the most, unless round-off has spoiled it.
        after = move(problem, state, end, event)
        _, residual, correlation = after.point
        size = norm(residual)
        noise = problem.tol.converged * size * problem.norms
        (level,) = reduce(maxima=[_size(problem, correlation) - noise])
        level = jnp.maximum(level, self.descent.lam(after))
        merit = (
            dot(residual, problem.quadratic.target) - self.slack(size) * size
        ) / level
        better = merit >= self.merit * (1 - problem.tol.converged)
        better &= (after.theta > 0) & (size > problem.tol.exact_fit * problem.scale)
        kept = select(better, (residual / level, merit), (self.multiplier, self.merit))
        return type(self)(self.descent, self.limit, *kept), event


class ResidualBound(Bound):
    """`‖Ax - y‖ ≤ limit`."""

    def step_ratio(self, state: State, end: Point) -> Array:
        return crossing(state.point.residual, end.residual, self.limit)

    def errors(
        self, point: Point, lam: Array, multiplier: Array
    ) -> tuple[Array, Array]:
        problem, length = self.descent.problem, jnp.sum(jnp.abs(point.x))
        size = norm(multiplier)
        proven = dot(multiplier, problem.quadratic.target) - self.limit * size
        gap = jnp.where(length > 0, (length - proven) / (problem.scale * size), 0)
        beyond = _size(problem, problem.design.correlate(multiplier)) - 1
        gap = jnp.maximum(gap, jnp.max(divide(beyond, problem.norms * size)))
        return divide(norm(point.residual) - self.limit, problem.scale), gap

    def slack(self, residual: Array) -> Array:
        return self.limit

    @staticmethod
    def condition(problem: Problem, x: Array, limit: Array) -> Array:
        residual = problem.quadratic.target - problem.design.apply(x)
        return dot(residual, residual) - limit**2


class NormBound(Bound):
    """`‖x‖₁ ≤ limit`."""

    def step_ratio(self, state: State, end: Point) -> Array:
        now, then = reduce(sums=[state.signs * state.point.x, state.signs * end.x])
        step_ratio = (self.limit - now) / (then - self.limit)
        return jnp.where(
            now < self.limit, jnp.where(then > self.limit, step_ratio, jnp.inf), 0
        )

    def errors(
        self, point: Point, lam: Array, multiplier: Array
    ) -> tuple[Array, Array]:
        problem, length = self.descent.problem, jnp.sum(jnp.abs(point.x))
        unit = jnp.maximum(length, divide(problem.scale, jnp.max(problem.norms)))
        # Radius left unused would have lowered the squared residual by `lam` a unit.
        unused = jnp.where(lam > 0, self.limit - length, 0)
        loss = divide(lam, problem.scale) * divide(unused, problem.scale)
        return divide(length - self.limit, unit), loss

    def slack(self, residual: Array) -> Array:
        return residual

    def landed(self, state: State) -> tuple[Point, Array]:
        # Refining moves ‖x‖₁ by far more than the residual, so step back to the bound.
        problem, active, x = self.descent.problem, state.active, state.point.x
        rate = active.spread(active.solve(gather(state.signs, active.index)))
        shift = divide(dot(state.signs, x) - self.limit, dot(state.signs, rate))
        lam = self.descent.lam(state)
        shift = jnp.where(lam > 0, jnp.maximum(shift, -lam), 0)
        x = jnp.where(x == 0, 0, x - shift * rate)
        return problem.at(x), lam + shift

    @staticmethod
    def condition(problem: Problem, x: Array, limit: Array) -> Array:
        return dot(jnp.sign(x), x) - limit


def descend_to(
    kind: type[Bound], sizes: Limits, problem: Problem, limit: Array
) -> tuple[Result, Float[Array, ""], Float[Array, " n"]]:
    """The certified solution on the bound, its `lam` and its dual."""
    zero = jnp.zeros_like(limit)
    descent = Descent.of(problem, zero)
    state, evidence, bound = descent.run(
        sizes, kind(descent, limit, jnp.zeros_like(problem.quadratic.target), zero)
    )
    point, lam = bound.landed(state)
    stationarity = certify(descent.at(lam), point, evidence).kkt
    # Each of these multipliers is a valid proof, and round-off decides which is best.
    multipliers = bound.multiplier, bound.polished(state), divide(point.residual, lam)
    errors = jax.vmap(lambda v: bound.errors(point, lam, v))(jnp.stack(multipliers))
    loss, best = least(errors[1], positions(len(multipliers)))
    multiplier, excess = jnp.stack(multipliers)[best], errors[0][0]
    kkt = jnp.maximum(stationarity, jnp.maximum(excess, loss))

    certified = problem.tol.certified
    least_squares = (lam == 0) & (stationarity <= certified) & (kind is ResidualBound)
    validity: Any = first_failure(
        (limit >= 0, Status.invalid_bound), otherwise=problem.validate()
    )
    valid = validity == Status.success
    status = first_failure(
        (valid, validity),
        (~(least_squares & (excess > certified)), Status.infeasible),
        otherwise=verdict(kkt <= certified, state.outcome),
    )
    found = point.x, point.correlation, lam, problem.design.correlate(multiplier)
    x, correlation, lam, dual = (jnp.where(valid, finite(v), 0) for v in found)
    kkt = jnp.where(valid, kkt, jnp.inf)
    return (
        Result(x, correlation, state.steps, kkt, status),
        lam,
        problem.penalty.subgradient(x, dual),
    )


def lam_on_bound(
    kind: type[Bound],
    blocks: tuple[int, ...],
    problem: Problem,
    x: Float[Array, " n"],
    lam: Float[Array, ""],
    limit: Float[Array, ""],
    binds: Array,
) -> Float[Array, ""]:
    """Give `lam` the derivative that keeps its solution `x` on the bound, if it binds."""

    def condition(lam: Array, data: tuple) -> Array:
        problem, x, limit, binds = data
        at_lam = problem.with_weights(weighted(lam, problem.weights))
        x, _ = attach(at_lam, x, jnp.zeros_like(x), binds, blocks)
        return kind.condition(finite(problem), x, finite(limit))

    return attach_root(condition, lam, (problem, x, limit, binds), binds & (lam > 0))
