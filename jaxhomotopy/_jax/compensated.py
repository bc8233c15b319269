"""Sums of outer products, kept to about twice the working precision.

A value is a pair `high + low`. Where a wider dtype exists, `split` rounds its sums to a
pair. Otherwise `accumulate` makes every product that enters `high` exact, so it does not
matter whether the compiler fuses it with an addition.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Float

from .arrays import dot

# The digits kept beyond the working precision: enough for float32 to lose nothing to a
# row 10⁴ times the rest, whose products are 2²⁷ times theirs.
_EXTRA_BITS = 23


def split(value: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """A pair of the narrower `dtype`, within `pair_eps(dtype) / 2` of `value`."""
    info = jnp.finfo(dtype)
    # XLA may drop a cast that is cast back, but not this.
    high = lax.reduce_precision(value, info.nexp, info.nmant)
    return high.astype(dtype), (value - high).astype(dtype)


def pair_eps(dtype: DTypeLike) -> float:
    """The relative spacing of pairs of `dtype`: 2⁻⁴⁷ for float32."""
    return float(jnp.finfo(dtype).eps) ** 2 / 2


def accumulate(
    high: Float[Array, "n n"],
    low: Float[Array, "n n"],
    decay: Float[Array, ""],
    rows: Float[Array, "p n"],
    weights: Float[Array, " p"],
) -> tuple[Float[Array, "n n"], Float[Array, "n n"], Float[Array, " n"]]:
    """`decay·(high + low) + rowsᵀ diag(weights) rows`, as a pair and an error `e`.

    The round-off of entry `(i, j)` is at most `√(eᵢeⱼ)`. Weights other than ±1 and 0
    also round each row once.
    """
    # XLA reassociates sums that hold constants, which would erase the low parts.
    high, low, decay, rows, weights = lax.optimization_barrier(
        (high, low, decay, rows, weights)
    )
    info, size = jnp.finfo(high.dtype), jnp.abs(jnp.diagonal(high)) * decay
    rows = jnp.sqrt(jnp.abs(weights))[:, None] * rows
    new, new_low, error = _products(rows, jnp.sign(weights))
    high, low = _scaled(high, low, decay)
    high, carry = _two_sum(high, new)
    high, low = _two_sum(high, carry + (low + new_low))
    eps = float(info.eps)
    error += size * jnp.where(decay == 1, eps**2, eps**1.5).astype(high.dtype)
    return high, low, error


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Knuth's rounded sum and its exact error."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _scaled(high: Array, low: Array, decay: Array) -> tuple[Array, Array]:
    """`decay·(high + low)`. Numbers of half the digits multiply exactly."""
    info = jnp.finfo(high.dtype)
    head, factor = (
        lax.reduce_precision(v, info.nexp, (info.nmant - 1) // 2) for v in (high, decay)
    )
    total, carry = _two_sum(head * factor, (high - head) * factor)
    return total, carry + (low * decay + high * (decay - factor))


def _products(rows: Array, signs: Array) -> tuple[Array, Array, Array]:
    """`rowsᵀ diag(signs) rows` as a pair, and the bound on its error.

    Each column is cut into slices of so few digits that matrix products of slices are
    exact. See Ozaki, Ogita, Oishi and Rump, "Error-free transformations of matrix
    multiplication by using fast routines of matrix multiplication and its applications".
    """
    info, p = jnp.finfo(rows.dtype), len(rows)
    bits = (info.nmant + 1 - math.ceil(math.log2(p))) // 2
    depth = math.ceil(_EXTRA_BITS / bits)
    peak = jnp.max(jnp.abs(rows), axis=0)
    # The floor keeps every slice's unit from underflowing.
    unit = 2 * _power_of_two(jnp.maximum(peak, float(info.tiny) ** 0.5))[None, :]
    slices, rests = [], [rows]
    for _ in range(depth):
        unit = unit * 2.0**-bits
        slices.append(jnp.round(rests[-1] / unit) * unit)
        rests.append(rests[-1] - slices[-1])

    def product(left: list[Array], right: list[Array]) -> Array:
        signed = [signs[:, None] * part for part in left]
        return dot(jnp.concatenate(signed).T, jnp.concatenate(right))

    # All the pairs too small to need exactness make one product.
    high = product([*slices, rests[-1]], rests[::-1])
    low = jnp.zeros_like(high)
    for level in reversed(range(depth)):
        for i in range(level + 1):
            high, carry = _two_sum(high, product([slices[i]], [slices[level - i]]))
            low += carry
    eps = float(info.eps)
    error = 4 * p * eps * 2.0 ** (-bits * depth) * peak**2
    error += 4 * eps**2 * jnp.sum(rows**2, axis=0)
    return high, low, jnp.where(peak > 0, error + p * float(info.tiny), 0)


def _power_of_two(v: Array) -> Array:
    """The largest power of two that is at most `v`."""
    info = jnp.finfo(v.dtype)
    bits = lax.bitcast_convert_type(v, jnp.dtype(f"uint{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, v.dtype)
