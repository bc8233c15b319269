"""Factorisations and triangular solves that cannot deadlock in a batch.

On a CPU, jaxlib splits a batched LAPACK call over XLA's thread pool, and waits for the
parts on a thread of that same pool. Two such calls at once can hold every thread. Small
batches run inline, so here `vmap` becomes a loop over batches that small.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .batching import Lanes
from .control import partitionable

T = TypeVar("T")

# jaxlib runs a batch inline below about 200,000 operations, by its own estimate.
_INLINE = 100_000


def inline(function: Callable[..., T], cost: int) -> Callable[..., T]:
    """A LAPACK call on a matrix, its first argument, that takes `cost` operations.

    `function` must take all its arrays as arguments, and is not differentiable.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        def together(*args: Any) -> T:
            return Lanes(args, tuple(batched)).together(function)

        def at_once(lanes: Lanes) -> T:
            return inline(together, cost * lanes.size)(*lanes.args)

        def in_chunks(*args: Any) -> T:
            # Leave room for an outer batch of one lane for each device, which must stay
            # whole for XLA to partition it.
            devices = jax.device_count() if partitionable() else 1
            most = _INLINE // (cost * devices)
            return Lanes(args, tuple(batched)).in_chunks(at_once, most)

        if not any(jax.tree.leaves(batched[0])):  # more right-hand sides for one matrix
            results = inline(together, cost * size)(*args)
        elif not isinstance(size, int) or cost * size <= _INLINE:
            results = at_once(Lanes(args, tuple(batched)))
        else:
            results = lax.platform_dependent(*args, cpu=in_chunks, default=together)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower Cholesky factor; NaN if there is none."""
    factor = partial(lax.linalg.cholesky, symmetrize_input=False)
    # LAPACK is column-major: the transpose changes no value and saves a copy.
    return inline(lambda matrix: factor(matrix.T), len(matrix) ** 3 // 3 + 1)(matrix)


def solve_lower(
    lower: Float[Array, "k k"], rhs: Float[Array, "k p"], transpose: bool = False
) -> Float[Array, "k p"]:
    """`L⁻¹ rhs` for a lower triangular `L`, or `L⁻ᵀ rhs`."""

    def solve(lower: Array, rhs: Array) -> Array:
        return lax.linalg.triangular_solve(
            lower, rhs, left_side=True, lower=True, transpose_a=transpose
        )

    return inline(solve, len(lower) * rhs.size + 1)(lower, rhs)
