"""Bring a window's warm start close to its solution, cheaply.

A new block brings dozens of nonzeros, and the homotopy pays a pass over the window for
each change of support. Shrinkage on the Gram matrix of a few columns finds nearly all
of them for much less. It only moves the start: the answer comes from the homotopy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._engine.designs.dense import Gram
from ..._engine.penalty import Penalty
from ..._engine.predictors import predict
from ..._engine.problem import Problem
from ..._engine.quadratic import Quadratic
from ..._jax.arrays import count, divide, dot, gather, largest
from ..._jax.control import while_loop

# A working set costs as much as a few homotopy steps, so this many columns beyond their
# bounds are left to the homotopy.
_FEW = 2
# Most windows need two to four working sets. One that needs more than this is cycling
# through a support too large for them.
_MAX_ROUNDS = 8


class _Guess(NamedTuple):
    x: Float[Array, " n"]
    pressure: Float[Array, " n"]  # each column's correlation over its weight
    rounds: Int[Array, ""]


def warm_start(
    problem: Problem, x: Float[Array, " n"], *, size: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """`x`, improved on working sets of `size` columns unless that is 0, and its dual."""

    def at(x: Array, rounds: Array) -> _Guess:
        return _Guess(x, divide(problem.at(x).correlation, problem.weights), rounds)

    def unsettled(guess: _Guess) -> Bool[Array, ""]:
        beyond = count((guess.x == 0) & (jnp.abs(guess.pressure) > 1))
        return ((beyond > _FEW) | (guess.rounds == 0)) & (guess.rounds < _MAX_ROUNDS)

    def round_(guess: _Guess) -> _Guess:
        columns = _working_set(guess, size)
        values = _shrunk(problem, guess, columns)
        found = jnp.any(values != 0)  # the predictor gives up by returning zero
        x = jnp.where(found, guess.x.at[columns].set(values, mode="drop"), guess.x)
        return at(x, jnp.where(found, guess.rounds + 1, _MAX_ROUNDS))

    guess = at(x, jnp.int32(0))
    if size > 0:
        guess = while_loop(unsettled, round_, guess)
    return guess.x, jnp.where(jnp.abs(guess.pressure) < 1, guess.pressure, 0)


def _working_set(guess: _Guess, size: int) -> Int[Array, " size"]:
    """The support, or its newest part, and the columns that press hardest to enter."""
    support = guess.x != 0
    newer = lax.cumsum(support.astype(jnp.int32), reverse=True)
    chosen = support & (newer <= 7 * size // 8)
    return largest(jnp.where(chosen, jnp.inf, jnp.abs(guess.pressure)), size)


def _shrunk(problem: Problem, guess: _Guess, columns: Array) -> Float[Array, " size"]:
    """Fit `columns` with the others held, in float32 with unit columns and a unit `y`."""
    norms = gather(problem.norms, columns)
    unit = divide(problem.scale, norms)
    weights = gather(problem.weights, columns) * divide(1, norms * problem.scale)
    atoms, start, pressure, weights = (
        v.astype(jnp.float32)
        for v in (
            problem.design.atoms(columns) * divide(1, norms)[:, None],
            divide(gather(guess.x, columns), unit),
            gather(guess.pressure, columns),
            weights,
        )
    )
    G = dot(atoms, atoms.T)
    part = Problem.of(
        Quadratic.of(Gram(G), pressure * weights + dot(G, start)), Penalty(weights)
    )
    return predict(part, start).astype(unit.dtype) * unit
