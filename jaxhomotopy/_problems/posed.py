"""A lasso as its caller posed it: checked, and still in the caller's dtype.

Every function of the lasso family poses its arguments here, so an option means the same
in all of them. Groups, several tasks and complex data are posed in `grouped.py`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._engine.designs.base import Design
from .._engine.penalty import Penalty
from .._engine.problem import Problem
from .._engine.quadratic import Quadratic
from .._engine.sizes import Limits, limits
from .._jax.precision import Precision
from .inputs import as_equality, as_flag, as_sample_weight, as_scalar, as_weights

T = TypeVar("T")


class Posed(eqx.Module):
    """The data and the options. Those that were left out are `None`, and cost nothing."""

    design: Design
    y: Float[Array, " m"]
    lam: Float[Array, "..."]
    l2: Float[Array, ""] | None
    sample_weight: Float[Array, " m"] | None
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    precision: Precision
    limits: Limits
    positive: bool = eqx.field(static=True)
    intercept: bool = eqx.field(static=True)
    equality: tuple[Float[Array, "p n"], Float[Array, " p"]] | None = None

    @property
    def bounded(self) -> bool:
        """Whether `lower` or `upper` was given."""
        return self.lower is not None or self.upper is not None

    def problem(self) -> Problem:
        """The engine's problem, in the work dtype. Only for use in `precision.run`."""
        wide, design = self.precision.widen(self), self.design.widened(self.precision)
        quadratic = Quadratic.of(
            design, wide.y, wide.l2, wide.sample_weight, self.intercept
        )
        n = self.design.shape[1]
        penalty = Penalty.of(n, wide.lam, self.positive, wide.lower, wide.upper)
        problem = Problem.of(quadratic, penalty, self.precision.data)
        return problem if wide.equality is None else problem.subject_to(*wide.equality)

    def run(self, function: Callable[..., T], *args: Any) -> T:
        """`function(problem, limits, *args)` in the work dtype, rounded to the caller's."""

        def widened(posed: Posed, *args: Any) -> T:
            return function(posed.problem(), posed.limits, *posed.precision.widen(args))

        return self.precision.run(widened, self, *args)


def pose(
    design: Design,
    y: Float[Array, " m"],
    lam: Any,
    *,
    l2: Any = None,
    positive: bool = False,
    lower: Any = None,
    upper: Any = None,
    equality: Any = None,
    intercept: bool = False,
    sample_weight: Any = None,
    work_dtype: Any = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    lam_name: str = "lam",
) -> Posed:
    """Check the options of a design and its measurements, from `as_design`."""
    (m, n), dtype = design.shape, y.dtype
    precision = Precision.of(dtype, work_dtype)
    if not design.widens:
        precision = Precision(dtype, dtype)

    def by_column(name: str, value: Any) -> Array | None:
        return None if value is None else as_weights(name, value, n, dtype)

    if sample_weight is not None:
        sample_weight = as_sample_weight(sample_weight, m, dtype)
        if sample_weight.size == 0:  # `as_design` has given the empty matrix a row
            sample_weight = jnp.zeros(1, dtype)
    if equality is not None:
        equality = as_equality(equality, n, dtype)
        m += equality[1].size
    ridge, bounded = l2 is not None, lower is not None or upper is not None
    return Posed(
        design,
        y,
        as_weights(lam_name, lam, n, dtype),
        as_scalar("l2", l2, dtype) if ridge else None,
        sample_weight,
        by_column("lower", lower),
        by_column("upper", upper),
        precision,
        limits(
            (m, n),
            precision.work,
            capacity,
            max_steps,
            ridge=ridge,
            bounded=bounded,
            holds_atoms=design.holds_atoms,
        ),
        as_flag("positive", positive),
        as_flag("intercept", intercept),
        equality,
    )
