"""Bases in which streaming signals are sparse."""

from ._applications.streaming.bases import Basis, dct, lot, wavelet

__all__ = ["Basis", "dct", "lot", "wavelet"]
