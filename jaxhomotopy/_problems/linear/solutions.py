"""What the linear programs and the decoders return.

`basis` is the sign of each pair of the simplex, columns first. Released checkpoints hold
it, so that encoding must not change.
"""

from jaxtyping import Array, Bool, Float, Int

from ..solution import Solution


class DantzigSolution(Solution):
    """A solution of the Dantzig selector.

    Its `dual` is the `v` that maximises `yᵀAv - Σ lamᵢ|vᵢ|` subject to `‖AᵀAv‖∞ ≤ 1`.

    Attributes:
        basis: The vertex, from which a warm start resumes. It is opaque.
    """

    basis: Int[Array, " 2*n"]


class DecodingSolution(Solution):
    """A solution of ℓ1 decoding.

    Its `dual` has one entry for each row. It is the `v` that maximises `yᵀv` subject to
    `Aᵀv = 0` and `‖v‖∞ ≤ 1`, and has the sign of `error` where that is not zero.

    Attributes:
        error: `y - Ax`, with exact zeros where it vanishes.
        recovered: Whether more residuals vanish than `A` has columns. Rows and columns
            of zeros do not count.
        basis: The vertex, from which a warm start resumes. It is opaque.
    """

    error: Float[Array, " m"]
    recovered: Bool[Array, ""]
    basis: Int[Array, " n+m"]


class Reception(DecodingSolution):
    """The decoding of the entries that a receiver took. `steps` is their total.

    Attributes:
        length: The number of entries taken. `error` and `dual` are zero beyond it.
    """

    length: Int[Array, ""]


class RobustSolution(Solution):
    """A solution of robust decoding.

    Its `dual` has one entry for each row: `(y - Ax - error) / lam`, which is the sign
    of `error` where that is not zero.

    Attributes:
        error: The gross errors `e`. Its zeros are exact.
    """

    error: Float[Array, " m"]


class QuantileSolution(Solution):
    """A solution of the quantile lasso.

    Its `dual` has one entry for each row: the slope of the loss. That is `tau` where the
    residual is positive, `tau - 1` where it is negative, and between them at a zero.

    Attributes:
        residual: `y - Ax - intercept`, with exact zeros in the rows that the fit meets.
    """

    residual: Float[Array, " m"]
