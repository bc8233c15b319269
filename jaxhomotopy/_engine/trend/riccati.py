"""Least squares in the differences of a signal, in time linear in its length.

The lasso's engine holds a dense factor of its active columns, which costs knots² memory
and knots³ time. The usual banded alternative factors `DDᵀ`, whose condition number on a
piece of L samples is L^(2k+2) at order k: beyond float64 for a parabola of 400 samples.
So trend filtering has linear algebra of its own, a Riccati recursion, which is as well
conditioned as fitting one polynomial to each piece.

The state `s` at sample i holds `xᵢ` and its backward differences of orders 1 to k. It
starts at zero, and passes from one sample to the next by

    s[k] += zᵢ,    then    s[l-1] += hᵢ[l]·s[l]  for l = k, ..., 1,    and  xᵢ = s[0],

where `hᵢ[l] = (tᵢ - tᵢ₋ₗ) / l`. So the first k + 1 entries of `z` choose a polynomial,
and the others are `Dx`. A `System` minimises

    Σ ½wᵢxᵢ² - forceᵢ·xᵢ + costᵢ·zᵢ + (zᵢ - anchorᵢ)² / (2qᵢ),

in which `qᵢ` is infinite at a free `zᵢ`, and 0 at one that is pinned to its anchor.

The least cost of the samples from i on is a quadratic in the state,
`½ Σₗ d[l]·(R[l]·s)² - p·s`, with `R` unit lower triangular. Only its last row holds
`s[k]`, so minimising over `zᵢ` only scales `d[k]`. That pivot is the Schur complement of
`zᵢ` against the later ones. No pivot is computed by subtraction, so it is exactly zero
where missing samples leave `zᵢ` undetermined. The rotations are those of Gentleman,
"Least squares computations by Givens transformations without square roots".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import divide
from ..._jax.control import scan
from ..._jax.kernel import as_one_kernel

Signal = Float[Array, " n"]
Spacing = tuple[Signal, ...]  # `h[1], ..., h[k]`


class Fit(NamedTuple):
    """A minimiser, and `u - cost` for the multiplier `u` with `Dᵀu = force - w·x`."""

    x: Signal
    z: Signal
    imbalance: Signal


class System(NamedTuple):
    """The factored problem, for any force, cost and anchor.

    Attributes:
        spacing: The steps `h`.
        pivot: `d[k]` at each sample.
        gain: `R[k]` at each sample, without its last entry, which is 1.
        inverse: `1 / (pivot + 1/q)`. A free `z` with no pivot is pinned instead.
        held: `1 - pivot·inverse`, which is 0 at a free `z` and 1 at a pinned one.
    """

    spacing: Spacing
    pivot: Signal
    gain: list[Signal]
    inverse: Signal
    held: Signal

    @classmethod
    def of(
        cls,
        spacing: Spacing,
        w: Signal,
        free: Bool[Array, " n"],
        q: Signal | None = None,
    ) -> "System":
        """Factor the problem. Without `q`, all that is not `free` is pinned."""
        inputs = spacing, w, free, q
        if len(spacing) < 2:  # XLA finds these loops tiny by itself
            pivot, gain = _factor(inputs)
        else:
            pivot, gain = as_one_kernel(_factor, inputs, w.size)
        q = jnp.zeros_like(w) if q is None else q
        held = jnp.where(free, (pivot == 0).astype(w.dtype), 1 / (1 + q * pivot))
        inverse = jnp.where(free, divide(1, pivot), q * held)
        return cls(spacing, pivot, gain, inverse, held)

    def correlation(self, force: Signal, cost: Signal, anchor: Any = 0) -> Signal:
        """`p[k]` at each sample: sums of `force`, k + 1 deep, restarted at the knots."""
        share = self.pivot * self.inverse
        offset = self.held * self.pivot * anchor - share * cost
        inputs = self.spacing, self.gain, force, share, offset
        return scan(_accumulate, self._zero_state(), inputs, reverse=True)[1]

    def solve(self, force: Signal, cost: Signal, anchor: Any = 0) -> Fit:
        """The minimiser. With `e = R[k]·s` before the step, `u = p[k] - pivot·(e + z)`."""
        excess = self.correlation(force, cost, anchor) - cost
        share = self.pivot * self.inverse
        offset = self.held * anchor + self.inverse * excess
        inputs = self.spacing, self.gain, share, offset
        _, (x, e) = scan(_advance, self._zero_state(), inputs)
        return Fit(
            x, offset - share * e, self.held * (excess - self.pivot * (e + anchor))
        )

    def _zero_state(self) -> list[Array]:
        return [jnp.zeros((), self.pivot.dtype)] * (len(self.spacing) + 1)


def _factor(inputs: Any) -> tuple[Signal, list[Signal]]:
    spacing, w, *_ = inputs
    zero, size = jnp.zeros((), w.dtype), len(spacing) + 1
    start = [zero] * size, [[zero] * row for row in range(size)]
    return scan(_eliminate, start, inputs, reverse=True)[1]


def _eliminate(state: Any, inputs: Any) -> tuple[Any, Any]:
    """Take in one sample, step back over it, and minimise over its `z`."""
    d, R = list(state[0]), [list(row) for row in state[1]]
    spacing, w, free, q = inputs
    d[0] += w
    for i, h in enumerate(spacing):
        # The step adds h times column i to column i + 1. Row i then ends in `1, h` and
        # the next in `b`, and a rotation of the two makes `R` triangular again.
        for row in R[i + 2 :]:
            row[i + 1] += h * row[i]
        b = 1 + h * R[i + 1][i]
        pivot = d[i] * h**2 + d[i + 1] * b**2
        inverse = divide(1, pivot)
        upper, lower = d[i] * inverse, d[i + 1] * inverse
        pairs = list(zip([*R[i], 1], R[i + 1], strict=True))
        R[i] = [b * above - h * below for above, below in pairs[:-1]]
        R[i + 1] = [upper * h * above + lower * b * below for above, below in pairs]
        d[i], d[i + 1] = d[i] * lower, pivot
    pivot = d[-1]
    d[-1] = jnp.where(free, 0, pivot if q is None else pivot / (1 + q * pivot))
    return (d, R), (pivot, R[-1])


def _accumulate(p: list[Array], inputs: Any) -> tuple[list[Array], Array]:
    spacing, gain, force, share, offset = inputs
    p = [p[0] + force, *p[1:]]
    for i, h in enumerate(spacing):
        p[i + 1] += h * p[i]
    absorbed = share * p[-1] + offset
    return [v - absorbed * g for v, g in zip(p, [*gain, 1], strict=True)], p[-1]


def _advance(s: list[Array], inputs: Any) -> tuple[list[Array], Any]:
    spacing, gain, share, offset = inputs
    e = sum((v * g for v, g in zip(s, gain, strict=False)), s[-1])
    s = [*s[:-1], s[-1] + (offset - share * e)]
    for i, h in reversed(list(enumerate(spacing))):
        s[i] += h * s[i + 1]
    return s, (s[0], e)
