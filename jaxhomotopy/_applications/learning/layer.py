"""What the layers share: positive learnable weights, and the solver's options."""

from typing import Any

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._problems.inputs import as_array, as_scalar
from ..._problems.lasso import lasso
from ..._problems.solution import Solution
from ..._status import require
from ..bounds import check_bounds
from .options import Options

# Weights stay within this logarithm, so they and their gradients are finite and
# positive in float32 wherever an optimiser or a network sends them.
_LOG_RANGE = 60.0

Bound = float | tuple[float, ...] | None


class Layer(eqx.Module):
    """The base class. It has no leaves, so checkpoints hold only those of the layers."""

    _l2: float = eqx.field(static=True)
    # As leaves, bounds would move under weight decay even with their gradients stopped.
    _lower: Bound = eqx.field(static=True)
    _upper: Bound = eqx.field(static=True)
    _options: Options = eqx.field(static=True)

    def __init__(
        self, l2: float, lower: Any, upper: Any, options: Options, n: int | None = None
    ):
        self._l2 = float(as_scalar("l2", l2, float))
        if not 0 <= self._l2 < float("inf"):
            raise ValueError(f"`l2` must be finite and at least 0, but it is {l2}.")
        self._lower, self._upper = _fixed("lower", lower, n), _fixed("upper", upper, n)
        check_bounds(self._lower, self._upper, options.positive)
        self._options = options

    def _lasso(self, A: Any, y: Any, lam: Array, init: Any) -> Solution:
        fixed = {"l2": self._l2 or None, "lower": self._lower, "upper": self._upper}
        return lasso(A, y, lam, init=init, **fixed, **self._options.keywords)


def _fixed(name: str, bound: Any, n: int | None) -> Bound:
    """A bound as Python numbers. `n` is the number of columns, if that is known."""
    if bound is None:
        return None
    bound = as_array(name, bound)
    if isinstance(bound, jax.core.Tracer):
        raise TypeError(
            f"A layer's `{name}` is fixed, so it cannot be traced. Pass numbers or a "
            "NumPy array. To learn a bound, call `lasso` in a module of your own."
        )
    if bound.ndim > 1 or (n is not None and bound.shape not in ((), (n,))):
        raise ValueError(
            f"`{name}` must be a scalar or have one entry for each coefficient, but its "
            f"shape is {bound.shape}."
        )
    values = np.asarray(bound, float)
    return tuple(values.tolist()) if values.ndim else float(values)


def log_weights(lam: Array) -> Array:
    """The parameter that stands for the weights `lam`."""
    message = "`lam` must be positive and finite, since its logarithm is learned."
    return require(jnp.log(lam), jnp.all((lam > 0) & jnp.isfinite(lam)), message)


def weights_from(logarithm: Array) -> Array:
    """The inverse of `log_weights`."""
    return jnp.exp(jnp.clip(logarithm, -_LOG_RANGE, _LOG_RANGE))


def code(solution: Solution) -> Float[Array, " n"]:
    """What a layer passes on: the solution if it is certified, or else zeros."""
    return jnp.where(solution.success, solution.x, 0)
