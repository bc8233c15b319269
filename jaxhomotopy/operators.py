"""Lineax operators for imaging and signal processing, which compose with `@`."""

from ._applications.operators.base import Operator
from ._applications.operators.convolution import Convolution
from ._applications.operators.spectral import DCT, Fourier
from ._applications.operators.wavelet import Wavelet

__all__ = ["DCT", "Convolution", "Fourier", "Operator", "Wavelet"]
