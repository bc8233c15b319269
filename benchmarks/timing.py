"""The timer that all benchmarks share."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """A call's result, its median time, and what its first call cost beyond that."""

    result: Any
    seconds: float
    compile_seconds: float


def measure(function: Callable[[], Any], budget: float = 1.0, least: int = 3) -> Timing:
    """Call `function` once, then for `budget` seconds and at `least` so many times."""

    def call() -> tuple[Any, float]:
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        return result, time.perf_counter() - start

    result, first = call()
    times = []
    while len(times) < least or sum(times) < budget:
        times.append(call()[1])
    seconds = statistics.median(times)
    return Timing(result, seconds, max(first - seconds, 0))
