"""What the operators share: shapes, dtypes, transposes and products.

Lineax gives an operator one dtype, and composes only operators whose dtypes agree. A
transform has no dtype of its own, so these promote as matrices do, and tell Lineax the
dtype that their arrays imply.
"""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Inexact

from ..._jax.arrays import dot
from ..._jax.compile import jit
from ..._jax.static import Split, whole_number
from ..._problems.inputs import as_numbers, working_dtype

Shape = tuple[int, ...]


class Operator(lx.AbstractLinearOperator):
    """The base of these operators: a matrix that is never formed.

    It is a Lineax operator from flat vectors to flat vectors, and a pytree whose leaves
    are its masks and kernels. `A @ B` is the product with another Lineax operator or with
    a matrix, `A + B` is the sum, and `2 * A` is a multiple. Dtypes promote as they do for
    matrices, so a real operator takes complex vectors, and one that holds no floats
    computes in the precision of its vector.

    Attributes:
        in_shape: The shape of the signal or image that the input stands for.
        out_shape: The same for the output.

    Example:
        ```python
        import numpy as np
        from jaxhomotopy.operators import Fourier, Wavelet

        A = Fourier(np.ones((8, 8), bool)) @ Wavelet((8, 8), "haar").T
        y = A.mv(np.ones(64, np.float32))
        print(y.shape, y.dtype)  # (64,) complex64
        print(A.H.mv(y).real[:3])  # [1. 1. 1.]
        ```
    """

    __array_ufunc__ = None  # so that NumPy leaves `matrix @ operator` to `__rmatmul__`

    @property
    @abc.abstractmethod
    def in_shape(self) -> Shape: ...

    @property
    def out_shape(self) -> Shape:
        return self.in_shape

    @abc.abstractmethod
    def _apply(self, x: Array) -> Array:
        """The product with `x`, which has `in_shape` and is complex only if this is."""

    def _apply_transposed(self, y: Array) -> Array:
        like = jnp.zeros_like(y, shape=self.in_shape)
        return jax.linear_transpose(self._apply, like)(y)[0]

    @property
    def _is_complex(self) -> bool:
        return any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(self))

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        # The real dtypes that fix its precision, for the solvers. There may be none.
        return _precisions(*jax.tree.leaves(self))

    @property
    def widens(self) -> bool:
        # Whether a float64 vector is multiplied in float64, for the solvers.
        return True

    def mv(self, vector: ArrayLike) -> Inexact[Array, " m"]:
        """The product with a vector, which may also have the shape `in_shape`.

        The result is flat. For an image, reshape it to `out_shape`.
        """
        x = as_jax_array("vector", vector)
        if x.shape not in (self.in_shape, (self.in_size(),)):
            shapes = dict.fromkeys([(self.in_size(),), self.in_shape])
            raise ValueError(
                f"This operator takes an array of shape {' or '.join(map(str, shapes))}, "
                f"but was given one of shape {x.shape}. Batch with `jax.vmap`."
            )
        return _multiply(self, x)

    def transpose(self) -> "Operator":
        """The transpose, also written `A.T`. It does not conjugate."""
        return Transposed(self)

    @property
    def H(self) -> "Operator":
        """The adjoint, which is the conjugate of the transpose."""
        return _conjugate(self.transpose())

    def astype(self, dtype: DTypeLike) -> "Operator":
        """The same operator, declared to Lineax as one on vectors of at least `dtype`.

        Lineax's own `@`, `+` and `linear_solve` need the dtypes to agree.
        """
        if not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(
                f"`dtype` must be a real or complex float, but it is {dtype}."
            )
        return Promoted(self, np.dtype(jax.dtypes.canonicalize_dtype(dtype)))

    def as_matrix(self) -> Inexact[Array, "m n"]:
        """The dense matrix."""
        identity = jnp.eye(self.in_size(), dtype=self.in_structure().dtype)
        return jax.vmap(self.mv, out_axes=1)(identity)

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((math.prod(self.in_shape),), self._dtype())

    def out_structure(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((math.prod(self.out_shape),), self._dtype())

    def _dtype(self, *others: np.dtype) -> np.dtype:
        real = working_dtype(*self.dtypes, *others)
        return np.result_type(real, np.complex64) if self._is_complex else real

    def __matmul__(self, other: Any) -> "Operator":
        return Product(self, _as_factor(other))

    def __rmatmul__(self, other: Any) -> "Operator":
        return Product(_as_factor(other), self)

    def __add__(self, other: Any) -> "Operator":
        return Sum(self, _as_factor(other))

    def __sub__(self, other: Any) -> "Operator":
        return self + -_as_factor(other)

    def __mul__(self, other: Any) -> "Operator":
        return Scaled(self, _as_multiplier(other))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Operator":
        return Scaled(self, _as_multiplier(other), divides=True)

    def __neg__(self) -> "Operator":
        return self * -1


@jit
def _multiply(A: Operator, x: Array) -> Array:
    x, dtype = x.reshape(A.in_shape), A._dtype(*_precisions(x))
    if A._is_complex or not jnp.iscomplexobj(x):
        return A._apply(x.astype(dtype)).ravel()
    parts = jax.vmap(A._apply)(jnp.stack([x.real, x.imag]).astype(dtype))
    return jax.lax.complex(parts[0], parts[1]).ravel()


class _Wrapper(Operator):
    """An operator that is described as the one inside it, unless it says otherwise."""

    operator: Operator

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def _is_complex(self) -> bool:
        return self.operator._is_complex

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        return self.operator.dtypes

    @property
    def widens(self) -> bool:
        return self.operator.widens


class Transposed(_Wrapper):
    @property
    def in_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.in_shape

    def _apply(self, x: Array) -> Array:
        return self.operator._apply_transposed(x)

    def transpose(self) -> Operator:
        return self.operator


class Conjugated(_Wrapper):
    def _apply(self, x: Array) -> Array:
        return self.operator._apply(x.conj()).conj()


class Promoted(_Wrapper):
    dtype: np.dtype = eqx.field(static=True)

    @property
    def _is_complex(self) -> bool:
        return self.operator._is_complex or self.dtype.kind == "c"

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        return *self.operator.dtypes, jnp.finfo(self.dtype).dtype

    def _apply(self, x: Array) -> Array:
        return self.operator.mv(x).reshape(self.out_shape)


class Scaled(_Wrapper):
    number: Array  # like a Python number, it does not set the precision
    divides: bool = eqx.field(static=True, default=False)

    @property
    def _is_complex(self) -> bool:
        return self.operator._is_complex or jnp.iscomplexobj(self.number)

    def _apply(self, x: Array) -> Array:
        y, number = self.operator.mv(x), self.number.astype(x.dtype)
        return (y / number if self.divides else y * number).reshape(self.out_shape)


class _Pair(Operator):
    """An operator that is made of two."""

    left: Operator
    right: Operator

    @property
    def in_shape(self) -> Shape:
        return self.right.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.left.out_shape

    @property
    def _is_complex(self) -> bool:
        return self.left._is_complex or self.right._is_complex

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        return self.left.dtypes + self.right.dtypes

    @property
    def widens(self) -> bool:
        return self.left.widens and self.right.widens


class Product(_Pair):
    def __check_init__(self) -> None:
        takes, gives = self.left.in_shape, self.right.out_shape
        if not _fit(takes, gives):
            raise ValueError(
                f"In `A @ B`, `A` takes an array of shape {takes}, but `B` gives one of "
                f"shape {gives}. Build them for the same shape."
            )

    def _apply(self, x: Array) -> Array:
        return self.left.mv(self.right.mv(x)).reshape(self.out_shape)


class Sum(_Pair):
    def __check_init__(self) -> None:
        A, B = ((v.in_shape, v.out_shape) for v in (self.left, self.right))
        if not all(map(_fit, A, B)):
            raise ValueError(
                f"In `A + B`, `A` maps the shape {A[0]} to {A[1]}, but `B` maps {B[0]} to "
                f"{B[1]}. Build them for the same shapes."
            )

    def _apply(self, x: Array) -> Array:
        x = x.ravel()
        return (self.left.mv(x) + self.right.mv(x)).reshape(self.out_shape)


def _fit(one: Shape, other: Shape) -> bool:
    """Whether two shapes are equal, or one is the other flattened."""
    flat = 1 in (len(one), len(other))
    return one == other or (flat and math.prod(one) == math.prod(other))


class Matrix(Operator):
    matrix: Array

    @property
    def in_shape(self) -> Shape:
        return self.matrix.shape[1:]

    @property
    def out_shape(self) -> Shape:
        return self.matrix.shape[:1]

    def _apply(self, x: Array) -> Array:
        return dot(self.matrix.astype(x.dtype), x)


class Foreign(Operator):
    """Any other Lineax operator. It computes in its own dtype."""

    split: Split

    @property
    def operator(self) -> lx.AbstractLinearOperator:
        return self.split.whole

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_structure().shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_structure().shape

    @property
    def _is_complex(self) -> bool:
        return self.operator.in_structure().dtype.kind == "c"

    @property
    def dtypes(self) -> tuple[np.dtype, ...]:
        return _precisions(self.operator.in_structure())

    @property
    def widens(self) -> bool:
        return False

    def _apply(self, x: Array) -> Array:
        dtype = self.operator.in_structure().dtype
        return self.operator.mv(x.astype(dtype)).astype(x.dtype)


def _as_factor(value: Any) -> Operator:
    if isinstance(value, Operator):
        return value
    if isinstance(value, lx.MatrixLinearOperator):
        return Matrix(jnp.asarray(value.matrix))
    if isinstance(value, lx.AbstractLinearOperator):
        ends = value.in_structure(), value.out_structure()
        arrays = all(isinstance(end, jax.ShapeDtypeStruct) for end in ends)
        if not arrays or ends[0].dtype.kind != ends[1].dtype.kind:
            raise TypeError(
                "An operand of `@` or `+` must map one array to one array, both real or "
                f"both complex, but this one maps {ends[0]} to {ends[1]}."
            )
        return Foreign(Split.of(value))
    if not eqx.is_array(value) or value.ndim != 2:
        raise TypeError(
            "`@` and `+` combine an operator with a Lineax operator or a dense matrix. To "
            "apply it to a signal or an image, call `A.mv(x)`."
        )
    return Matrix(as_jax_array("matrix", value))


def _as_multiplier(value: Any) -> Array:
    if isinstance(value, lx.AbstractLinearOperator) or np.ndim(value):
        raise TypeError(
            "`*` and `/` scale an operator by one number. Multiply operators with `@`, and "
            "apply one with `A.mv(x)`."
        )
    return as_jax_array("number", value)


def _conjugate(A: Operator) -> Operator:
    return Conjugated(A) if A._is_complex else A


def _precisions(*arrays: Any) -> tuple[np.dtype, ...]:
    """The real dtypes of those arrays that are not integers or booleans."""
    inexact = (v.dtype for v in arrays if jnp.issubdtype(v.dtype, jnp.inexact))
    return tuple(jnp.finfo(dtype).dtype for dtype in inexact)


def as_jax_array(name: str, value: Any) -> Array:
    """A real or complex JAX array, of a dtype that never recompiles."""
    array = jnp.asarray(as_numbers(name, value))
    return array.astype(array.dtype) if array.weak_type else array


def as_shape(name: str, shape: Any) -> Shape:
    """The shape of a signal or an image. One number is a signal's length."""
    sides = tuple(shape) if np.iterable(shape) else (shape,)
    if len(sides) not in (1, 2):
        raise ValueError(
            f"`{name}` must describe a signal or an image, with one or two axes, but it "
            f"has {len(sides)}. Batch with `jax.vmap`."
        )
    return tuple(whole_number(name, side) for side in sides)


# Lineax asks about an operator through functions that dispatch on its class.
for _has_structure in (
    lx.has_unit_diagonal,
    lx.is_diagonal,
    lx.is_lower_triangular,
    lx.is_negative_semidefinite,
    lx.is_positive_semidefinite,
    lx.is_symmetric,
    lx.is_tridiagonal,
    lx.is_upper_triangular,
):
    _has_structure.register(Operator, lambda _: False)
lx.conj.register(Operator, _conjugate)
lx.linearise.register(Operator, lambda A: A)
lx.materialise.register(Operator, lambda A: lx.MatrixLinearOperator(A.as_matrix()))
lx.diagonal.register(Operator, lambda A: lx.diagonal(lx.materialise(A)))
lx.tridiagonal.register(Operator, lambda A: lx.tridiagonal(lx.materialise(A)))
