"""The LU factorisation of a square block, in calls that cannot deadlock in a batch."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax.arrays import dot, entry, scatter
from ..._jax.lapack import inline


class LU(NamedTuple):
    """`matrix[order] = LU`, with both triangles in `factors`. It has no derivatives."""

    factors: Float[Array, "k k"]
    order: Int[Array, " k"]

    @classmethod
    def of(cls, matrix: Float[Array, "k k"]) -> "LU":
        """Gaussian elimination with partial pivoting."""
        factor = inline(lax.linalg.lu, len(matrix) ** 3)
        factors, _, order = factor(lax.stop_gradient(matrix))
        return cls(factors, order)

    def substitute(self, rhs: Float[Array, "k p"], transpose: bool = False) -> Array:
        """`(LU)⁻¹ rhs`, or `(LU)⁻ᵀ rhs`."""
        for lower in (not transpose, transpose):
            solve = partial(
                lax.linalg.triangular_solve,
                left_side=True,
                lower=lower,
                unit_diagonal=lower,
                transpose_a=transpose,
            )
            rhs = inline(solve, len(rhs) * rhs.size)(self.factors, rhs)
        return rhs

    def solve(
        self, matrix: Float[Array, "k k"], rhs: Array, transpose: bool = False
    ) -> Float[Array, " k"]:
        """`matrix⁻¹ rhs` or `matrix⁻ᵀ rhs` for the matrix factored, with derivatives."""

        def plain(_: object, rhs: Array) -> Array:
            return self.substitute(entry(rhs, self.order)[:, None])[:, 0]

        def transposed(_: object, rhs: Array) -> Array:
            solution = self.substitute(rhs[:, None], transpose=True)[:, 0]
            return scatter(solution, self.order, rhs.size)

        solves = (transposed, plain) if transpose else (plain, transposed)
        product = partial(dot, jnp.transpose(matrix) if transpose else matrix)
        return lax.custom_linear_solve(product, rhs, *solves)
