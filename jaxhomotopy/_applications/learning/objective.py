"""One face for the built-in criteria and for a user's own function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._problems.tables import weighted
from ..._status import Status
from .criterion import Criterion, evaluated, span, typical_curvature

# A tuned ridge starts at this share of a column's squared norm: small, but not so
# small that its logarithm has no slope.
_FIRST_RIDGE = 0.01


class Penalty(NamedTuple):
    """What is tuned, or its logarithmic shift. `l2` is None unless it is tuned."""

    lam: Float[Array, "*n"]
    l2: Float[Array, ""] | None

    def shifted(self, shift: "Penalty") -> "Penalty":
        """This times `exp(shift)`. Entries of 0 and inf stay."""
        return jax.tree.map(lambda v, s: weighted(jnp.exp(s), v), self, shift)

    def times(self, factor: Float[Array, ""]) -> "Penalty":
        """The same ridge, and a multiple of `lam`."""
        return self._replace(lam=weighted(factor, self.lam))


class Outcome(NamedTuple):
    """What an evaluation gives beside its value."""

    fits: Any  # the next warm start
    status: Status


class BuiltIn(eqx.Module):
    """A built-in criterion, which knows its units and takes warm starts."""

    criterion: Criterion

    def __call__(self, penalty: Penalty, fits: Any) -> tuple[Array, Outcome]:
        value, fits, status = evaluated(self.criterion, *penalty, fits)
        return value, Outcome(fits, status)

    def span(self, pattern: Penalty) -> tuple[Array, Array]:
        """The range of multiples of `pattern.lam` to search."""
        return span(self.criterion, pattern.lam)

    def cold(self, penalty: Penalty) -> Any:
        """A warm start at zero, so that the first solve is compiled like the rest."""
        fits = jax.eval_shape(lambda: self(penalty, None)[1].fits)
        return jax.tree.map(jnp.zeros_like, fits)

    def first_ridge(self) -> Array:
        """Where a tuned `l2` starts."""
        return _FIRST_RIDGE * typical_curvature(self.criterion)


class Custom(eqx.Module):
    """Any function of `lam`."""

    function: Callable[..., Any]

    def __call__(self, penalty: Penalty, fits: None) -> tuple[Array, Outcome]:
        ridge = {} if penalty.l2 is None else {"l2": penalty.l2}
        value = self.function(penalty.lam, **ridge)
        if isinstance(value, tuple) or jnp.shape(value) != ():
            raise ValueError(
                "`criterion` must return one scalar. Reduce its errors with `jnp.mean`."
            )
        return jnp.asarray(value, penalty.lam.dtype), Outcome(None, Status.success)

    def cold(self, penalty: Penalty) -> None:
        """A function has no warm start."""


Objective = BuiltIn | Custom


def as_objective(criterion: Any) -> Objective:
    """Wrap what `tune` was given."""
    if not callable(criterion):
        raise TypeError(
            "`criterion` must be a function of `lam`, such as `criteria.KFold(A, y)`, "
            f"but it is a {type(criterion).__name__}."
        )
    if type(criterion).__call__ is Criterion.__call__:
        return BuiltIn(criterion)  # pyright: ignore[reportArgumentType]
    if isinstance(criterion, eqx.Module):
        return Custom(criterion)  # pyright: ignore[reportArgumentType]
    # A new function is traced afresh, in case the data that it reads have changed.
    return Custom(lambda lam, **ridge: criterion(lam, **ridge))


def or_inf(value: Float[Array, ""]) -> Float[Array, ""]:
    """`value`, or inf for a failure, which is then never the best."""
    return jnp.where(jnp.isfinite(value), value, jnp.inf)
