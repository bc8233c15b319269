"""The exact solve on a face: the subspace in which some rows of `Dx`, the *fused*, are zero.

There the penalty is linear, so a Newton step `dx` and the change `du` of the fused rows'
forces solve

    AᵀA dx + D_Fᵀ du = g,    D_F dx = h.

This is the null-space method. With `Z` a basis of the null space of `D_F`,

    dx = D_F⁺ h + Z (AZ)⁺ (AZ)⁺ᵀ Zᵀ (g - AᵀA D_F⁺ h),    du = D_F⁺ᵀ (g - AᵀA dx).

Both pseudo-inverses come from singular value decompositions, so neither `D_F` nor `AZ`
needs full rank, and no Gram matrix is formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import divide, dot
from ..._jax.lapack import svd
from ..tolerances import tolerances
from .unit import Unit


class Face(NamedTuple):
    """The factors of a face: `inverse` is `D_F⁺`, and `half` is `(AZ)⁺ᵀ Zᵀ`, rotated."""

    A: Float[Array, "m n"]
    inverse: Float[Array, "n p"]
    half: Float[Array, "k n"]

    @classmethod
    def of(cls, unit: Unit, fused: Bool[Array, " p"]) -> "Face":
        """Factor the face on which the `fused` rows are zero."""
        A, (p, n), tol = unit.A, unit.D.shape, tolerances(unit.D.dtype)
        rows = jnp.pad(
            jnp.where(fused[:, None], unit.D, 0), ((0, max(n - p, 0)), (0, 0))
        )
        U, values, Vt = svd(rows)
        spanned = values > tol.resolution**0.5 * values[0]
        reciprocals = divide(1, jnp.where(spanned, values, 0))
        inverse = dot(
            Vt.T * reciprocals[None, :], jnp.where(fused[:, None], U[:p], 0).T
        )
        # The null space is known only to round-off times the condition number of `D_F`.
        leak = tol.resolution**0.5 + tol.roundoff * values[0] * jnp.max(reciprocals)
        Zt = jnp.where(spanned[:, None], 0, Vt)
        _, values, Vt = svd(dot(A, Zt.T))
        reciprocals = divide(
            1, jnp.where(values > leak * jnp.linalg.norm(A), values, 0)
        )
        return cls(A, inverse, reciprocals[:, None] * dot(Vt, Zt))

    def solve(
        self, g: Float[Array, " n"], h: Float[Array, " p"]
    ) -> tuple[Float[Array, " n"], Float[Array, " p"]]:
        """`dx` and `du`. Only the fused entries of `h` count, and `du` has no others."""

        def imbalance(dx: Array) -> Array:
            return g - dot(dot(self.A, dx), self.A)

        dx = dot(self.inverse, h)
        dx += dot(dot(self.half, imbalance(dx)), self.half)
        return dx, dot(imbalance(dx), self.inverse)
