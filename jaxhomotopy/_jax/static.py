"""Checks on the sizes that are fixed when a program is traced."""

import functools
import operator
import os

import jax


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Check a static size."""
    try:
        number = operator.index(value)  # pyright: ignore[reportArgumentType]
    except TypeError:
        raise TypeError(
            f"`{name}` sets the size of a buffer, so it must be a Python integer, but "
            f"it is {value!r}. Under `jax.jit`, list it in `static_argnames`."
        ) from None
    if number < least:
        raise ValueError(f"`{name}` must be at least {least}, but it is {number}.")
    return number


def require_memory(size: int, *arguments: str) -> None:
    """Refuse buffers of `size` bytes that cannot fit, naming what to lower."""
    available = _device_memory()
    if available is not None and size > available:
        names = " or ".join(a if " " in a else f"`{a}`" for a in arguments)
        raise ValueError(
            f"This solve needs {size / 2**30:.1f} GiB of buffers, but the device has "
            f"{available / 2**30:.1f} GiB. Lower {names}."
        )


@functools.cache
def _device_memory() -> int | None:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no `sysconf`
        return None
