"""Guess the knots by an interior-point method, in a few dozen passes over the signal.

This is Mehrotra's predictor-corrector method, on the problem of Kim, Koh, Boyd and
Gorinevsky, "ℓ1 trend filtering". Each side `σ = ±1` of the constraint `|u| ≤ lam` has a
slack `lam - σu` and a multiplier, its part of `z = z₊ - z₋`. A Newton step towards
`slack·part = target` changes the part by

    target / slack - part + σ·du·part / slack,

so `dz = anchor + q·du` with `q = Σ part / slack` and `anchor = Σ σ·target / slack - z`,
which is what a `System` solves. `z` is kept apart from its parts, which start far larger
and would leave their round-off in it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import finite, reduce
from ..._jax.control import while_loop
from ..sizes import BOUNDARY_SHARE, INTERIOR_STEPS, STAGNANT_STEPS, STAGNATION
from ..tolerances import Tolerances
from .problem import Trend
from .riccati import Fit, Signal, System

_SIGNS = (1, -1)


class _Side(NamedTuple):
    slack: Signal
    part: Signal

    def moved(self, length: Array, step: "_Side") -> "_Side":
        return _Side(self.slack + length * step.slack, self.part + length * step.part)


class _Iterate(NamedTuple):
    residual: Signal
    z: Signal
    u: Signal
    sides: list[_Side]
    signs: Int[Array, " n"]
    gap: Float[Array, ""]
    steps: Int[Array, ""]
    stalls: Int[Array, ""]
    due: Bool[Array, ""]


def guess(problem: Trend, max_steps: int, tol: Tolerances) -> tuple[Signal, Array]:
    """A `z` that is nonzero at the likely knots, and the number of steps taken."""
    w, free = problem.w, problem.lam == 0
    bounded = ~free & (problem.lam < jnp.inf)
    lam = jnp.where(bounded, _ties_broken(problem, tol), 1)
    pairs = 2 * jnp.sum(bounded, dtype=w.dtype)
    scale = jnp.sum(w * problem.y * problem.y)
    # Broken ties show only at a much smaller gap than the other knots do.
    small = jnp.where(jnp.all(w > 0), tol.gap, tol.eps)

    def complementarity(sides: list[_Side]) -> Signal:
        return jnp.where(bounded, sum(s.slack * s.part for s in sides), 0)

    def iterate(old: _Iterate) -> _Iterate:
        q = jnp.where(bounded, sum(s.part / s.slack for s in old.sides), 0)
        system = System.of(problem.spacing, w, free, q)

        def newton(targets: list[Any]) -> tuple[Fit, list[_Side], Array]:
            """The changes of the trend and the sides, and the step to the boundary."""
            aims = [v / side.slack for side, v in zip(old.sides, targets, strict=True)]
            anchor = jnp.where(bounded, aims[0] - aims[1] - old.z, 0)
            fit = system.solve(w * old.residual, old.u, anchor)
            du = jnp.where(bounded, fit.imbalance, 0)
            steps, rates = [], []
            for sign, side, aim in zip(_SIGNS, old.sides, aims, strict=True):
                change = aim - side.part + sign * du * side.part / side.slack
                steps += [_Side(-sign * du, jnp.where(bounded, change, 0))]
                rates += [-dv / v for dv, v in zip(steps[-1], side, strict=True)]
            room = 1 / jnp.abs(jnp.stack(reduce(maxima=rates)).max())
            return fit._replace(imbalance=du), steps, room

        def moved(length: Array, steps: list[_Side]) -> list[_Side]:
            return [s.moved(length, d) for s, d in zip(old.sides, steps, strict=True)]

        _, steps, room = newton([0, 0])
        # Tapia's indicator: at a knot the slack falls faster than its multiplier.
        up, down = (
            (sign * old.u > 0) & (step.part * side.slack > step.slack * side.part)
            for sign, side, step in zip(_SIGNS, old.sides, steps, strict=True)
        )
        signs = up.astype(jnp.int8) - down.astype(jnp.int8)
        (reached,) = reduce(sums=[complementarity(moved(jnp.minimum(room, 1), steps))])
        centre = (reached / old.gap) ** 3 * old.gap / pairs
        (dx, dz, du), steps, room = newton([centre - d.slack * d.part for d in steps])
        length = jnp.minimum(BOUNDARY_SHARE * room, 1)
        residual, sides = old.residual - length * dx, moved(length, steps)

        penalty = jnp.where(bounded, lam * (sides[0].part + sides[1].part), 0)
        gap, objective, changed = reduce(
            sums=[complementarity(sides), w * residual * residual / 2 + penalty],
            maxima=[(signs != old.signs).astype(w.dtype)],
        )
        slow = (gap < objective * tol.tie) & (gap > STAGNATION * old.gap)
        stalls = jnp.where(slow, old.stalls + 1, 0)
        due = (changed > 0) | (gap > objective * small)
        due &= (stalls < STAGNANT_STEPS) & (gap > scale * tol.eps**2)
        z, u = old.z + length * dz, old.u + length * du
        return _Iterate(residual, z, u, sides, signs, gap, old.steps + 1, stalls, due)

    # The start is central, with a gap the size of the objective at zero.
    side = _Side(lam, jnp.where(bounded, scale / pairs / lam, 1))
    start = _Iterate(
        problem.y,
        jnp.zeros_like(w),
        jnp.zeros_like(w),
        [side, side],
        jnp.zeros(w.size, jnp.int8),
        scale,
        jnp.int32(0),
        jnp.int32(0),
        (scale > 0) & (pairs > 0),
    )
    most = min(max_steps, INTERIOR_STEPS)
    end = while_loop(lambda s: s.due & (s.steps < most), iterate, start)
    size = jnp.maximum(*(side.part for side in end.sides))
    return finite(end.signs.astype(size.dtype) * size), end.steps


def _ties_broken(problem: Trend, tol: Tolerances) -> Signal:
    """`lam`, a little higher at the differences that are centred on a missing sample.

    Where samples are missing, many trends are optimal, and an interior point would tend
    to the one with the most knots. This picks one with few: at order 0 it carries the
    last level forward, and at order 1 it crosses the gap in a straight line.
    """
    missing = jnp.roll(problem.w == 0, (problem.order + 1) // 2)
    return jnp.where(missing, problem.lam * (1 + tol.pivot), problem.lam)
