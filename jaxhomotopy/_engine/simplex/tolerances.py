"""The further tolerances of the simplex loop and the decoders, for entries of at most 1."""

from typing import NamedTuple

from jaxtyping import DTypeLike

from ..tolerances import Tolerances, tolerances


class PivotTolerances(NamedTuple):
    """Thresholds for one floating-point type. See `pivot_tolerances` for the reasons."""

    shared: Tolerances
    noise: float
    floor: float
    vanishing: float
    converged: float
    singular: float
    suspect: float
    safety: float
    shrinkage: float
    perturbation: float
    nudge: float
    sweeps: int
    vertex_sweeps: int
    rounding: float
    lenience: float
    headroom: float
    trusts_dependence: bool

    def dependence(self, data_eps: float) -> float:
        """How far rounding the data moves a column, if the work resolves that; else 0."""
        return data_eps / 2 if data_eps > self.shared.eps else 0.0


def pivot_tolerances(dtype: DTypeLike) -> PivotTolerances:
    """The thresholds for work in `dtype`."""
    shared = tolerances(dtype)
    single = not shared.double
    # A basis amplifies round-off by its condition number. Float64 has the digits to
    # allow for that; float32 must pivot on until the basis is a good one.
    noise = shared.roundoff * (1 if single else 256)
    return PivotTolerances(
        shared=shared,
        # A violation this small, over the norm of `x` or of `v`, causes no event.
        noise=noise,
        # What a ratio test adds to every slack, on the same scale, to break ties.
        floor=noise / 16,
        # A coefficient or residual this small, on the same scale, is reported as zero.
        vanishing=2 * noise,
        # A KKT violation that another attempt would not improve.
        converged=8 * noise,
        # No pivot may raise the entries of the basis's inverse above 1 / this.
        singular=shared.roundoff,
        # A starting basis is singular if elimination meets a pivot below this, and an
        # inverse is renewed once a pivot's relative error is above it.
        suspect=shared.pivot,
        # A pivot must be this many times its measured error, which is one sample only.
        safety=4,
        # Updates leave round-off in proportion to the largest point that they passed
        # through. The inverse is renewed when that was this many times the present one.
        shrinkage=64,
        # The relative size of the perturbation that breaks ties: far above round-off,
        # and too small to lengthen the path.
        perturbation=1e-3,
        # The same at the optimum of a related program, whose slacks are worth keeping.
        nudge=1e-3 if single else 1e-6,
        # How often the inverse is applied to find a direction. The second time refines.
        sweeps=2 if single else 1,
        # The same for a vertex, to win back the digits that an explicit inverse loses.
        vertex_sweeps=3,
        # A clean entry is off by this many of the data's eps at most, even if the
        # codeword was computed in the data's precision.
        rounding=2,
        # The test of recovery is strict, against false alarms. Once it has passed,
        # residuals up to this many times its threshold also count as zeros.
        lenience=16,
        # Robust decoding searches with `y` clipped at this many times its median, which
        # costs a quarter of the digits and leaves ordinary data whole.
        headroom=shared.eps**-0.25,
        # Whether columns that are dependent to round-off count as dependent. Real data
        # differ by less than float32 resolves: a start and an end in Unix time do.
        trusts_dependence=not single,
    )
