"""Newton steps on a guessed pattern, and the blocks of the Hessian that they factor.

On a fixed pattern the objective is quadratic, so one step reaches its minimiser. This is
the homotopy's last step, without the factor that further steps would need.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import diagonal_mask, dot, entry, gather, positions, scatter
from .._jax.lapack import cholesky, solve_lower
from .designs.base import Design
from .problem import Problem
from .quadratic import Point
from .saddle import Saddle
from .sizes import LARGEST_SHARED_HESSIAN
from .tolerances import tolerances

# A function from the columns in the slots to their block of the Hessian.
Blocks = Callable[[Int[Array, " k"]], Float[Array, "k k"]]


def hessian_block(
    gram: Float[Array, "k k"], l2: Array, occupied: Bool[Array, " k"], jitter: float = 1
) -> Float[Array, "k k"]:
    """`gram + l2·I` with a multiple of `tol.jitter`, and the identity at empty slots."""
    diagonal = diagonal_mask(occupied)
    raised = gram + jnp.broadcast_to(l2, gram.shape)
    raised *= 1 + jitter * tolerances(gram.dtype).jitter
    both = occupied[:, None] & occupied[None, :]
    return jnp.where(
        both, jnp.where(diagonal, raised, gram), diagonal.astype(gram.dtype)
    )


def blocks_of(
    design: Design, l2: Array, lanes: int = 1, slots: int = 0, jitter: float = 1
) -> Blocks:
    """Hessian blocks for some lanes: read from the whole Hessian, if that is less work."""
    n = design.shape[1]
    shared = n * n <= min(2 * lanes * slots**2, LARGEST_SHARED_HESSIAN)
    gram = design.gram_matrix() if shared else None
    l2 = jnp.broadcast_to(l2, (n,))

    def computed(index: Int[Array, " k"]) -> Float[Array, "k k"]:
        gram = design.gram(design.held_atoms(index), index)
        return hessian_block(gram, gather(l2, index), index < n, jitter)

    if gram is None:
        return computed
    # Each empty slot has a unit column of its own, so that a block is a bare gather.
    size, gram, l2 = n + slots, jnp.pad(gram, (0, slots)), jnp.pad(l2, (0, slots))
    table = hessian_block(gram, l2, positions(size) < n, jitter).ravel()

    def read(index: Int[Array, " k"]) -> Float[Array, "k k"]:
        index = jnp.where(index < n, index, n + positions(slots))
        return entry(table, size * index[:, None] + index[None, :])

    return read


def promising_signs(problem: Problem, point: Point) -> Float[Array, " n"]:
    """The pattern of `x`, with the pinned columns freed whose correlation is too large."""
    signs = problem.penalty.pattern(point.x)
    release = problem.penalty.release(point.x, point.correlation)
    beyond = release.excess > problem.tol.roundoff * problem.scale * problem.norms
    return jnp.where((signs == 0) & beyond, release.sign, signs)


class Step(NamedTuple):
    """A Newton step's result. Unless it is `sound`, the point has stayed where it was."""

    x: Float[Array, " n"]
    sound: Bool[Array, ""]
    condition: Float[Array, ""]  # for the certificate; see `Evidence`
    multiplier: Float[Array, " p"] | None


def newton(
    problem: Problem,
    hessian: Array,
    point: Point,
    signs: Array,
    index: Int[Array, " k"],
) -> Step:
    """The minimiser on the pattern `signs`, with the entries pinned that break it.

    `index` lists the free columns, and `hessian` is their block.
    """
    tol, lower = problem.tol, cholesky(hessian)
    curvature = gather(problem.quadratic.curvature, index)
    imbalance = gather(point.correlation - problem.penalty.slopes(signs), index)
    # For a random z, ‖L⁻¹z‖² estimates the trace of the inverse (Hutchinson). The
    # factor on it covers a z that happens to miss the weakest direction.
    probe = jnp.sqrt(2 * curvature) * jnp.cos(
        positions(index.size).astype(lower.dtype) ** 2
    )
    half, probed = solve_lower(lower, jnp.stack([imbalance, probe], axis=1)).T
    condition = dot(probed, probed) * tol.eps**-0.25
    step = solve_lower(lower, half[:, None], transpose=True)[:, 0]
    saddle, multiplier = None, problem.multiplier(point.residual)
    if problem.equality is not None:
        identity = diagonal_mask(index < problem.n).astype(lower.dtype)
        saddle = Saddle.of(problem, index, solve_lower(lower, identity))
    if saddle is not None and multiplier is not None:
        step, forced = saddle.constrained(point.x, step, multiplier)
        multiplier = forced - dot(saddle.rows, step)
    step = scatter(step, index, problem.n)

    least_pivot = max(tol.pivot, tol.dependence) * curvature
    sound = jnp.all(jnp.diagonal(lower) ** 2 > least_pivot) & (
        condition * tol.jitter < 1
    )
    x = point.x + step
    near = problem.negligible if saddle is None else saddle.resolution(problem, x)
    x = problem.penalty.snapped(x, signs, near)
    x, condition = jnp.where(sound, x, point.x), jnp.where(sound, condition, jnp.inf)
    if multiplier is not None:
        multiplier = jnp.where(sound, multiplier, 0)
    return Step(x, sound, condition, multiplier)
