"""How large the fixed buffers are, and whether they fit in memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Int

from .._jax.static import require_memory, whole_number

# Default capacities stop here: beyond, the factor alone takes hundreds of megabytes.
_LARGEST_DEFAULT = 4096
# A ridge term lets the support outgrow the rank, by default up to this size.
_LARGEST_WITH_RIDGE = 2048


class Limits(NamedTuple):
    """The static sizes of a solve.

    A step costs in proportion to the square of the capacity, used or not. So the loop
    runs in the first of the `stages` that holds its support, and moves up if need be.
    Likewise a known support is factored in the first of the `blocks` that holds it.
    """

    stages: tuple[int, ...]
    blocks: tuple[int, ...]
    max_steps: int

    @property
    def capacity(self) -> int:
        """The largest support."""
        return self.stages[-1]

    @property
    def warm_steps(self) -> int:
        """The steps that a warm start may take. By default a cold path fits in the rest."""
        return min(self.max_steps, 12 * self.capacity + 50)

    def as_fallback(self) -> "Limits":
        """Fewer stages to compile, for a loop that runs only when a guess has failed."""
        smaller = self.stages[:-1][-1:] if self.capacity > 512 else ()
        return self._replace(stages=(*smaller, self.capacity))


def limits(
    shape: tuple[int, int],
    dtype: DTypeLike,
    capacity: int | None = None,
    max_steps: int | None = None,
    *,
    ridge: bool = False,
) -> Limits:
    """Fill in the defaults. `ridge` says whether `l2` can be other than zero."""
    m, n = shape
    rank = min(m, n)
    if capacity is None:
        capacity = min(rank, _LARGEST_DEFAULT)
        if ridge:
            capacity = max(capacity, _LARGEST_WITH_RIDGE)
    capacity = min(whole_number("capacity", capacity), n if ridge else rank)
    if max_steps is None:
        # Degenerate problems have been seen to take 4.3 steps for each slot.
        max_steps = 20 * capacity + 100
    # The factor and the atoms, each with its working copies.
    require_memory(
        4 * capacity * (capacity + m) * jnp.dtype(dtype).itemsize, "capacity"
    )
    max_steps = whole_number("max_steps", max_steps, least=0)
    return Limits(
        _stages(rank, capacity), _blocks(rank, capacity), min(max_steps, 2**30)
    )


def _stages(rank: int, capacity: int) -> tuple[int, ...]:
    # Each stage is compiled, so there are at most three and small problems get one.
    first = min(max(rank // 2, 32), 256)
    if 2 * first > capacity + 1 or capacity <= 64:
        return (capacity,)
    if capacity <= 4 * first:
        return first, capacity
    return first, round((first * capacity) ** 0.5), capacity


def _blocks(rank: int, capacity: int) -> tuple[int, ...]:
    # Sparse recovery works up to about half the rank, so the sizes crowd below that.
    sizes = (
        (min(max(rank // 3, 24), 176), min(rank // 2, 1024))
        if rank > 128
        else (max(3 * rank // 8, 24),)
    )
    return (*(size for size in sizes if 3 * size < 2 * capacity), capacity)


def smallest(sizes: tuple[int, ...], needed: Int[Array, ""]) -> Int[Array, ""]:
    """The position of the first size that holds `needed`, or else of the last."""
    return sum(((needed > size).astype(jnp.int32) for size in sizes[:-1]), 0 * needed)
