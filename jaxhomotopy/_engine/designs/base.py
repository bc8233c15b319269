"""What the engine asks of a design matrix.

The engine sees the quadratic through a *residual*, `target - apply(x)`, which
`correlate` maps to `Aᵀ(y - Ax)`. For a design that has rows, the residual is `y - Ax`.
For a Gram matrix it is `c - Gx`, and `correlate` does nothing. A column's *atom* is
`apply` of its unit vector: a column of `A`, or of `G`.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax.arrays import dot, gather, norm, scatter, single
from ..._jax.control import cond
from ..._jax.precision import Precision
from ..._status import Status


class Storage(NamedTuple):
    """The arrays of a design that is held in memory, for code outside JAX to read.

    One of the first three is set. The rows are `√weights·(A - means)`.
    """

    dense: Float[Array, "m n"] | None = None
    gram: Float[Array, "n n"] | None = None
    sparse: tuple[Array, Array, Array] | None = None  # values, rows, columns' starts
    weights: Float[Array, " m"] | None = None
    means: Float[Array, " n"] | None = None


class Design(eqx.Module):
    """The base class. Its defaults suit every design whose residual is `y - Ax`."""

    has_rows: ClassVar[bool] = True

    @property
    def widens(self) -> bool:
        """Whether it computes in a wider dtype once its arrays are cast to that."""
        return True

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
    def column_norms(self, weights: Float[Array, " m"] | None = None) -> Array:
        """The columns' norms, under the rows' `weights`. They scale the tolerances."""

    def atoms(self, index: Int[Array, " k"]) -> Float[Array, "k m"]:
        """The atoms of some columns. Those of empty slots are finite but arbitrary."""
        return jax.vmap(self.atom)(index)

    def weigh(self, residual: Float[Array, "... m"]) -> Float[Array, "... m"]:
        """A residual times the weights of the rows."""
        return residual

    def holds_atoms(self, slots: int) -> bool:
        """Whether products with this many atoms cost less than products with the design."""
        return True

    def held_atoms(self, index: Int[Array, " k"]) -> Float[Array, "k m"]:
        """`atoms(index)` if they are worth holding, and otherwise rows of length 0."""
        atoms = self.atoms(index)
        return atoms if self.holds_atoms(index.size) else atoms[:, :0]

    def combine(self, atoms: Array, index: Array, values: Array) -> Float[Array, " m"]:
        """`apply` of the vector with `values` at `index`, given the held atoms."""
        if self.holds_atoms(index.size):
            return dot(values, atoms)
        return self.apply(scatter(values, index, self.shape[1]))

    def overlap(
        self, atoms: Array, index: Array, residual: Array
    ) -> Float[Array, " k"]:
        """`correlate(residual)[index]`, given the held atoms."""
        if self.holds_atoms(index.size):
            return dot(atoms, self.weigh(residual))
        return gather(self.correlate(residual), index)

    def gram(self, atoms: Array, index: Array) -> Float[Array, "k k"]:
        """The Gram matrix of some columns, given their held atoms."""
        if self.holds_atoms(index.size):
            return dot(self.weigh(atoms), atoms.T)

        def row(column: Array) -> Array:
            return cond(
                column < self.shape[1],
                lambda: self.overlap(atoms, index, self.atom(column)),
                lambda: jnp.zeros(index.size, atoms.dtype),
            )

        return lax.map(row, index)

    def squared(self, x: Float[Array, " n"], image: Float[Array, " m"]) -> Array:
        """`‖Ax‖²`, given `image = apply(x)`."""
        return dot(self.weigh(image), image)

    def norm(self, residual: Float[Array, " m"]) -> Float[Array, ""]:
        """The length of a residual, if the design has rows. It has no derivative."""
        return norm(residual)

    def scale(self, target: Array, norms: Float[Array, " n"]) -> Float[Array, ""]:
        """`‖y‖`, the unit of the KKT violation."""
        return self.norm(target)

    def misfit(self, target: Array, x: Array, residual: Array) -> Float[Array, ""]:
        """`‖y - Ax‖`, or what stands for it in the size of the objective."""
        return self.norm(residual)

    def uncertainty(self, x: Array, terms: Array, norms: Array) -> Array | float:
        """How far the rounding of the stored design can have moved each correlation.

        `terms` is the rounding of `y` and `Ax`, for a unit column.
        """
        return 0.0

    def fault(self) -> Status | None:
        """The status that the design's own values deserve, beyond being finite."""
        return None

    def shifted(self, row: Int[Array, ""]) -> tuple["Design", Array | float]:
        """The design less an offset in each column, and these offsets.

        Where it can, a design subtracts its entries in `row`. That is exact for the
        columns that need it, such as dates, whose entries differ little.
        """
        return self, 0.0

    def less(self, means: Float[Array, " n"]) -> "Design | None":
        """The design less `means` in every row, if it can be stored that way."""
        return None

    def above(self, rows: Float[Array, "p n"]) -> "Design | None":
        """The design with `rows` of weight 1 beneath it, if it can be stored that way."""
        return None

    @property
    def matrix(self) -> Float[Array, "m n"] | None:
        """`A`, if it is held in memory, so that its columns are cheap to read."""
        return None

    @property
    def has_columns(self) -> bool:
        """Whether `restricted` can read some of its columns out cheaply."""
        return self.matrix is not None

    def restricted(self, index: Int[Array, " k"]) -> "Design":
        """A design held in memory, of some columns of `A`. Empty slots are arbitrary."""
        raise NotImplementedError

    @property
    def task(self) -> "Design":
        """The design of one task, which is all of it unless it stacks several."""
        return self

    @property
    def tasks(self) -> int:
        """The number of tasks."""
        return self.shape[1] // self.task.shape[1]

    @property
    def storage(self) -> Storage:
        """Its arrays. None are set for a design that is held in no standard form."""
        return Storage()

    def gram_matrix(self) -> Float[Array, "n n"] | None:
        """`AᵀA`, if the design is held in memory."""
        return None

    def folded(self, target: Array) -> tuple["Design", Array]:
        """The same quadratic with any weights multiplied into the rows, if they are held."""
        return self, target

    def widened(self, precision: Precision) -> "Design":
        """The design in the work dtype. Only for use in `precision.run`."""
        return precision.widen(self)

    def constant(self) -> "Design":
        """The same design, in the form that is fastest if it needs no derivative."""
        return self

    def for_guess(self, scales: Array, target: Array) -> tuple["Design", Array]:
        """A design and target in float32 for this quadratic, with scaled columns."""
        return _Rescaled(self, scales), single(target)


class _Rescaled(Design):
    """Another design with its columns scaled, which is float32 from the outside."""

    design: Design
    scales: Float[Array, " n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape

    def apply(self, x: Array) -> Array:
        return single(self.design.apply(self._wide(x) * self.scales))

    def correlate(self, residual: Array) -> Array:
        return single(self.design.correlate(self._wide(residual)) * self.scales)

    def atom(self, column: Array) -> Array:
        return single(self.design.atom(column) * self.scales[column])

    def column_norms(self, weights: Array | None = None) -> Array:
        return single(self.design.column_norms(weights) * self.scales)

    def weigh(self, residual: Array) -> Array:
        return single(self.design.weigh(self._wide(residual)))

    def squared(self, x: Array, image: Array) -> Array:
        x = self._wide(x) * self.scales
        return single(self.design.squared(x, self._wide(image)))

    def _wide(self, v: Array) -> Array:
        return jnp.asarray(v, self.scales.dtype)
