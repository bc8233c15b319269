"""The lasso of a sliding window, whose matrix is block-banded."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._engine.derivative import attach
from .._engine.designs.banded import Banded
from .._engine.penalty import Penalty
from .._engine.predictors.working_set import warm_start
from .._engine.problem import Problem
from .._engine.quadratic import Quadratic
from .._engine.sizes import Limits, limits, window_limits, window_working_set
from .._engine.solve import solve
from .._jax.batching import batchable
from .._jax.precision import Precision
from .._status import Status


class BandedOptions(NamedTuple):
    """The static choices of a window's solves. `working_set` is 0 with no predictor."""

    precision: Precision
    limits: Limits
    working_set: int

    @classmethod
    def of(
        cls,
        shape: tuple[int, int],
        precision: Precision,
        predictor: bool,
        capacity: int | None,
        max_steps: int | None,
    ) -> "BandedOptions":
        """Fill in the defaults for a matrix of `shape`."""
        sizes = limits(shape, precision.work, capacity, max_steps)
        working_set = window_working_set(shape) if predictor else 0
        return cls(precision, window_limits(sizes, min(shape)), working_set)


class Estimate(NamedTuple):
    """A window's differentiable solution, and its certificate."""

    x: Float[Array, " n"]
    steps: Int[Array, ""]
    kkt: Float[Array, ""]
    status: Status


class BandedLasso(NamedTuple):
    """A window's least-squares term, in the work dtype. Its weights come later."""

    quadratic: Quadratic

    @classmethod
    def of(
        cls,
        bands: Float[Array, "P width rows"],
        y: Float[Array, "P rows"],
        committed: Float[Array, "depth-1 C"],
    ) -> "BandedLasso":
        """The first bands reach back to `committed` coefficients, which are held."""
        design = Banded(bands, len(committed) + 1)
        # Equation 13 of the streaming paper: what they explain leaves the measurements.
        explained = design.measure(jnp.pad(committed, ((0, len(bands)), (0, 0))))
        return cls(Quadratic.of(design, y.ravel() - explained))

    @property
    def correlation(self) -> Float[Array, " n"]:
        """`Aᵀy`."""
        return self.quadratic.design.correlate(self.quadratic.target)

    def solve(
        self, weights: Float[Array, " n"], x: Float[Array, " n"], options: BandedOptions
    ) -> Estimate:
        """The solution under `weights`, from the warm start `x`."""
        problem = Problem.of(self.quadratic, Penalty(weights), options.precision.data)
        improve = batchable(partial(warm_start, size=options.working_set))
        result = solve(
            problem, options.limits, *improve(*lax.stop_gradient((problem, x)))
        )
        solved, sizes = result.status == Status.success, options.limits.stages
        x, _ = attach(problem, result.x, result.correlation, solved, sizes)
        return Estimate(x, result.steps, result.kkt, result.status)
