"""Bring a window's warm start close to its solution, cheaply.

A new block brings dozens of nonzeros, and the homotopy pays a pass over the window for
each change of support. Shrinkage on the Gram matrix of a few columns finds nearly all
of them for much less. It only moves the start: the answer comes from the homotopy.
The problem must have positive weights, and neither bounds nor a ridge term.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import count, divide, dot, finite, gather, largest, scatter, single
from ..._jax.control import while_loop
from ..designs.dense import Gram
from ..problem import Problem
from ..quadratic import Quadratic
from ..sizes import WINDOW_ROUNDS, WINDOW_VIOLATORS
from . import fista
from .unit import UnitProblem, from_unit, to_unit


class _Guess(NamedTuple):
    x: Float[Array, " n"]
    dual: Float[Array, " n"]  # each column's correlation over its weight
    rounds: Int[Array, ""]


def warm_start(
    problem: Problem, x: Float[Array, " n"], *, size: int
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """`x`, improved on working sets of `size` columns unless that is 0, and its dual."""

    def at(x: Array, rounds: Array) -> _Guess:
        return _Guess(x, divide(problem.at(x).correlation, problem.weights), rounds)

    def unsettled(guess: _Guess) -> Bool[Array, ""]:
        beyond = count((guess.x == 0) & (jnp.abs(guess.dual) > 1))
        return ((beyond > WINDOW_VIOLATORS) | (guess.rounds == 0)) & (
            guess.rounds < WINDOW_ROUNDS
        )

    def round_(guess: _Guess) -> _Guess:
        columns = _working_set(guess, size)
        z = _shrunk(problem, guess, columns)
        found = jnp.any(z != 0)  # FISTA gives up by returning zero
        values = gather(
            from_unit(problem, scatter(z, columns, problem.n), found), columns
        )
        x = jnp.where(found, guess.x.at[columns].set(values, mode="drop"), guess.x)
        return at(x, jnp.where(found, guess.rounds + 1, WINDOW_ROUNDS))

    guess = at(x, jnp.int32(0))
    if size > 0:
        guess = while_loop(unsettled, round_, guess)
    return guess.x, jnp.where(jnp.abs(guess.dual) < 1, guess.dual, 0)


def _working_set(guess: _Guess, size: int) -> Int[Array, " size"]:
    """The support, or its newest part, and the columns with the largest duals."""
    support = guess.x != 0
    newer = lax.cumsum(support.astype(jnp.int32), reverse=True)
    chosen = support & (newer <= 7 * size // 8)
    return largest(jnp.where(chosen, jnp.inf, jnp.abs(guess.dual)), size)


def _shrunk(problem: Problem, guess: _Guess, columns: Array) -> Float[Array, " size"]:
    """The coefficients of `columns` in unit form, fitted with the others held."""
    unit, start = (
        UnitProblem.of(problem, columns),
        gather(to_unit(problem, guess.x), columns),
    )
    G = unit.design.gram_matrix()
    assert G is not None
    correlation = finite(single(gather(guess.dual, columns)) * unit.penalty.weights)
    quadratic = Quadratic.of(Gram(G), correlation + dot(G, start))
    return fista.predict(Problem.of(quadratic, unit.penalty), start)
