"""What is believed before a window is solved: the new block, and the weights."""

import math
from typing import Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, dot, finite
from .model import Model, Settings

Reweighting = Literal["paper", "relative"]


def base_weight(
    settings: Settings, correlation: Float[Array, " n"]
) -> Float[Array, ""]:
    """τ, the weight of a coefficient that is believed to be zero, given `Aᵀy`."""
    tau = jnp.maximum(
        settings.threshold * jnp.max(jnp.abs(correlation)),
        settings.noise * math.sqrt(math.log(correlation.size)),
    )
    # In noiseless silence, what remains of earlier blocks fades geometrically. This
    # cuts it off before its squares underflow.
    return jnp.maximum(tau, math.sqrt(jnp.finfo(tau.dtype).tiny))


def weights(
    model: Model,
    rule: Reweighting,
    tau: Float[Array, ""],
    measurements: Int[Array, ""],
    estimate: Float[Array, " n"],
) -> Float[Array, " n"]:
    """`τ / (β|α| + 1)`, equation 16 of the paper, with β set by `rule`.

    `k = ‖α‖₁² / ‖α‖₂²` counts the significant coefficients, and `‖α‖₁ / k` is their
    typical size. The paper's β is `M / k`, so that β|α| has the units of the signal.

    The relative rule measures |α| in the typical size. Small weights keep a coefficient
    in the support, rightly or wrongly. So they harm an estimate that has barely enough
    equations E for its k coefficients, and help one that has several times as many.
    The factor `(E / k)⁴` passes from one case to the other; its power is empirical.
    """
    settings = finite(model.settings)
    size = estimate * jnp.sign(estimate)
    share = size * divide(1, lax.stop_gradient(jnp.sum(size)))  # safe to square
    concentration = divide(jnp.sum(share**2), jnp.sum(share) ** 2)  # 1 / k
    equations = measurements.astype(tau.dtype)
    if rule == "paper":
        return tau / (settings.beta * equations * concentration * size + 1)
    if model.dynamics is not None:
        N = model.basis.block_size
        equations = jnp.where(settings.dynamics_weight > 0, equations + N, equations)
    relative = share * divide(jnp.sum(share), jnp.sum(share**2))
    return tau / (settings.beta * (equations * concentration) ** 4 * relative + 1)


def predict(
    model: Model, coefficients: Float[Array, "blocks C"], first: Bool[Array, ""]
) -> Float[Array, " C"]:
    """The coefficients of the block after `coefficients`, by the dynamic model.

    Without one they are zero, and the predictor fits them to the block's own
    measurements. The paper extends the signal by symmetry, but the newest samples are
    the least certain, and weights that trust their mirror image make the result worse.
    """
    basis = model.basis
    if model.dynamics is None:
        return jnp.zeros_like(coefficients[-1])
    frames = [basis.synthesis(coefficients[-basis.span :])[-1]]
    if model.initial is not None:
        frames = [jnp.where(first, finite(model.initial), frames[0])]
    for _ in range(basis.span):
        frames.append(dot(model.dynamics.matrix, frames[-1]))
    guess = dot(jnp.concatenate(frames[1:]), basis.atoms)
    guess = divide(guess, jnp.sum(basis.atoms**2, axis=0))
    return jnp.where(model.settings.dynamics_weight > 0, guess, 0)


def truncated(guess: Float[Array, " C"], tau: Array, n: int) -> Float[Array, " C"]:
    """A prediction for a window of `n` coefficients, without its negligible entries."""
    return jnp.where(jnp.abs(guess) * math.sqrt(math.log(n)) > tau, guess, 0)
