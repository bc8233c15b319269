"""Access to the design matrix, given as `A`, as `AᵀA` or as an operator.

The engine sees the smooth term through a *residual*, `target - apply(x)`, which
`correlate` maps to `Aᵀ(y - Ax)`. For a matrix or an operator the residual is `y - Ax`.
For a Gram matrix it is `c - Gx`, and `correlate` does nothing. A column's *atom* is
`apply` of its unit vector: a column of `A`, or of `G`.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import divide, dot, entry, gather, norm
from .._jax.control import switch
from .tolerances import tolerances

# Random probes estimate an operator's column norms to about 12%.
_PROBES = 32


class Design(eqx.Module):
    """The base class. Its defaults suit every design whose residual is `y - Ax`."""

    # The least `energy` of a unit vector that is not round-off, in units of eps.
    resolution: ClassVar[float] = 1 / 64

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The length of the residual, which bounds the rank, and the length of `x`."""

    @abc.abstractmethod
    def apply(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """What `x` takes away from the residual."""

    @abc.abstractmethod
    def correlate(self, residual: Float[Array, " m"]) -> Float[Array, " n"]:
        """The inner products of the columns with a residual."""

    @abc.abstractmethod
    def atom(self, column: Int[Array, ""]) -> Float[Array, " m"]:
        """The atom of one column."""

    @abc.abstractmethod
    def column_norms(self) -> Float[Array, " n"]:
        """The columns' norms, which set the scale of each column's tolerances."""

    def atoms(self, index: Int[Array, " k"]) -> Float[Array, "k m"]:
        """The atoms of some columns. Those of empty slots are finite but arbitrary."""
        return jax.vmap(self.atom)(index)

    def overlap(
        self, atoms: Float[Array, "k m"], index: Int[Array, " k"], residual: Array
    ) -> Float[Array, " k"]:
        """`correlate(residual)[index]`, given the atoms of `index`."""
        return dot(atoms, residual)

    def gram(
        self, atoms: Float[Array, "k m"], index: Int[Array, " k"]
    ) -> Float[Array, "k k"]:
        """The Gram matrix of some columns, given their atoms."""
        return dot(atoms, atoms.T)

    def energy(
        self, leftover: Array, column: Array, index: Array, projection: Array
    ) -> Float[Array, ""]:
        """`‖a - A_Γ projection‖²` for a column `a`, given that difference of atoms."""
        return dot(leftover, leftover)

    def scale(self, target: Array, norms: Float[Array, " n"]) -> Float[Array, ""]:
        """`‖y‖`, the unit of the KKT violation."""
        return norm(target)

    def noise(self, residual: Array, scale: Array, terms: Array) -> Float[Array, ""]:
        """The size below which a unit column's correlation with `residual` is noise.

        `scale` is `‖y‖`, and `terms` is the norm of the largest term of `Ax`.
        """
        tol = tolerances(residual.dtype)
        size = norm(residual)
        return jnp.where(size <= tol.exact_fit * scale, 2 * size, tol.roundoff * size)


class Dense(Design):
    """A matrix held in memory."""

    A: Float[Array, "m n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape[0], self.A.shape[1]

    def apply(self, x: Array) -> Array:
        return dot(self.A, x)

    def correlate(self, residual: Array) -> Array:
        return dot(residual, self.A)

    def atom(self, column: Array) -> Array:
        return lax.dynamic_index_in_dim(
            self.A, column, 1, keepdims=False, allow_negative_indices=False
        )

    def column_norms(self) -> Array:
        A = self.A
        if A.size <= 2**20 or A.shape[1] < 256:
            return jnp.sqrt(jnp.sum(A * A, axis=0))
        # On CPUs the plain sum writes out all of `A * A`, at 20 times the cost.
        total, _ = lax.scan(lambda s, row: (s + row * row, None), 0 * A[0], A, unroll=4)
        return jnp.sqrt(total)


class Gram(Design):
    """A design known only through `G = AᵀA`. Its target is `c = Aᵀy`."""

    G: Float[Array, "n n"]
    resolution: ClassVar[float] = 16

    @property
    def shape(self) -> tuple[int, int]:
        return self.G.shape[0], self.G.shape[1]

    def apply(self, x: Array) -> Array:
        return dot(self.G, x)

    def correlate(self, residual: Array) -> Array:
        return residual

    def atom(self, column: Array) -> Array:
        return lax.dynamic_index_in_dim(
            self.G, column, 0, keepdims=False, allow_negative_indices=False
        )

    def column_norms(self) -> Array:
        return jnp.sqrt(jnp.abs(jnp.diagonal(self.G)))

    def overlap(self, atoms: Array, index: Array, residual: Array) -> Array:
        return gather(residual, index)

    def gram(self, atoms: Array, index: Array) -> Array:
        return self.G.at[index[:, None], index[None, :]].get(mode="clip")

    def energy(
        self, leftover: Array, column: Array, index: Array, projection: Array
    ) -> Array:
        return entry(leftover, column) - dot(projection, gather(leftover, index))

    def scale(self, target: Array, norms: Array) -> Array:
        # ‖y‖ is unknown. This lower bound on it only makes the check stricter.
        return jnp.max(jnp.abs(target) * divide(1, norms))

    def noise(self, residual: Array, scale: Array, terms: Array) -> Array:
        return tolerances(residual.dtype).roundoff * (scale + terms)


class Operator(Design):
    """A design known through its product with a vector. It is never made dense."""

    matvec: Callable[[Array], Array]  # a pytree whose leaves are all arrays
    size: tuple[int, int] = eqx.field(static=True)
    dtype: jnp.dtype = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def apply(self, x: Array) -> Array:
        with jax.default_matmul_precision("highest"):
            return self.matvec(x).astype(self.dtype)

    def correlate(self, residual: Array) -> Array:
        like = jnp.zeros_like(residual, shape=self.size[1])
        return jax.linear_transpose(self.apply, like)(residual)[0]

    def atom(self, column: Array) -> Array:
        return self.apply(jax.nn.one_hot(column, self.size[1], dtype=self.dtype))

    def atoms(self, index: Array) -> Array:
        # One at a time, to hold one vector of length n and to skip empty slots.
        def atom(column: Array) -> Array:
            empty = partial(jnp.zeros, self.size[0], self.dtype)
            used = (column < self.size[1]).astype(jnp.int32)
            return switch(used, [empty, partial(self.atom, column)])

        return lax.map(atom, index)

    def column_norms(self) -> Array:
        # Exact norms cost m products, so many rows are sketched: E (aᵀξ)² = ‖a‖².
        m = self.size[0]
        if m <= 2 * _PROBES:
            probes = jnp.eye(m, dtype=self.dtype)
        else:
            probes = jax.random.normal(jax.random.key(0), (_PROBES, m), self.dtype)
            probes = probes / _PROBES**0.5
        return jnp.sqrt(
            jnp.sum(lax.map(lambda probe: self.correlate(probe), probes) ** 2, axis=0)
        )
