"""Orthogonal wavelet filters from PyWavelets, and how often they can be applied."""

import math
from typing import Any

import numpy as np

from ..._extras import requires
from ..._jax.static import whole_number

Filters = tuple[tuple[float, ...], tuple[float, ...]]


def orthogonal_filters(name: Any) -> Filters:
    """A wavelet's low-pass and high-pass filters, in the order that they meet a signal."""
    with requires("wavelets", "A wavelet"):
        import pywt

    wavelet = pywt.Wavelet(name) if isinstance(name, str) else name  # pyright: ignore[reportAttributeAccessIssue]
    if not hasattr(wavelet, "dec_lo"):
        raise TypeError(
            "`name` must be a wavelet of PyWavelets or its name, such as 'db4', but it "
            f"is {name!r}."
        )
    filters = tuple(wavelet.dec_lo[::-1]), tuple(wavelet.dec_hi[::-1])
    # On a signal twice as long as the filters, no two of their shifts coincide.
    matrix = level_matrix(filters, 2 * wavelet.dec_len)
    # The tables of some orthogonal filters have only ten digits.
    if not np.allclose(matrix @ matrix.T, np.eye(len(matrix)), rtol=0, atol=1e-8):
        raise ValueError(
            f"The wavelet {wavelet.name!r} is not orthogonal. Choose a 'haar', 'db', "
            "'sym' or 'coif' wavelet."
        )
    return filters


def delay_of(filters: Filters) -> int:
    """The shift that centres the filters as PyWavelets does."""
    return len(filters[0]) // 2 - 1


def level_matrix(filters: Filters, n: int) -> np.ndarray:
    """One level of the transform of n periodic samples: the smooth half, then the details.

    For each filter h, coefficient i is Σₖ h[k] x[2i + k − delay].
    """
    matrix, i = np.zeros((2, n // 2, n)), np.arange(n // 2)
    for k, pair in enumerate(np.transpose(filters)):
        matrix[:, i, (2 * i + k - delay_of(filters)) % n] += pair[:, None]
    return matrix.reshape(n, n)


def level_count(levels: int | None, name: str, *sides: int) -> int:
    """Check `levels` against the sides that it halves. By default it is up to 5."""
    common = math.gcd(*sides)
    most = (common & -common).bit_length() - 1
    levels = max(min(5, most), 1) if levels is None else levels
    if (levels := whole_number("levels", levels, least=0)) > most:
        raise ValueError(
            f"`{name}` must be a multiple of 2**levels = {2**levels}, but it is "
            f"{'×'.join(map(str, sides))}. Lower `levels` to {most}, or change `{name}`."
        )
    return levels
