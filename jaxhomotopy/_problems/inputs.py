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
from jaxtyping import Array, DTypeLike, Float

from .._engine.designs.base import Design
from .._engine.designs.dense import Dense
from .._engine.designs.parts import Complex
from .operators import (
    as_operator,
    complex_ends,
    is_operator,
    operator_dtypes,
    operator_shape,
    unwrapped,
)


def as_array(name: str, value: Any) -> Any:
    """A real NumPy or JAX array, with its dtype unchanged."""
    value = as_numbers(name, value)
    _require_real(name, not jnp.iscomplexobj(value))
    return value


def _require_real(name: str, real: bool) -> None:
    if not real:
        raise TypeError(
            f"`{name}` is complex, but must be real here. `lasso`, `group_lasso` and "
            "`multitask_lasso` take a complex `A` and `y`. For the other solvers and a "
            "real signal, stack the measurements' real and imaginary parts as rows."
        )


def as_numbers(name: str, value: Any) -> Any:
    """A real or complex NumPy or JAX array, with its dtype unchanged."""
    if not isinstance(value, jax.Array) and hasattr(value, "__jax_array__"):
        value = value.__jax_array__()  # a wrapper, such as a parameter of Flax's NNX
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
    if not (value.dtype == bool or jnp.issubdtype(value.dtype, jnp.number)):
        raise TypeError(f"`{name}` must hold numbers, but its dtype is {value.dtype}.")
    return value


def working_dtype(*dtypes: DTypeLike) -> np.dtype:
    """The widest real precision given, at least float32; JAX's default if none."""
    sizes = [jnp.finfo(d).bits // 8 for d in dtypes if jnp.issubdtype(d, jnp.inexact)]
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


def with_a_row(A: Array, y: Array) -> tuple[Array, Array]:
    """A system with no rows gets an inert one of zeros, to spare the engine empty arrays."""
    if A.shape[0] == 0:
        return jnp.zeros((1, A.shape[1]), A.dtype), jnp.zeros(1, A.dtype)
    return A, y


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
        dtype = working_dtype(*operator_dtypes(A), *_declared(y, vector))
        _require_real(names[0], not any(complex_ends(A)))
        _check_shapes(operator_shape(A), vector.shape, names)
        return as_operator(A, dtype), cast(vector, dtype)
    A, y = with_a_row(*as_system(A, y, names))
    return Dense(A), y


def is_complex(A: Any, y: Any) -> bool:
    """Whether the design or the measurements are complex."""
    if isinstance(A, Design):
        return False
    A = A if is_operator(A) else as_numbers("A", A)
    return any(complex_ends(A)) or jnp.iscomplexobj(as_numbers("y", y))


def as_stacked_design(
    A: Any, y: Any, name: str, tasks: bool
) -> tuple[Design, Float[Array, "tasks parts m"], bool]:
    """Real or complex data in real form, and whether the coefficients are complex.

    The measurements `y`, called `name`, have a column for each of several `tasks`, or
    are a vector. They get two parts if anything is complex. So do the design's rows if
    it is complex itself, and its columns if it also takes complex vectors.
    """
    A, values = unwrapped(A), as_numbers(name, y)
    if tasks and (values.ndim != 2 or values.shape[1] == 0):
        raise ValueError(
            f"`{name}` must be a matrix with a column for each task, but its shape is "
            f"{values.shape}. For one task call `lasso`, and batch with `jax.vmap`."
        )
    matrix = A if is_operator(A) else as_numbers("A", A)
    dtypes = operator_dtypes(A) if is_operator(A) else _declared(A, matrix)
    dtype = working_dtype(*dtypes, *_declared(y, values))
    shape = values.shape[:1] if tasks else values.shape
    _check_shapes(operator_shape(matrix), shape, ("A", name))
    (takes, gives), imaginary = complex_ends(matrix), jnp.iscomplexobj(values)
    if takes and imaginary and not gives:
        raise TypeError(
            f"`{name}` is complex, but the operator `A` gives real vectors. Pass real "
            "measurements."
        )
    if is_operator(A):
        design = as_operator(A, dtype)
    else:
        if len(values) == 0:  # as in `with_a_row`
            matrix = np.zeros((1, matrix.shape[1]), matrix.dtype)
            values = np.zeros((1, *values.shape[1:]), values.dtype)
        design = Dense(cast(matrix.real, dtype))
        design = Complex(design, Dense(cast(matrix.imag, dtype))) if takes else design
    rows = values.T if tasks else values[None]
    parts = [rows.real, rows.imag] if gives or imaginary else [rows]
    stack = jnp.stack if isinstance(rows, jax.Array) else np.stack
    return design, cast(stack(parts, axis=1), dtype), takes or (imaginary and not gives)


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
            f"Flatten a column with `{y}.ravel()`. Solve several problems with `jax.vmap`, "
            "or with `multitask_lasso` if they share their support."
        )
    if vector[0] != matrix[0]:
        raise ValueError(
            f"`{y}` has {vector[0]} entries, but `{A}` has {matrix[0]} rows. Pass one "
            f"entry for each row. A matrix may need transposing; a `Fourier` operator has "
            "a row for every frequency, and two if it is `real`."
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
    if eqx.is_array(value) and value.shape != ():
        advice = " For some columns only, pass `lower`." if name == "positive" else ""
        raise TypeError(f"`{name}` must be True or False, and not an array.{advice}")
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` must be True or False. Under `jax.jit`, list it in "
            "`static_argnames`."
        )
    if name == "intercept" and value not in (None, False, True):
        raise TypeError(
            f"`intercept` says whether to fit one, so it must be True or False, and not "
            f"{value!r}. Subtract a known intercept from `y`."
        )
    return bool(value)
