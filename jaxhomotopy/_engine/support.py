"""Linear systems in the Hessian restricted to a support."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .active_set import cholesky
from .arrays import count, dot, gather, largest, pack, scatter
from .batching import Lanes, batchable
from .capacity import smallest
from .design import Dense, Design, Gram
from .problem import Point, Problem

# Larger supports are factored one lane at a time, where LAPACK is already efficient.
BATCH_SLOTS = 128


def group_size(design: Design, slots: int) -> int:
    """How many lanes to factor together, so that their matrices stay in the cache."""
    return min(max(2**17 // (slots * slots + sum(design.shape)), 8), 128)


def hessian_product(design: Design, l2: Array, v: Float[Array, " n"]) -> Array:
    """`(AᵀA + l2·I) v`."""
    return design.correlate(design.apply(v)) + l2 * v


def shared_gram(design: Design, lanes: int, slots: int) -> Design:
    """`design` as a Gram matrix, if that is less work than each lane's own block."""
    n = design.shape[1]
    if isinstance(design, Dense) and n * n <= min(4 * lanes * slots**2, 2**22):
        return Gram(dot(design.A.T, design.A))
    return design


def inverse_on(
    design: Design, l2: Array, index: Int[Array, " k"]
) -> tuple[Callable[[Array], Array], Float[Array, " k"]]:
    """A function that applies the inverse Hessian of `index`, and Cholesky's pivots."""
    n = design.shape[1]
    lower = cholesky(design.gram(design.atoms(index), index), l2, index < n)
    solve = partial(lax.linalg.triangular_solve, lower, left_side=True, lower=True)

    def inverse(rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        half = solve(gather(rhs, index)[:, None])
        return scatter(solve(half, transpose_a=True)[:, 0], index, n)

    return inverse, jnp.diagonal(lower)


def promising_signs(problem: Problem, point: Point) -> Float[Array, " n"]:
    """The signs of `x`, and those that the columns beyond their bounds would take."""
    slack = problem.tol.roundoff * problem.scale * problem.norms
    beyond = problem.pull(point.correlation) > problem.weights + slack
    return jnp.sign(jnp.where((point.x == 0) & beyond, point.correlation, point.x))


def newton(
    problem: Problem,
    blocks: Design,
    point: Point,
    signs: Array,
    index: Int[Array, " k"],
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The minimiser with the given signs on `index`, less the entries that break them.

    `blocks` supplies the Gram matrix. Unless the columns are safely independent, the
    point stays and the flag is false.
    """
    inverse, pivots = inverse_on(blocks, problem.l2, index)
    step = inverse(point.correlation - problem.weights * signs)
    sound = jnp.all(pivots**2 > problem.tol.pivot * gather(problem.curvature, index))
    return jnp.where(sound, problem.cleaned(point.x + step, signs), point.x), sound


def _solve_at(
    design: Design, l2: Array, index: Array, rhs: Array, blocks: Design | None = None
) -> Array:
    inverse, _ = inverse_on(design if blocks is None else blocks, l2, index)

    # Refining against the design wins back the digits that the Gram matrix loses.
    def refine(_: Array, x: Array) -> Array:
        return x + inverse(rhs - hessian_product(design, l2, x))

    return lax.fori_loop(0, 3, refine, jnp.zeros_like(rhs))


def solve_on_support(
    design: Design,
    l2: Float[Array, ""],
    support: Bool[Array, " n"],
    rhs: Float[Array, " n"],
    sizes: tuple[int, ...],
) -> Float[Array, " n"]:
    """Solve `(A_ΓᵀA_Γ + l2·I) x_Γ = rhs_Γ`, with `x` zero off the support `Γ`.

    The support is factored again here. Keeping the solver's factor would hold the
    square of the whole capacity for every problem in a batch.
    """

    def one(design: Design, l2: Array, support: Array, rhs: Array) -> Array:
        index = largest(support, sizes[-1])
        stage = smallest(sizes, count(support))
        sized = [partial(_solve_at, design, l2, index[:size], rhs) for size in sizes]
        return lax.switch(stage, sized)

    def many(lanes: Lanes) -> Array:
        if lanes.shares(lambda design, l2, support, _: (design, l2, support)):
            return lanes.together(one)  # a Jacobian: one factor serves every lane
        if not lanes.shares(lambda design, *_: design) or sizes[0] > BATCH_SLOTS:
            return lanes.in_turn(one)
        blocks = shared_gram(lanes.args[0], lanes.size, sizes[0])
        small = tuple(size for size in sizes if size <= BATCH_SLOTS)

        def sized(
            size: int, design: Design, l2: Array, support: Array, rhs: Array, _: Array
        ) -> Array:
            return _solve_at(design, l2, pack(support, size), rhs, blocks)

        def group(lanes: Lanes) -> Array:
            branches = [partial(lanes.together, partial(sized, size)) for size in small]
            return lax.switch(smallest(small, jnp.max(lanes.args[-1])), branches)

        slots, x = lanes.together(
            lambda _, __, support, rhs: (count(support), jnp.zeros_like(rhs))
        )
        large = slots > small[-1]
        slots, most = jnp.where(large, 0, slots), group_size(lanes.args[0], small[0])
        x = lanes.extended(slots).redo_in_groups(group, x, slots, most)
        return x if small == sizes else lanes.redo(one, x, large)

    return batchable(one, many)(design, l2, support, rhs)
