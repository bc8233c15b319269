"""The solver's failures, in the estimators' own words."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._status import Status, members

# Every other fault is refused before the solver runs.
_ADVICE = {
    "nonfinite_matrix": "the squares of a feature overflow. Rescale the columns of `X`.",
    "nonfinite_measurements": "the squares of the target overflow. Rescale `y`.",
    "capacity_exceeded": (
        "it needs more nonzero coefficients than `capacity` allows. Raise `capacity`, or "
        "raise {alpha}{sparser} for a sparser model."
    ),
    "max_steps_reached": "it used up `max_steps`. Raise `max_steps`, or raise {alpha}.",
    "not_converged": "it did not converge. Raise {alpha}{steadier}, or raise `max_steps`.",
    "kkt_failed": (
        "it could not be certified as optimal, since the features are too close to "
        "dependent, or too extreme in size, for float64. Standardise `X`, drop features "
        "that nearly repeat others, or raise {alpha}{steadier}."
    ),
}


def check(status: Status, alphas: Any, has_ridge: bool = True) -> None:
    """Raise for the first failure among the fits at one `alpha`, or at a grid of them."""
    codes = np.ravel(jax.tree.leaves(status)[0])
    for i in np.flatnonzero(codes)[:1]:
        name, message = members()[codes[i]]
        alpha = (
            "the least `alpha` (by `eps` or `alphas`)" if np.ndim(alphas) else "`alpha`"
        )
        advice = _ADVICE.get(name, message).format(
            alpha=alpha,
            sparser=" or `l1_ratio`" * has_ridge,
            steadier=" or lower `l1_ratio`" * has_ridge,
        )
        raise eqx.EquinoxRuntimeError(
            f"The fit at `alpha={np.ravel(alphas)[i]:.4g}` failed: {advice}"
        )
