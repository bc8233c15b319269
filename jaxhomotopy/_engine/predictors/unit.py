"""The form in which predictors see a problem: float32, unit columns and a unit `y`."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax.arrays import divide, finite, gather, reduce, single
from ..designs.base import Design
from ..designs.dense import Dense
from ..penalty import Penalty
from ..problem import Problem
from ..sizes import SMALLEST_WEIGHT


class UnitProblem(NamedTuple):
    """A problem whose coefficients are `x·‖column‖ / ‖y‖`."""

    design: Design
    target: Float[Array, " m"]
    ridge: Float[Array, " n"]
    penalty: Penalty

    @classmethod
    def of(
        cls, problem: Problem, columns: Int[Array, " k"] | None = None
    ) -> "UnitProblem":
        """The problem on all its columns, or on some of a design that has a `matrix`."""
        design, penalty = problem.design, problem.penalty
        scales, per_y = divide(1, problem.norms), divide(1, problem.scale)
        ridge = single(problem.quadratic.l2 * scales**2)
        weights = single(
            jnp.where(scales > 0, penalty.weights * scales * per_y, jnp.inf)
        )
        lower, upper = [
            None if bound is None else to_unit(problem, bound, keep_infinite=True)
            for bound in (penalty.lower, penalty.upper)
        ]
        if columns is not None:
            design = Dense(design.atoms(columns).T)
            scales, ridge, weights = (
                gather(v, columns) for v in (scales, ridge, weights)
            )
        design, target = design.for_guess(scales, problem.quadratic.target * per_y)
        penalty = dataclasses.replace(
            penalty, weights=weights, lower=lower, upper=upper
        )
        return cls(design, target, ridge, penalty)

    def residual(self, z: Float[Array, " n"]) -> Float[Array, " m"]:
        """The residual of unit coefficients."""
        return self.target - self.design.apply(z)


def to_unit(
    problem: Problem, x: Array, keep_infinite: bool = False
) -> Float[Array, " n"]:
    """Coefficients in unit form."""
    z = single(x * problem.norms * divide(1, problem.scale))
    return jnp.where(jnp.isinf(x), single(x), z) if keep_infinite else finite(z)


def from_unit(problem: Problem, z: Array, useful: Array) -> Float[Array, " n"]:
    """A guess in the problem's own units, exactly on the bounds that it has reached."""
    penalty = problem.penalty
    x = z.astype(problem.norms.dtype) * divide(1, problem.norms) * problem.scale
    if penalty.lower is not None and penalty.upper is not None:
        # A margin of a few roundings, since XLA may compute the bounds in two ways.
        margin = 4 * jnp.finfo(z.dtype).eps.astype(x.dtype) * jnp.abs(x)
        x = jnp.where(x - margin <= penalty.lower, penalty.lower, x)
        x = jnp.where(x + margin >= penalty.upper, penalty.upper, x)
    return jnp.where(useful & (problem.norms > 0), x, penalty.origin)


def typical_weight(
    problem: Problem, smallest: float = SMALLEST_WEIGHT
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A typical weight in unit form, and the largest correlation over it.

    The weight is inf where it is below the `smallest` share of that correlation, so that
    a guess is not worth making.
    """
    scales = divide(1, problem.norms) * divide(1, problem.scale)
    origin, _, correlation = problem.at_origin()
    excess = single(problem.penalty.release(origin, correlation).excess * scales)
    weights = single(problem.weights * scales)
    wanted = (excess > 0) & (weights > 0)
    total, number, strongest = reduce(
        sums=[jnp.where(wanted, weights, 0), single(wanted)],
        maxima=[jnp.where(wanted, excess + weights, 0)],
    )
    weight = divide(total, number)
    worthwhile = weight > smallest * strongest
    return jnp.where(worthwhile, weight, jnp.inf), divide(strongest, weight)
