"""The tolerances of the engine, each relative to the data and the dtype."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import DTypeLike


class Tolerances(NamedTuple):
    """Thresholds for one pair of floating-point types. `tolerances` gives the reasons."""

    eps: float
    data_eps: float
    roundoff: float
    exact_fit: float
    modest: float
    drift: float
    constraint: float
    cancellation: float
    dependence: float
    resolution: float
    jitter: float
    pivot: float
    converged: float
    certified: float
    gap: float
    chance: float
    tie: float
    settled: float
    shift: float
    flat: float
    solved: float
    refuted: float

    @property
    def double(self) -> bool:
        """Whether the work is in double precision."""
        return self.eps < 1e-10


def tolerances(
    dtype: DTypeLike, data: DTypeLike | None = None, *, has_rows: bool = True
) -> Tolerances:
    """The thresholds for work in `dtype`, on data that were rounded to `data`.

    A design without rows is a Gram matrix. No arithmetic restores what its rounding lost.
    """
    eps = float(jnp.finfo(dtype).eps)
    data_eps = eps if data is None else float(jnp.finfo(data).eps)
    limiting = eps if has_rows else data_eps
    return Tolerances(
        eps=eps,
        data_eps=data_eps,
        # The error of an inner product, over the product of the norms. Anything
        # smaller is zero: it causes no event and leaves no coefficient behind.
        roundoff=4 * eps,
        # A residual this small, over the terms of `y - Ax`, is their rounding. Fitting
        # it would fill the support with noise.
        exact_fit=8 * eps,
        # Terms count as modest up to this multiple of ‖y‖. Beyond it, they cancel so
        # many digits that a residual the size of their rounding can still matter.
        modest=1e3,
        # How far, over those terms, an updated residual may lie from a recomputed one.
        drift=16 * eps,
        # How far, over its terms, the rounding of `C` and `d` can leave `Cx` from `d`.
        constraint=2 * data_eps,
        # A column whose projection removes all but this share of its squared norm is
        # projected again.
        cancellation=0.05,
        # Cholesky's method needs the unit-diagonal Gram matrix of the active columns
        # to have no Rayleigh quotient below this.
        dependence=16 * limiting,
        # Gram-Schmidt on the columns themselves resolves quotients down to this, at
        # which their orthogonal part still has two or three correct digits.
        resolution=(256 * eps) ** 2 if has_rows else 16 * limiting,
        # Added to that Gram matrix's diagonal, so that Cholesky's method gets past
        # a dependent column and reveals it.
        jitter=4 * eps,
        # The smallest relative quantity to divide by: it costs half of the digits.
        pivot=eps**0.5,
        # A KKT violation that another attempt would not improve.
        converged=32 * eps,
        # The largest KKT violation of a success: half of the documented 1e-8 and 1e-4
        # for data in float64 and float32, since the check is itself rounded.
        certified=5e-9 if data_eps < 1e-10 else 5e-5,
        # The largest share of the objective that a success may leave to gain.
        gap=1e-8 if limiting < 1e-10 else 1e-4,
        # A random direction's correlation with a residual or a dual stays within this
        # many deviations.
        chance=5,
        # A trend's multiplier ties with its bound if it passes it by no more than this
        # share. That is far inside the gap, and far above the round-off of a long sum.
        tie=eps**0.75,
        # The rest are the iterative solver's. It stops at this KKT violation, which
        # is round-off in the data but for the last digit or two.
        settled=data_eps**0.8,
        # Added to the unit diagonal of a Hessian that may be singular, before it is
        # factored. Round-off then puts `eps / shift` of a solution in the null space.
        shift=eps ** (2 / 3),
        # A Rayleigh quotient of that Hessian which only a null vector has.
        flat=eps**1.25,
        # The relative residual at which a derivative's linear solve stops, and the one
        # at which a recomputed residual shows that it has only seemed to converge.
        solved=data_eps**0.75,
        refuted=1e-3,
    )
