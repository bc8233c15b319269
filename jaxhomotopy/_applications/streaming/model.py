"""What stays the same along a stream, and the equations that each block adds."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import count, dot, finite
from ..._jax.control import cond
from ..._status import Status, first_failure
from .bands import band_of, synthesis_band
from .bases import Basis


class Settings(NamedTuple):
    """The scalars of `recover`, which must be finite and at least 0."""

    noise: Float[Array, ""]
    threshold: Float[Array, ""]
    beta: Float[Array, ""]
    dynamics_weight: Float[Array, ""]

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether they are."""
        values = jnp.stack(self)
        return jnp.all(jnp.isfinite(values) & (values >= 0))


class Rows(NamedTuple):
    """`Phi` or `F`, with the band of its equations, which is formed only once.

    Rows that are not `sound` held NaN or inf, and have been set to zero.
    """

    matrix: Float[Array, "rows samples"]
    band: Float[Array, "width rows"]
    sound: Bool[Array, " rows"]

    @classmethod
    def sensing(cls, Phi: Array, basis: Basis, depth: int, lag: int = 0) -> "Rows":
        """The rows `Phi x`, for the samples that end `lag` blocks ago."""
        sound = jnp.isfinite(jnp.sum(lax.stop_gradient(Phi) ** 2, axis=1))
        Phi = jnp.where(sound[:, None], Phi, 0)
        return cls(Phi, band_of(Phi, basis, depth, lag), sound)

    @classmethod
    def dynamics(cls, F: Array, basis: Basis, depth: int) -> "Rows":
        """The rows `x - F x_previous`."""
        predicted = cls.sensing(F, basis, depth, lag=1)
        return predicted._replace(band=synthesis_band(basis, depth) - predicted.band)


class Equations(NamedTuple):
    """One block's rows: its measurements, then those of the dynamic model."""

    band: Float[Array, "width rows"]
    target: Float[Array, " rows"]
    measurements: Int[Array, ""]  # not counting padding, or those left out


class Model(eqx.Module):
    """The measurements and the signal model. A band covers `depth` blocks."""

    basis: Basis
    settings: Settings
    sensing: Rows
    dynamics: Rows | None
    initial: Float[Array, " N"] | None
    depth: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        basis: Basis,
        settings: Settings,
        Phi: Array,
        F: Array | None,
        initial: Array | None,
    ) -> "Model":
        """The model with these matrices for every block."""
        reach = max(-(-Phi.shape[1] // basis.block_size), 1 if F is None else 2)
        depth = basis.span + reach - 1
        dynamics = None if F is None else Rows.dynamics(F, basis, depth)
        return cls(
            basis, settings, Rows.sensing(Phi, basis, depth), dynamics, initial, depth
        )

    def with_matrices(self, Phi: Array | None, F: Array | None) -> "Model":
        """The model of a block that brings its own `Phi` or `F`."""
        basis, depth = self.basis, self.depth
        sensing = self.sensing if Phi is None else Rows.sensing(Phi, basis, depth)
        dynamics = self.dynamics if F is None else Rows.dynamics(F, basis, depth)
        return Model(basis, self.settings, sensing, dynamics, self.initial, depth)

    def equations(
        self, y: Float[Array, " M"], first: Bool[Array, ""]
    ) -> tuple[Equations, Status]:
        """A block's equations, less those that are not finite, and what was wrong."""
        sensing = self.sensing
        kept = jnp.isfinite(y) & sensing.sound
        status = first_failure(
            (jnp.all(sensing.sound), Status.nonfinite_matrix),
            (jnp.all(kept), Status.nonfinite_measurements),
        )
        band, target = jnp.where(kept[None], sensing.band, 0), jnp.where(kept, y, 0)
        measurements = count(kept & jnp.any(sensing.matrix != 0, axis=1))
        if self.dynamics is not None:
            more_band, more_target, otherwise = self._motion(self.dynamics, first)
            band, target = (
                jnp.hstack([band, more_band]),
                jnp.hstack([target, more_target]),
            )
            status = first_failure(
                (status == Status.success, status), otherwise=otherwise
            )
        return Equations(band, target, measurements), status

    def _motion(self, F: Rows, first: Bool[Array, ""]) -> tuple[Array, Array, Status]:
        """The rows `√λ (x - F x_previous) = 0`. The first block follows `initial`."""
        if self.initial is None:
            start, known = jnp.zeros_like(F.matrix[0]), jnp.zeros((), bool)
        else:
            start, known = finite(self.initial), jnp.all(jnp.isfinite(self.initial))
        status = first_failure(
            (jnp.all(F.sound), Status.nonfinite_matrix),
            (~first | known | (self.initial is None), Status.nonfinite_measurements),
        )
        weight = finite(self.settings.dynamics_weight)
        kept = F.sound & (~first | known) & (weight > 0)
        root = jnp.where(kept, jnp.sqrt(jnp.where(weight > 0, weight, 1)), 0)
        band = cond(
            first, lambda: synthesis_band(self.basis, self.depth), lambda: F.band
        )
        target = jnp.where(first, dot(F.matrix, start), 0)
        return root[None] * band, root * target, status
