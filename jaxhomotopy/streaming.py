"""Recovery of endless signals from streaming measurements."""

from ._applications.streaming.recover import recover
from ._applications.streaming.recovery import Recovery
from ._applications.streaming.stream import Stream

__all__ = ["Recovery", "Stream", "recover"]
