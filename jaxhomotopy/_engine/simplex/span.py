"""The span of a matrix's columns, and the directions that only its rounding gave it.

Fitting such a direction takes coefficients too large for the data's dtype to hold the
fit. As for the lasso, it counts as outside the span unless it fits better than chance.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import count, divide, dot, norm
from ..._jax.lapack import svd
from ..tolerances import tolerances


def orthonormal(A: Float[Array, "m n"]) -> tuple[Array, Array]:
    """A basis `Q` of the range of `A`, padded with zeros, and a `T` with `AT = Q`."""
    U, values, Vt = svd(A)
    nonzero = values > tolerances(A.dtype).dependence * values[0]
    real_rows, real_columns = jnp.any(A != 0, axis=1), jnp.any(A != 0, axis=0)
    Q = jnp.where(real_rows[:, None] & nonzero[None, :], U, 0)
    T = jnp.where(real_columns[:, None] & nonzero[None, :], Vt.T / values[None, :], 0)
    return Q, T


def from_rounding(
    A: Float[Array, "m n"], Q: Array, T: Array, rounding: float
) -> Bool[Array, " k"]:
    """The columns of `Q` that a relative `rounding` of unit columns could have made."""
    values, rows = divide(1, jnp.linalg.norm(T, axis=0)), jnp.linalg.norm(A, axis=1)
    m, n = (count(jnp.any(A != 0, axis=k)).astype(A.dtype) for k in (1, 0))
    # This is the norm of a matrix of independent errors of that size.
    small = (values > 0) & (values <= rounding * (1 + jnp.sqrt(divide(n, m))))
    # What the light rows determine is small too, but not beside those rows.
    by_row = jnp.linalg.norm(Q * divide(1, rows)[:, None], axis=0)
    return small & (values * by_row <= rounding * jnp.sqrt(m))


def deviations(
    directions: Float[Array, "m k"], dual: Float[Array, " m"], rows: Bool[Array, " m"]
) -> Float[Array, " k"]:
    """Correlations with `dual`, over that of a random unit vector on some `rows`."""
    dual = jnp.where(rows, dual, 0)
    typical = divide(norm(dual), jnp.sqrt(count(rows).astype(dual.dtype)))
    return jnp.abs(dot(dual * divide(1, typical), directions))
