"""The primal-dual homotopy: a parametric self-dual simplex method.

The loop holds two points of one basis. `now` is optimal for a perturbed program, and
`end` is the basis's vertex in the program posed. A step moves from `now` towards `end`
until a free value meets its limit. That pair's other value is then released, and moves
along a line of the tableau until a second pair meets its limit. The two change sign.

The perturbation is whatever makes `now` optimal, and fades as `now` nears `end`. Since
both the perturbed and the posed program are feasible and bounded, so are all between.
"""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import entry, least, positions, reduce, select
from ..._jax.control import while_loop
from .basis import Basis
from .program import Pairs, Program

# How a step ended. The loop runs on after the first, and wants a new inverse at STALE.
PIVOTED, STALE, ARRIVED, FULL = range(4)

# Updates leave round-off in proportion to the largest point that they passed through.
# The inverse is renewed when that was this many times the present one.
_SHRINKAGE = 64


class State(NamedTuple):
    """The loop's state. `margins` are what the perturbation adds to the widths."""

    basis: Basis
    now: Pairs
    end: Pairs
    margins: Float[Array, " pairs"]
    remaining: Float[Array, ""]  # the share of the perturbation that is left
    steps: Int[Array, ""]
    outcome: Int[Array, ""]

    @classmethod
    def unfactored(cls, signs: Float[Array, " pairs"], capacity: int) -> "State":
        """A state that has only its signs."""
        zeros, zero = jnp.zeros_like(signs), jnp.zeros((), jnp.int32)
        basis, origin = Basis.unfactored(signs, capacity), Pairs(zeros, zeros)
        return cls(basis, origin, origin, zeros, zeros[0] + 1, zero, zero + STALE)


class Event(NamedTuple):
    """A free value that meets its upper (`side` 1) or lower (`side` -1) limit."""

    pair: Int[Array, ""]  # the number of pairs, if there is none
    side: Float[Array, ""]


class Observer(Protocol):
    """A pytree that records a path along which only the primal point is perturbed."""

    def observe(self, state: State, event: Event) -> Self:
        """See the state at an event, before the pivot."""
        ...


Watching = TypeVar("Watching", bound=Observer | None)


class _Wear(NamedTuple):
    """What the loop has learnt about round-off since the inverse was new."""

    age: Int[Array, ""]
    sizes: Float[Array, " 2"]  # the largest that `end` has had
    doubt: Float[Array, ""]  # pivots below this have just proved to be noise


def generic(program: Program) -> Float[Array, " pairs"]:
    """A fixed number between 1 and 2 for each pair, with no pattern to tie with."""
    draws = np.random.default_rng(0).uniform(1, 2, program.widths.size)
    return jnp.asarray(draws, program.b.dtype)


def follow(
    program: Program,
    state: State,
    max_steps: int | Int[Array, ""],
    observer: Watching = None,
) -> tuple[State, Watching]:
    """Step until the outcome is not PIVOTED, or `state.steps` reaches `max_steps`."""

    def unfinished(carry: tuple[State, _Wear, Any]) -> Bool[Array, ""]:
        return (carry[0].outcome == PIVOTED) & (carry[0].steps < max_steps)

    def step(carry: tuple[State, _Wear, Any]) -> tuple[State, _Wear, Any]:
        state, wear, observer = carry
        if observer is not None:  # every knot is an answer, so none may drift
            end = state.basis.refined(program, state.end, 1)
            state = state._replace(now=state.now._replace(dual=end.dual), end=end)
        sizes = program.sizes(state.end)
        wear = wear._replace(sizes=jnp.maximum(wear.sizes, sizes))
        primal = program.free_primal(state.basis.signs)
        noise = program.tol.noise * jnp.where(primal, wear.sizes[0], wear.sizes[1])
        floors = program.tol.floor * program.sizes(state.now)
        floor = generic(program) * jnp.where(primal, floors[0], floors[1])
        state, event = _advance(
            program, state, noise, floor, primal | (observer is None)
        )
        if observer is not None:
            observer = observer.observe(state, event)
        state, wear = _pivot(program, state, event, wear, floors)
        worn = jnp.any(wear.sizes > _SHRINKAGE * program.sizes(state.end))
        worn |= wear.age > 2 * state.basis.rows.size + 64
        outcome = jnp.where(worn & (state.outcome == PIVOTED), STALE, state.outcome)
        return state._replace(outcome=outcome), wear, observer

    wear = _Wear(0 * state.steps, jnp.zeros(2, program.b.dtype), 0 * state.remaining)
    state, _, observer = while_loop(unfinished, step, (state, wear, observer))
    return state, observer


def _limited(program: Program, state: State, signs: Array) -> Bool[Array, " pairs"]:
    """The pairs whose free value has a limit. With no width, it may cross zero."""
    return (signs == 0) | (program.widths + state.margins > 0)


def _limits(program: Program, state: State, signs: Array) -> tuple[Array, Array]:
    """The size of each free value's limit, now and at the end."""
    now = program.widths + state.remaining * state.margins
    return jnp.where(signs == 0, now, 0), jnp.where(signs == 0, program.widths, 0)


def _room(slack: Array, floor: Array) -> Array:
    # A floor under the slack makes every step count, and gives a tie to the value that
    # moves fastest, which is the largest pivot.
    return jnp.maximum(slack, 0) + floor


def _advance(
    program: Program, state: State, noise: Array, floor: Array, watched: Array
) -> tuple[State, Event]:
    """Move towards `end`, up to the first limit on the way."""
    signs = state.basis.signs
    now, end = (jnp.where(program.free_primal(signs), *p) for p in state[1:3])
    limit, last_limit = _limits(program, state, signs)
    side = jnp.where(signs == 0, jnp.sign(end), -signs)
    excess = side * end - last_limit
    blocks = watched & _limited(program, state, signs) & (excess > noise)
    # The distance to the event over the distance beyond it keeps both accurate.
    odds = jnp.where(blocks, _room(limit - side * now, floor) / excess, jnp.inf)
    odds, pair = least(odds, positions(signs.size))
    behind, ahead = 1 / (1 + 1 / odds), 1 / (1 + odds)
    moved = (ahead * a + behind * b for a, b in zip(state.now, state.end, strict=True))
    state = state._replace(
        now=Pairs(*moved), remaining=ahead * state.remaining, steps=state.steps + 1
    )
    return state, Event(jnp.where(odds < jnp.inf, pair, signs.size), entry(side, pair))


def _toggled(signs: Array, event: Event) -> Array:
    """The signs once the event's free value is pinned at its limit."""
    chosen = positions(signs.size) == event.pair
    return jnp.where(chosen, jnp.where(signs == 0, event.side, 0), signs)


def _pivot(
    program: Program, state: State, event: Event, wear: _Wear, floors: Array
) -> tuple[State, _Wear]:
    """Release the event's other value until a second pair blocks it, and swap them."""
    tol, basis, none = program.tol, state.basis, state.margins.size
    pairs, signs = positions(none), _toggled(basis.signs, event)
    # The pivot moves the primal point if a dual value met its limit, and vice versa.
    primal = ~entry(program.free_primal(basis.signs), event.pair)
    now, end = (jnp.where(primal, *p) for p in state[1:3])
    other_end = jnp.where(primal, state.end.dual, state.end.primal)
    moving = program.free_primal(signs) == primal

    line = basis.line(program, event.pair, primal)
    defect = jnp.where(moving, 0, line)
    length, error = reduce(maxima=[jnp.abs(line), jnp.abs(defect)])
    speed, side = jnp.abs(line), jnp.sign(line) * event.side
    blocks = moving & _limited(program, state, signs) & (side * signs <= 0)
    blocks &= event.pair < none
    blocks &= speed > jnp.maximum(4 * error + tol.noise * length, wear.doubt)
    limit, last_limit = _limits(program, state, signs)
    floor = generic(program) * jnp.where(primal, floors[0], floors[1])
    room = _room(limit - side * now, floor)
    distance, pair = least(jnp.where(blocks, room / speed, jnp.inf), pairs)
    blocker = Event(pair, entry(side, pair))
    # A value may cross its whole interval, which changes a sign but not the block.
    blocked, flips = distance < jnp.inf, pair == event.pair

    crossing = basis.line(program, pair, ~primal)
    pivot = entry(line, pair)
    bias, breadth = reduce(sums=[defect * crossing], maxima=[jnp.abs(crossing)])
    real = jnp.abs(pivot) > 4 * jnp.abs(bias) + tol.singular * length * breadth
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
    overshoot = event.side * _limits(program, state, basis.signs)[1] - other_end
    slide = entry(side * last_limit - end, pair) / pivot
    now += jnp.where(changes, event.side * distance * line, 0)
    end += jnp.where(changes, slide * line, 0)
    other_end -= jnp.where(swaps, entry(overshoot, event.pair) / pivot * crossing, 0)
    # Exact arithmetic always finds a blocker. With none, the event was round-off.
    other_end += jnp.where(~blocked & (pairs == event.pair), overshoot, 0)

    # A block that is as large as the rank allows can only grow by a pivot on noise.
    full = ~fits & (basis.rows.size < min(program.matrix.shape))
    inexact = blocked & ~flips & (jnp.abs(bias) > tol.suspect * jnp.abs(pivot))
    outcome = jnp.where(full, FULL, jnp.where(inexact & (wear.age > 0), STALE, PIVOTED))
    return state._replace(
        basis=pivoted._replace(
            signs=jnp.where(changes, _toggled(signs, blocker), basis.signs)
        ),
        now=select(primal, Pairs(now, state.now.dual), Pairs(state.now.primal, now)),
        end=select(primal, Pairs(end, other_end), Pairs(other_end, end)),
        outcome=jnp.where(event.pair == none, ARRIVED, outcome).astype(jnp.int32),
    ), wear._replace(
        age=wear.age + swaps.astype(jnp.int32),
        doubt=jnp.where(blocked & ~changes, 2 * jnp.abs(pivot), 0),
    )
