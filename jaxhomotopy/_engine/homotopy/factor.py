"""Where an active set's factor comes from: Cholesky's method, or an earlier solve.

A carried factor only saves work. Each answer is certified on the data of its own
problem, and one that falls short is solved again from a new factor. So the round-off of
earlier updates never reaches a solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from ..._jax.arrays import all_finite, diagonal_mask, dot, gather, positions
from ..._jax.lapack import cholesky, solve_lower
from ..newton import hessian_block
from ..problem import Problem
from ..tolerances import tolerances
from .active_set import ActiveSet


def factorize(
    problem: Problem, index: Int[Array, " k"]
) -> tuple[ActiveSet, Bool[Array, " k"]]:
    """Build the active set of `index`, and flag the slots that make it unusable.

    A slot is flagged when its column depends on those before it. Should Cholesky's
    method break down altogether, the later half of the columns is flagged.
    """
    quadratic, occupied = problem.quadratic, index < problem.n
    atoms = problem.design.held_atoms(index)
    gram = problem.design.gram(atoms, index)
    lower = cholesky(hessian_block(gram, quadratic.ridge(index), occupied))
    identity = (diagonal_mask(occupied) & occupied[:, None]).astype(atoms.dtype)
    factor = solve_lower(lower, identity)
    # Row i is the Gram-Schmidt combination of columns that has unit norm. Its own
    # size in unit columns is the reciprocal of a Rayleigh quotient.
    growth = dot(factor**2, gather(quadratic.curvature, index))
    later_half = ~gather(occupied, 2 * positions(index.size) + 1)
    dependent = jnp.where(
        jnp.isfinite(growth), growth * problem.tol.dependence > 1, later_half
    )
    return ActiveSet.of(index, atoms, factor, problem.n), occupied & dependent


class Change(NamedTuple):
    """`AᵀA` was multiplied by `decay`, and then gained `Σ weightsᵢ rowsᵢᵀ rowsᵢ`."""

    rows: Float[Array, "q n"]
    weights: Float[Array, " q"]
    decay: Float[Array, ""]


class Factor(NamedTuple):
    """The `index` and `factor` of an `ActiveSet`, and whether they can be used.

    The matrix may be narrower than the work, and holds anything at the empty slots.
    """

    columns: Int[Array, " capacity"]
    matrix: Float[Array, "capacity capacity"]
    usable: Bool[Array, ""]

    @classmethod
    def missing(cls, capacity: int, dtype: DTypeLike) -> "Factor":
        """A stand-in that the next solve replaces."""
        matrix = jnp.zeros((capacity, capacity), dtype)
        return cls(jnp.zeros(capacity, jnp.int32), matrix, jnp.zeros((), bool))

    def load(
        self, problem: Problem, size: int, change: Change | None
    ) -> tuple[ActiveSet, Bool[Array, ""]]:
        """The active set in the first slots after a `change`, and whether it is sound.

        With `u = Mb`, the inverse of `H + s·bbᵀ` is `Mᵀ(I + s·uuᵀ)⁻¹M`. The square root
        of the middle term is `I - s·uuᵀ / (r + r²)`, where `r² = 1 + s·‖u‖²`.
        """
        index, sound = self.columns[:size], self.usable
        both = (index < problem.n)[:, None] & (index < problem.n)[None, :]
        matrix = jnp.where(both, self.matrix[:size, :size], 0).astype(
            problem.norms.dtype
        )
        pivot = tolerances(self.matrix.dtype).pivot

        def include(matrix: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            b, weight = row
            u = dot(matrix, gather(b, index))
            growth = 1 + weight * dot(u, u)
            left = u * (weight / (jnp.sqrt(growth) + growth))
            sound = (growth > pivot) & (growth * pivot < 1)
            return matrix - left[:, None] * dot(u, matrix)[None, :], sound

        if change is not None:
            rows = change.rows, change.weights / change.decay
            matrix, each = lax.scan(include, matrix, rows)
            matrix, sound = matrix * lax.rsqrt(change.decay), sound & jnp.all(each)
        return ActiveSet.of(
            index, problem.design.held_atoms(index), matrix, problem.n
        ), sound

    def stored(self, active: ActiveSet, usable: Bool[Array, ""]) -> "Factor":
        """This buffer with the factor of `active` in its first slots."""
        padding = (0, self.columns.size - active.index.size)
        matrix = active.factor.astype(self.matrix.dtype)
        usable &= all_finite(dot(matrix, jnp.ones_like(matrix[0])))
        return Factor(
            jnp.pad(active.index, padding, constant_values=active.slots.size),
            lax.dynamic_update_slice(self.matrix, jnp.where(usable, matrix, 0), (0, 0)),
            usable,
        )
