"""Guesses from the C++ library in `native/`, which as a rule are exact.

Each operand of its handlers has a first axis of one entry a lane, or of one entry for all
lanes. They are float64, but a matrix that is stored by rows may be float32.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

from ..._jax import ffi
from ..._jax.arrays import divide, entry, norm
from ..._jax.batching import Lanes
from ..._jax.seal import sealed
from ..designs.base import Design
from ..problem import Problem
from ..sizes import (
    COLUMNS_PER_LANE,
    LARGEST_NATIVE,
    LARGEST_NATIVE_GRAM,
    LARGEST_NATIVE_SPARSE,
    NATIVE_RANK,
    NATIVE_SLOTS,
    SMALLEST_BATCH,
    Limits,
)


class Guess(NamedTuple):
    """`x`, and a bound on the inverse Hessian of its support; see `Evidence`.

    `condition` is NaN if the library gave up. `x` is then the origin.
    """

    x: Float[Array, "... n"]
    condition: Float[Array, "..."]

    @property
    def first(self) -> "Guess":
        """The guess for the first lane."""
        return Guess(self.x[0], self.condition[0])


class Layout(enum.IntEnum):
    """What a handler's matrix holds: `AᵀA`, `A`, `Aᵀ` or the nonzeros of `A`."""

    GRAM, ROWS, COLUMNS, SPARSE = range(4)


def reads(design: Design) -> bool:
    """Whether the library is active, and this is a dense design that it can read."""
    dense, gram, _, _, means = design.storage
    return (dense is not None or gram is not None) and means is None and ffi.is_active()


def suits(design: Design, limits: Limits, bounded: bool) -> bool:
    """Whether `predict` serves problems on this design, with or without bounds."""
    most = _most_nonzeros(design, limits, bounded)
    if _is_sparse(design):
        return most <= LARGEST_NATIVE_SPARSE and ffi.is_active()
    return most <= LARGEST_NATIVE and reads(design)


def pays_alone(design: Design, dtype: DTypeLike) -> bool:
    """Whether `predict` is also the faster way for one problem outside a batch."""
    # The library computes in float64, and wider operands would cost what it saves.
    small = dtype == jnp.float64 and min(design.shape) <= NATIVE_RANK
    return small or _is_sparse(design)


def pays_in_chain(design: Design, limits: Limits, ridge: bool) -> bool:
    """Whether a chain is the faster way down a sequence of penalties."""
    # Each new ridge needs a new factor, and the library's factorisation is not blocked.
    return not ridge or limits.capacity <= NATIVE_RANK or _is_sparse(design)


def copies_design(lanes: Lanes, design_of: Callable[..., Any]) -> bool:
    """Whether a batch would need a copy of `A` for each lane, to weight its rows."""
    weighted = design_of(*lanes.args).storage.weights is not None
    return weighted and not lanes.shares(design_of)


def predict(lanes: Lanes, limits: Limits, chained: bool = False) -> Guess:
    """Guess the solutions of lanes of `(problem,)`. With no lane axis, there is one.

    `chained` lanes have rows, and differ only in their weights and `l2`, which fall.
    Each then starts from the solution and the factor of the one before.
    """
    problem, batched = lanes.first[0], lanes.batched
    dtype, layout = problem.norms.dtype, _layout(lanes, lambda p: p.design, chained)

    def target(p: Problem) -> Array:
        design, y = p.design, p.quadratic.target
        if layout == Layout.GRAM:
            return design.correlate(y)
        return _gains(design) * y

    def call(*args: Problem) -> Guess:
        wide = jax.tree.map(lambda v: v.astype(float) if v.dtype == dtype else v, args)
        lanes = Lanes(wide, batched)
        floor = 0 if problem.penalty.positive else -np.inf
        operands = (
            *_design(lanes, layout),
            _stacked(lanes, lambda p: (p.design, p.quadratic.target), target),
            _by_column(lanes, problem.n, lambda p: p.weights),
            _by_column(lanes, problem.n, lambda p: p.penalty.lower, floor),
            _by_column(lanes, problem.n, lambda p: p.penalty.upper, np.inf),
            _by_column(lanes, problem.n, lambda p: p.quadratic.l2),
            divide(1, _by_column(lanes, problem.n, lambda p: p.norms)),
            _stacked(lanes, lambda p: p, lambda p: p.scale),
        )
        # The homotopy's default. As in any predictor, these steps are not counted.
        steps = (
            20 * _most_nonzeros(problem.design, limits, problem.penalty.bounded) + 100
        )
        settings = {"layout": layout, "capacity": limits.capacity, "steps": steps}
        settings["chained"] = chained
        results = ffi.call("lasso", operands, (_size(lanes), problem.n), settings)
        return Guess(*(v.astype(dtype) for v in results))

    return call(*lanes.args) if dtype == jnp.float64 else sealed(call, *lanes.args)


def solve_on_support(lanes: Lanes) -> Guess:
    """Guess `derivative.solve_on_support` for lanes of its float64 arguments."""
    n, layout = lanes.first[0].shape[1], _layout(lanes, lambda design, *_: design)
    operands = (
        _matrix(lanes, lambda design, *_: design, layout),
        _by_column(lanes, n, lambda *args: args[1]),
        _stacked(lanes, lambda *args: args[2], lambda *args: args[2]),
        _by_column(lanes, n, lambda *args: args[3]),
    )
    settings = {"layout": layout, "capacity": NATIVE_SLOTS}
    return Guess(*ffi.call("support", operands, (_size(lanes), n), settings))


def _most_nonzeros(design: Design, limits: Limits, bounded: bool) -> int:
    return design.shape[1] if bounded else limits.capacity


def _is_sparse(design: Design) -> bool:
    return design.storage.sparse is not None


def _gains(design: Design) -> Float[Array, " m"]:
    """The factors on the rows."""
    weights = design.storage.weights
    return jnp.ones(design.shape[0]) if weights is None else jnp.sqrt(weights)


def _size(lanes: Lanes) -> int:
    return lanes.size if lanes.varying else 1


def _layout(
    lanes: Lanes, design_of: Callable[..., Any], chained: bool = False
) -> Layout:
    design, size = design_of(*lanes.first), _size(lanes)
    if design.storage.gram is not None:
        return Layout.GRAM
    if _is_sparse(design):
        return Layout.SPARSE
    if chained or size < SMALLEST_BATCH or not lanes.shares(design_of):
        return Layout.ROWS
    pays = design.shape[1] <= min(COLUMNS_PER_LANE * size, LARGEST_NATIVE_GRAM)
    return Layout.GRAM if pays else Layout.COLUMNS


def _stacked(lanes: Lanes, source: Callable[..., Any], operand: Callable) -> Any:
    """An operand that depends only on the part of the arguments that `source` picks."""
    if lanes.shares(source):
        return jax.tree.map(lambda v: v[None], operand(*lanes.first))
    return lanes.together(operand)


def _by_column(
    lanes: Lanes, n: int, pick: Callable[..., Any], default: float = 0
) -> Array:
    def operand(*args: Any) -> Array:
        value = pick(*args)
        return jnp.full(n, default if value is None else value, jnp.float64)

    return _stacked(lanes, pick, operand)


def _design(lanes: Lanes, layout: Layout) -> tuple[Array, ...]:
    """The matrix, and the four operands that are empty unless it is sparse."""
    if layout == Layout.SPARSE:
        return _stacked(lanes, lambda p: p.design, lambda p: _sparse(p.design))
    empty = (jnp.zeros((1, 0), dtype) for dtype in ("i4", "i4", "f8", "f8"))
    return _matrix(lanes, lambda p: p.design, layout), *empty


def _sparse(design: Design) -> tuple[Array, ...]:
    """A weighted and centred sparse design, as in `native/matrix.h`."""
    (_, _, sparse, _, means), gains = design.storage, _gains(design)
    assert sparse is not None
    (values, rows, starts), length = sparse, norm(gains)
    means = jnp.zeros(design.shape[1]) if means is None else means * length
    values *= entry(gains, rows)
    return values[None], rows, starts, gains * divide(1, length), means


def _matrix(lanes: Lanes, design_of: Callable[..., Any], layout: Layout) -> Array:
    def operand(*args: Any) -> Array:
        design = design_of(*args)
        if layout == Layout.GRAM:
            return design.gram_matrix()
        A, _, _, weights, _ = design.storage
        if layout == Layout.ROWS and weights is None:
            return A  # which may be float32
        A = design.folded(_gains(design))[0].matrix
        return A.T if layout == Layout.COLUMNS else A

    return _stacked(lanes, design_of, operand)
