"""What is believed before a window is solved: the new block, and the weights."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, dot, finite
from .model import Model, Settings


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
    tau: Array, beta: Array, measurements: Int[Array, ""], prior: Float[Array, " n"]
) -> Float[Array, " n"]:
    """`τ / (β|α| + 1)`, where β is `beta·M‖α‖₂² / ‖α‖₁²`."""
    size = prior * jnp.sign(prior)
    share = size * divide(1, lax.stop_gradient(jnp.sum(size)))
    concentration = divide(jnp.sum(share**2), jnp.sum(share) ** 2)
    return tau / (beta * measurements.astype(tau.dtype) * concentration * size + 1)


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
