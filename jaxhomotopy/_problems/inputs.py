"""Turn what users pass into checked arrays of one floating-point type.

Everything here is known when tracing, so a fault raises at once. Faults that depend
on values are statuses.
"""

from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from .._engine.designs.base import Design
from .._engine.designs.dense import Dense
from .operators import as_operator, is_operator, operator_dtype, unwrapped


def as_array(name: str, value: Any) -> Any:
    """A real NumPy or JAX array, with its dtype unchanged."""
    if not isinstance(value, jax.Array):
        try:
            nested = isinstance(value, list | tuple)
            if nested and any(isinstance(v, jax.Array) for v in jax.tree.leaves(value)):
                value = jnp.asarray(value)
            elif np.ma.isMaskedArray(value):
                value = np.ma.filled(value.astype(np.result_type(value, "f4")), np.nan)
            else:
                value = np.asarray(value)
                if value.dtype == object and value.ndim > 0:  # mixed pandas columns
                    value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` is not an array of numbers ({error}). Pass a rectangular "
                "array with no missing values."
            ) from None
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            f"`{name}` is complex, but the solvers take real data. For complex "
            "measurements of a real signal, stack the real and imaginary parts as rows."
        )
    if not (value.dtype == bool or jnp.issubdtype(value.dtype, jnp.number)):
        raise TypeError(f"`{name}` must hold numbers, but its dtype is {value.dtype}.")
    return value


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The widest floating-point type given, at least float32; JAX's default if none."""
    sizes = [np.dtype(d).itemsize for d in dtypes if jnp.issubdtype(d, jnp.floating)]
    return jax.dtypes.canonicalize_dtype("f4" if max(sizes, default=8) <= 4 else "f8")


def cast(value: Any, dtype: DTypeLike) -> Array:
    """An array of exactly `dtype`, so that a Python number never recompiles."""
    if isinstance(value, jax.Array):
        exact = value.dtype == dtype and not value.weak_type
        return value if exact else jax.lax.convert_element_type(value, dtype)
    with np.errstate(over="ignore"):  # an overflow is reported as non-finite data
        return np.asarray(value, dtype)  # pyright: ignore[reportReturnType]


def as_system(
    A: Any, y: Any, names: tuple[str, str] = ("A", "y")
) -> tuple[Array, Array]:
    """A dense matrix and one measurement for each of its rows, of which there may be none."""
    if is_operator(A):
        raise TypeError(
            f"`{names[0]}` must be a dense matrix here, not a {type(A).__name__}."
        )
    matrix, vector = as_array(names[0], A), as_array(names[1], y)
    _check_shapes(matrix.shape, vector.shape, names)
    dtype = working_dtype(*_declared(A, matrix), *_declared(y, vector))
    return cast(matrix, dtype), cast(vector, dtype)


def as_design(
    A: Any, y: Any, names: tuple[str, str] = ("A", "y")
) -> tuple[Design, Array]:
    """A matrix, a sparse matrix or an operator as a design, and its measurements.

    A design and measurements that came from here pass unchanged, so that applications
    convert their data once for many solves.
    """
    if isinstance(A, Design):
        return A, y
    A = unwrapped(A)
    if is_operator(A):
        vector = as_array(names[1], y)
        dtype = working_dtype(operator_dtype(A), *_declared(y, vector))
        design = as_operator(A, dtype)
        _check_shapes(design.shape, vector.shape, names)
        return design, cast(vector, dtype)
    A, y = as_system(A, y, names)
    if A.shape[0] == 0:  # a row of zeros is inert, and spares the engine empty arrays
        A, y = jnp.zeros((1, A.shape[1]), A.dtype), jnp.zeros(1, A.dtype)
    return Dense(A), y


def _declared(given: Any, array: Any) -> list[DTypeLike]:
    # Like Python numbers in JAX, lists take the precision of the other data.
    return [] if isinstance(given, list | tuple) else [array.dtype]


def _check_shapes(matrix: tuple, vector: tuple, names: tuple[str, str]) -> None:
    A, y = names
    if len(matrix) != 2 or matrix[1] == 0:
        raise ValueError(
            f"`{A}` must be a matrix with at least one column, but its shape is "
            f"{matrix}. Write one column as `{A}[:, None]`, and batch with `jax.vmap`."
        )
    if len(vector) != 1:
        raise ValueError(
            f"`{y}` must be a vector of shape ({matrix[0]},), but its shape is {vector}. "
            f"Flatten a column with `{y}.ravel()`; solve several problems with `jax.vmap`."
        )
    if vector[0] != matrix[0]:
        raise ValueError(
            f"`{y}` has {vector[0]} entries, but `{A}` has {matrix[0]} rows. Pass one "
            f"entry for each row; `{A}` may need transposing."
        )


def as_scalar(name: str, value: Any, dtype: DTypeLike) -> Array:
    """One real number."""
    value = as_array(name, value)
    if value.shape != ():
        raise ValueError(
            f"`{name}` must be a scalar, but its shape is {value.shape}. Use `jax.vmap` "
            "for several values."
        )
    return cast(value, dtype)


def as_weights(name: str, value: Any, n: int, dtype: DTypeLike) -> Array:
    """A scalar, or one value for each of `n` columns."""
    value = as_array(name, value)
    if value.shape not in ((), (n,)):
        raise ValueError(
            f"`{name}` must be a scalar or have one entry for each column, shape "
            f"({n},), but its shape is {value.shape}. Use `jax.vmap` for several values."
        )
    return cast(value, dtype)


def as_sample_weight(
    value: Any, m: int, dtype: DTypeLike, name: str = "sample_weight"
) -> Array:
    """A scalar, or one weight for each of `m` rows, as a vector."""
    value = as_array(name, value)
    if value.shape not in ((), (m,)) and (m, value.shape) != (1, (0,)):
        raise ValueError(
            f"`{name}` must have one entry for each row, shape ({m},), but its "
            f"shape is {value.shape}. For a weight on each column, use `lam`."
        )
    value = cast(value, dtype)
    return value if value.ndim else jnp.broadcast_to(value, (m,))


def as_vector(name: str, value: Any, n: int, dtype: DTypeLike) -> Array:
    """One value for each of `n` columns."""
    value = as_array(name, value)
    if value.shape != (n,):
        raise ValueError(
            f"`{name}` must have one entry for each column, shape ({n},), but its "
            f"shape is {value.shape}."
        )
    return cast(value, dtype)


def as_dense(name: str, value: Any) -> Any:
    """`as_array`, which also fills in a sparse matrix."""
    return as_array(name, value.todense() if hasattr(value, "todense") else value)


def as_equality(equality: Any, n: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """The matrix and the vector of constraints `Cx = d`, with at least one row."""
    if not isinstance(equality, tuple | list) or len(equality) != 2:
        raise TypeError(
            "`equality` must be a pair `(C, d)`, which stands for `C @ x == d`. For "
            "coefficients that sum to one, pass `(np.ones(n), 1)`."
        )
    C, d = as_dense("C", equality[0]), as_array("d", equality[1])
    if C.ndim not in (1, 2) or C.shape[-1] != n or C.size == 0:
        raise ValueError(
            f"`C` of `equality` must have one column for each column of `A` and at least "
            f"one row, shape (p, {n}) or ({n},), but its shape is {C.shape}."
        )
    C = C.reshape(-1, n)
    if d.shape not in ((), (len(C),)):
        raise ValueError(
            "`d` of `equality` must be a scalar or have one entry for each row of `C`, "
            f"shape ({len(C)},), but its shape is {d.shape}. Use `jax.vmap` for several."
        )
    broadcast = jnp.broadcast_to if isinstance(d, jax.Array) else np.broadcast_to
    return cast(C, dtype), cast(broadcast(d, (len(C),)), dtype)


def as_flag(name: str, value: Any) -> bool:
    """A static option."""
    if eqx.is_array(value) and (
        isinstance(value, jax.core.Tracer) or value.shape != ()
    ):
        raise TypeError(
            f"`{name}` must be True or False. Under `jax.jit`, list it in "
            "`static_argnames`."
        )
    return bool(value)
