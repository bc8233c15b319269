"""Folds as masks over the rows, so that every fit has one shape.

Where a fold lists a row more than once, its mask holds counts.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..._jax.arrays import count, positions

Mask = Bool[Array, "folds m"] | Int[Array, "folds m"]


def as_masks(
    folds: Any, rows: Bool[Array, " m"], key: PRNGKeyArray | None
) -> tuple[Mask, Mask]:
    """The training and the validation rows of each fold. Blocks share out only `rows`."""
    if isinstance(folds, int | np.integer):
        test = _blocks(int(folds), rows, key)
        return rows[None] & ~test, test
    if key is not None:
        raise ValueError("`key` shuffles only when `folds` is a number. Leave it out.")
    if hasattr(folds, "get_n_splits"):  # a scikit-learn splitter
        folds = folds.split(np.empty((rows.size, 1)))
    try:
        folds = np.asarray(folds) if hasattr(folds, "__array__") else list(folds)
    except TypeError:
        raise TypeError(
            "`folds` must be a Python integer, a label for each row, or (train, test) "
            f"pairs of indices, but it is {folds!r}. It cannot be traced."
        ) from None
    if len(folds) == 0:
        raise ValueError("`folds` is empty. Pass at least one fold.")
    parse = _from_labels if np.isscalar(folds[0]) else _from_pairs
    train, test = parse(folds, rows.size)
    return jnp.asarray(train), jnp.asarray(test)


def _blocks(folds: int, rows: Array, key: PRNGKeyArray | None) -> Array:
    if not 2 <= folds <= rows.size:
        raise ValueError(
            f"`folds` is {folds}, which leaves a fold empty. Pass a number from 2 to "
            f"the number of rows, {rows.size}."
        )
    order = positions(rows.size)
    order = order if key is None else jax.random.permutation(key, order)
    rank = (
        jnp.zeros_like(order).at[order].set(jnp.cumsum(rows[order], dtype=order.dtype))
    )
    # As in scikit-learn, the first folds take the rows that are left over.
    size, spare = jnp.divmod(count(rows), folds)
    ends = positions(folds + 1) * size + jnp.minimum(positions(folds + 1), spare)
    return rows[None] & (rank[None] > ends[:-1, None]) & (rank[None] <= ends[1:, None])


def _from_labels(labels: Any, m: int) -> tuple[np.ndarray, np.ndarray]:
    if len(labels) != m:
        raise ValueError(
            f"`folds` has {len(labels)} labels, but `A` has {m} rows. Pass one label "
            "for each row."
        )
    names, index = np.unique(labels, return_inverse=True)
    test = np.arange(names.size)[:, None] == index
    return ~test, test


def _from_pairs(pairs: Any, m: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        counts = np.array(
            [[_counts(train, m), _counts(test, m)] for train, test in pairs]
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`folds` must hold (train, test) pairs of indices into {m} rows ({error})."
        ) from None
    counts = counts.astype(np.int32 if counts.max() > 1 else bool)
    return counts[:, 0], counts[:, 1]


def _counts(index: Any, m: int) -> np.ndarray:
    """How often each row is listed."""
    index = np.asarray(index)
    if index.dtype == bool and index.shape == (m,):
        return index
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise TypeError(
            "each must be a flat list of integers, or a mask of all the rows"
        )
    # A negative index is more often padding than a row counted from the end.
    if (outside := index[(index < 0) | (index >= m)]).size:
        raise ValueError(f"{outside[0]} is not from 0 to {m - 1}")
    return np.bincount(index.astype(int), minlength=m)
