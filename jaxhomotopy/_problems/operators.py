"""Sparse matrices and Lineax operators as designs."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jaxtyping import Array, Float

from .._engine.design import Operator


class _SparseProduct(eqx.Module):
    """A sparse matrix in coordinate form. Out-of-range coordinates are padding."""

    values: Float[Array, " entries"]
    rows: Array
    columns: Array
    height: int = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        terms = self.values * x.at[self.columns].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.rows, self.height)


class _LineaxProduct(eqx.Module):
    """A Lineax operator, split so that all its leaves are arrays."""

    arrays: list[Array | None]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        leaves = eqx.combine(self.arrays, list(self.rest))
        operator = jax.tree.unflatten(self.structure, leaves)
        return operator.mv(x.astype(operator.in_structure().dtype))


def _is_lineax(A: Any) -> bool:
    # Whoever holds such an operator has imported Lineax, which is not a dependency.
    lineax = sys.modules.get("lineax")
    return lineax is not None and isinstance(A, lineax.AbstractLinearOperator)


def _is_scipy(A: Any) -> bool:
    return hasattr(A, "tocoo") and not isinstance(A, sparse.JAXSparse)


def is_operator(A: Any) -> bool:
    """Whether `A` is a Lineax operator, or a sparse matrix of JAX or SciPy."""
    return isinstance(A, sparse.JAXSparse) or _is_scipy(A) or _is_lineax(A)


def operator_dtype(A: Any) -> np.dtype:
    """The dtype of an operator that maps real vectors to real vectors."""
    ends = (A.in_structure(), A.out_structure()) if _is_lineax(A) else (A,)
    rank = 1 if _is_lineax(A) else 2
    if any(len(getattr(end, "shape", ())) != rank for end in ends):
        raise ValueError(
            "`A` must map one vector to one vector. Flatten its input and its output, "
            "and batch with `jax.vmap`."
        )
    if any(jnp.issubdtype(end.dtype, jnp.complexfloating) for end in ends):
        raise TypeError(
            "`A` is complex, but the solvers take real data. For complex measurements "
            "of a real signal, concatenate their real and imaginary parts."
        )
    return ends[0].dtype


def as_operator(A: Any, dtype: np.dtype) -> Operator:
    """The design of an operator, computing in `dtype`."""
    if _is_lineax(A):
        leaves, structure = jax.tree.flatten(A)
        arrays, rest = eqx.partition(leaves, eqx.is_array)
        product = _LineaxProduct(arrays, tuple(rest), structure)
        return Operator(product, (A.out_size(), A.in_size()), dtype)
    values, rows, columns = _coordinates(A)
    product = _SparseProduct(values.astype(dtype), rows, columns, A.shape[0])
    return Operator(product, tuple(A.shape), dtype)


def _coordinates(A: Any) -> tuple[Any, Any, Any]:
    if _is_scipy(A):
        A = A.tocoo()
    if _is_scipy(A) or isinstance(A, sparse.COO):
        return A.data, A.row, A.col
    if isinstance(A, sparse.CSR | sparse.CSC):
        entries = jnp.arange(A.data.size, dtype=A.indptr.dtype)
        major = jnp.searchsorted(A.indptr, entries, side="right") - 1
        pair = (major, A.indices) if isinstance(A, sparse.CSR) else (A.indices, major)
        return A.data, *pair
    A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
    A = A.update_layout(n_batch=0, n_dense=0)
    return A.data, A.indices[:, 0], A.indices[:, 1]
