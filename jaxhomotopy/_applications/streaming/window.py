"""The sliding window: shift, commit, predict, reweight and solve.

See Asif and Romberg, "Sparse recovery of streaming signals using ℓ1-homotopy", III. A
new window is full of zero rows, which are inert, so it needs no other start-up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import finite, positions, select
from ..._jax.control import cond, scan
from ..._problems.banded import BandedLasso, BandedOptions, Estimate
from ..._status import Status
from . import prior
from .model import Equations, Model
from .recovery import Recovery


class Window(NamedTuple):
    """The latest P blocks, oldest first.

    `coefficients` starts with the `depth - 1` committed blocks that their rows touch.
    """

    equations: Equations
    coefficients: Float[Array, "P+depth-1 C"]
    steps: Int[Array, " P"]
    status: Status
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


class Shifted(NamedTuple):
    """A window that is ready to solve. `coefficients` ends with the warm start."""

    equations: Equations
    coefficients: Float[Array, "P+depth-1 C"]
    lasso: BandedLasso
    tau: Float[Array, ""]
    fault: Status  # in the new block's data

    @property
    def start(self) -> Float[Array, " n"]:
        """The estimate of the window's coefficients before the solve."""
        return self.coefficients[-len(self.equations.target) :].ravel()

    def weights(
        self, model: Model, rule: prior.Reweighting, estimate: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """The weights that follow from `estimate`."""
        M = jnp.max(self.equations.measurements)
        weights = prior.weights(model, rule, self.tau, M, estimate)
        # The solver reports a negative weight, and solves nothing.
        return jnp.where(model.settings.valid, weights, -1)


def shift(model: Model, window: Window, y: Float[Array, " M"]) -> Shifted:
    """Shift the window by one block, and predict that block."""
    first = window.filled == 0
    arriving, fault = model.equations(y, first)
    equations = _pushed(window.equations, arriving)
    committed = window.coefficients[1 : model.depth]
    lasso = BandedLasso.of(equations.band, equations.target, committed)
    correlation = lasso.correlation
    tau = prior.base_weight(finite(model.settings), correlation)
    guess = prior.predict(model, window.coefficients, first)
    guess = prior.truncated(guess, tau, correlation.size)
    return Shifted(equations, _pushed(window.coefficients, guess), lasso, tau, fault)


def advance(
    model: Model,
    window: Window,
    y: Float[Array, " M"],
    rule: prior.Reweighting,
    rounds: int,
    options: BandedOptions,
) -> Window:
    """Take in one block and solve. The oldest block's estimate is then final."""
    P, shifted = window.steps.size, shift(model, window, y)

    def round_(old: Estimate, number: Int[Array, ""]) -> tuple[Estimate, None]:
        # Until the first window is complete there is no settled estimate to weight by.
        due = (number == 0) | ((window.filled < P) & (old.status == Status.success))

        def reweighted() -> Estimate:
            weights = shifted.weights(model, rule, old.x)
            new = shifted.lasso.solve(weights, old.x, options)
            return select(due, new._replace(steps=old.steps + new.steps), old)

        return cond(_in_any_lane(due), reweighted, lambda: old), None

    success = jax.tree.map(jnp.asarray, Status.success)
    start = Estimate(shifted.start, jnp.int32(0), window.kkt, success)
    solution, _ = scan(round_, start, positions(rounds), shifted)

    filled = jnp.minimum(window.filled + 1, P)
    status = _pushed(window.status, shifted.fault)
    overtaken = (status == Status.success) & (positions(P) >= P - filled)
    return Window(
        shifted.equations,
        shifted.coefficients.at[-P:].set(solution.x.reshape(P, -1)),
        _pushed(window.steps, solution.steps),
        jax.tree.map(lambda a, b: jnp.where(overtaken, a, b), solution.status, status),
        solution.kkt,
        filled,
    )


def _pushed(blocks: Any, newest: Any) -> Any:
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
