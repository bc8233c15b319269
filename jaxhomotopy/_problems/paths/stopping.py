"""Descend the regularisation path until it meets a bound, from its top or a warm start."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._engine.derivative import attach
from ..._engine.driver import Result, Start, admissible, drive, verdict
from ..._engine.homotopy.descent import Descent
from ..._engine.homotopy.factor import factorize
from ..._engine.homotopy.state import State
from ..._engine.penalty import weighted
from ..._engine.problem import Problem
from ..._engine.sizes import ATTEMPTS, Limits
from ..._jax.arrays import divide, dot, finite, largest
from ..._jax.control import while_loop
from ..._jax.tangents import attach_root
from ..._status import Status, first_failure
from .bounds import Bound, outward, weighted_norm

# A warm start that has passed the bound raises `lam` by this factor, then by its square,
# and so on. The path comes back down, so overshooting costs steps and nothing else.
_RISE = 1.1


class Found(NamedTuple):
    """The certified solution on the bound, its `lam` and its dual."""

    result: Result
    lam: Float[Array, ""]
    dual: Float[Array, " n"]


def descend_to(
    kind: type[Bound], limits: Limits, problem: Problem, limit: Array, x: Array | None
) -> Found:
    """Solve a constrained form, from `x` if given. Its weights are those of `problem`."""
    descent = Descent.of(problem, jnp.zeros_like(limit))
    if x is None:
        return _descend(kind.of(descent, limit), limits, None)
    guess = _above_bound(kind.of(descent, limit), limits, x)
    limits = dataclasses.replace(limits, stages=(limits.capacity,))

    def attempt(warm: Array, steps: Array) -> Found:
        x = jnp.where(warm, guess.x, 0)
        active, dependent = factorize(problem, largest(x != 0, limits.capacity))
        state = State.start(problem, problem.at(x), active)
        state = state._replace(steps=jnp.where(jnp.any(dependent), limits.max_steps, 0))
        start = descent._replace(height=jnp.where(warm, guess.lam, descent.height))
        found = _descend(kind.of(start, limit), limits, state)
        return found._replace(
            result=found.result._replace(steps=found.result.steps + steps)
        )

    def again(carry: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        found, warm, _ = carry
        found = attempt(warm, found.result.steps)
        # A warm start that has failed is dropped, so it is never why a solve fails.
        return found, warm & False, warm & (found.result.status != Status.success)

    zeros, zero = jnp.zeros_like(x), jnp.zeros_like(limit)
    nothing = Found(
        Result(zeros, zeros, guess.steps, zero, problem.validate()), zero, zeros
    )
    return while_loop(
        lambda c: c[2], again, (nothing, guess.above, jnp.ones((), bool))
    )[0]


class _Guess(NamedTuple):
    """A point of the path, and whether it lies above the one that meets the bound."""

    x: Float[Array, " n"]
    lam: Float[Array, ""]
    above: Bool[Array, ""]
    steps: Int[Array, ""]
    attempts_left: Int[Array, ""]


def _above_bound(bound: Bound, limits: Limits, x: Array) -> _Guess:
    """Solve the lasso near the `lam` of `x`, and raise that until the bound is ahead."""
    descent, problem = bound.descent, bound.descent.at(1.0)
    x = admissible(problem, x, limits.capacity)
    # On the path, `xᵀAᵀ(y - Ax) = lam·Σ weights·|x|`.
    lam = divide(dot(x, problem.at(x).correlation), weighted_norm(problem.weights, x))

    def solve(guess: _Guess) -> _Guess:
        rises = ATTEMPTS - guess.attempts_left
        lam = guess.lam * jnp.where(
            rises > 0, _RISE ** (2 ** (rises.astype(x.dtype) - 1)), 1
        )
        result, _ = drive(descent.at(lam), limits.after_guess(), Start(guess.x))
        solved = result.status == Status.success
        above = solved & bound.allows(problem.at(result.x))
        left = jnp.where(solved & ~above, guess.attempts_left - 1, 0)
        return _Guess(result.x, lam, above, guess.steps + result.steps, left)

    usable = (lam > 0) & (lam < descent.height) & (bound.limit > 0)
    attempts = jnp.where(usable, ATTEMPTS, 0).astype(jnp.int32)
    start = _Guess(x, lam, jnp.zeros((), bool), 0 * attempts, attempts)
    return while_loop(lambda guess: guess.attempts_left > 0, solve, start)


def _descend(bound: Bound, limits: Limits, state: State | None) -> Found:
    problem = bound.descent.at(1.0)
    end, bound = bound.descent.run(limits, bound, state)
    end = bound.landed(end)
    proof, (x, _, correlation) = bound.prove(end), end.state.point
    validity = first_failure(
        (bound.limit >= 0, Status.invalid_bound), otherwise=problem.validate()
    )
    valid = validity == Status.success
    status = first_failure(
        (valid, validity),
        (~proof.infeasible, Status.infeasible),
        otherwise=verdict(proof.optimal, end.state.outcome),
    )
    found = finite((x, correlation, end.lam, divide(proof.dual, problem.weights)))
    x, correlation, lam, dual = (jnp.where(valid, v, 0) for v in found)
    kkt = jnp.where(valid, proof.kkt, jnp.inf)
    result = Result(x, correlation, end.state.steps, kkt, status)
    return Found(result, lam, problem.penalty.subgradient(x, dual))


def lam_on_bound(
    kind: type[Bound],
    blocks: tuple[int, ...],
    problem: Problem,
    x: Float[Array, " n"],
    lam: Float[Array, ""],
    limit: Float[Array, ""],
    solved: Bool[Array, ""],
) -> Float[Array, ""]:
    """Give `lam` the derivative that keeps its solution `x` on the bound, or at `lam_max`."""

    def condition(lam: Array, data: tuple) -> Array:
        problem, x, limit, solved = data
        at_lam = problem.with_weights(weighted(lam, problem.weights))
        x, _ = attach(at_lam, x, jnp.zeros_like(x), solved, blocks)
        problem = finite(problem)
        sizes = outward(problem, problem.at(x).correlation)
        at_top = jnp.max(divide(sizes, problem.weights)) - lam
        binds = weighted_norm(problem.weights, x) > 0
        return jnp.where(binds, kind.condition(problem, x, finite(limit)), at_top)

    return attach_root(condition, lam, (problem, x, limit, solved), solved & (lam > 0))
