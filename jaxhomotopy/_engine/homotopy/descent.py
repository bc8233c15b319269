"""The regularisation path: a homotopy in which all weights fall together."""

from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import count, divide, dot, finite, gather, reduce, select
from ..._jax.control import cond
from ..certificate import Evidence
from ..designs.base import Design
from ..penalty import weighted
from ..problem import Problem
from ..quadratic import Point
from ..sizes import Limits
from ..tolerances import Tolerances
from .active_set import ActiveSet
from .loop import Observer, follow
from .state import FULL, PIVOTED, Event, Homotopy, State

# The terms of a fit count towards its rounding up to this multiple of ‖y‖. Beyond it,
# they cancel so much that their rounding could pass for the noise of real data.
_MOST_TERMS = 4


def far_above(reach: Float[Array, ""], eps: float) -> Float[Array, ""]:
    """Where a path starts, given a `reach` that `lam_max` cannot exceed.

    From 1/eps above it, the columns of weight 0 are fitted to round-off before the first
    of the others enters.
    """
    return jnp.minimum(reach / eps, jnp.finfo(reach.dtype).max * eps)


def data_rounding(terms: Any, scale: Array, tol: Tolerances) -> Float[Array, ""]:
    """The residual that the rounding of the data can leave in a fit that was exact."""
    return 2 * tol.data_eps * jnp.minimum(terms, _MOST_TERMS * scale)


def is_rounding(
    design: Design,
    residual: Array,
    row_terms: Array,
    terms: Array,
    scale: Any,
    tol: Tolerances,
) -> Bool[Array, ""]:
    """Whether a residual is the data's rounding, both as a whole and in each row.

    A few heavy rows must not make the misfit of all the others look like rounding.
    """
    beyond = jnp.abs(residual) - tol.drift * (tol.data_eps / tol.eps) * row_terms
    small = design.norm(residual) <= data_rounding(terms, scale, tol)
    return small & jnp.all(design.weigh(beyond) <= 0)


class PathObserver(Observer, Protocol):
    """An observer that may want the descent to stop short of its end."""

    def allows(self, end: Point) -> Bool[Array, ""]:
        """Whether the descent may go all the way to `end`."""
        ...


Watching = TypeVar("Watching", bound=PathObserver)


class End(NamedTuple):
    """Where a descent stopped.

    If `rounded`, the point is an exact fit to data within rounding of those given.
    """

    state: State
    lam: Float[Array, ""]
    evidence: Evidence
    rounded: Bool[Array, ""]


class Descent(NamedTuple):
    """The weights `lam * weights`, as `lam` falls from `lam_min + height` to `lam_min`."""

    problem: Problem  # at `lam_min`
    weights: Float[Array, " n"]
    lam_min: Float[Array, ""]
    height: Float[Array, ""]

    @classmethod
    def of(cls, problem: Problem, lam_min: Float[Array, ""]) -> "Descent":
        """The descent whose weights are in proportion to those of `problem`."""
        weights = problem.weights
        # No correlation exceeds ‖column‖·‖y‖.
        (reach,) = reduce(maxima=[divide(problem.norms, weights)])
        height = far_above(reach * problem.scale, problem.tol.eps)
        if problem.equality is not None:
            # The shortfall of `Cx = d` must fade too, and knots can lie far above `reach`.
            height = far_above(height, problem.tol.eps)
        return cls(
            problem.with_weights(weighted(lam_min, weights)), weights, lam_min, height
        )

    def lam(self, state: State) -> Float[Array, ""]:
        """Where on the path `state` is."""
        return self.lam_min + state.theta * self.height

    def at(self, lam: Any) -> Problem:
        """The problem at one point of the path."""
        return self.problem.with_weights(weighted(lam, self.weights))

    def is_level(self, state: State) -> Bool[Array, ""]:
        """Whether no free column is penalised, so that `x` does not change with `lam`."""
        return count(gather(self.weights, state.active.index) > 0) == 0

    def stands_still(self, state: State, end: Point, lam: Array) -> Bool[Array, ""]:
        """Whether `x` stays put down to `lam`, where constraints can hold it too.

        A free column moves at a rate near `weight / ‖column‖²`. Rates far below that are
        round-off, or the fading of the homotopy's start. So is any motion while the
        squared error is too small a share of the objective to count.
        """
        problem = self.problem
        motion = jnp.abs(state.point.x - end.x) - 2 * problem.negligible
        largest, reach = reduce(
            maxima=[motion * problem.norms, divide(problem.norms, self.weights)]
        )
        slow = largest * reach <= problem.tol.gap * state.theta * self.height
        return (
            self.is_level(state)
            | slow
            | (reach * problem.scale < problem.tol.gap * lam)
        )

    def frees_penalised(self, event: Event) -> Bool[Array, ""]:
        """Whether a penalised column enters. The first to do so marks `lam_max`."""
        return (gather(self.weights, event.column) > 0) & (event.direction != 0)

    def run(
        self, limits: Limits, observer: Watching, state: State | None = None
    ) -> tuple[End, Watching]:
        """Follow the path, and polish the point at which it stops.

        It starts from the origin, or from a `state` that is optimal at `height`.
        """
        problem = self.problem
        if state is None:
            origin = problem.at_origin()
            empty = ActiveSet.empty(problem, limits.stages[0])
            state = State.start(problem, origin, empty)
        extra = self.height * finite(self.weights)
        homotopy = Homotopy.holding(problem, state.point, extra)
        watch = _ExactFit(self, observer, state.point, jnp.zeros((), bool))
        for capacity in limits.stages:
            outcome = jnp.where(state.outcome == FULL, PIVOTED, state.outcome)
            state = state._replace(
                active=state.active.grown(problem, capacity), outcome=outcome
            )
            state, watch = follow(problem, homotopy, state, limits.max_steps, watch)
        lam, (x, residual, _) = self.lam(state), state.point
        x, residual, evidence = state.active.polish(
            self.at(lam), x, residual, state.signs
        )
        fit = watch.fit.x, watch.fit.residual
        point = problem.at(*select(watch.found, fit, (x, residual)))
        evidence = evidence._replace(allowance=state.allowance)
        end = End(state._replace(point=point), lam, evidence, watch.found)
        return end, watch.observer


class _ExactFit(NamedTuple):
    """Ends the descent at a fit that is exact but for the rounding of narrower data.

    Float64 work can see the rounding of float32 data. Near `lam` = 0 it would fit that
    too, with a knot and a nonzero for each remaining row.
    """

    descent: Descent
    observer: Any
    fit: Point
    found: Bool[Array, ""]

    def observe(self, state: State, end: Point, event: Event) -> tuple[Any, Event]:
        problem, (fit, found) = self.descent.problem, self[2:]
        if problem.tol.data_eps > problem.tol.eps:
            due = (self.descent.lam_min == 0) & jnp.all(problem.quadratic.l2 == 0)
            due &= ~self.descent.is_level(state)
            largest = data_rounding(jnp.inf, problem.scale, problem.tol)
            due &= problem.design.norm(end.residual) <= largest
            fit, found = cond(
                due,
                lambda: _rounded(self.descent.at(1.0), state, end),
                lambda: (end, due),
            )
            found &= self.observer.allows(fit)
            end = select(found, fit, end)
            event = select(found, Event.arrival(problem, state.theta + jnp.inf), event)
        observer, event = self.observer.observe(state, end, event)
        return _ExactFit(self.descent, observer, fit, found), event


def _rounded(
    problem: Problem, state: State, end: Point
) -> tuple[Point, Bool[Array, ""]]:
    """`end` without the coefficients that fit rounding, and whether it fits exactly."""
    design, tol, active = problem.design, problem.tol, state.active
    coarser = tol.data_eps / tol.eps
    x = problem.penalty.snapped(end.x, state.signs, coarser * problem.negligible)
    values, base = gather(x, active.index), problem.pinned_residual(x, state.signs)
    residual = base - active.combine(problem, values)
    row_terms = jnp.abs(base)
    if design.holds_atoms(values.size):
        row_terms += dot(jnp.abs(values), jnp.abs(active.atoms))
    else:
        row_terms += jnp.abs(base - residual)
    fits = is_rounding(
        design, residual, row_terms, problem.terms(x), problem.scale, tol
    )
    if problem.equality is not None:
        fits &= problem.is_feasible(x)
    return end._replace(x=x, residual=residual), fits
