"""Every tolerance of the lasso engine, each relative to the data and the dtype."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import DTypeLike


class Tolerances(NamedTuple):
    """Thresholds for one floating-point type. See `tolerances` for the reasons."""

    eps: float
    roundoff: float
    exact_fit: float
    cancellation: float
    dependence: float
    jitter: float
    pivot: float
    converged: float
    certified: float


def tolerances(dtype: DTypeLike) -> Tolerances:
    """The thresholds for `dtype`."""
    eps = float(jnp.finfo(dtype).eps)
    return Tolerances(
        eps=eps,
        # The error of an inner product, over the product of the norms. Anything
        # smaller is zero: it causes no event and leaves no coefficient behind.
        roundoff=4 * eps,
        # A residual this small, over ‖y‖, is the rounding of `y` and of the steps
        # taken. Fitting it would fill the support with noise.
        exact_fit=8 * eps,
        # A column that keeps less of its squared norm than this, outside the span of
        # the active ones, is projected a second time.
        cancellation=0.05,
        # Columns are dependent when their unit-diagonal Gram matrix has a Rayleigh
        # quotient below this. Above it, iterative refinement still converges.
        dependence=16 * eps,
        # Added to that Gram matrix's diagonal, so that Cholesky's method gets past
        # a dependent column and reveals it.
        jitter=4 * eps,
        # The smallest share of a null vector that a swap may divide by.
        pivot=eps**0.5,
        # A KKT violation that another attempt would not improve.
        converged=32 * eps,
        # The largest KKT violation that counts as success: half of the documented
        # 1e-4 and 1e-8, since the check is itself rounded.
        certified=5e-5 if eps > 1e-10 else 5e-9,
    )
