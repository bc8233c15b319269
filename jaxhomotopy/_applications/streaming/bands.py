"""The bands of the window's matrix, which is never made dense.

A block of rows touches only the latest `depth` blocks of coefficients. Its nonzeros
are its *band*, stored transposed, oldest coefficients first, so that each column's
entries lie together.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import dot
from .bases import Basis


def band_of(
    matrix: Float[Array, "rows samples"], basis: Basis, depth: int, lag: int = 0
) -> Float[Array, "width rows"]:
    """The band of `matrix`, which acts on the samples that end `lag` blocks ago."""
    N, length = basis.block_size, basis.atoms.shape[0]
    end = (depth - lag) * N
    start = end - matrix.shape[1]
    parts = []
    for offset in range(0, depth * N, N):
        low = max(start, offset)
        high = max(min(end, offset + length), low)
        atoms = basis.atoms[low - offset : high - offset]
        parts.append(dot(matrix[:, low - start : high - start], atoms))
    # Transposing the factors instead would take XLA off its fast matrix product.
    return jnp.hstack(parts).T


def synthesis_band(basis: Basis, depth: int) -> Float[Array, "width N"]:
    """The band that gives the newest block's samples: `band_of` the identity."""
    pieces = basis.atoms.reshape(basis.span, basis.block_size, -1)
    band = pieces[::-1].transpose(0, 2, 1).reshape(-1, basis.block_size)
    return jnp.pad(band, (((depth - basis.span) * basis.num_atoms, 0), (0, 0)))
