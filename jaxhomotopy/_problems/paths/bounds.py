"""The bounds of the constrained forms: where each is met, and the proof of optimality.

Write `N` for the weighted ℓ1 norm and `r = y - Ax`. If `x` is within `gap` of the lasso's
optimum at `lam`, then every other point has `½‖r'‖² + lam·N' ≥ ½‖r‖² + lam·N - gap`. So
among those with `‖r'‖ ≤ sigma`, or with `N' ≤ radius`, none gains more than

    lam·(N - N') ≤ gap + ½(sigma² - ‖r‖²),    ½‖r‖² - ½‖r'‖² ≤ gap + lam·(radius - N).

Each form measures that against its own term of the lasso's objective.
"""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._engine.certificate import certify, within_gap
from ..._engine.homotopy.active_set import SWEEPS
from ..._engine.homotopy.descent import Descent, End, data_rounding
from ..._engine.homotopy.loop import move
from ..._engine.homotopy.state import Event, State
from ..._engine.problem import Problem
from ..._engine.quadratic import Point
from ..._jax.arrays import (
    crossing,
    divide,
    dot,
    finite,
    gather,
    least,
    positions,
    reduce,
    select,
)
from ..._jax.control import repeat

# Measurements that were written out in decimal fit to about this share of their size.
_EXACT = 5e-9


class Proof(NamedTuple):
    """The verdict on the end of a descent. `dual` is `Aᵀr / lam`, or its limit."""

    kkt: Float[Array, ""]
    optimal: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    dual: Float[Array, " n"]


def weighted_norm(weights: Array, x: Array) -> Float[Array, ""]:
    """`Σ weights·|x|`, whose derivative ignores the zeros of `x`."""
    return dot(finite(weights) * jnp.sign(x), x)


def outward(problem: Problem, correlation: Array) -> Float[Array, " n"]:
    """The part of each correlation that the weight of a zero must hold back."""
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

    @classmethod
    def of(cls, descent: Descent, limit: Array) -> Self:
        """The bound before any step."""
        target = descent.problem.quadratic.target
        return cls(descent, limit, jnp.zeros_like(target), jnp.zeros_like(limit))

    @abc.abstractmethod
    def allows(self, end: Point) -> Bool[Array, ""]:
        """Whether the descent reaches `end` before it meets the bound."""

    @abc.abstractmethod
    def step_ratio(self, state: State, end: Point) -> Float[Array, ""]:
        """Where between the state and `end` the bound is met."""

    @abc.abstractmethod
    def slack(self, residual: Float[Array, ""]) -> Float[Array, ""]:
        """The norm of the final residual, as far as the present one tells."""

    @abc.abstractmethod
    def prove(self, end: End) -> Proof:
        """Certify the end of the descent."""

    @staticmethod
    @abc.abstractmethod
    def condition(problem: Problem, x: Array, limit: Array) -> Float[Array, ""]:
        """A differentiable function that is zero where `x` is on the bound."""

    def landed(self, end: End) -> End:
        """The end of the descent, moved back to the bound if polishing has left it."""
        return end

    def observe(self, state: State, end: Point, event: Event) -> tuple[Self, Event]:
        descent, problem = self.descent, self.descent.problem
        design, step_ratio = problem.design, self.step_ratio(state, end)
        # A bound that holds with no penalised column is met where the first would enter.
        waits = ~descent.frees_penalised(event) | self.allows(end)
        early = jnp.where(waits, jnp.inf, event.step_ratio)
        step_ratio = jnp.where(descent.is_level(state), early, step_ratio)
        stops = (step_ratio <= event.step_ratio) & (step_ratio < jnp.inf)
        event = select(stops, Event.arrival(problem, step_ratio), event)

        # Any ν with |Aᵀν| ≤ weights proves that N ≥ νᵀy - ‖Ax - y‖·‖ν‖. The latest proves
        # the most, unless round-off has spoiled it.
        after = move(problem, state, end, event)
        _, residual, correlation = after.point
        size = design.norm(residual)
        noise = problem.tol.converged * size * problem.norms
        (level,) = reduce(
            maxima=[divide(outward(problem, correlation) - noise, descent.weights)]
        )
        level = jnp.maximum(level, descent.lam(after))
        proven = dot(design.weigh(residual), problem.quadratic.target)
        merit = (proven - self.slack(size) * size) / level
        better = merit >= self.merit * (1 - problem.tol.converged)
        better &= (after.theta > 0) & (size > problem.tol.exact_fit * problem.scale)
        better &= descent.frees_penalised(event) | stops | ~descent.is_level(state)
        kept = select(better, (residual / level, merit), (self.multiplier, self.merit))
        return type(self)(descent, self.limit, *kept), event

    def _terms(self, end: End) -> tuple[Array, Array]:
        """The two terms of the lasso's objective, over `‖y‖²`."""
        problem, (x, residual, _) = self.descent.problem, end.state.point
        per_y = divide(1, problem.scale)
        penalty = (end.lam * per_y) * (weighted_norm(self.descent.weights, x) * per_y)
        return (problem.design.norm(residual) * per_y) ** 2 / 2, penalty

    def _best_multiplier(self, end: End, fits: Array) -> tuple[Array, Array]:
        """The least duality gap of basis pursuit that a multiplier proves, and its `Aᵀν`.

        If `x` `fits` exactly, the gap is that for the measurements `Ax`.
        """
        problem, weights = self.descent.problem, self.descent.weights
        design, tol, active = problem.design, problem.tol, end.state.active
        x, residual, _ = end.state.point
        slopes = self.descent.at(1.0).penalty.slopes(end.state.signs)
        occupied, length = end.state.signs != 0, weighted_norm(weights, x)

        def judged(multiplier: Array) -> tuple[Array, Array]:
            dual, size = design.correlate(multiplier), design.norm(multiplier)
            noise = tol.eps * size * problem.norms
            gap = length - dot(x, dual) + dot(jnp.abs(x), noise)
            gap += self.slack(design.norm(residual)) * size
            gap -= jnp.where(fits, 0, dot(design.weigh(multiplier), residual))
            # Dividing ν by `1 + eta` makes it feasible. Or else a Newton step repairs the
            # free columns, and moves ν by no more than `shift`.
            excess = outward(problem, dual) - weights + noise
            missed = jnp.where(occupied, jnp.abs(dual - slopes) + noise, 0)
            relative = divide(missed, problem.norms)
            shift = jnp.sqrt(end.evidence.condition * dot(relative, relative))
            moved = jnp.where(occupied, 0, excess + shift * problem.norms)
            eta, eta_moved, unpenalised = reduce(
                maxima=[
                    divide(jnp.maximum(excess, 0), weights),
                    divide(jnp.maximum(moved, 0), weights),
                    jnp.where(weights == 0, divide(excess, problem.norms), 0),
                ]
            )
            repaired = eta_moved * length + dot(jnp.abs(x), missed)
            repaired += 2 * self.slack(design.norm(residual)) * shift
            gap += jnp.fmin(eta * length, repaired)
            # No scaling repairs a column of weight 0, so its excess must be round-off.
            return jnp.where(
                unpenalised <= tol.resolution**0.5 * size, gap, jnp.inf
            ), dual

        def sweep(_: Array, multiplier: Array) -> Array:
            overlap = design.overlap(active.atoms, active.index, multiplier)
            error = gather(slopes, active.index) - overlap
            return multiplier + active.combine(problem, active.solve(error))

        # Each of these multipliers is a valid proof, and round-off decides which is best.
        kept, polished = self.multiplier, repeat(SWEEPS, sweep, self.multiplier)
        gaps, duals = jax.vmap(judged)(
            jnp.stack([kept, polished, divide(residual, end.lam)])
        )
        gap, best = least(gaps, positions(gaps.size))
        return gap, duals[jnp.minimum(best, gaps.size - 1)]


class ResidualBound(Bound):
    """`‖Ax - y‖ ≤ limit`."""

    def allows(self, end: Point) -> Array:
        return self.descent.problem.design.norm(end.residual) >= self.limit

    def step_ratio(self, state: State, end: Point) -> Array:
        weigh = self.descent.problem.design.weigh
        gains = jnp.sqrt(weigh(jnp.ones_like(end.residual)))
        return crossing(gains * state.point.residual, gains * end.residual, self.limit)

    def slack(self, residual: Array) -> Array:
        return self.limit

    def prove(self, end: End) -> Proof:
        problem, point = self.descent.at(end.lam), end.state.point
        tol, scale, terms = problem.tol, problem.scale, problem.terms(point.x)
        size, (misfit, penalty) = problem.design.norm(point.residual), self._terms(end)
        roundoff = jnp.minimum(tol.drift * terms, tol.certified * scale)
        # `y` was rounded before its mean was taken away.
        means, offset = problem.quadratic.means, 0 * scale
        if means is not None:
            offset = problem.design.norm(means.target + 0 * point.residual)
        rounding = data_rounding(terms + offset, scale + offset, tol)
        fits = size <= jnp.maximum(jnp.maximum(rounding, roundoff), _EXACT * scale)
        fits &= end.lam == 0
        feasible = fits | (size <= self.limit * (1 + tol.gap) + roundoff)

        share = jnp.where(end.lam > 0, divide(penalty, misfit + penalty), 1)
        kkt, _, on_path = certify(problem, point, end.evidence, share)
        unused = divide(self.limit, scale) ** 2 / 2 - misfit
        by_lasso = on_path & (penalty > tol.drift)
        by_lasso &= within_gap(unused, penalty, tol.drift * misfit, tol)
        gap, dual = self._best_multiplier(end, fits)
        length = weighted_norm(self.descent.weights, point.x)
        optimal = by_lasso | within_gap(gap, length, 0.0, tol) | (length == 0)
        kkt = jnp.maximum(kkt, divide(size - self.limit, scale))
        optimal &= feasible & (kkt <= tol.certified)
        return Proof(kkt, optimal, ~feasible & (end.lam == 0) & on_path, dual)

    @staticmethod
    def condition(problem: Problem, x: Array, limit: Array) -> Array:
        return problem.design.squared(x, problem.quadratic.residual(x)) - limit**2


class NormBound(Bound):
    """`Σ weights·|x| ≤ limit`."""

    def allows(self, end: Point) -> Array:
        return (weighted_norm(self.descent.weights, end.x) <= self.limit) & (
            self.limit > 0
        )

    def step_ratio(self, state: State, end: Point) -> Array:
        slopes = finite(self.descent.weights) * state.signs
        now, then = reduce(sums=[slopes * state.point.x, slopes * end.x])
        step_ratio = (self.limit - now) / (then - self.limit)
        return jnp.where(
            now < self.limit, jnp.where(then > self.limit, step_ratio, jnp.inf), 0
        )

    def slack(self, residual: Array) -> Array:
        return residual

    def landed(self, end: End) -> End:
        # Polishing moves the norm by far more than the residual.
        state, problem = end.state, self.descent.problem
        (x, residual, _), active = state.point, state.active
        slopes = jnp.where(x == 0, 0, finite(self.descent.weights) * state.signs)
        step = active.solve(gather(slopes, active.index))
        step = jnp.where(gather(x, active.index) == 0, 0, step)
        rate = active.spread(step)
        shift = divide(dot(slopes, x) - self.limit, dot(slopes, rate))
        shift = jnp.where(end.lam > 0, jnp.maximum(shift, -end.lam), 0)
        point = problem.at(
            x - shift * rate, residual + shift * active.combine(problem, step)
        )
        return end._replace(state=state._replace(point=point), lam=end.lam + shift)

    def prove(self, end: End) -> Proof:
        problem, point = self.descent.at(end.lam), end.state.point
        tol, (misfit, penalty) = problem.tol, self._terms(end)
        length = weighted_norm(self.descent.weights, point.x)
        share = divide(misfit, misfit + penalty, 1)
        kkt, _, optimal = certify(problem, point, end.evidence, share)
        unused = penalty * divide(self.limit - length, length)
        unused = jnp.where(
            length > 0, unused, end.lam * divide(self.limit, problem.scale**2)
        )
        unused = jnp.where(end.lam > 0, unused, 0)
        optimal &= within_gap(unused, misfit, tol.drift * penalty, tol)
        excess = divide(length - self.limit, length)
        _, dual = self._best_multiplier(end, end.rounded)
        optimal = (optimal | end.rounded) & (excess <= tol.gap)
        return Proof(jnp.maximum(kkt, excess), optimal, jnp.zeros((), bool), dual)

    @staticmethod
    def condition(problem: Problem, x: Array, limit: Array) -> Array:
        return weighted_norm(problem.weights, x) - limit
