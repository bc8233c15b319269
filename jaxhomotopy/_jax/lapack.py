"""Factorisations and triangular solves that cannot deadlock in a batch.

On a CPU, jaxlib splits a batched LAPACK call over XLA's thread pool, and waits for the
parts on a thread of that same pool. Two such calls at once can hold every thread. Small
batches run inline, so here `vmap` becomes a loop over batches that small.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .arrays import dot, positions
from .batching import Lanes, by_shard
from .control import partitionable, repeat

T = TypeVar("T")

# jaxlib runs a batch inline below about 200,000 operations, by its own estimate.
_INLINE = 100_000


def inline(
    function: Callable[..., T], cost: int, portable: Callable[..., T] | None = None
) -> Callable[..., T]:
    """A LAPACK call on a matrix, its first argument, that takes `cost` operations.

    `function` must take all its arrays as arguments, and is not differentiable. A loop
    over a batch of one lane for each device would make XLA gather it, so such a batch
    uses the `portable` equivalent without LAPACK, if there is one.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        def together(function: Callable[..., T]) -> Callable[..., T]:
            return lambda *args: Lanes(args, tuple(batched)).together(function)

        def at_once(lanes: Lanes) -> T:
            fallback = portable and together(portable)
            return inline(together(function), cost * size_of(lanes), fallback)(
                *lanes.args
            )

        def size_of(lanes: Lanes) -> int:
            return lanes.size if isinstance(lanes.size, int) else 1

        def on_cpu(*args: Any) -> T:
            if portable and partitionable() and size == jax.device_count():
                return together(portable)(*args)
            return Lanes(args, tuple(batched)).in_chunks(at_once, _INLINE // cost)

        def by_platform(lanes: Lanes) -> T:
            return lax.platform_dependent(
                *lanes.args, cpu=on_cpu, default=together(function)
            )

        lanes = Lanes(args, tuple(batched))
        if lanes.shares(lambda matrix, *_: matrix) or cost * size_of(lanes) <= _INLINE:
            results = at_once(lanes)
        elif lanes.layout is None:
            results = by_platform(lanes)
        else:  # an explicit axis cannot be cut into chunks
            results = by_shard(by_platform, lanes)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower Cholesky factor, for `solve_lower`; NaN if there is none.

    The upper triangle holds anything. Clearing it takes a mask that XLA would hoist.
    """

    def factor(matrix: Array) -> Array:
        # LAPACK is column-major: the transpose changes no value and saves a copy.
        return lax.linalg.cholesky_p.bind(matrix.T)

    def portable(matrix: Array) -> Array:
        def step(j: Array, lower: Array) -> Array:
            column = matrix[j] - dot(lower, lower[j])
            column = jnp.where(
                positions(len(matrix)) >= j, column / jnp.sqrt(column[j]), 0
            )
            return lower.at[:, j].set(column)

        return repeat(len(matrix), step, 0 * matrix)

    return inline(factor, len(matrix) ** 3 // 3 + 1, portable)(matrix)


def solve_lower(
    lower: Float[Array, "k k"], rhs: Float[Array, "k p"], transpose: bool = False
) -> Float[Array, "k p"]:
    """`L⁻¹ rhs` for a lower triangular `L`, or `L⁻ᵀ rhs`."""

    def solve(lower: Array, rhs: Array) -> Array:
        return lax.linalg.triangular_solve(
            lower, rhs, left_side=True, lower=True, transpose_a=transpose
        )

    def portable(lower: Array, rhs: Array) -> Array:
        def step(i: Array, x: Array) -> Array:
            i, rows = (len(x) - 1 - i, lower.T) if transpose else (i, lower)
            return x.at[i].set((rhs[i] - dot(rows[i], x)) / rows[i, i])

        return repeat(len(rhs), step, 0 * rhs)

    return inline(solve, len(lower) * rhs.size + 1, portable)(lower, rhs)


def solve_cholesky(
    lower: Float[Array, "k k"], rhs: Float[Array, "k p"]
) -> Float[Array, "k p"]:
    """`(LLᵀ)⁻¹ rhs`, for the factor from `cholesky`."""
    return solve_lower(lower, solve_lower(lower, rhs), transpose=True)


def svd(matrix: Float[Array, "m n"]) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition: `U`, the values and `Vᵀ`."""
    # jaxlib estimates an SVD at ten times the work of a product.
    cost = 10 * matrix.size * min(matrix.shape)
    return inline(partial(jnp.linalg.svd, full_matrices=False), cost)(matrix)
