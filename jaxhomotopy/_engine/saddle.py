"""The solve on the free columns, when they must also satisfy `Cx = d`.

Let `g` be the imbalance of the free columns' correlations, and `r = d - Cx`. The step `dx`
and the *force* `f` that the constraints exert solve

    H dx = g + C_Γᵀ f,    C_Γ dx = r.

So `dx` is the unconstrained step `H⁻¹g` plus `H⁻¹C_Γᵀ f`, and `f` solves a system with the
Schur complement `C_Γ H⁻¹ C_Γᵀ`. Given a factor `MᵀM = H⁻¹`, that is the Gram matrix of the
rows of `C_Γ Mᵀ`. It is never formed: if `T` makes those rows orthonormal, its inverse is
`TᵀT`. This is the range-space method of Goldfarb and Idnani, "A numerically stable dual
method for solving strictly convex quadratic programs".

With few free columns, `C_Γ` has dependent rows. They exert no force, and no step can
change their part of `r`. `homotopy/multiplier.py` deals with that part.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._jax.arrays import dot, entry, scatter
from .equality import Equality, orthonormalise
from .problem import Problem


class Saddle(NamedTuple):
    """The constraints as the free `columns` see them.

    Attributes:
        rows: `C_Γ`.
        transform: `T`.
        moves: `T C_Γ H⁻¹`: the steps that each mend one row of `T C_Γ dx = T r`.
        null: The combinations of the constraints that no free column enters.
        forgiven: The share of its terms by which a row may stay short.
    """

    equality: Equality
    columns: Int[Array, " k"]
    rows: Float[Array, "p k"]
    transform: Float[Array, "p p"]
    moves: Float[Array, "p k"]
    null: Float[Array, "p p"]
    forgiven: Float[Array, ""]

    @classmethod
    def of(
        cls, problem: Problem, index: Array, factor: Array, lenient: Any = False
    ) -> "Saddle | None":
        """The saddle of some columns and their factor; `None` without constraints.

        Bounds and constraints can be compatible only up to the rounding of the data: ten
        lower bounds of 0.1 add up to more than 1. A `lenient` step leaves such a shortfall
        alone, since mending it would push each coefficient that enters out again.
        """
        if problem.equality is None:
            return None
        rows = entry(problem.equality.rows.T, index).T
        rows = jnp.where((index < problem.n)[None, :], rows, 0)
        sizes = jnp.sqrt(dot(rows**2, jnp.sum(factor**2, axis=0)))
        basis, transform, null, _ = orthonormalise(
            dot(rows, factor.T), sizes, problem.tol.resolution**0.5
        )
        # This is more than `dual_step` ignores, and less than the certificate allows.
        forgiven = jnp.where(lenient, 0.75 * problem.tol.constraint, 0 * sizes[0])
        moves = dot(basis, factor)
        return cls(problem.equality, index, rows, transform, moves, null, forgiven)

    def constrained(
        self, x: Float[Array, " n"], step: Float[Array, " k"], residual: Array
    ) -> tuple[Float[Array, " k"], Array]:
        """An unconstrained `step` from `x` made feasible, and `residual` with the force.

        The caller takes the image of the new step from that residual, as for any step.
        """
        shortfall = self.equality.shortfall(x)
        small = jnp.abs(shortfall) < self.forgiven * self.equality.sizes(x)
        return self.meeting(jnp.where(small, 0, shortfall), step, residual)

    def meeting(
        self, shortfall: Float[Array, " p"], step: Float[Array, " k"], residual: Array
    ) -> tuple[Float[Array, " k"], Array]:
        """As `constrained`, for a step that must raise `Cx` by `shortfall`."""
        force = jnp.zeros_like(shortfall)
        # The first pass leaves the round-off of the step that it was given.
        for _ in range(2):
            amounts = dot(self.transform, shortfall - dot(self.rows, step))
            step += dot(amounts, self.moves)
            force += dot(amounts, self.transform)
        return step, self.equality.raised(residual, force)

    def resolution(self, problem: Problem, x: Array) -> Float[Array, " n"]:
        """How far the rounding of `d - Cx` can move each free coefficient.

        The constraints can hold a free coefficient on a breakpoint. Within this distance
        it is taken to be there.
        """
        response = jnp.abs(dot(self.transform.T, self.moves))
        errors = dot(problem.tol.roundoff * self.equality.sizes(x), response)
        return problem.negligible + scatter(errors, self.columns, problem.n)
