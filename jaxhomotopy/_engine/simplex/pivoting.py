"""The parametric self-dual simplex method, which is a primal-dual homotopy.

The loop holds two points of one basis. `now` is optimal for a perturbed program, and
`end` is the basis's vertex in the program posed. A step moves from `now` towards `end`
until a free value meets its limit, and then pivots. The perturbation is whatever makes
`now` optimal, and fades as θ falls from 1 to 0. Since both the perturbed and the posed
program are feasible and bounded, so are all between.

Algorithm 3 of Asif and Romberg, "Dynamic updating for ℓ1 minimization", is the case of
decoding in which the perturbation is the weight ε of the new rows: its dual update is
`_advance`, and its primal update is `_pivot`. This loop departs from it in three ways.

1. It perturbs every limit, primal and dual, so it starts from any basis, after any
   change of the data. Its path is not the paper's, though it ends at the same optimum.
2. It breaks ties, where the paper assumes that exactly n residuals vanish.
3. It works on pairs, so the same code solves the Dantzig selector and quantiles.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import entry, least, positions, reduce, select
from ..._jax.control import when, while_loop
from ..homotopy.state import ARRIVED, FULL, PIVOTED
from ..sizes import updates_per_inverse
from .basis import SimplexBasis
from .program import Pairs, Program

# One more way for a step to end: the loop stops for a new inverse.
STALE = FULL + 1


class SimplexState(NamedTuple):
    """The loop's state. `margins` are what the perturbation adds to the widths."""

    basis: SimplexBasis
    now: Pairs
    end: Pairs
    margins: Float[Array, " pairs"]
    theta: Float[Array, ""]  # the share of the perturbation that is left
    steps: Int[Array, ""]
    outcome: Int[Array, ""]

    @classmethod
    def unfactored(cls, signs: Float[Array, " pairs"], capacity: int) -> "SimplexState":
        """A state that has only its signs."""
        zeros, zero = jnp.zeros_like(signs), jnp.zeros((), jnp.int32)
        basis, origin = SimplexBasis.unfactored(signs, capacity), Pairs(zeros, zeros)
        return cls(basis, origin, origin, zeros, zeros[0] + 1, zero, zero + STALE)


class Breakpoint(NamedTuple):
    """A free value that meets its upper (`side` 1) or lower (`side` -1) limit."""

    pair: Int[Array, ""]  # the number of pairs, if there is none
    side: Float[Array, ""]


class PivotObserver(Protocol):
    """A pytree that records a path along which only the primal point is perturbed."""

    def observe(self, state: SimplexState, event: Breakpoint) -> Self:
        """See the state at an event, before the pivot."""
        ...


Watching = TypeVar("Watching", bound=PivotObserver | None)


class _Roundoff(NamedTuple):
    """An estimate of the round-off that has built up since the inverse was new."""

    updates: Int[Array, ""]
    sizes: Float[Array, " 2"]  # the largest that `end` has had
    min_pivot: Float[Array, ""]  # pivots below this have just proved to be noise


class _Loop(NamedTuple):
    state: SimplexState
    roundoff: _Roundoff
    observer: Any


def tie_breakers(program: Program) -> Float[Array, " pairs"]:
    """A fixed number between 1 and 2 for each pair, with no pattern to tie with."""
    draws = np.random.default_rng(0).uniform(1, 2, program.widths.size)
    return jnp.asarray(draws, program.b.dtype)


def follow(
    program: Program,
    state: SimplexState,
    max_steps: int | Int[Array, ""],
    observer: Watching = None,
    careful: Bool[Array, ""] | None = None,
) -> tuple[SimplexState, Watching]:
    """Step until the outcome is not PIVOTED, or `state.steps` reaches `max_steps`.

    A `careful` run refines the vertex at every step, and takes less for round-off. It
    resolves worse bases, but is slower, and at a degenerate vertex it pivots on noise.
    """
    tol = program.tol
    level = jnp.asarray(tol.noise, program.b.dtype)
    if careful is not None:
        level = jnp.where(careful, tol.shared.roundoff, level)

    def unfinished(loop: _Loop) -> Bool[Array, ""]:
        return (loop.state.outcome == PIVOTED) & (loop.state.steps < max_steps)

    def step(loop: _Loop) -> _Loop:
        state, roundoff, observer = loop
        if observer is not None:  # every knot is an answer, so none may drift
            end = state.basis.refined(program, state.end, 1)
            state = state._replace(now=state.now._replace(dual=end.dual), end=end)
        if careful is not None:
            refine = partial(state.basis.refined, program, sweeps=tol.vertex_sweeps)
            state = state._replace(end=when(careful, refine, state.end))
        sizes = program.sizes(state.end)
        roundoff = roundoff._replace(sizes=jnp.maximum(roundoff.sizes, sizes))
        primal = program.free_primal(state.basis.signs)
        noise = level * jnp.where(primal, roundoff.sizes[0], roundoff.sizes[1])
        floors = level * (tol.floor / tol.noise) * program.sizes(state.now)
        floor = tie_breakers(program) * jnp.where(primal, floors[0], floors[1])
        state, event = _advance(
            program, state, noise, floor, primal | (observer is None)
        )
        if observer is not None:
            observer = observer.observe(state, event)
        state, roundoff = _pivot(program, state, event, roundoff, level, floors)
        stale = jnp.any(roundoff.sizes > tol.shrinkage * program.sizes(state.end))
        stale |= roundoff.updates > updates_per_inverse(state.basis.rows.size)
        outcome = jnp.where(stale & (state.outcome == PIVOTED), STALE, state.outcome)
        return _Loop(state._replace(outcome=outcome), roundoff, observer)

    roundoff = _Roundoff(
        0 * state.steps, jnp.zeros(2, program.b.dtype), 0 * state.theta
    )
    state, _, observer = while_loop(unfinished, step, _Loop(state, roundoff, observer))
    return state, observer


def _limited(
    program: Program, state: SimplexState, signs: Array
) -> Bool[Array, " pairs"]:
    """The pairs whose free value has a limit. With no width, it may cross zero."""
    return (signs == 0) | (program.widths + state.margins > 0)


def _limits(
    program: Program, state: SimplexState, signs: Array, side: Array
) -> tuple[Array, Array]:
    """The size of each free value's limit on a `side`, now and at the end."""
    last = program.bounds(side)
    now = last + state.theta * state.margins
    return jnp.where(signs == 0, now, 0), jnp.where(signs == 0, last, 0)


def _room(slack: Array, floor: Array) -> Array:
    # A floor under the slack makes every step count, and gives a tie to the value that
    # moves fastest, which is the largest pivot.
    return jnp.maximum(slack, 0) + floor


def _advance(
    program: Program, state: SimplexState, noise: Array, floor: Array, watched: Array
) -> tuple[SimplexState, Breakpoint]:
    """Move towards `end`, up to the first limit on the way."""
    signs = state.basis.signs
    now, end = (
        jnp.where(program.free_primal(signs), *p) for p in (state.now, state.end)
    )
    side = jnp.where(signs == 0, jnp.sign(end), -signs)
    limit, last_limit = _limits(program, state, signs, side)
    excess = side * end - last_limit
    blocks = watched & _limited(program, state, signs) & (excess > noise)
    # δ / (1 - δ) for a step of δ, which keeps both accurate.
    ratios = jnp.where(blocks, _room(limit - side * now, floor) / excess, jnp.inf)
    step_ratio, pair = least(ratios, positions(signs.size))
    delta, rest = 1 / (1 + 1 / step_ratio), 1 / (1 + step_ratio)
    moved = (rest * a + delta * b for a, b in zip(state.now, state.end, strict=True))
    state = state._replace(
        now=Pairs(*moved), theta=rest * state.theta, steps=state.steps + 1
    )
    return state, Breakpoint(
        jnp.where(step_ratio < jnp.inf, pair, signs.size), entry(side, pair)
    )


def _toggled(signs: Array, event: Breakpoint) -> Array:
    """The signs once the event's free value is pinned at its limit."""
    chosen = positions(signs.size) == event.pair
    return jnp.where(chosen, jnp.where(signs == 0, event.side, 0), signs)


# Let pair p have met its limit, and say that its free value was the dual one; the other
# case is the mirror image. That value is now pinned, so p's primal value is released.
#
# 1. Moving it by t moves the primal point by t·`line`, where `line` is p's column of the
#    tableau: the solution of `B dx = -K[rows, p]`, which keeps the pinned values met.
#    The dual point stands still, so the pair of points stays optimal.
# 2. The ratio test finds the least t at which another primal value, that of pair q, meets
#    its limit. It is pinned there, and q's dual value is released.
# 3. Let `crossing` be q's row of the tableau. It shares with `line` the entry
#    `pivot = line[q] = ±crossing[p]`. By Sherman and Morrison's formula the new inverse is
#    the old one less `±line·crossingᵀ / pivot`, on the block's columns and rows.
# 4. The new vertex differs from the old in one pinned value on each side. So the primal
#    `end` slides along `line` until q is at its limit, and the dual along `crossing`
#    until p is.
#
# `line` should vanish at the other pinned values. What it holds there, the `defect`,
# puts an error of `defect·crossing` into the pivot, and a pivot no larger is refused.
def _pivot(
    program: Program,
    state: SimplexState,
    event: Breakpoint,
    roundoff: _Roundoff,
    noise: Array,
    floors: Array,
) -> tuple[SimplexState, _Roundoff]:
    """Release the event's other value until a second pair blocks it, and swap them."""
    tol, basis, none = program.tol, state.basis, state.margins.size
    pairs, signs = positions(none), _toggled(basis.signs, event)
    # The pivot moves the primal point if a dual value met its limit, and vice versa.
    primal = ~entry(program.free_primal(basis.signs), event.pair)
    now, end = (jnp.where(primal, *p) for p in (state.now, state.end))
    other_end = jnp.where(primal, state.end.dual, state.end.primal)
    moving = program.free_primal(signs) == primal

    line = basis.line(program, event.pair, primal)
    defect = jnp.where(moving, 0, line)
    length, error = reduce(maxima=[jnp.abs(line), jnp.abs(defect)])
    speed, side = jnp.abs(line), jnp.sign(line) * event.side
    blocks = moving & _limited(program, state, signs) & (side * signs <= 0)
    blocks &= event.pair < none
    blocks &= speed > jnp.maximum(
        tol.safety * error + noise * length, roundoff.min_pivot
    )
    limit, last_limit = _limits(program, state, signs, side)
    floor = tie_breakers(program) * jnp.where(primal, floors[0], floors[1])
    room = _room(limit - side * now, floor)
    distance, pair = least(jnp.where(blocks, room / speed, jnp.inf), pairs)
    blocker = Breakpoint(pair, entry(side, pair))
    # A value may cross its whole interval, which changes a sign but not the block.
    blocked, flips = distance < jnp.inf, pair == event.pair

    crossing = basis.line(program, pair, ~primal)
    pivot = entry(line, pair)
    bias, breadth = reduce(sums=[defect * crossing], maxima=[jnp.abs(crossing)])
    real = jnp.abs(pivot) > tol.safety * jnp.abs(bias) + tol.singular * length * breadth
    swaps = blocked & ~flips & real
    freed, held = select(primal, (event.pair, pair), (pair, event.pair))
    pivoted, fits = basis.pivoted(
        program,
        jnp.where(swaps, freed, none),
        jnp.where(swaps, held, none),
        select(primal, Pairs(line, crossing), Pairs(crossing, line)),
        jnp.where(swaps, jnp.where(primal, 1, -1) / pivot, 0),
    )
    swaps &= fits
    changes = swaps | (blocked & flips)

    # Each end point slides along a line, until the value just pinned is at its limit.
    _, met_limit = _limits(program, state, basis.signs, event.side)
    overshoot = event.side * met_limit - other_end
    slide = entry(side * last_limit - end, pair) / pivot
    now += jnp.where(changes, event.side * distance * line, 0)
    end += jnp.where(changes, slide * line, 0)
    other_end -= jnp.where(swaps, entry(overshoot, event.pair) / pivot * crossing, 0)
    # Exact arithmetic always finds a blocker. With none, the event was round-off.
    other_end += jnp.where(~blocked & (pairs == event.pair), overshoot, 0)

    # A block that is as large as the rank allows can only grow by a pivot on noise.
    full = ~fits & (basis.rows.size < min(program.matrix.shape))
    inexact = blocked & ~flips & (jnp.abs(bias) > tol.suspect * jnp.abs(pivot))
    outcome = jnp.where(
        full, FULL, jnp.where(inexact & (roundoff.updates > 0), STALE, PIVOTED)
    )
    return state._replace(
        basis=pivoted._replace(
            signs=jnp.where(changes, _toggled(signs, blocker), basis.signs)
        ),
        now=select(primal, Pairs(now, state.now.dual), Pairs(state.now.primal, now)),
        end=select(primal, Pairs(end, other_end), Pairs(other_end, end)),
        outcome=jnp.where(event.pair == none, ARRIVED, outcome).astype(jnp.int32),
    ), roundoff._replace(
        updates=roundoff.updates + swaps.astype(jnp.int32),
        min_pivot=jnp.where(blocked & ~changes, 2 * jnp.abs(pivot), 0),
    )
