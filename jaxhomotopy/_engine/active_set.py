"""The active set: a fixed number of slots, and a factor of their inverse Hessian.

The factor is a square matrix `M` with `MᵀM = H⁻¹`, where `H = A_ΓᵀA_Γ + l2·I` on the
occupied slots. Its rows and columns at empty slots are zero. `M` need not be
triangular, so a column enters, leaves or replaces another by the same rank-one update,
with no shifting.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import dot, entry, gather, positions
from .._jax.control import repeat, while_loop
from .problem import Problem
from .tolerances import tolerances

# Two vectors, whose outer product is added to the factor.
RankOne = tuple[Float[Array, " k"], Float[Array, " k"]]


class ActiveSet(eqx.Module):
    """The active columns.

    `index` gives each slot's column and `slots` each column's slot. In both, `n` stands
    for none.
    """

    index: Int[Array, " k"]
    slots: Int[Array, " n"]
    atoms: Float[Array, "k m"]
    factor: Float[Array, "k k"]

    @classmethod
    def empty(cls, problem: Problem, capacity: int) -> "ActiveSet":
        """An active set with no columns."""
        m, n = problem.design.shape
        dtype = problem.target.dtype
        return cls(
            jnp.full(capacity, n, jnp.int32),
            jnp.full(n, n, jnp.int32),
            jnp.zeros((capacity, m), dtype),
            jnp.zeros((capacity, capacity), dtype),
        )

    @classmethod
    def of(cls, index: Array, atoms: Array, factor: Array, n: int) -> "ActiveSet":
        """The active set of `index`, among `n` columns, given its atoms and factor."""
        slots = (
            jnp.full(n, n, jnp.int32).at[index].set(positions(index.size), mode="drop")
        )
        return cls(index, slots, atoms, factor)

    @property
    def occupied(self) -> Bool[Array, " k"]:
        """The mask of the slots in use."""
        return self.index < self.slots.size

    def grown(self, capacity: int) -> "ActiveSet":
        """The same columns among more slots."""
        extra = (0, capacity - self.index.size)
        return ActiveSet(
            jnp.pad(self.index, extra, constant_values=self.slots.size),
            self.slots,
            jnp.pad(self.atoms, (extra, (0, 0))),
            jnp.pad(self.factor, (extra, extra)),
        )

    def solve(self, rhs: Float[Array, " k"]) -> Float[Array, " k"]:
        """`H⁻¹ rhs` over the slots."""
        return dot(dot(self.factor, rhs), self.factor)

    def spread(self, values: Float[Array, " k"]) -> Float[Array, " n"]:
        """Move values from the slots to their columns."""
        return gather(values, self.slots)

    def unit(self, slot: Int[Array, ""]) -> Float[Array, " k"]:
        """The unit vector of a slot."""
        return (positions(self.index.size) == slot).astype(self.factor.dtype)

    def project(
        self, problem: Problem, column: Int[Array, ""], atom: Float[Array, " m"]
    ) -> tuple[Float[Array, " k"], Float[Array, " m"], Float[Array, ""]]:
        """Split a column into a combination of the active ones and what is left over.

        Returns the combination, the leftover atom and its squared norm. Measuring that
        part, and not subtracting norms, resolves near copies. An active column gets its
        column of `H⁻¹` in place of a combination: `removal` needs it, at the same cost.
        """
        own_slot = entry(self.slots, column)
        outside = own_slot == problem.n

        def sweep(carry: tuple) -> tuple:
            projection, leftover, _, sweeps = carry
            overlap = problem.design.overlap(self.atoms, self.index, leftover)
            overlap -= problem.l2 * projection
            projection += self.solve(jnp.where(outside, overlap, self.unit(own_slot)))
            leftover = atom - dot(projection, self.atoms)
            energy = problem.design.energy(leftover, column, self.index, projection)
            return projection, leftover, energy, sweeps + 1

        def again(carry: tuple) -> Bool[Array, ""]:
            # Dividing by a small leftover would amplify the factor's error at every
            # insertion. A second sweep prevents that, and twice is enough.
            _, _, energy, sweeps = carry
            small = energy < problem.tol.cancellation * entry(problem.curvature, column)
            return (column < problem.n) & (sweeps < jnp.where(outside & small, 2, 1))

        zeros = jnp.zeros_like(atom, shape=self.index.size)
        return while_loop(again, sweep, (zeros, atom, zeros[0], 0 * column))[:3]

    def insertion(self, slot: Array, projection: Array, energy: Array) -> RankOne:
        """Fill an empty slot with a column that is `A_Γ projection` plus an orthogonal
        part of squared norm `energy`. This is one step of Gram-Schmidt."""
        return self.unit(slot), (self.unit(slot) - projection) * lax.rsqrt(energy)

    def exchange(self, slot: Array, projection: Array) -> RankOne:
        """Replace a column by `A_Γ projection`: a change of basis within the span."""
        left = entry(self.factor.T, slot) / -entry(projection, slot)
        return left, projection - self.unit(slot)

    def removal(self, slot: Array, inverse_column: Array) -> RankOne:
        """Empty a slot, given its column of `H⁻¹`.

        With `q` the factor's column at that slot, normalised, the smaller inverse is
        `Mᵀ(I - qqᵀ)M`. The reflection in `q ± e`, where `e` is the slot's unit vector,
        turns that projection into clearing one row.
        """
        shrink = lax.rsqrt(entry(inverse_column, slot))
        q, row = entry(self.factor.T, slot) * shrink, entry(self.factor, slot)
        corner = entry(row, slot) * shrink
        sign = jnp.where(corner < 0, -1, 1).astype(q.dtype)
        left = -(q + sign * self.unit(slot)) / (1 + jnp.abs(corner))
        return left, inverse_column * shrink + sign * row

    def changed(
        self, slot: Array, column: Array, atom: Array, update: RankOne
    ) -> "ActiveSet":
        """Put `column`, or `n` for none, into `slot`; do nothing if `slot` is `n`."""
        n, (left, right) = self.slots.size, update
        index = jnp.where(positions(self.index.size) == slot, column, self.index)
        slots = jnp.where(self.slots == slot, n, self.slots)
        slots = jnp.where(positions(n) == column, slot, slots)
        atoms = self.atoms.at[slot].set(atom, mode="drop", wrap_negative_indices=False)
        # Filling an empty slot only writes its row. The rest is a loop of no or one
        # pass, because XLA would copy the factor in a `cond`. The vectors are part of
        # its state, or XLA would form their outer product outside it, at every step.
        fills = entry(self.index, slot) == n
        vectors = jnp.stack([left, right, (index < n).astype(left.dtype)])

        def rank_one(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            factor, (left, right, kept) = carry
            factor = factor + left[:, None] * right[None, :]
            return factor * kept[:, None] * kept[None, :], jnp.zeros_like(vectors)

        passes = ((slot < n) & ~fills).astype(jnp.int32)
        factor, vectors = repeat(passes, rank_one, (self.factor, vectors))
        row = factor.at[jnp.where(fills, slot, n)]
        factor = row.set(vectors[1], mode="drop", wrap_negative_indices=False)
        return ActiveSet(index, slots, atoms, factor)

    def refined(self, problem: Problem, x: Array, signs: Array) -> Float[Array, " n"]:
        """Improve `x` on the active columns by a Newton step on the original data."""
        values = gather(x, self.index)
        residual = problem.target - dot(values, self.atoms)
        imbalance = (
            problem.design.overlap(self.atoms, self.index, residual)
            - problem.l2 * values
            - gather(problem.weights, self.index) * gather(signs, self.index)
        )
        return problem.cleaned(self.spread(values + self.solve(imbalance)), signs)


def hessian_block(
    gram: Float[Array, "k k"], l2: Float[Array, ""], occupied: Bool[Array, " k"]
) -> Float[Array, "k k"]:
    """`gram + l2·I` with its jitter, and the identity at empty slots."""
    diagonal = jnp.eye(occupied.size, dtype=bool)
    raised = (gram + l2) * (1 + tolerances(gram.dtype).jitter)
    hessian = jnp.where(diagonal, raised, gram)
    both = occupied[:, None] & occupied[None, :]
    return jnp.where(both, hessian, diagonal.astype(gram.dtype))


def cholesky(hessian: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The lower Cholesky factor; NaN if there is none."""
    # LAPACK is column-major: the transpose changes no value and saves a copy.
    return lax.linalg.cholesky(hessian.T, symmetrize_input=False)


def factorize(
    problem: Problem, index: Int[Array, " k"]
) -> tuple[ActiveSet, Bool[Array, " k"]]:
    """Build the active set of `index`, and flag the slots that make it unusable.

    A slot is flagged when its column depends on those before it. Should Cholesky's
    method break down altogether, the later half of the columns is flagged.
    """
    occupied = index < problem.n
    atoms = problem.design.atoms(index)
    lower = cholesky(
        hessian_block(problem.design.gram(atoms, index), problem.l2, occupied)
    )
    identity = (jnp.eye(index.size, dtype=bool) & occupied[:, None]).astype(atoms.dtype)
    factor = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    # Row i is the Gram-Schmidt combination of columns that has unit norm. Its own
    # size in unit columns is the reciprocal of a Rayleigh quotient.
    growth = dot(factor**2, gather(problem.curvature, index))
    later_half = ~gather(occupied, 2 * positions(index.size) + 1)
    dependent = jnp.where(
        jnp.isfinite(growth), growth * problem.tol.dependence > 1, later_half
    )
    return ActiveSet.of(index, atoms, factor, problem.n), occupied & dependent
