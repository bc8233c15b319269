"""Exact leave-one-out residuals, as in section 4.3 of Garrigues and El Ghaoui.

Leaving out row `i` sets its weight `sᵢ` to zero, which takes `sᵢ·aᵢaᵢᵀ` from the Gram
matrix. With an intercept the means move too. If `ā` is the mean of the other rows and `ρ`
their share of the weight, the centred Gram matrix loses `ρ·sᵢ·(aᵢ - ā)(aᵢ - ā)ᵀ`. Either
change has rank one, so the factor of the fit to all rows serves every other fit.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from ..._engine.designs.base import Design
from ..._engine.designs.rows import Centred, Weighted
from ..._engine.driver import Result, Start
from ..._engine.homotopy.factor import Change, Factor
from ..._engine.penalty import weighted
from ..._engine.problem import Problem
from ..._engine.quadratic import Means
from ..._engine.sizes import Limits
from ..._engine.solve import resume
from ..._jax.arrays import count, divide, dot, entry, finite, least, positions
from ..._jax.compile import jit
from ..._jax.control import scan
from ..._status import Status, raise_on_failure
from ..inputs import as_array, as_design, as_flag
from ..posed import Posed, pose
from ..solution import lasso_solution
from ..tables import nonzero_rows


class LeaveOneOutResult(eqx.Module):
    """The outcome of [`leave_one_out`][jaxhomotopy.leave_one_out].

    Attributes:
        residuals: `yᵢ - aᵢ·x₋ᵢ - b₋ᵢ`, where `x₋ᵢ` and the intercept `b₋ᵢ` are fitted
            without row `i`. They are not weighted.
        steps: The homotopy steps that removed each row, the last one included.
        kkt: The largest KKT violation of any fit.
        status: That of the first fit that failed, if any did.
    """

    residuals: Float[Array, " m"]
    steps: Int[Array, " m"]
    kkt: Float[Array, ""]
    status: Status

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether every fit was certified as optimal on its own rows."""
        return self.status == Status.success


def leave_one_out(
    A: Any,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike | None = None,
    positive: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> LeaveOneOutResult:
    r"""Predict each measurement from the lasso fitted to all the others, exactly.

    $$r_i = y_i - a_i^\top x_{-i} - b_{-i}, \qquad (x_{-i}, b_{-i}) = \arg\min_{x, b}\;
    \tfrac12 \sum_{j \ne i} s_j (a_j^\top x + b - y_j)^2
    + \Bigl(1 - \frac{s_i}{\sum_j s_j}\Bigr) \lambda \|x\|_1 + \tfrac12 l_2 \|x\|^2$$

    Each row is removed from the full solution in turn, which takes a few homotopy
    steps. `lam` is scaled by the share of the weight that remains, which for equal
    weights is `(m - 1) / m`. Without an intercept, rows that are zero in both `A` and
    `y` are padding and have no share. With one they count, so pad with `sample_weight`.

    The arguments are those of [`lasso`][jaxhomotopy.lasso]. The residuals are
    differentiable in `A`, `y`, `lam`, `l2`, `sample_weight` and the bounds.

    Example:
        ```python
        import jaxhomotopy as jh

        result = jh.leave_one_out([[1.0], [1.0]], [2.0, 4.0], 2.0)
        print(result.residuals)  # [-1.  3.]
        ```

    Reference:
        Garrigues and El Ghaoui, "An homotopy algorithm for the Lasso with online
        observations", section 4.3.
    """
    system = as_design(A, y)
    if as_array("y", y).size == 0:
        raise ValueError("`A` has no rows, so there is none to leave out.")
    posed = pose(
        *system,
        lam,
        l2=l2,
        positive=positive,
        lower=lower,
        upper=upper,
        intercept=intercept,
        sample_weight=sample_weight,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
    )
    result = _leave_one_out(posed)
    return raise_on_failure(result, result.status, as_flag("throw", throw))


@jit
def _leave_one_out(posed: Posed) -> LeaveOneOutResult:
    weights = posed.sample_weight
    weights = jnp.ones_like(posed.y) if weights is None else weights
    uncentred = dataclasses.replace(posed, sample_weight=weights, intercept=False)
    return uncentred.run(partial(_every_row, intercept=posed.intercept))


def _every_row(given: Problem, limits: Limits, intercept: bool) -> LeaveOneOutResult:
    """Leave out each row of a problem whose rows are weighted, and not yet centred."""
    assert isinstance(given.design, Weighted)
    design, weights = given.design.design, given.design.weights
    y, rows = finite(given.quadratic.target), positions(weights.size)
    if intercept:
        design = _near_zero(design, weights)
    else:
        weights = jnp.where(nonzero_rows(design, y), weights, 0)
    fixed = lax.stop_gradient(design)
    squares = None if fixed.matrix is None else fixed.matrix**2

    def under(kept: Float[Array, " m"], share: Float[Array, ""]) -> Problem:
        """The problem with the weights `kept` on the rows. It copies no matrix."""
        centred, means, gains = design, None, lax.stop_gradient(kept)
        if intercept:
            shares = kept * divide(1, jnp.sum(kept))
            means = Means(shares, design.correlate(shares), jnp.zeros_like(share))
            centred = Centred(design, means.columns)
        # Subtracting a row's squares from the total would cancel if it dominates.
        norms = (
            fixed.column_norms(gains)
            if squares is None
            else jnp.sqrt(dot(gains, squares))
        )
        quadratic = dataclasses.replace(
            given.quadratic, design=Weighted(centred, kept), norms=norms, means=means
        )
        problem = dataclasses.replace(given, quadratic=quadratic)
        return problem.with_target(y).with_weights(weighted(share, given.weights))

    def without(row: Int[Array, ""]) -> tuple[Problem, Change]:
        kept = jnp.where(rows == row, 0, weights)
        share = divide(jnp.sum(kept), jnp.sum(weights), 1)
        problem, a, weight = under(kept, share), _row(design, row), entry(weights, row)
        if problem.quadratic.means is not None:
            a, weight = a - problem.quadratic.means.columns, share * weight
        return problem, Change(a[None], -weight[None], jnp.ones_like(share))

    # The first fit is at the mean share, so that equal weights need no change of `lam`.
    m = jnp.maximum(count(weights > 0), 2).astype(y.dtype)
    whole = lax.stop_gradient(under(weights, (m - 1) / m))
    cold = Start(whole.penalty.origin, None, Factor.missing(limits.capacity, y.dtype))
    result, factor = resume(whole, limits, cold)
    full = lasso_solution(whole, result, limits.blocks)

    # The backward pass keeps only each fit's result, and no vector of length m.
    @partial(jax.checkpoint, prevent_cse=False)
    def residual(row: Int[Array, ""], result: Result) -> Float[Array, ""]:
        problem, removal = without(row)
        x = lasso_solution(problem, result, limits.blocks).x
        return entry(problem.quadratic.target, row) - dot(removal.rows[0], x)

    def leave_out(status: Status, row: Int[Array, ""]) -> tuple[Status, tuple]:
        problem, removal = without(row)
        result, _ = resume(problem, limits, Start(full.x, full.dual, factor, removal))
        status = Status.where(status == Status.success, result.status, status)
        return status, (residual(row, result), result.steps, result.kkt)

    status, (residuals, steps, kkt) = scan(leave_out, given.validate(), rows, given)
    solved = status == Status.success
    residuals = jnp.where(solved, residuals, lax.stop_gradient(residuals))
    return LeaveOneOutResult(residuals, steps, jnp.max(kkt), status)


def _row(design: Design, row: Int[Array, ""]) -> Float[Array, " n"]:
    if design.matrix is not None:
        return entry(design.matrix, row)
    dtype = jax.eval_shape(design.atom, row).dtype
    return design.correlate(jax.nn.one_hot(row, design.shape[0], dtype=dtype))


def _near_zero(design: Design, weights: Float[Array, " m"]) -> Design:
    """The design less each column's median over the three heaviest rows.

    Whichever row is left out, that offset lies within the range of the others. So an
    outlier does not spoil the fit that omits it, and a column that becomes constant
    becomes exactly zero.
    """
    rows, lightness, shifted = positions(weights.size), -lax.stop_gradient(weights), []
    for _ in range(3):
        row = least(lightness, rows)[1]
        shifted.append(design.shifted(row)[0])
        lightness = jnp.where(rows == row, jnp.inf, lightness)

    def median(a: Array, b: Array, c: Array) -> Array:
        if a is b:
            return a
        return jnp.where((a <= b) == (b <= c), b, jnp.where((a <= b) == (a <= c), c, a))

    return jax.tree.map(median, *shifted)
