"""From any guess at the knots to a certified trend, by a primal active-set method.

Each round solves for the trend with the present knots and signs. The knots that would
change sign leave. If there are none, every local peak of `|u| / lam` above 1 becomes a
knot. This is fast, but it can cycle. So once the objective has failed to fall, `z` moves
only until the first knot reaches zero, and no round can raise the objective.

Along a noiseless stretch the true knots can dwindle to round-off, where rounds trade them
without end. So a certified trend is kept, even if some negligible knots oppose their `u`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, reduce, select
from ..._jax.control import scan, while_loop
from ..._status import Status, first_failure
from ..certificate import within_gap
from ..sizes import REFINEMENTS, STALLED_ROUNDS, TIDYING_ROUNDS
from ..tolerances import Tolerances
from .problem import Point, Trend
from .riccati import Signal, System


class Result(NamedTuple):
    """The last trend that was certified, or else the last, and the verdict on it."""

    point: Point
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Status


class _State(NamedTuple):
    z: Signal  # zero, or of the sign in `signs`, wherever `lam` is positive
    signs: Signal
    result: Result
    objective: Float[Array, ""]  # after the last round that lost no knot
    stalls: Int[Array, ""]  # how many such rounds did not lower it
    spare: Int[Array, ""]  # the rounds left, which count down once one is certified


def finish(
    problem: Trend, z: Signal, steps: Array, max_steps: int, tol: Tolerances
) -> Result:
    """Solve from a guess `z`, which took `steps` of the `max_steps`."""
    if problem.sample_weight is not None:
        # An unpenalised knot that other such knots can stand in for is never needed.
        pivot = System.of(problem.spacing, problem.w, problem.lam == 0).pivot
        spare = (problem.lam == 0) & (pivot == 0)
        problem = problem._replace(lam=jnp.where(spare, jnp.inf, problem.lam))
    lam, penalised = problem.lam, problem.lam > 0

    def round_(old: _State) -> _State:
        cost, free = problem.cost(old.signs), problem.free(old.signs)
        system = System.of(problem.spacing, problem.w, free)
        anchor = _anchor(problem, system, old, tol)
        fit, correction = _refined(problem, system, cost, anchor, tol)
        point = _cleaned(fit, system, tol)
        objective, kkt, optimal = _certify(
            problem, system, point, fit.x, correction, tol
        )

        crosses = old.signs * point.z < 0
        ratios = jnp.where(crosses, old.z / (old.z - point.z), jnp.inf)
        (nearest,) = reduce(minima=[ratios])
        blocked, pushed = nearest < jnp.inf, jnp.any(anchor != 0)
        arrived = ~blocked & ~pushed
        nearest = jnp.where((old.stalls == 0) & ~pushed, 1, jnp.minimum(nearest, 1))
        undetermined = (system.pivot == 0) & (anchor == 0)
        leaves = jnp.where(blocked, ratios <= nearest, undetermined)
        signs = jnp.where(leaves, 0, old.signs)
        z = old.z + nearest * (point.z - old.z)
        z = jnp.where(penalised & (z * signs <= 0), 0, z)

        load = jnp.where(penalised & (signs == 0), jnp.abs(point.u) / lam, 0)
        enters = (load >= jnp.roll(load, 1)) & (load > jnp.roll(load, -1))
        enters &= arrived & (load > 1 + tol.tie)
        signs = jnp.where(enters, jnp.sign(point.u), signs)

        # Knots that enter on round-off alone gain nothing, and might cycle.
        stalled, optimal = arrived & ~(objective < old.objective), optimal & ~pushed
        stalls = old.stalls + stalled.astype(jnp.int32)
        certified = old.result.status == Status.success
        ended = (arrived & ~jnp.any(enters)) | (stalled & optimal)
        ended |= (stalls > STALLED_ROUNDS) | ~jnp.isfinite(objective)
        failure = Status.where(ended, Status.trend_failed, Status.max_steps_reached)
        result = Result(point, old.result.steps, kkt, first_failure((optimal, failure)))
        result = select(certified & ~optimal, old.result, result)
        return _State(
            z,
            signs,
            result._replace(steps=result.steps + 1),
            jnp.where(arrived, objective, old.objective),
            stalls,
            jnp.where(ended, 0, old.spare - certified.astype(jnp.int32)),
        )

    zeros, inf = jnp.zeros_like(z), jnp.full((), jnp.inf, z.dtype)
    nothing = Result(Point(zeros, zeros, zeros), steps, inf, Status.max_steps_reached)
    signs = jnp.where(penalised & (lam < jnp.inf), jnp.sign(z), 0)
    z = jnp.where(signs == 0, 0, z)
    start = _State(z, signs, nothing, inf, jnp.int32(0), jnp.int32(TIDYING_ROUNDS))
    return while_loop(
        lambda s: (s.spare > 0) & (s.result.steps < max_steps), round_, start
    ).result


def _anchor(problem: Trend, system: System, state: _State, tol: Tolerances) -> Signal:
    """Where to send the knots that the samples do not determine.

    Such a knot and the later ones can move together without changing the fit, while the
    penalty changes at a constant rate. If that favours the knot, it is sent so far that
    another must cross zero on the way. Otherwise it is sent to zero.
    """
    lam, cost = problem.lam, problem.cost(state.signs)
    if problem.sample_weight is None:
        return jnp.zeros_like(lam)
    rate = system.correlation(jnp.zeros_like(lam), cost) - cost
    penalty, steepest = reduce(sums=[cost * state.z], maxima=[jnp.abs(cost)])
    grows = jnp.where(
        lam > 0, rate * state.signs > tol.tie * lam, jnp.abs(rate) > tol.tie * steepest
    )
    far = state.z + 2 * penalty / jnp.where(lam > 0, cost, rate)
    return jnp.where(grows & (system.pivot == 0), far, 0)


class _Refinement(NamedTuple):
    point: Point
    correction: Signal
    passes: Int[Array, ""]


def _refined(
    problem: Trend, system: System, cost: Signal, anchor: Signal, tol: Tolerances
) -> tuple[Point, Signal]:
    """The trend on the present knots, and the last correction to its `x`.

    Solving again for the residual gives `u` as sums of the residual, whose round-off is
    relative to the residual and not to `y`. Long gaps in the samples need further passes.
    """
    y, w = problem.y, problem.w

    def due(state: _Refinement) -> Bool[Array, ""]:
        change, scale = reduce(sums=[w * v * v for v in (state.correction, y)])
        unsettled = (change > tol.tie**2 * scale) & (state.passes < REFINEMENTS)
        return (state.passes == 0) | unsettled

    def refine(old: _Refinement) -> _Refinement:
        x, z, _ = old.point
        shift = jnp.where(old.passes == 0, anchor, 0)
        dx, dz, imbalance = system.solve(w * (y - x), cost, shift)
        return _Refinement(Point(x + dx, z + dz, cost + imbalance), dx, old.passes + 1)

    zeros = jnp.zeros_like(y)
    start = _Refinement(Point(zeros, zeros, zeros), zeros, jnp.int32(0))
    return while_loop(due, refine, start)[:2]


def _cleaned(point: Point, system: System, tol: Tolerances) -> Point:
    """`point` without the knots that are only the round-off of `x`.

    They arise at ties, which data of whole numbers are full of. They keep their place in
    the active set, whatever their sign.
    """
    x, z, u = point
    sensitivity = 2 ** len(system.gain) * jnp.abs(system.gain[0]) if system.gain else 1
    noise = tol.drift * sensitivity * (jnp.abs(x) + jnp.abs(jnp.roll(x, 1)))
    z = jnp.where(jnp.abs(z) <= noise, 0, z)
    if not system.gain:  # the pieces of order 0 are to be exactly flat
        _, x = scan(_carried, x[0], (z != 0, x))
    return Point(x, z, u)


def _carried(level: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
    jumps, value = sample
    level = jnp.where(jumps, value, level)
    return level, level


def _certify(
    problem: Trend,
    system: System,
    point: Point,
    fitted: Signal,
    correction: Signal,
    tol: Tolerances,
) -> tuple[Array, Array, Bool[Array, ""]]:
    """The objective, the KKT violation, and whether the duality gap proves optimality.

    For `r = y - fitted` the dual point is `θ = w·r = Dᵀu`. It is feasible
    once it is scaled by `1 - η`, for the largest `η = 1 - lam / |u|`. The gap is then

        ½‖y - x - (1 - η)·r‖² + penalty - (1 - η)·θᵀx,

    in the norm that `w` weights. The correction counts as a further error in `x`, since
    `u` is a plain sum of `θ` only to the extent that it is small.

    Clipping `u` makes it feasible too, and moves `θ` by `Dᵀ` of what was cut off. That is
    far less where a tiny `lam` is below the round-off of a long sum.
    """
    (x, z, u), w, lam = point, problem.w, problem.lam
    r = problem.y - fitted
    error = jnp.abs(x - fitted) + jnp.abs(correction)
    excess = jnp.where(lam > 0, jnp.maximum(jnp.abs(u) - lam, 0), 0)
    cut = problem.transposed(jnp.sign(u) * excess)
    scale, misfit, drift, penalty, work, clipping, eta, violation, peak = reduce(
        sums=[
            *(w * v * v for v in (problem.y, r, error)),
            problem.cost(jnp.sign(z)) * z,
            w * r * x,
            jnp.where(cut == 0, 0, cut * cut / w),
        ],
        maxima=[
            divide(excess, jnp.abs(u)),
            divide(excess, jnp.sqrt(system.pivot)),
            jnp.where(w > 0, jnp.abs(problem.y), 0),
        ],
    )
    objective = misfit / 2 + penalty
    scaling = eta**2 * misfit + eta * jnp.abs(work)
    gap = drift + jnp.abs(penalty - work) + jnp.minimum(scaling, clipping)
    kkt = divide(jnp.maximum(violation, jnp.sqrt(drift)), jnp.sqrt(scale))
    optimal = within_gap(divide(gap, scale), divide(objective, scale), tol.drift, tol)
    # Nothing can be certified where the squares overflow or underflow.
    representable = (scale < jnp.inf) & (scale * tol.eps > jnp.finfo(x.dtype).tiny)
    optimal &= (representable | (peak == 0)) & jnp.isfinite(objective + gap)
    return objective, kkt, optimal & (kkt <= tol.certified)
