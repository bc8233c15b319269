"""The sliding window: shift, commit, predict, reweight and solve.

See Asif and Romberg, "Sparse recovery of streaming signals using ℓ1-homotopy", III. A
new window is full of zero rows, which are inert, so it needs no other start-up.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from ..._engine.derivative import attach
from ..._engine.driver import Result
from ..._engine.penalty import Penalty
from ..._engine.problem import Problem
from ..._engine.quadratic import Quadratic
from ..._engine.sizes import Limits, limits
from ..._engine.solve import solve
from ..._jax.arrays import finite, positions, select
from ..._jax.batching import batchable
from ..._jax.control import cond, scan
from ..._status import Status
from . import prior
from .banded import Banded
from .guess import warm_start
from .model import Equations, Model, Settings
from .recovery import Recovery


class Effort(NamedTuple):
    """The static choices of a window's solves. `working_set` is 0 with no predictor."""

    rounds: int
    working_set: int
    limits: Limits

    @classmethod
    def of(
        cls, shape: tuple[int, int], rounds: int, predictor: bool, *bounds: Any
    ) -> "Effort":
        """For a window of `shape`. `bounds` are the dtype, `capacity` and `max_steps`."""
        sizes, rank = limits(shape, *bounds), min(shape)
        if rank > 128:
            # Reweighting keeps a window far sparser than its rank, and each block
            # factors its support anew. So the stages start earlier than the engine's.
            early = (min(rank // 5, 96), min(rank // 2, 192), 320, 1024)
            early = (size for size in early if 3 * size < 2 * sizes.capacity)
            sizes = dataclasses.replace(sizes, stages=(*early, sizes.capacity))
        # About the size of a support. Larger sets spend more on their Gram matrix.
        working_set = min(max(min(rank // 2, 128), rank // 6, 64), shape[1])
        return cls(rounds, working_set if predictor else 0, sizes)


class Window(NamedTuple):
    """The latest P blocks, oldest first.

    `coefficients` starts with the `depth - 1` committed blocks that their rows touch.
    """

    equations: Equations
    coefficients: Float[Array, "P+depth-1 C"]
    steps: Int[Array, " P"]
    status: Any
    kkt: Float[Array, ""]
    filled: Int[Array, ""]  # stops at P, so that an endless stream cannot overflow it

    @classmethod
    def empty(cls, model: Model, P: int) -> "Window":
        """The window before any block has come."""
        width, rows = model.sensing.band.shape
        rows += 0 if model.dynamics is None else model.basis.block_size
        C, dtype = model.basis.num_atoms, model.sensing.band.dtype
        counts = jnp.zeros(P, jnp.int32)
        return cls(
            Equations(
                jnp.zeros((P, width, rows), dtype), jnp.zeros((P, rows), dtype), counts
            ),
            jnp.zeros((P + model.depth - 1, C), dtype),
            counts,
            jax.tree.map(lambda code: jnp.full(P, code), Status.success),
            jnp.zeros((), dtype),
            jnp.zeros((), jnp.int32),
        )

    def blocks(self, model: Model, start: int, stop: int) -> Recovery:
        """The present estimates of some of the window's blocks."""
        P, span = self.steps.size, model.basis.span
        ready = (positions(P) >= P - self.filled)[start:stop]
        reaching = self.coefficients[-(P + span - 1) :][start : stop + span - 1]
        x = model.basis.synthesis(reaching)[span - 1 :]
        return Recovery(
            jnp.where(ready[:, None], x, 0),
            jnp.where(ready[:, None], self.coefficients[-P:][start:stop], 0),
            ready,
            self.steps[start:stop],
            jnp.where(ready, self.kkt, 0),
            jax.tree.map(lambda codes: codes[start:stop], self.status),
        )


class Posed(NamedTuple):
    """A shifted window, ready to solve. `coefficients` ends with the warm start."""

    equations: Equations
    coefficients: Float[Array, "P+depth-1 C"]
    unweighted: Problem
    tau: Float[Array, ""]
    fault: Any  # in the new block's data

    @property
    def start(self) -> Float[Array, " n"]:
        """The estimate of the window's coefficients before the solve."""
        return self.coefficients.ravel()[-self.unweighted.n :]

    def problem(self, settings: Settings, estimate: Float[Array, " n"]) -> Problem:
        """The lasso whose weights follow from `estimate`."""
        M = jnp.max(self.equations.measurements)
        weights = prior.weights(self.tau, finite(settings.beta), M, estimate)
        # The engine reports a negative weight, and solves nothing.
        return self.unweighted.with_weights(jnp.where(settings.valid, weights, -1))


def pose(model: Model, window: Window, y: Float[Array, " M"]) -> Posed:
    """Shift the window by one block, and predict that block."""
    P, first = window.steps.size, window.filled == 0
    arriving, fault = model.equations(y, first)
    equations = _shifted(window.equations, arriving)
    design = Banded(equations.band, model.depth)
    # Equation 13: what the committed coefficients explain leaves the measurements.
    committed = jnp.pad(window.coefficients[1 : model.depth], ((0, P), (0, 0)))
    target = equations.target.ravel() - design.measure(committed)
    tau = prior.base_weight(finite(model.settings), design.correlate(target))
    guess = prior.predict(model, window.coefficients, first)
    guess = prior.truncated(guess, tau, design.shape[1])
    coefficients = _shifted(window.coefficients, guess)
    return Posed(
        equations,
        coefficients,
        Problem.of(Quadratic.of(design, target), Penalty.of(design.shape[1], tau)),
        tau,
        fault,
    )


def advance(
    model: Model, window: Window, y: Float[Array, " M"], effort: Effort
) -> Window:
    """Take in one block and solve. The oldest block's estimate is then final."""
    P, posed = window.steps.size, pose(model, window, y)

    def round_(old: Result, number: Int[Array, ""]) -> tuple[Result, None]:
        # Until the first window is complete there is no settled estimate to weight by.
        due = (number == 0) | ((window.filled < P) & (old.status == Status.success))

        def reweighted() -> Result:
            new = _solved(posed.problem(model.settings, old.x), old.x, effort)
            return select(due, new._replace(steps=old.steps + new.steps), old)

        return cond(_in_any_lane(due), reweighted, lambda: old), None

    x, success = posed.start, jax.tree.map(jnp.asarray, Status.success)
    start = Result(x, jnp.zeros_like(x), jnp.int32(0), window.kkt, success)
    solution, _ = scan(round_, start, positions(effort.rounds), posed)

    filled = jnp.minimum(window.filled + 1, P)
    status = _shifted(window.status, posed.fault)
    overtaken = (status == Status.success) & (positions(P) >= P - filled)
    return Window(
        posed.equations,
        posed.coefficients.at[-P:].set(solution.x.reshape(P, -1)),
        _shifted(window.steps, solution.steps),
        jax.tree.map(lambda a, b: jnp.where(overtaken, a, b), solution.status, status),
        solution.kkt,
        filled,
    )


def _solved(problem: Problem, x: Float[Array, " n"], effort: Effort) -> Result:
    """The differentiable solution, from the warm start `x`."""
    improve = batchable(partial(warm_start, size=effort.working_set))
    result = solve(problem, effort.limits, *improve(*lax.stop_gradient((problem, x))))
    solved, sizes = result.status == Status.success, effort.limits.stages
    x, _ = attach(problem, result.x, result.correlation, solved, sizes)
    return result._replace(x=x)


def _shifted(blocks: Any, newest: Any) -> Any:
    return jax.tree.map(
        lambda old, new: jnp.concatenate([old[1:], new[None]]), blocks, newest
    )


@custom_vmap
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """`flag`, or whether it holds anywhere in a batch: `cond` then stays a branch."""
    return flag


@_in_any_lane.def_vmap
def _in_any_lane_rule(size: int, batched: list[bool], flags: Array) -> tuple:
    return _in_any_lane(jnp.any(flags)), False
