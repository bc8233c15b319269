"""The generalised lasso as dense matrices, in units that make its numbers comparable."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import divide, finite, positions
from ..equality import row_gains
from ..quadratic import Quadratic


class Unit(NamedTuple):
    """`½‖Ax - y‖² + Σ lamᵢ|(Dx)ᵢ|`, where `y` and the rows of `D` have norm 1.

    The sample weights and the ridge term are part of `A`, whose columns have norm 1 at most.

    Attributes:
        columns: What each column of `A` and `D` was divided by.
        rows: What each row of `D` was then divided by.
        scale: What `y` was divided by.
    """

    A: Float[Array, "m n"]
    y: Float[Array, " m"]
    D: Float[Array, "p n"]
    lam: Float[Array, " p"]
    columns: Float[Array, " n"]
    rows: Float[Array, " p"]
    scale: Float[Array, ""]

    @classmethod
    def of(cls, quadratic: Quadratic, D: Array, lam: Array, ridge: bool) -> "Unit":
        """Scale a problem, with zeros in place of values that are not finite."""
        quadratic, D = finite((quadratic, D))
        design, n = quadratic.design, D.shape[1]
        gains = jnp.sqrt(design.weigh(jnp.ones_like(quadratic.target)))
        A = finite(gains[:, None] * design.atoms(positions(n)).T)
        y = gains * quadratic.target
        if ridge:
            root = jnp.sqrt(jnp.maximum(quadratic.l2, 0))
            A, y = jnp.vstack([A, root * jnp.eye(n, dtype=A.dtype)]), jnp.pad(y, (0, n))
        # Where the units of `A` and `D` disagree, they meet halfway.
        curvature = jnp.sum(A**2, axis=0)
        beneath = jnp.sum((row_gains(D, curvature)[:, None] * D) ** 2, axis=0)
        columns, scale = (
            jnp.where(v > 0, v, 1)
            for v in (jnp.sqrt(curvature + beneath), quadratic.scale)
        )
        A, D = A / columns[None, :], D / columns[None, :]
        # As in `norm`, the largest entry stands in where the squares are out of range.
        rows = jnp.maximum(
            finite(jnp.linalg.norm(D, axis=1)), jnp.max(jnp.abs(D), axis=1)
        )
        lam = jnp.where((rows > 0) & (lam > 0), lam * rows / scale, 0)
        D *= divide(1, rows)[:, None]
        return cls(*finite((A, y / scale, D)), lam, columns, rows, scale)
