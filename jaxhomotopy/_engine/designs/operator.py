"""A design that is known only through its product with a vector."""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import single
from ..._jax.control import cond
from ..._jax.products import at_full_precision
from ..sizes import LARGEST_ATOMS
from .base import Design

# Random probes estimate an operator's column norms to about 12%.
_PROBES = 32


class Operator(Design):
    """A linear function. It is never made dense.

    It computes in the dtype of `one`. If it is `polymorphic`, that may be cast.
    """

    matvec: Callable[[Array], Array]  # a pytree whose leaves are all arrays
    one: Float[Array, ""]
    size: tuple[int, int] = eqx.field(static=True)
    polymorphic: bool = eqx.field(static=True)

    @property
    def widens(self) -> bool:
        return self.polymorphic

    @property
    def dtype(self) -> jnp.dtype:
        """The dtype of its vectors."""
        return self.one.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def apply(self, x: Array) -> Array:
        return at_full_precision(self.matvec, x).astype(self.dtype)

    def correlate(self, residual: Array) -> Array:
        like = jnp.zeros_like(residual, shape=self.size[1])
        return jax.linear_transpose(self.apply, like)(residual)[0]

    def atom(self, column: Array) -> Array:
        return self.apply(jax.nn.one_hot(column, self.size[1], dtype=self.dtype))

    def atoms(self, index: Array) -> Array:
        # One at a time, to hold one vector of length n and to skip empty slots.
        def atom(column: Array) -> Array:
            empty = partial(jnp.zeros, self.size[0], self.dtype)
            return cond(column < self.size[1], partial(self.atom, column), empty)

        return lax.map(atom, index)

    def holds_atoms(self, slots: int) -> bool:
        return slots * self.size[0] <= LARGEST_ATOMS

    def for_guess(self, scales: Array, target: Array) -> tuple[Design, Array]:
        if not self.polymorphic:
            return super().for_guess(scales, target)
        narrow = dataclasses.replace(self, one=single(self.one))
        return Design.for_guess(narrow, single(scales), target)

    def column_norms(self, weights: Array | None = None) -> Array:
        # Exact norms cost m products, so many rows are sketched: E (aᵀξ)² = ‖a‖².
        m = self.size[0]
        if m <= 2 * _PROBES:
            probes = jnp.eye(m, dtype=self.dtype)
        else:
            probes = jax.random.normal(jax.random.key(0), (_PROBES, m), self.dtype)
            probes = probes / _PROBES**0.5
        if weights is not None:
            probes = probes * jnp.sqrt(weights)[None, :]
        products = lax.map(lambda probe: self.correlate(probe), probes)
        return jnp.sqrt(jnp.sum(products**2, axis=0))
