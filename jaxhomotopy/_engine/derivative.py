"""Derivatives of a solution, through its optimality conditions.

On the free columns Γ, with signs z, a solution satisfies

    F(x, p) = A_Γᵀ(y - Ax) - l2·x_Γ - w_Γ z = 0,

where p stands for the problem's data. Away from a knot, Γ and z do not change with p, and
a pinned coefficient moves only with the bound that holds it. So `H dx_Γ = dF`, where
`H = A_ΓᵀA_Γ + l2·I` and `dF` is the change of F with `x_Γ` held. The rule below uses only
differentiable operations and its own output, so it holds to every order and in both
modes, and it never looks at the steps that found the solution.

Under constraints `Cx = d`, F has the multiplier's term `C_Γᵀs` too, and `Cx = d` is a second
condition. The system for `dx_Γ` and `ds` is then that of `saddle.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import (
    count,
    divide,
    dot,
    finite,
    gather,
    largest,
    pack,
    reduce,
    scatter,
)
from .._jax.batching import LOCKSTEP_BYTES, Lanes, batchable
from .._jax.control import when, while_loop
from .._jax.ffi import native_or_portable
from .._jax.lapack import cholesky, solve_cholesky, solve_lower
from .._jax.tangents import slope, solve_symmetric, with_tangent
from .designs.base import Design
from .driver import Result
from .equality import orthonormalise
from .newton import Blocks, blocks_of, hessian_block
from .penalty import Penalty
from .predictors import native
from .problem import Problem
from .quadratic import Quadratic
from .sizes import NATIVE_SLOTS, chunk_size, smallest
from .tolerances import tolerances


def attach(
    problem: Problem,
    x: Float[Array, " n"],
    correlation: Float[Array, " n"],
    solved: Bool[Array, ""],
    blocks: tuple[int, ...],
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Give a solution and its correlation their derivatives, zero unless `solved`."""
    return with_tangent((x, correlation), (problem, solved), partial(_tangent, blocks))


def attach_constrained(
    problem: Problem, result: Result, solved: Bool[Array, ""], blocks: tuple[int, ...]
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " p"]]:
    """`attach` for a problem with an equality, whose multiplier comes third."""
    assert result.multiplier is not None
    value = result.x, result.correlation, result.multiplier
    return with_tangent(value, (problem, solved), partial(_tangent, blocks))


def _tangent(
    blocks: tuple[int, ...], value: tuple, data: tuple, change: tuple
) -> tuple:
    problem, solved = data
    # Zero times NaN is NaN, and the lanes of a batch add up their gradients. So a
    # failed problem is given finite data and no free column.
    x = jnp.where(solved, value[0], 0)
    signs = jnp.where(solved, lax.stop_gradient(problem.penalty.pattern(x)), 0)
    free, quadratic = signs != 0, finite(problem.quadratic)
    equality = problem.equality

    def correlation_in(quadratic: Quadratic) -> Array:
        if equality is None:
            return quadratic.at(x).correlation
        multiplier = jnp.where(solved, value[2], 0)
        residual = equality.raised(quadratic.residual(x), multiplier)
        return quadratic.at(x, residual).correlation

    def conditions(problem: Problem) -> tuple[Array, Array]:
        gradient = finite(problem.penalty).slopes(signs)
        return correlation_in(finite(problem.quadratic)), gradient

    def product(v: Array) -> Array:
        return hessian_product(quadratic.design, quadratic.l2, v)

    def restricted(v: Array) -> Array:
        return jnp.where(free, v, 0)

    d_correlation, d_gradient = slope(conditions, problem, change[0])
    d_pinned, others = None, ()
    if problem.penalty.bounded:
        correlation = lax.stop_gradient(correlation_in(quadratic))
        held = partial(holding_bound, x, correlation, solved)
        d_pinned = slope(held, problem.penalty, change[0].penalty)
        d_correlation -= product(d_pinned)
    if equality is None:
        fixed = lax.stop_gradient((quadratic.design, quadratic.l2))
        dx = lax.custom_linear_solve(
            lambda v: restricted(product(restricted(v))),
            restricted(d_correlation - d_gradient),
            lambda _, rhs: solve_on_support(*fixed, free, rhs, blocks),
            symmetric=True,
        )
    else:
        d_shortfall = slope(lambda e: e.shortfall(x), equality, change[0].equality)
        if d_pinned is not None:
            d_shortfall -= dot(equality.rows, d_pinned)
        solve = saddle_solver(finite(problem), free, blocks)
        dx, force = solve(d_correlation - d_gradient, d_shortfall)
        d_correlation += dot(force, equality.rows)
        others = (force,)
    dx = restricted(dx)
    d_correlation = jnp.where(solved, d_correlation - product(dx), 0)
    return dx if d_pinned is None else dx + d_pinned, d_correlation, *others


def saddle_solver(
    problem: Problem, free: Bool[Array, " n"], blocks: tuple[int, ...]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The map from `g` and `r` to the `dx` and `f` of `saddle.py`, which is differentiable."""
    assert problem.equality is not None
    design, l2, tol = problem.design, problem.quadratic.l2, problem.tol
    rows = jnp.where(free[None, :], problem.equality.rows, 0)
    fixed, C, norms = lax.stop_gradient(((design, l2), rows, problem.norms))

    def inverse(rhs: Array) -> Array:
        return solve_on_support(*fixed, free, rhs, blocks)

    # On orthonormal constraints the Schur complement is no worse than the Hessian.
    unit = C * divide(1, norms)[None, :]
    _, transform, _, independent = orthonormalise(
        unit, jnp.linalg.norm(unit, axis=1), tol.resolution**0.5
    )
    C = dot(transform, C)
    moves = lax.map(inverse, C)
    lower = cholesky(hessian_block(dot(C, moves.T), 0 * norms[0], independent))

    def product(both: tuple[Array, Array]) -> tuple[Array, Array]:
        dx, force = jnp.where(free, both[0], 0), both[1]
        top = jnp.where(free, hessian_product(design, l2, dx), 0)
        return top - dot(force, rows), -dot(rows, dx)

    def solve(_: Any, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        dx = inverse(rhs[0])
        shortfall = -(dot(transform, rhs[1]) + dot(C, dx))
        amounts = solve_cholesky(lower, shortfall[:, None])[:, 0]
        return dx + dot(amounts, moves), dot(amounts, transform)

    return lambda imbalance, shortfall: solve_symmetric(
        product, (jnp.where(free, imbalance, 0), -shortfall), solve
    )


def holding_bound(
    x: Array, correlation: Array, solved: Array, penalty: Penalty
) -> Array:
    """The bound that holds each coefficient, and zero where none does."""
    lower, upper = penalty.lower, penalty.upper
    assert lower is not None and upper is not None
    rising = penalty.release(x, correlation).direction > 0
    # A coefficient that its weight holds at zero does not follow a bound there.
    shrunk = (x == 0) & (jnp.abs(correlation) <= penalty.weights) & (lower < upper)
    at_upper = (x == upper) & (rising | (lower < upper))
    bound = jnp.where(at_upper, upper, jnp.where(x == lower, lower, 0))
    return jnp.where(solved & ~shrunk, bound, 0)


def hessian_product(design: Design, l2: Array, v: Float[Array, " n"]) -> Array:
    """`(AᵀA + l2·I) v`."""
    return design.correlate(design.apply(v)) + l2 * v


def solve_on_support(
    design: Design,
    l2: Array,
    support: Bool[Array, " n"],
    rhs: Float[Array, " n"],
    sizes: tuple[int, ...],
) -> Float[Array, " n"]:
    """Solve `(A_ΓᵀA_Γ + l2·I) x_Γ = rhs_Γ`, with `x` zero off the support `Γ`.

    The support is factored again here. Keeping the solver's factor would hold the
    square of the whole capacity for every problem in a batch.
    """

    def factored(
        sizes: tuple, design: Design, l2: Array, support: Array, rhs: Array
    ) -> Array:
        # The support is part of each loop's state, or XLA would hoist every size out.
        def solve(size: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            blocks = blocks_of(design, l2, jitter=size**0.5)
            index = largest(carry[0], size)
            return ~carry[0], _conjugate_gradients(design, l2, blocks, index, carry[1])

        choice, carry = smallest(sizes, count(support)), (support, rhs)
        for i, size in enumerate(sizes):
            carry = when(choice == i, partial(solve, size), carry)
        return carry[1]

    def one(design: Design, l2: Array, support: Array, rhs: Array) -> Array:
        return factored(sizes, design, l2, support, rhs)

    def many(lanes: Lanes) -> Array:
        if lanes.shares(lambda design, l2, support, _: (design, l2, support)):
            return lanes.together(one)  # a Jacobian: one factor serves every lane
        design, l2, slots = *lanes.args[:2], sizes[0]
        if not lanes.shares(lambda design, l2, *_: (design, l2)):
            return lanes.in_turn(one)
        blocks = blocks_of(design, l2, lanes.size, slots, slots**0.5)

        def small(design: Design, l2: Array, support: Array, rhs: Array) -> tuple:
            x = _conjugate_gradients(design, l2, blocks, pack(support, slots), rhs)
            return x, count(support) > slots

        most = chunk_size(design.shape, slots, lanes.width is not None)
        most = min(most, max(LOCKSTEP_BYTES // (8 * 4 * slots * design.shape[0]), 1))
        x, large = lanes.in_chunks(lambda chunk: chunk.together(small), most)
        return x if len(sizes) == 1 else lanes.redo(lambda *a: one(*a[:-1]), x, large)

    lane_bytes = 2 * sizes[-1] * (sizes[-1] + design.shape[0]) * rhs.dtype.itemsize
    if rhs.dtype != jnp.float64 or not native.reads(design):
        return batchable(one, many, lane_bytes)(design, l2, support, rhs)
    # Smaller supports seldom get here, so they have no sizes of their own to compile.
    large = (*(size for size in sizes[:-1] if size > NATIVE_SLOTS), sizes[-1])

    def finish(*args: Any) -> Array:
        # Without the barrier, XLA would factor the support whether needed or not.
        design, l2, support, rhs, _ = lax.optimization_barrier(args)
        return factored(large, design, l2, support, rhs)

    def one_natively(design: Design, l2: Array, support: Array, rhs: Array) -> Array:
        args = design, l2, support, rhs
        guess = native.solve_on_support(Lanes.single(*args)).first
        return when(~_is_accurate(*args, guess), partial(finish, *args), guess.x)

    def many_natively(lanes: Lanes) -> Array:
        guesses = native.solve_on_support(lanes)
        accurate = lanes.extended(guesses).together(_is_accurate)
        return lanes.redo(finish, guesses.x, ~accurate)

    def either_one(*args: Any) -> Array:
        return native_or_portable(one_natively, one, args[-1], *args)

    def either_many(lanes: Lanes) -> Array:
        jacobian = lanes.shares(lambda design, l2, support, _: (design, l2, support))
        if jacobian or native.copies_design(lanes, lambda design, *_: design):
            return many(lanes)
        like = lanes.together(lambda *args: args[-1])
        return lanes.native_or_portable(many_natively, many, like)

    return batchable(either_one, either_many, lane_bytes)(design, l2, support, rhs)


def _is_accurate(
    design: Design, l2: Array, support: Array, rhs: Array, guess: native.Guess
) -> Bool[Array, ""]:
    """Whether a guess has ten digits right, in the norm that the Hessian defines."""
    residual = rhs - hessian_product(design, l2, guess.x)
    curvature = design.column_norms() ** 2 + l2
    error, energy = reduce(
        sums=[
            jnp.where(support, residual**2 / curvature, 0),
            jnp.where(support, rhs * guess.x, 0),
        ]
    )
    goal = energy * tolerances(rhs.dtype).eps ** 1.25
    # Squares that have overflowed or underflowed prove nothing.
    measured = (goal < jnp.inf) & ((goal > 0) | jnp.all(~support | (rhs == 0)))
    return measured & (guess.condition * error <= goal)


class _Iterate(NamedTuple):
    x: Float[Array, " k"]
    residual: Float[Array, " k"]
    direction: Float[Array, " k"]
    error: Float[Array, ""]  # the residual's squared norm under the preconditioner
    steps: Int[Array, ""]


def _conjugate_gradients(
    design: Design, l2: Array, blocks: Blocks, index: Int[Array, " k"], rhs: Array
) -> Float[Array, " n"]:
    """Solve with the Hessian of `index`, preconditioned by its Cholesky factor.

    The products use the design itself. So this wins back the digits that the Gram matrix
    loses, in one step on most supports and in a few more on those that it cannot tell
    from singular. The result is NaN if that fails.
    """
    lower, n = cholesky(blocks(index)), rhs.size
    # The right-hand side is measured in this unit, so that no square overflows.
    unit = jnp.max(jnp.abs(gather(rhs, index)) / jnp.diagonal(lower))

    def preconditioned(residual: Array) -> tuple[Array, Array]:
        half = solve_lower(lower, residual[:, None])
        return solve_lower(lower, half, transpose=True)[:, 0], jnp.sum(half**2)

    def step(it: _Iterate) -> _Iterate:
        direction = scatter(it.direction, index, n)
        product = gather(hessian_product(design, l2, direction), index)
        length = divide(it.error, dot(it.direction, product))
        residual = it.residual - length * product
        descent, error = preconditioned(residual)
        direction = descent + divide(error, it.error) * it.direction
        x = it.x + length * it.direction
        return _Iterate(x, residual, direction, error, it.steps + 1)

    residual = gather(rhs, index) * divide(1, unit)
    start = _Iterate(0 * residual, residual, *preconditioned(residual), jnp.int32(0))
    goal, most = start.error * tolerances(rhs.dtype).eps ** 1.5, 4 * index.size + 20
    it = while_loop(lambda it: (it.error > goal) & (it.steps < most), step, start)
    return scatter(jnp.where(it.error <= goal, it.x * unit, jnp.nan), index, n)
