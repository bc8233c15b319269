"""What is fixed when a program is traced: sizes, and leaves that are not arrays."""

import functools
import operator
import os
from typing import Any

import equinox as eqx
import jax


class Split(eqx.Module):
    """Any pytree, held so that all its leaves are arrays and the rest is static."""

    arrays: list[jax.Array | None]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any) -> "Split":
        leaves, structure = jax.tree.flatten(tree)
        arrays, rest = eqx.partition(leaves, eqx.is_array)
        return cls(arrays, tuple(rest), structure)

    @property
    def whole(self) -> Any:
        leaves = eqx.combine(self.arrays, list(self.rest))
        return jax.tree.unflatten(self.structure, leaves)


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
