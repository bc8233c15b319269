"""Linear systems in the Hessian restricted to a support."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import count, dot, entry, gather, largest, pack, positions, scatter
from .._jax.batching import Lanes, batchable
from .._jax.control import repeat, switch
from .active_set import cholesky, hessian_block
from .design import Dense, Design, Gram
from .problem import Point, Problem
from .sizes import smallest

# Larger supports are factored one lane at a time, where LAPACK is already efficient.
BATCH_SLOTS = 128

# A function from the columns in the slots to their block of the Hessian.
Blocks = Callable[[Int[Array, " k"]], Float[Array, "k k"]]


def chunk_size(design: Design, slots: int) -> int:
    """How many lanes to treat together.

    Matrix products want many. But once a program's buffers pass 32 MB, the C library
    maps them anew for each call, and the page faults cost more than the arithmetic.
    """
    return max(min(2**18 // max(design.shape), 600_000 // slots**2), 8)


def hessian_product(design: Design, l2: Array, v: Float[Array, " n"]) -> Array:
    """`(AᵀA + l2·I) v`."""
    return design.correlate(design.apply(v)) + l2 * v


def blocks_of(design: Design, l2: Array) -> Blocks:
    """Hessian blocks, each computed from its columns."""

    def block(index: Int[Array, " k"]) -> Float[Array, "k k"]:
        gram = design.gram(design.atoms(index), index)
        return hessian_block(gram, l2, index < design.shape[1])

    return block


def shared_blocks(design: Design, l2: Array, lanes: int, slots: int) -> Blocks:
    """Hessian blocks for a batch: read from the whole Hessian, if that is less work."""
    n = design.shape[1]
    if not isinstance(design, Dense | Gram) or n * n > min(2 * lanes * slots**2, 2**21):
        return blocks_of(design, l2)
    gram = design.G if isinstance(design, Gram) else dot(design.A.T, design.A)
    # Each empty slot has a unit column of its own, so that a block is a bare gather.
    size = n + slots
    table = hessian_block(jnp.pad(gram, (0, slots)), l2, positions(size) < n).ravel()

    def block(index: Int[Array, " k"]) -> Float[Array, "k k"]:
        index = jnp.where(index < n, index, n + positions(slots))
        return entry(table, size * index[:, None] + index[None, :])

    return block


def inverse_on(
    blocks: Blocks, index: Int[Array, " k"], n: int
) -> tuple[Callable[[Array], Array], Float[Array, " k"]]:
    """A function that applies the inverse Hessian of `index`, and Cholesky's pivots."""
    lower = cholesky(blocks(index))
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
    blocks: Blocks,
    point: Point,
    signs: Array,
    index: Int[Array, " k"],
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The minimiser with the given signs on `index`, less the entries that break them.

    Unless the columns are safely independent, the point stays and the flag is false.
    """
    inverse, pivots = inverse_on(blocks, index, problem.n)
    step = inverse(point.correlation - problem.weights * signs)
    sound = jnp.all(pivots**2 > problem.tol.pivot * gather(problem.curvature, index))
    return jnp.where(sound, problem.cleaned(point.x + step, signs), point.x), sound


def _solve_at(
    design: Design, l2: Array, blocks: Blocks, index: Array, rhs: Array
) -> Array:
    inverse, _ = inverse_on(blocks, index, rhs.size)

    # Refining against the design wins back the digits that the Gram matrix loses.
    def refine(_: Array, x: Array) -> Array:
        return x + inverse(rhs - hessian_product(design, l2, x))

    return repeat(3, refine, jnp.zeros_like(rhs))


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
        solve = partial(_solve_at, design, l2, blocks_of(design, l2))
        sized = [partial(solve, index[:size], rhs) for size in sizes]
        return switch(smallest(sizes, count(support)), sized)

    def many(lanes: Lanes) -> Array:
        if lanes.shares(lambda design, l2, support, _: (design, l2, support)):
            return lanes.together(one)  # a Jacobian: one factor serves every lane
        design, l2, slots = *lanes.args[:2], sizes[0]
        if not lanes.shares(lambda design, l2, *_: (design, l2)) or slots > BATCH_SLOTS:
            return lanes.in_turn(one)
        blocks = shared_blocks(design, l2, lanes.size, slots)

        def small(design: Design, l2: Array, support: Array, rhs: Array) -> tuple:
            x = _solve_at(design, l2, blocks, pack(support, slots), rhs)
            return x, count(support) > slots

        most = chunk_size(design, slots)
        x, large = lanes.in_chunks(lambda chunk: chunk.together(small), most)
        return x if len(sizes) == 1 else lanes.redo(lambda *a: one(*a[:-1]), x, large)

    return batchable(one, many)(design, l2, support, rhs)
