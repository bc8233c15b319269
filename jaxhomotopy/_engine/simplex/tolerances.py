"""Every tolerance of the pivot loop, for a program whose entries are at most 1."""

from typing import NamedTuple

from jaxtyping import DTypeLike

from ..tolerances import tolerances


class PivotTolerances(NamedTuple):
    """Thresholds for one floating-point type. See `pivot_tolerances` for the reasons."""

    eps: float
    noise: float
    floor: float
    vanishing: float
    converged: float
    certified: float
    singular: float
    suspect: float
    perturbation: float
    nudge: float
    sweeps: int
    allowance: float


def pivot_tolerances(dtype: DTypeLike) -> PivotTolerances:
    """The thresholds for `dtype`."""
    shared = tolerances(dtype)
    single = shared.eps > 1e-10
    # A basis amplifies round-off by its condition number. Float64 has the digits to
    # allow for that; float32 must pivot on until the basis is a good one.
    noise = shared.roundoff * (1 if single else 256)
    return PivotTolerances(
        eps=shared.eps,
        # A violation this small, over the norm of `x` or of `v`, causes no event.
        noise=noise,
        # What a ratio test adds to every slack, on the same scale, to break ties.
        floor=noise / 16,
        # A coefficient or residual this small, on the same scale, is reported as zero.
        vanishing=2 * noise,
        # A KKT violation that another attempt would not improve.
        converged=8 * noise,
        # The largest KKT violation that counts as success, as for the lasso.
        certified=shared.certified,
        # No pivot may raise the entries of the basis's inverse above 1 / this.
        singular=shared.roundoff,
        # A starting basis is singular if elimination meets a pivot below this, and an
        # inverse is worn out once a pivot's relative error is above it.
        suspect=shared.pivot,
        # The relative size of the perturbation that breaks ties: far above round-off,
        # and too small to lengthen the path.
        perturbation=1e-3,
        # The same at the optimum of a related program, whose slacks are worth keeping.
        nudge=1e-3 if single else 1e-6,
        # How often the inverse is applied to find a direction. The second time refines.
        sweeps=2 if single else 1,
        # Rounding a large dual vector breaks its constraints. The certificate allows for
        # that, but by no more than this factor.
        allowance=16,
    )
