"""Sparse matrices and Lineax operators as designs."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.experimental import sparse
from jaxtyping import Array, Float

from .._engine.designs.base import Design
from .._engine.designs.operator import Operator
from .._engine.designs.parts import Complex
from .._engine.designs.sparse import Sparse
from .._jax.arrays import positions
from .._jax.compile import jit
from .._jax.static import Split


class _LineaxProduct(eqx.Module):
    """A Lineax operator on real vectors.

    A complex vector stands as its real parts and then its imaginary parts.
    """

    operator: Split

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        operator = self.operator.whole
        if complex_ends(operator)[0]:
            x = jax.lax.complex(*jnp.split(x, 2))
        if not _is_polymorphic(operator):
            x = x.astype(operator.in_structure().dtype)
        y = operator.mv(x)
        return jnp.concatenate([y.real, y.imag]) if jnp.iscomplexobj(y) else y


def _is_polymorphic(A: Any) -> bool:
    """Whether an operator computes in the precision of its vector, as ours do."""
    return getattr(A, "widens", False)


def _is_lineax(A: Any) -> bool:
    return isinstance(A, lx.AbstractLinearOperator)


def _is_scipy(A: Any) -> bool:
    return hasattr(A, "tocoo") and not isinstance(A, sparse.JAXSparse)


def unwrapped(A: Any) -> Any:
    """The matrix inside a Lineax `MatrixLinearOperator`; anything else as it is."""
    return A.matrix if type(A) is lx.MatrixLinearOperator else A


def is_operator(A: Any) -> bool:
    """Whether `A` is a Lineax operator, or a sparse matrix of JAX or SciPy."""
    return isinstance(A, sparse.JAXSparse) or _is_scipy(A) or _is_lineax(A)


def complex_ends(A: Any) -> tuple[bool, bool]:
    """Whether a matrix or an operator takes complex vectors, and whether it gives them."""
    ends = (A.in_structure(), A.out_structure()) if _is_lineax(A) else (A, A)
    takes, gives = (np.dtype(getattr(end, "dtype", float)).kind == "c" for end in ends)
    return takes, gives


def operator_dtypes(A: Any) -> tuple[np.dtype, ...]:
    """The dtypes that fix the precision of an operator from vectors to vectors."""
    ends = (A.in_structure(), A.out_structure()) if _is_lineax(A) else (A,)
    rank = 1 if _is_lineax(A) else 2
    if any(len(getattr(end, "shape", ())) != rank for end in ends):
        raise ValueError(
            "`A` must map one vector to one vector. Flatten its input and its output, "
            "and batch with `jax.vmap`."
        )
    return A.dtypes if _is_polymorphic(A) else (ends[0].dtype,)


def operator_shape(A: Any) -> tuple[int, ...]:
    """The shape of the matrix that an operator stands for."""
    return (A.out_size(), A.in_size()) if _is_lineax(A) else tuple(A.shape)


def as_operator(A: Any, dtype: np.dtype) -> Design:
    """The design of an operator or a sparse matrix, in the real `dtype`."""
    (m, n), (takes, gives) = operator_shape(A), complex_ends(A)
    if _is_lineax(A):
        product = _LineaxProduct(Split.of(A))
        shape = m * (1 + gives), n * (1 + takes)
        one: Any = np.ones((), dtype)
        return Operator(product, one, shape, _is_polymorphic(A))
    if _is_scipy(A):
        parts = [from_scipy(part, dtype) for part in _parts(A)]
    else:
        values, *places = _coordinates(A)
        parts = [_from_coordinates(v, *places, (m, n), dtype) for v in _parts(values)]
    return Complex(*parts) if takes else parts[0]


def _parts(v: Any) -> tuple[Any, ...]:
    return (v.real, v.imag) if v.dtype.kind == "c" else (v,)


def from_scipy(A: Any, dtype: np.dtype, room: int = 0) -> Sparse:
    """The design of a SciPy matrix. Those with `room` for as many entries share programs."""
    (m, n), A = A.shape, A.tocsc(copy=True)
    A.sum_duplicates()
    padding = max(room - A.nnz, 0) + 1
    values, rows = (
        np.zeros(A.nnz + padding, dtype),
        np.full(A.nnz + padding, m, np.int32),
    )
    with np.errstate(over="ignore"):  # an overflow is reported as non-finite data
        values[: A.nnz], rows[: A.nnz] = A.data, A.indices
    counts = np.append(np.diff(A.indptr), padding)
    columns = np.repeat(np.arange(n + 1, dtype=np.int32), counts)
    arrays = jax.device_put((values, rows, columns, A.indptr.astype(np.int32)))
    return Sparse(*arrays, height=m)


def _coordinates(A: Any) -> tuple[Array, Array, Array]:
    if isinstance(A, sparse.COO):
        return A.data, A.row, A.col
    if isinstance(A, sparse.CSR | sparse.CSC):
        entries = jnp.arange(A.data.size, dtype=A.indptr.dtype)
        major = jnp.searchsorted(A.indptr, entries, side="right") - 1
        pair = (major, A.indices) if isinstance(A, sparse.CSR) else (A.indices, major)
        return A.data, *pair
    A = A.to_bcoo() if isinstance(A, sparse.BCSR) else A
    A = A.update_layout(n_batch=0, n_dense=0)
    return A.data, A.indices[:, 0], A.indices[:, 1]


@partial(jit, static_argnames=("shape", "dtype"))
def _from_coordinates(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int], dtype: np.dtype
) -> Sparse:
    """The matrix that `todense` would give.

    Negative coordinates count from the end, and others out of range are padding. Entries
    at one coordinate are added in their own dtype, so that booleans are joined by "or".
    """
    (m, n), size = shape, values.size + 1
    rows, columns = (
        jnp.pad(v.astype(jnp.int32), (0, 1), constant_values=end)
        for v, end in ((rows, m), (columns, n))
    )
    rows, columns = (
        jnp.where(rows < 0, rows + m, rows),
        jnp.where(columns < 0, columns + n, columns),
    )
    inside = (rows >= 0) & (rows < m) & (columns >= 0) & (columns < n)
    keys = jnp.where(inside, columns, n), jnp.where(inside, rows, m)
    columns, rows, order = jax.lax.sort((*keys, positions(size)), num_keys=2)
    new = (jnp.diff(columns) != 0) | (jnp.diff(rows) != 0)
    place = jnp.cumsum(jnp.pad(new, (1, 0)), dtype=jnp.int32)
    merged = jnp.zeros(size, values.dtype).at[jnp.where(columns < n, place, size)]
    merge = merged.max if values.dtype == bool else merged.add
    values = merge(jnp.pad(values, (0, 1))[order], mode="drop").astype(dtype)
    rows = jnp.full(size, m, jnp.int32).at[place].set(rows)
    columns = jnp.full(size, n, jnp.int32).at[place].set(columns)
    starts = jnp.searchsorted(columns, positions(n + 1)).astype(jnp.int32)
    return Sparse(values, rows, columns, starts, m)
