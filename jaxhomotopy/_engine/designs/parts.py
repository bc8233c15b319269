"""Several tasks, and complex numbers, as real designs on stacked vectors."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import dot, norm, positions
from .base import Design
from .dense import Dense


class Tasks(Design):
    """One design for each of several tasks, whose vectors lie end to end."""

    design: Design
    number: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.design.shape
        return self.number * m, self.number * n

    @property
    def task(self) -> Design:
        return self.design

    @property
    def has_columns(self) -> bool:
        return self.design.has_columns

    def _rows(self, v: Array) -> Array:
        return v.reshape(self.number, -1)

    def apply(self, x: Array) -> Array:
        return jax.vmap(self.design.apply)(self._rows(x)).ravel()

    def correlate(self, residual: Array) -> Array:
        return jax.vmap(self.design.correlate)(self._rows(residual)).ravel()

    def atom(self, column: Array) -> Array:
        task, column = divmod(column, self.design.shape[1])
        mine = positions(self.number)[:, None] == task
        return jnp.where(mine, self.design.atom(column)[None, :], 0).ravel()

    def weigh(self, residual: Array) -> Array:
        return self.design.weigh(self._rows(residual)).ravel()

    def norm(self, residual: Array) -> Array:
        return norm(jax.vmap(self.design.norm)(self._rows(residual)))

    def column_norms(self, weights: Array | None = None) -> Array:
        return jnp.tile(self.design.column_norms(), self.number)

    def restricted(self, index: Array) -> Design:
        return Tasks(self.design.restricted(index), self.number)

    def for_guess(self, scales: Array, target: Array) -> tuple[Design, Array]:
        def of_task(target: Array) -> tuple[Design, Array]:
            return self.design.for_guess(self._rows(scales)[0], target)

        design, targets = jax.vmap(of_task, out_axes=(None, 0))(self._rows(target))
        return Tasks(design, self.number), targets.ravel()


class Complex(Design):
    """`real + i·imaginary`, on vectors that hold real parts and then imaginary parts."""

    real: Design
    imaginary: Design

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.real.shape
        return 2 * m, 2 * n

    @property
    def has_columns(self) -> bool:
        return self.real.has_columns

    def apply(self, x: Array) -> Array:
        a, b = (
            jax.vmap(p.apply)(x.reshape(2, -1)) for p in (self.real, self.imaginary)
        )
        return jnp.concatenate([a[0] - b[1], a[1] + b[0]])

    def correlate(self, residual: Array) -> Array:
        rows = residual.reshape(2, -1)
        a, b = (jax.vmap(p.correlate)(rows) for p in (self.real, self.imaginary))
        return jnp.concatenate([a[0] + b[1], a[1] - b[0]])

    def atom(self, column: Array) -> Array:
        part, column = divmod(column, self.real.shape[1])
        a, b = self.real.atom(column), self.imaginary.atom(column)
        return jnp.where(part == 0, jnp.concatenate([a, b]), jnp.concatenate([-b, a]))

    def column_norms(self, weights: Array | None = None) -> Array:
        weights = None if weights is None else weights[: self.real.shape[0]]
        a, b = (part.column_norms(weights) for part in (self.real, self.imaginary))
        return jnp.tile(jnp.hypot(a, b), 2)

    def holds_atoms(self, slots: int) -> bool:
        return self.real.holds_atoms(slots)

    def restricted(self, index: Array) -> Design:
        a, b = (part.restricted(index).matrix for part in (self.real, self.imaginary))
        assert a is not None and b is not None
        return Dense(jnp.block([[a, -b], [b, a]]))

    def for_guess(self, scales: Array, target: Array) -> tuple[Design, Array]:
        scales = scales[: self.real.shape[1]]
        a, b = (part.for_guess(scales, target) for part in (self.real, self.imaginary))
        return Complex(a[0], b[0]), a[1]


class CentredParts(Design):
    """A design whose real rows and imaginary rows each lose their mean under `shares`."""

    design: Design
    shares: Float[Array, " m"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape

    @property
    def has_columns(self) -> bool:
        return self.design.has_columns

    def means(self, residual: Array) -> Float[Array, " 2"]:
        """The mean of each part."""
        return dot(residual.reshape(2, -1), self.shares)

    def centred(self, residual: Array) -> Array:
        """A residual less the mean of each part."""
        return (residual.reshape(2, -1) - self.means(residual)[:, None]).ravel()

    def apply(self, x: Array) -> Array:
        return self.centred(self.design.apply(x))

    def correlate(self, residual: Array) -> Array:
        rows = residual.reshape(2, -1)
        rows -= jnp.sum(rows, axis=1, keepdims=True) * self.shares[None, :]
        return self.design.correlate(rows.ravel())

    def atom(self, column: Array) -> Array:
        return self.centred(self.design.atom(column))

    def atoms(self, index: Array) -> Array:
        return jax.vmap(self.centred)(self.design.atoms(index))

    def column_norms(self, weights: Array | None = None) -> Array:
        # The round-off of the products is that of the columns before they are centred.
        return self.design.column_norms(weights)

    def holds_atoms(self, slots: int) -> bool:
        return self.design.holds_atoms(slots)

    def restricted(self, index: Array) -> Design:
        matrix = self.design.restricted(index).matrix
        assert matrix is not None
        return Dense(jax.vmap(self.centred, 1, 1)(matrix))
