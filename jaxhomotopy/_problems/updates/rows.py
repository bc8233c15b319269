"""A block of rows on its way into or out of an online state."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float

from ..._jax.control import varying
from ..inputs import as_array, as_sample_weight, cast


class Rows(NamedTuple):
    """Rows of `[A y]`, and their sample weights."""

    values: Float[Array, "q n+1"]
    weights: Float[Array, " q"]

    def live(self, intercept: bool) -> Bool[Array, " q"]:
        """Which rows are not padding. Beside an intercept, a row of zeros is a sample."""
        return (self.weights > 0) & (intercept | jnp.any(self.values != 0, axis=1))


def as_rows(b: Any, w: Any, sample_weight: Any, n: int, dtype: DTypeLike) -> Rows:
    """A checked row or block, with a row of padding in place of an empty block."""
    b, w = as_array("b", b), as_array("w", w)
    if b.ndim not in (1, 2) or b.shape[-1] != n:
        raise ValueError(
            f"`b` must be a row of shape ({n},) or a block of shape (q, {n}), but its "
            f"shape is {b.shape}. Pass one entry for each column."
        )
    if w.ndim > 1 or w.size != b.size // n:
        raise ValueError(
            f"`w` must have shape {b.shape[:-1]}, but its shape is {w.shape}. Pass one "
            "measurement for each row of `b`."
        )
    if sample_weight is None:
        sample_weight = np.ones(w.size)
    weights = as_sample_weight(sample_weight, w.size, dtype)
    if weights.size != w.size:
        raise ValueError("`sample_weight` is empty. Pass one weight for the row.")
    if w.size == 0:
        return Rows(jnp.zeros((1, n + 1), dtype), jnp.zeros(1, dtype))
    parts = cast(b, dtype).reshape(-1, n), cast(w, dtype).reshape(-1, 1)
    return Rows(jnp.hstack(varying(parts)), weights)
