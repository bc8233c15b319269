"""The generalised lasso, by the driver on its dual.

Write the penalty as the largest `uᵀDx` over *forces* with `|u| ≤ lam`. If `AᵀA = RᵀR` were
invertible, eliminating `x` would leave bounded least squares,

    minimise ½‖R⁻ᵀDᵀu - R⁻ᵀAᵀy‖²  over  |u| ≤ lam,

whose correlations are `Dx`. So a force inside its bounds *fuses* its row, and one at a
bound has the sign of its row (Tibshirani and Taylor, "The solution path of the generalized
lasso"). The driver solves that for any `D`, since it takes dependent columns.

To take any `A` too, each round adds `½ε‖x - centre‖²`, which is the proximal point method
(Rockafellar, "Monotone operators and the proximal point algorithm"). A round is used only
for its pattern. The problem as posed is then solved on that face and certified. If that
fails, the centre moves towards the face's minimiser for as long as the pattern holds.
`ε` is small, so that the first pattern is usually right.

The certificate is a duality gap. If `Aᵀθ = Dᵀu` and `|u| ≤ lam`, then with `r = y - Ax`

    P(x) - P* ≤ ½‖r - θ‖² + Σ (lamᵢ|(Dx)ᵢ| - uᵢ(Dx)ᵢ).

Newton steps bring that equation down to round-off, and the gain of one more is added to
the gap. Forces beyond their bounds are repaired by rule 1 of `certificate.py`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import count, divide, dot, finite, norm
from ..._jax.control import repeat, while_loop
from ..._jax.lapack import inline, solve_lower
from ..._status import Status, first_failure
from ..certificate import within_gap
from ..designs.dense import Dense
from ..driver import Result, Start, drive
from ..homotopy.active_set import SWEEPS
from ..penalty import Penalty
from ..problem import Problem
from ..quadratic import Quadratic
from ..sizes import ATTEMPTS, PROXIMAL_ROUNDS, Limits
from ..tolerances import Tolerances
from .face import Face
from .start import guess_forces, nudge
from .unit import Unit


class Found(NamedTuple):
    """A point and its verdict, in the units of a `Unit`.

    Attributes:
        forces: `u`.
        fused: The rows whose force is inside its bounds.
        differences: `Dx`, with exact zeros. A row that is not fused can be zero too.
        exact: Whether the optimality conditions hold to round-off.
    """

    x: Float[Array, " n"]
    forces: Float[Array, " p"]
    fused: Bool[Array, " p"]
    differences: Float[Array, " p"]
    kkt: Float[Array, ""]
    optimal: Bool[Array, ""]
    exact: Bool[Array, ""]


class _Search(NamedTuple):
    found: Found
    centre: Float[Array, " n"]
    forces: Float[Array, " p"]  # of the last dual problem
    steps: Int[Array, ""]
    rounds: Int[Array, ""]
    status: Status  # of the last dual problem


def solve(
    limits: Limits, tol: Tolerances, unit: Unit, valid: Bool[Array, ""]
) -> tuple[Found, Int[Array, ""], Status]:
    """The solution, the number of steps and the status. Nothing is done unless `valid`."""
    A, y, D, lam, n = *unit[:4], unit.D.shape[1]
    qr = inline(partial(jnp.linalg.qr, mode="r"), 2 * (len(A) + n) * n**2)

    def advance(search: _Search) -> _Search:
        root = jnp.sqrt(_proximal_weight(lam, search.rounds, tol))
        lower = qr(jnp.vstack([A, root * jnp.eye(n, dtype=A.dtype)])).T
        gradient = dot(y - dot(A, search.centre), A)
        target = dot(search.centre, lower) + solve_lower(lower, gradient[:, None])[:, 0]
        design = Dense(solve_lower(lower, D.T))
        forces, residual, result = _dual(
            limits, tol, unit, design, target, search.forces
        )
        x = solve_lower(lower, residual[:, None], transpose=True)[:, 0]
        steps, rounds = search.steps + result.steps, search.rounds + 1
        found = _on_face(unit, tol, x, forces)
        centre = _within_pattern(unit, x, found)
        return _Search(found, centre, forces, steps, rounds, result.status)

    def limited(search: _Search) -> Bool[Array, ""]:
        status = search.status
        return (status == Status.capacity_exceeded) | (
            status == Status.max_steps_reached
        )

    def unfinished(search: _Search) -> Bool[Array, ""]:
        # The first rounds must be exact to round-off. Later ones need only be optimal.
        done = search.found.optimal & (search.found.exact | (search.rounds >= ATTEMPTS))
        return valid & ~done & ~limited(search) & (search.rounds < PROXIMAL_ROUNDS)

    x, forces, zero, no = 0 * A[0], jnp.zeros_like(lam), jnp.int32(0), valid & False
    nothing = Found(x, forces, forces != 0, forces, x[0] + jnp.inf, no, no)
    start = _Search(nothing, x, guess_forces(unit, tol), zero, zero, Status.success)
    search = while_loop(unfinished, advance, start)
    failure = Status.where(limited(search), search.status, Status.kkt_failed)
    return search.found, search.steps, first_failure((search.found.optimal, failure))


def _dual(
    limits: Limits,
    tol: Tolerances,
    unit: Unit,
    design: Dense,
    target: Array,
    forces: Array,
) -> tuple[Float[Array, " p"], Float[Array, " n"], Result]:
    """Bounded least squares from `forces`: its solution, its residual and how it went."""
    lam, zeros, start = unit.lam, jnp.zeros_like(forces), nudge(unit, forces, tol)
    base = forces - start
    box = Penalty.of(lam.size, zeros, lower=-lam - base, upper=lam - base)
    problem = Problem.of(Quadratic.of(design, target - design.apply(base)), box)
    result, _ = drive(problem, limits, Start(start, zeros), least_norm=False)
    forces = jnp.where(result.x == box.upper, lam, jnp.clip(base + result.x, -lam, lam))
    forces = jnp.where(result.x == box.lower, -lam, forces)
    return forces, problem.quadratic.residual(result.x), result


def _proximal_weight(
    lam: Float[Array, " p"], rounds: Array, tol: Tolerances
) -> Float[Array, ""]:
    """`ε`, which costs the dual's Gram matrix a third of the digits at a large `lam`.

    Where `A` is blind, a round moves `x` by `lam / ε`. So `ε` falls with a typical `lam`.
    It falls with the `rounds` too, so that later ones cross faces that are nearly flat.
    """
    logs = jnp.log(jnp.where(lam > 0, jnp.minimum(lam, 1), 1))
    typical = jnp.exp(divide(jnp.sum(logs), count(lam > 0).astype(lam.dtype)))
    power = 1 / 3 + jnp.minimum(rounds, ATTEMPTS).astype(lam.dtype) / (2 * ATTEMPTS)
    return tol.eps**power * jnp.maximum(typical, tol.eps ** (2 / 3))


def _on_face(unit: Unit, tol: Tolerances, x: Array, forces: Array) -> Found:
    """Minimise on the face that `forces` marks out, and certify the result."""
    A, y, D, lam = unit[:4]
    fused = jnp.abs(forces) < lam
    face = Face.of(unit, fused)

    def newton(_: Array, point: tuple) -> tuple:
        x, theta, forces = point
        dx, du = face.solve(dot(theta, A) - dot(forces, D), -dot(D, x))
        # Updating the residual, and not recomputing it, keeps its round-off in proportion.
        return x + dx, theta - dot(A, dx), forces + du

    x, theta, forces = finite(repeat(SWEEPS, newton, (x, y - dot(A, x), forces)))
    x = jnp.where(jnp.abs(x) > tol.roundoff, x, 0)
    rounding = tol.drift * (1 + norm(x))
    residual, image = y - dot(A, x), dot(D, x)
    differences = jnp.where(jnp.abs(image) > rounding, image, 0)

    imbalance = dot(theta, A) - dot(forces, D)
    terms = norm(theta) * jnp.linalg.norm(A) + norm(dot(jnp.abs(forces), jnp.abs(D)))
    penalties = jnp.where(differences == 0, 0, lam * jnp.abs(differences))
    objective = dot(residual, residual) / 2 + jnp.sum(penalties)
    eta = jnp.max(jnp.maximum(divide(jnp.abs(forces), lam) - 1, 0))
    gap = (norm(residual - theta) + norm(dot(face.half, imbalance))) ** 2 / 2
    gap += jnp.sum(penalties - forces * differences) + eta * (1 + eta) * objective
    optimal = within_gap(gap, objective, rounding**2, tol)
    optimal &= norm(imbalance) <= tol.drift * terms
    exact = (eta <= tol.resolution**0.5) & jnp.all(forces * differences >= 0)
    # No objective is negative.
    vanishes = within_gap(objective, 0.0, rounding**2, tol)

    forces = jnp.clip(forces, -lam, lam)
    kkt = jnp.max(jnp.abs(dot(residual, A) - dot(forces, D)))
    optimal = (optimal | vanishes) & (kkt <= tol.certified) & (objective < jnp.inf)
    optimal &= jnp.all(~fused | (differences == 0))
    return Found(x, forces, fused, differences, kkt, optimal, exact | vanishes)


def _within_pattern(unit: Unit, x: Array, found: Found) -> Float[Array, " n"]:
    """The last point on the way from `x` to `found.x` at which no row has changed sign."""
    before, after = (jnp.sign(found.forces) * dot(unit.D, v) for v in (x, found.x))
    crosses = ~found.fused & (found.forces * found.differences < 0)
    shares = jnp.where(crosses & (before > 0), before / (before - after), 0)
    return x + jnp.min(jnp.where(crosses, shares, 1)) * (found.x - x)
