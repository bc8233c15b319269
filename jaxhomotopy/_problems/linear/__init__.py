"""The Dantzig selector, ℓ1 decoding and robust decoding."""

from .dantzig import dantzig
from .dantzig_path import dantzig_path
from .decoding import l1_decode, l1_receive
from .robust import robust_decode
from .solutions import DantzigSolution, DecodingSolution, Reception, RobustSolution

__all__ = [
    "DantzigSolution",
    "DecodingSolution",
    "Reception",
    "RobustSolution",
    "dantzig",
    "dantzig_path",
    "l1_decode",
    "l1_receive",
    "robust_decode",
]
