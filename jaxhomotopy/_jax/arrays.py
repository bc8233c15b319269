"""Small array operations that the engine shares."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .control import partitionable, varying

T = TypeVar("T")


def dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def divide(numerator: Any, denominator: Array, otherwise: Any = 0) -> Array:
    """A quotient that is `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def reduce(
    sums: Sequence[Array] = (),
    maxima: Sequence[Array] = (),
    minima: Sequence[Array] = (),
) -> tuple[Array, ...]:
    """Several reductions of vectors of one length, in that order, with no derivatives.

    On CPUs XLA compiles three kernels for each plain reduction, and one for all these.
    """
    if len(sums) + len(maxima) + len(minima) == 1:  # XLA would take it for a plain one
        twice = ([*vectors] * 2 for vectors in (sums, maxima, minima))
        return reduce(*twice)[:1]
    operations = (
        [lax.add] * len(sums) + [lax.max] * len(maxima) + [lax.min] * len(minima)
    )
    starts = [np.zeros((), v.dtype) for v in sums]
    starts += [_extremes(v)[0] for v in maxima] + [_extremes(v)[1] for v in minima]

    def combine(left: tuple, right: tuple) -> tuple:
        return tuple(f(a, b) for f, a, b in zip(operations, left, right, strict=True))

    operands = lax.stop_gradient((*sums, *maxima, *minima))
    return lax.reduce(operands, tuple(starts), combine, (0,))


def least(v: Float[Array, " n"], labels: Int[Array, " n"]) -> tuple[Array, Array]:
    """The least entry that is not NaN, and its label; of several, the lowest label."""

    def combine(a: tuple, b: tuple) -> tuple:
        keep = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(keep, a[0], b[0]), lax.select(keep, a[1], b[1])

    v = jnp.where(jnp.isnan(v), jnp.inf, v)
    return lax.reduce(
        (v, labels), (_extremes(v)[1], _extremes(labels)[1]), combine, (0,)
    )


def _extremes(v: Array) -> tuple[np.ndarray, np.ndarray]:
    if jnp.issubdtype(v.dtype, jnp.floating):
        low, high = -np.inf, np.inf
    else:
        low, high = np.iinfo(v.dtype).min, np.iinfo(v.dtype).max
    return np.array(low, v.dtype), np.array(high, v.dtype)


def norm(v: Float[Array, " n"]) -> Float[Array, ""]:
    """The Euclidean norm, with no derivative.

    Where the squares overflow or underflow, this is the largest entry instead.
    """
    squares, peak = reduce(sums=[v * v], maxima=[jnp.abs(v)])
    return jnp.maximum(jnp.where(squares < jnp.inf, jnp.sqrt(squares), 0), peak)


def largest(scores: Float[Array, " n"], size: int) -> Int[Array, " size"]:
    """The positions of the `size` highest positive scores, padded with `n`."""
    scores = scores.astype(jnp.float32)  # the only type with a fast `top_k` on CPUs
    if partitionable():  # XLA would gather a sharded batch for `top_k`
        index = jnp.argsort(-scores)[:size].astype(jnp.int32)
        top = scores[index]
    else:
        top, index = lax.top_k(scores, size)
    return jnp.where(top > 0, index, scores.size)


def positions(size: int) -> Int[Array, " size"]:
    """`0, ..., size - 1`, in the integer type of all indices."""
    return lax.iota(jnp.int32, size)


def diagonal_mask(occupied: Bool[Array, " k"]) -> Bool[Array, "k k"]:
    """The identity matrix, in a form that depends on `occupied`.

    XLA would hoist a constant one out of a loop, and fill it in even if the loop is skipped.
    """
    labels = jnp.where(
        occupied, positions(occupied.size), -1 - positions(occupied.size)
    )
    return labels[:, None] == labels[None, :]


def ones_at(v: Array) -> Int[Array, " n"]:
    """The integer one at each nonzero or true entry, for counting."""
    return v.astype(bool).astype(jnp.int32)


def count(mask: Bool[Array, " n"]) -> Int[Array, ""]:
    """The number of true entries."""
    return jnp.sum(mask, dtype=jnp.int32)


def gather(v: Float[Array, " n"], index: Int[Array, " k"]) -> Float[Array, " k"]:
    """`v[index]`, where the index `n` marks an empty slot and reads zero."""
    return jnp.where(index < v.size, entry(v, index), jnp.zeros((), v.dtype))


def stack(arrays: list[Array]) -> Array:
    """`jnp.stack`, which in JAX 0.10 cannot join a sharded batch with a shared array."""
    return jnp.concatenate([v[None] for v in varying(arrays)])


def entry(v: Array, index: Int[Array, "..."]) -> Array:
    """`v[index]`, with indices beyond the end clipped to it."""
    return v.at[index].get(mode="clip", wrap_negative_indices=False)


def scatter(values: Float[Array, " k"], index: Int[Array, " k"], n: int) -> Array:
    """The inverse of `gather`: a vector of length `n` that is zero off `index`."""
    target = jnp.zeros(n, values.dtype).at[index]
    return target.set(values, mode="drop", wrap_negative_indices=False)


def scatter_add(values: Float[Array, " k"], index: Int[Array, " k"], n: int) -> Array:
    """`scatter` for tangents. Setting entries with repeated padding has no transpose."""
    return jnp.zeros(n, values.dtype).at[index].add(values, mode="drop")


def pack(mask: Bool[Array, " n"], size: int) -> Int[Array, " size"]:
    """The positions of the first `size` true entries, padded with `n`."""
    # `jnp.nonzero` scans every entry, which is ten times slower in a batch than
    # counting the bits of 32-entry words and bisecting inside one word.
    n, wanted = mask.size, positions(size)
    bits = jnp.pad(mask, (0, -n % 32)).reshape(-1, 32).astype(jnp.uint32)
    words = jnp.sum(bits << lax.iota(jnp.uint32, 32)[None], axis=1, dtype=jnp.uint32)
    counts = lax.population_count(words).astype(jnp.int32)
    before = jnp.cumsum(counts) - counts
    method = "compare_all" if n <= 4096 else "scan"
    word = jnp.searchsorted(before, wanted, side="right", method=method) - 1
    rank = (wanted - before[word]).astype(jnp.uint32)
    bit = jnp.zeros(size, jnp.uint32)
    for width in (16, 8, 4, 2, 1):
        below = lax.population_count(words[word] << (32 - width - bit))
        bit = jnp.where(below <= rank, bit + width, bit)
    found = rank < counts[word].astype(jnp.uint32)
    return jnp.where(found, 32 * word.astype(jnp.int32) + bit.astype(jnp.int32), n)


def select(condition: Bool[Array, ""], a: T, b: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


def finite(tree: T) -> T:
    """A pytree with zero in place of NaN and inf, in values and in derivatives."""

    def clean(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(jnp.isfinite(leaf), leaf, 0)

    return jax.tree.map(clean, tree)


def all_finite(tree: Any) -> Bool[Array, ""]:
    """Whether no leaf holds NaN or inf."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in leaves], bool))


def single(v: Array) -> Array:
    """`v` in float32, the precision of all guesses."""
    return v.astype(jnp.float32)


def crossing(start: Array, end: Array, radius: Float[Array, ""]) -> Float[Array, ""]:
    """The step ratio `t / (1 - t)` at which `‖start + t (end - start)‖` falls to `radius`.

    It is 0 if it starts within `radius`, and inf if it does not end within it.
    """
    unit = divide(1, norm(start))
    start, end, radius = start * unit, end * unit, radius * unit
    before, across, after = reduce(sums=[start * start, start * end, end * end])
    before, across, after = before - radius**2, across - radius**2, radius**2 - after
    # The positive root of `before + 2·across·ratio - after·ratio²`, with no cancellation.
    root = jnp.sqrt(across**2 + before * after)
    ratio = jnp.where(across > 0, (across + root) / after, before / (root - across))
    return jnp.where(before > 0, jnp.where(after > 0, ratio, jnp.inf), 0)
