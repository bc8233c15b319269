"""Bases made of one block of atoms and its shifts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._jax.arrays import dot
from ..._jax.static import whole_number
from ..._problems.inputs import as_array, as_flag, cast, working_dtype
from ..operators.filters import Filters, level_count, level_matrix, orthogonal_filters


class Basis(eqx.Module):
    r"""A block of C atoms, repeated every N samples.

    The atoms of block $t$ start at sample $tN$ and may run on into later blocks. With
    $\Psi_k$ for rows $kN$ to $(k + 1)N$ of `atoms`, block $t$ of the signal is

    $$x_t = \sum_k \Psi_k \alpha_{t-k}.$$

    Recovery takes any atoms, redundant ones too. `analysis` inverts `synthesis` only if
    the atoms and their shifts are orthonormal, as the built-in ones are.

    Args:
        atoms: An L×C matrix with one atom in each column. They overlap if L > N.
        block_size: N. By default the smaller of L and C.

    Example:
        ```python
        import numpy as np
        import jaxhomotopy as jh

        haar = jh.bases.Basis(np.array([[1, 1], [1, -1]]) / np.sqrt(2))
        print(haar.analysis([3.0, 3.0, 1.0, -1.0]))  # [4.24 0. 0. 1.41]
        ```
    """

    atoms: Float[Array, "length C"]
    block_size: int = eqx.field(static=True)

    def __init__(self, atoms: ArrayLike, block_size: int | None = None):
        matrix = as_array("atoms", atoms)
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(
                "`atoms` must be a matrix with one atom in each column, but its shape "
                f"is {matrix.shape}."
            )
        size = min(matrix.shape) if block_size is None else block_size
        self.block_size = whole_number("block_size", size)
        if not jnp.issubdtype(matrix.dtype, jnp.floating):
            matrix = matrix.astype(float)
        # NumPy atoms stay so, and keep their precision whenever x64 is switched on.
        pad: Any = jnp.pad if isinstance(matrix, jax.Array) else np.pad
        self.atoms = pad(matrix, ((0, -len(matrix) % self.block_size), (0, 0)))

    @property
    def span(self) -> int:
        """The number of blocks that an atom covers."""
        return self.atoms.shape[0] // self.block_size

    @property
    def num_atoms(self) -> int:
        """C, the number of coefficients in a block."""
        return self.atoms.shape[1]

    def analysis(self, x: ArrayLike) -> Array:
        """The inner products of a signal with the atoms, which wrap around at its end.

        Args:
            x: T blocks, of shape (T, N) or flat.

        Returns:
            The coefficients, of shape (T, C), or flat if `x` is.
        """
        blocks, flat = _as_blocks("x", x, self.block_size)
        covered = jnp.hstack([jnp.roll(blocks, -k, 0) for k in range(self.span)])
        coefficients = dot(covered, cast(self.atoms, blocks.dtype))
        return coefficients.ravel() if flat else coefficients

    def synthesis(self, coefficients: ArrayLike) -> Array:
        """The signal with these coefficients: the transpose of `analysis`.

        Args:
            coefficients: T blocks, of shape (T, C) or flat.

        Returns:
            The signal, of shape (T, N), or flat if `coefficients` is.
        """
        blocks, flat = _as_blocks("coefficients", coefficients, self.num_atoms)
        parts = dot(blocks, cast(self.atoms, blocks.dtype).T)
        parts = jnp.split(parts, self.span, axis=1)
        x = jnp.stack([jnp.roll(part, k, 0) for k, part in enumerate(parts)]).sum(0)
        return x.ravel() if flat else x


def _as_blocks(name: str, value: Any, size: int) -> tuple[Array, bool]:
    array = as_array(name, value)
    flat = array.ndim == 1 and array.size % size == 0
    if not flat and array.shape[1:] != (size,):
        raise ValueError(
            f"`{name}` must have shape (T, {size}), or be flat with a multiple of "
            f"{size} entries, but its shape is {array.shape}. Batch with `jax.vmap`."
        )
    return cast(array, working_dtype(array.dtype)).reshape(-1, size), flat


def lot(N: int, overlap: int | None = None) -> Basis:
    r"""The lapped orthogonal transform: smooth cosines that run on into the next block.

    With $V$ for `overlap`, the atoms are

    $$\psi_k[n] = g[n] \sqrt{2/N} \cos\big(\pi (k + \tfrac12)(n + \tfrac12 - V/2)/N\big),
    \qquad 0 \le n < N + V.$$

    The window $g$ rises over the first $V$ samples as
    $\sqrt{35s^4 - 84s^5 + 70s^6 - 20s^7}$ at $s = (n + \tfrac12)/V$, stays at 1, and
    falls as its mirror image. See Asif and Romberg, "Sparse recovery of streaming
    signals using ℓ1-homotopy", section II, where $V$ is $2\eta$.

    Args:
        N: The block size.
        overlap: How many samples of the next block an atom covers, from 0 to the
            default of N. More makes steady tones sparser, and less confines a sudden
            change to fewer blocks. At 0 this is the DCT-IV of each block.
    """
    N = whole_number("N", N)
    V = N if overlap is None else whole_number("overlap", overlap, least=0)
    if V > N:
        raise ValueError(f"`overlap` must be at most `N`, {N}, but it is {V}.")
    s = (np.arange(V) + 0.5) / V
    rising = np.sqrt(s**4 * (35 - 84 * s + 70 * s**2 - 20 * s**3))
    window = np.concatenate([rising, np.ones(N - V), rising[::-1]])
    phase = np.pi * np.outer(np.arange(N + V) + 0.5 - V / 2, (np.arange(N) + 0.5) / N)
    return Basis(window[:, None] * np.sqrt(2 / N) * np.cos(phase))


def dct(N: int) -> Basis:
    """The orthonormal DCT-II of each block, as `scipy.fft.dct(x, norm="ortho")`.

    Args:
        N: The block size.
    """
    N = whole_number("N", N)
    atoms = np.cos(np.pi * np.outer(np.arange(N) + 0.5, np.arange(N)) / N)
    return Basis(atoms / np.linalg.norm(atoms, axis=0, keepdims=True))


def wavelet(
    N: int, name: Any = "db4", levels: int | None = None, *, periodic: bool = True
) -> Basis:
    """Orthonormal wavelets, from the coarsest to the finest. This needs PyWavelets.

    Args:
        N: The block size, a multiple of `2**levels`.
        name: An orthogonal wavelet of PyWavelets, or its name.
        levels: The number of scales. By default 5, or as many as `N` allows.
        periodic: Whether a wavelet that reaches the end of its block wraps around to
            the block's start. The coefficients are then those of
            `pywt.wavedec(block, name, "periodization", levels)`, concatenated. If not,
            it runs on into later blocks, which suits a signal that is continuous from
            one block to the next. Recover with a `window` above the basis's `span`.
    """
    filters, N = orthogonal_filters(name), whole_number("N", N)
    levels = level_count(levels, "N", N)
    if not as_flag("periodic", periodic):
        return Basis(_overlapping_wavelets(N, filters, levels))
    atoms = np.eye(N)
    for level in range(levels):
        n = N >> level
        atoms[:, :n] = atoms[:, :n] @ level_matrix(filters, n).T
    return Basis(atoms)


def _overlapping_wavelets(N: int, filters: Filters, levels: int) -> np.ndarray:
    """The wavelets of an endless signal that start within a block.

    With φ₀ a unit impulse, φⱼ₊₁[n] = Σₖ h[k] φⱼ[n − 2ʲk] for the low-pass filter h, and
    ψⱼ₊₁ is the same sum for the high-pass filter. Both repeat every 2ʲ⁺¹ samples.
    """
    scaling, scales = np.ones(1), []
    for level in range(levels):
        spread = np.zeros((2, 2**level * (len(filters[0]) - 1) + 1))
        spread[:, :: 2**level] = filters
        scaling, detail = (np.convolve(scaling, taps) for taps in spread)
        scales.append((detail, 2 ** (level + 1)))
    scales.append((scaling, 2**levels))
    length = N - 2**levels + len(scaling)
    return np.column_stack(
        [
            np.pad(shape, (start, length - start - len(shape)))
            for shape, stride in reversed(scales)
            for start in range(0, N, stride)
        ]
    )
