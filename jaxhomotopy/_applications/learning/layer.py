"""What the layers share: positive learnable weights, and the solver's options."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._problems.inputs import as_scalar
from ..._problems.lasso import lasso
from ..._problems.solution import Solution
from ..._status import require
from .options import Options

# Weights stay within this logarithm, so they and their gradients are finite and
# positive in float32 wherever an optimiser or a network sends them.
_LOG_RANGE = 60.0


class Layer(eqx.Module):
    """The base class. It has no leaves, so checkpoints hold only those of the layers."""

    _l2: float = eqx.field(static=True)
    _options: Options = eqx.field(static=True)

    def __init__(self, l2: float, options: Options):
        self._l2 = float(as_scalar("l2", l2, float))
        if not 0 <= self._l2 < float("inf"):
            raise ValueError(f"`l2` must be finite and at least 0, but it is {l2}.")
        self._options = options

    def _lasso(self, A: Any, y: Any, lam: Array, init: Any) -> Solution:
        l2 = self._l2 or None
        return lasso(A, y, lam, l2=l2, init=init, **self._options.keywords)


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
