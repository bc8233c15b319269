"""The check of bounds whose values are known before any solve."""

from typing import Any

import numpy as np

from .._status import Status


def check_bounds(lower: Any, upper: Any, positive: bool) -> None:
    """Refuse bounds that leave some coefficient no finite value."""
    low = np.maximum(-np.inf if lower is None else lower, 0 if positive else -np.inf)
    high = np.asarray(np.inf if upper is None else upper)
    if low.ndim and high.ndim and low.size != high.size:
        raise ValueError(
            f"`lower` has {low.size} entries, but `upper` has {high.size}. Give both one "
            "for each coefficient."
        )
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(Status[Status.invalid_bounds])
