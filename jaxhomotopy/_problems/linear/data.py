"""The checks and the scaling that the linear programs and the decoders share."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float

from ..._engine.designs.dense import Dense
from ..._engine.sizes import Limits, limits
from ..._jax.arrays import count, divide, entry, finite, norm
from ..._jax.compile import jit
from ..._jax.precision import Precision
from ..._status import Status, first_failure
from ..inputs import as_array, as_vector, cast
from ..solution import Solution

T = TypeVar("T")


@partial(jit, static_argnames=("function", "predictor", "intercept", "data_eps"))
def run(
    function: Callable[..., T], precision: Precision, args: tuple, **options: Any
) -> T:
    """`function(*args, **options)` in the work dtype, rounded to that of the data."""
    return precision.run(lambda args: function(*precision.widen(args), **options), args)


def pivot_limits(
    shape: tuple[int, ...],
    dtype: DTypeLike,
    capacity: int | None,
    max_steps: int | None,
    per_slot: int,
    extra: int = 0,
) -> Limits:
    """The static sizes, allowing by default `per_slot * capacity + extra + 200` steps."""
    shape = max(shape[0], 1), shape[1]
    if max_steps is None:
        max_steps = per_slot * limits(shape, dtype, capacity).capacity + extra + 200
    return limits(shape, dtype, capacity, max_steps)


def start_vector(init: Any, A: Array) -> Array | None:
    """The `x` of a warm start, which is a solution or a vector."""
    x = init.x if isinstance(init, Solution) else init
    return None if x is None else as_vector("init", x, A.shape[1], A.dtype)


def resized(name: str, value: Any, size: int, dtype: Any, fill: int = 0) -> Array:
    """A vector of an earlier solution, cut or padded to the rows that there are now."""
    value = as_array(name, value)
    if value.ndim != 1:
        raise ValueError(
            f"`{name}` must be a vector, but its shape is {value.shape}. To start a batch "
            "from a batch of solutions, pass `init` through `jax.vmap` too."
        )
    value = cast(value, dtype)
    if value.size == size:
        return value
    value = value[:size]
    return jnp.pad(value, (0, size - value.size), constant_values=fill)


def quantile(
    y: Float[Array, " m"], rows: Bool[Array, " m"], share: Array | float
) -> Float[Array, ""]:
    """The entry that has a `share` of some rows below it, or 0, as a constant."""
    ordered = jnp.sort(jnp.where(rows, lax.stop_gradient(y), jnp.inf))
    place = share * jnp.maximum(count(rows) - 1, 0).astype(y.dtype)
    return finite(entry(ordered, place.astype(jnp.int32)))


def median_size(y: Float[Array, " m"], rows: Bool[Array, " m"]) -> Float[Array, ""]:
    """The lower median of `|y|` over some rows, or 0. Gross errors do not move it."""
    return quantile(jnp.abs(y), rows, 0.5)


class System(NamedTuple):
    """`A` and `y`, with each column of `A` multiplied by `scales` to unit norm.

    Invalid data are replaced by zeros, so that nothing after this meets a NaN, in
    values or in derivatives. No solution depends on `scales`, which are constants.
    """

    A: Float[Array, "m n"]
    y: Float[Array, " m"]
    scales: Float[Array, " n"]  # zero for a column that is zero or excluded
    status: Status

    @classmethod
    def of(cls, A: Array, y: Array, lam: Any = 0, excluded: Any = False) -> "System":
        """Check `A`, `y` and the columns' penalties `lam`, and scale the columns."""
        norms = Dense(lax.stop_gradient(A)).column_norms()
        # A column whose squares underflow may be left out only if its penalty dwarfs it.
        lost = (norms == 0) & jnp.any(A != 0, axis=0)
        lost &= lam < float(jnp.finfo(A.dtype).tiny) ** 0.25
        status = first_failure(
            (jnp.all(jnp.isfinite(norms) & ~lost), Status.nonfinite_matrix),
            (jnp.all(jnp.isfinite(y)), Status.nonfinite_measurements),
            (jnp.all(lam >= 0), Status.invalid_lam),
        )
        valid = status == Status.success
        scales = jnp.where(valid & ~jnp.asarray(excluded), divide(1, norms), 0)
        A = jnp.where(valid, A, 0) * scales[None, :]
        return cls(A, jnp.where(valid, y, 0), scales, status)

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether the data passed the checks."""
        return self.status == Status.success

    @property
    def unit(self) -> Float[Array, ""]:
        """`‖y‖`, or 1 if that is zero."""
        size = norm(self.y)
        return jnp.where(size > 0, size, 1)

    def scaled(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """A vector in the units of the scaled columns."""
        return finite(divide(x, lax.stop_gradient(self.scales)))

    def verdict(self, kkt: Array, status: Status) -> tuple[Array, Status]:
        """The violation and status of a solve, unless the data were invalid."""
        status = Status.where(self.valid, status, self.status)
        return jnp.where(self.valid, kkt, jnp.inf), status
