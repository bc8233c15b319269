"""What applications need to know of their data, beside the solutions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._engine.designs.base import Design
from .._engine.penalty import weighted
from .._jax.arrays import positions
from .posed import Posed

__all__ = ["Columns", "Design", "nonzero_rows", "weighted"]


class Columns(NamedTuple):
    """The sizes of the centred and weighted data, where the regularisation path starts."""

    norms: Float[Array, " n"]
    correlation: Float[Array, " n"]
    scale: Float[Array, ""]  # of the measurements

    @classmethod
    def of(cls, posed: Posed) -> "Columns":
        """Measure them. Only for use in `posed.precision.run`."""
        problem = posed.problem()
        correlation = problem.at(problem.penalty.origin).correlation
        return cls(problem.norms, correlation, problem.scale)


def nonzero_rows(design: Design, y: Float[Array, " m"]) -> Bool[Array, " m"]:
    """The rows that are not zero in both the design and `y`."""
    if design.matrix is not None:
        return jnp.any(design.matrix != 0, axis=1) | (y != 0)
    # No row of rational numbers is orthogonal to the sines of the integers.
    probe = jnp.sin(1 + positions(design.shape[1]).astype(y.dtype))
    return (design.apply(probe) != 0) | (y != 0)
