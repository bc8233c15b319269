"""The active set: a fixed number of slots, and a factor of their inverse Hessian.

The factor is a square matrix `M` with `MᵀM = H⁻¹`, where `H = A_ΓᵀA_Γ + l2·I` on the
occupied slots. Its rows and columns at empty slots are zero. `M` need not be
triangular, so a column enters, leaves or replaces another by the same rank-one update,
with no shifting.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, dot, entry, gather, positions, reduce
from ..._jax.control import repeat, while_loop
from ..certificate import Evidence
from ..problem import Problem
from ..saddle import Saddle

# Each sweep of iterative refinement gains two digits or more, even on columns at the
# limit of `tol.resolution`. On most, the first sweep is enough.
SWEEPS = 6

# Two vectors, whose outer product is added to the factor.
RankOne = tuple[Float[Array, " k"], Float[Array, " k"]]


class Projection(NamedTuple):
    """A column `a`, split as `A_Γ coefficients + orthogonal_part`.

    The Schur complement is what the column would add to the Hessian: the squared norm
    of its orthogonal part, with the ridge term's share.
    """

    coefficients: Float[Array, " k"]
    orthogonal_part: Float[Array, " m"]
    schur_complement: Float[Array, ""]


class ActiveSet(eqx.Module):
    """The free columns.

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
        m *= problem.design.holds_atoms(capacity)
        dtype = problem.norms.dtype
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

    def grown(self, problem: Problem, capacity: int) -> "ActiveSet":
        """The same columns among more slots."""
        extra = (0, capacity - self.index.size)
        atoms = (
            self.atoms if problem.design.holds_atoms(capacity) else self.atoms[:, :0]
        )
        return ActiveSet(
            jnp.pad(self.index, extra, constant_values=self.slots.size),
            self.slots,
            jnp.pad(atoms, (extra, (0, 0))),
            jnp.pad(self.factor, (extra, extra)),
        )

    def solve(self, rhs: Float[Array, " k"]) -> Float[Array, " k"]:
        """`H⁻¹ rhs` over the slots."""
        return dot(dot(self.factor, rhs), self.factor)

    def combine(
        self, problem: Problem, values: Float[Array, " k"]
    ) -> Float[Array, " m"]:
        """The active columns times `values`."""
        return problem.design.combine(self.atoms, self.index, values)

    def spread(self, values: Float[Array, " k"]) -> Float[Array, " n"]:
        """Move values from the slots to their columns."""
        return gather(values, self.slots)

    def unit(self, slot: Int[Array, ""]) -> Float[Array, " k"]:
        """The unit vector of a slot."""
        return (positions(self.index.size) == slot).astype(self.factor.dtype)

    def project(
        self, problem: Problem, column: Int[Array, ""], atom: Array
    ) -> Projection:
        """Project a column on the active ones.

        Measuring the orthogonal part, and not subtracting norms, resolves near copies.
        An active column gets its column of `H⁻¹` in place of the coefficients: `removal`
        needs it, at the same cost.
        """
        quadratic, design = problem.quadratic, problem.design
        own_slot, ridge = entry(self.slots, column), quadratic.ridge(self.index)
        outside, chosen = own_slot == problem.n, positions(problem.n) == column

        def sweep(carry: tuple[Projection, Array]) -> tuple[Projection, Array]:
            (coefficients, part, before), left = carry
            overlap = (
                design.overlap(self.atoms, self.index, part) - ridge * coefficients
            )
            coefficients += self.solve(jnp.where(outside, overlap, self.unit(own_slot)))
            part = atom - self.combine(problem, coefficients)
            schur = design.squared(
                jnp.where(chosen, 1, -self.spread(coefficients)), part
            )
            schur += quadratic.ridge(column) + dot(ridge * coefficients, coefficients)
            # Dividing by a small orthogonal part would amplify the factor's error at
            # every insertion. So project again while that removes most of it.
            again = outside & (schur < problem.tol.cancellation * before) & (schur > 0)
            return Projection(coefficients, part, schur), jnp.where(again, left - 1, 0)

        zeros = jnp.zeros_like(atom, shape=self.index.size)
        whole = Projection(zeros, atom, entry(quadratic.curvature, column))
        sweeps = jnp.where(column < problem.n, SWEEPS, 0 * column)
        return while_loop(lambda carry: carry[1] > 0, sweep, (whole, sweeps))[0]

    def insertion(self, slot: Array, projection: Projection) -> RankOne:
        """Fill an empty slot with a projected column. This is one step of Gram-Schmidt."""
        row = self.unit(slot) - projection.coefficients
        return self.unit(slot), row * lax.rsqrt(projection.schur_complement)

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
        atom = atom[: self.atoms.shape[1]]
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

    def condition(self, problem: Problem) -> Float[Array, ""]:
        """The trace of the inverse Hessian, scaled to a unit diagonal."""
        curvature = gather(problem.quadratic.curvature, self.index)
        return reduce(sums=[dot(self.factor**2, curvature)])[0]

    def polish(
        self, problem: Problem, x: Array, residual: Array, signs: Array, due: Any = True
    ) -> tuple[Float[Array, " n"], Float[Array, " m"], Evidence]:
        """Refine `x`, if that is `due`, and check its updated `residual` on the data."""
        design, tol, terms = problem.design, problem.tol, problem.terms(x)
        ridge = problem.quadratic.ridge(self.index)
        slopes = gather(problem.penalty.slopes(signs), self.index)
        per_column = divide(1, gather(problem.norms, self.index))
        saddle = None
        if problem.equality is not None:
            degenerate = jnp.any((signs != 0) & (problem.penalty.pattern(x) == 0))
            saddle = Saddle.of(problem, self.index, self.factor, lenient=degenerate)

        def checked(x: Array, residual: Array, limit: Array) -> tuple[Array, Array]:
            """`residual` and its drift, or a recomputed one if that is beyond `limit`."""
            fresh = problem.pinned_residual(x, signs)
            fresh -= self.combine(problem, gather(x, self.index))
            fresh = problem.holding(fresh, problem.multiplier(residual))
            if not design.has_rows:
                return fresh, 0 * limit
            drift = design.norm(fresh - residual)
            close = drift <= limit
            return jnp.where(close, residual, fresh), jnp.where(close, drift, 0)

        def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values, residual, left = carry
            overlap = design.overlap(self.atoms, self.index, residual)
            imbalance = overlap - ridge * values - slopes
            step = self.solve(imbalance)
            (error,) = reduce(maxima=[jnp.abs(imbalance) * per_column])
            left = jnp.where(error > problem.noise(residual, terms), left - 1, 0)
            if saddle is not None:
                present = jnp.where(signs == 0, x, self.spread(values))
                step, residual = saddle.constrained(present, step, residual)
            return values + step, residual - self.combine(problem, step), left

        residual, _ = checked(x, residual, tol.drift * terms / 4)
        start = gather(x, self.index), residual, jnp.where(due, jnp.int32(SWEEPS), 0)
        values, residual, _ = while_loop(lambda carry: carry[2] > 0, sweep, start)
        x = jnp.where(signs == 0, x, self.spread(values))
        near = problem.negligible if saddle is None else saddle.resolution(problem, x)
        x = jnp.where(due, problem.penalty.snapped(x, signs, near), x)
        residual, drift = checked(x, residual, tol.drift * terms)
        return (
            x,
            residual,
            Evidence(drift, jnp.where(due, self.condition(problem), jnp.inf)),
        )
