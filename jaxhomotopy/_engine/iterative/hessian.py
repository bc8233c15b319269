"""The Hessian on the free groups, and the one solve that Newton steps and derivatives use.

A group with the direction `u = x_g / ‖x_g‖` has the gradient `weight·u`, which changes
only when the group turns. So, with `bend = weight / ‖x_g‖`,

    H = AᵀA + diag(ridge) + blockdiag(bend·(I - uuᵀ)).

Conjugate gradients solve with it, through products with the design itself. They are
preconditioned by its diagonal blocks at first, and by its Cholesky factor once they have
cost as much as that would, if the free columns are few enough to factor.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import (
    count,
    diagonal_mask,
    divide,
    dot,
    gather,
    pack,
    positions,
    reduce,
    scatter,
)
from ..._jax.control import when, while_loop
from ..._jax.lapack import cholesky, solve_cholesky, solve_lower
from ..designs.base import Design
from ..designs.columns import Selected
from ..designs.parts import Tasks
from ..problem import Problem
from ..sizes import factor_sizes, products_per_factor, smallest
from ..tolerances import tolerances
from .groups import Groups

Vector = Float[Array, " entries"]


class Hessian(NamedTuple):
    """`H`, which is zero off the `free` entries. `scales` estimates `diag(AᵀA) + ridge`."""

    design: Design
    groups: Groups
    free: Bool[Array, " entries"]
    direction: Vector
    bend: Vector
    ridge: Vector
    scales: Vector

    @classmethod
    def at(
        cls, problem: Problem, x: Vector, free: Array, damping: Array | float = 0.0
    ) -> "Hessian":
        """The Hessian at `x`, with `damping` added to the ridge term."""
        groups = problem.penalty
        assert isinstance(groups, Groups)
        ridge = jnp.broadcast_to(problem.quadratic.l2 + damping, x.shape)
        bend = divide(jnp.where(free, groups.weights, 0), groups.sizes(x))
        scales = lax.stop_gradient(groups.evened(problem.norms) ** 2 + ridge)
        return cls(problem.design, groups, free, groups.pattern(x), bend, ridge, scales)

    def along(self, v: Vector) -> Vector:
        """The part of `v` along each group's direction."""
        return self.direction * self.groups.total(self.direction * v)

    def turn(self, v: Vector) -> Vector:
        """The change of the penalty's gradient along `v`."""
        if self.groups.separable:
            return jnp.zeros_like(v)
        return self.bend * (v - self.along(v))

    def __call__(self, v: Vector) -> Vector:
        return self.with_curvature(jnp.where(self.free, v, 0))[0]

    def with_curvature(self, v: Vector) -> tuple[Vector, Array, Float[Array, ""]]:
        """`Hv`, `Av`, and `vᵀHv` as a sum of squares, which stays accurate near zero."""
        image, turn = self.design.apply(v), self.turn(v)
        product = self.design.correlate(image) + self.ridge * v + turn
        squares = self.ridge * v * v
        if not self.groups.separable:
            squares += turn * (v - self.along(v))
        curvature = self.design.squared(v, image) + reduce(sums=[squares])[0]
        return jnp.where(self.free, product, 0), image, curvature

    def by_blocks(self, v: Vector) -> Vector:
        """The inverse of `H` with `AᵀA` taken as diagonal, applied to `v`."""
        if self.groups.separable:
            return divide(v, self.scales)
        along = self.along(v)
        return divide(along, self.scales) + divide(v - along, self.scales + self.bend)


class Solved(NamedTuple):
    """The outcome of a solve. It is `singular` if it ran into a null vector of `H`."""

    x: Vector
    image: Float[Array, " m"]  # Ax
    converged: Bool[Array, ""]
    singular: Bool[Array, ""]


def solve(
    hessian: Hessian,
    rhs: Vector,
    accuracy: Array | float,
    most: int,
    factor: Array | bool = True,
) -> Solved:
    """Cut the residual of `H x = rhs` to `accuracy` times its size, in `most` products.

    It uses no factor unless `factor` holds.
    """
    design, groups, no = hessian.design, hessian.groups, jnp.zeros((), bool)
    rhs, needed = jnp.where(hessian.free, rhs, 0), count(hessian.free[: groups.n])
    sizes = factor_sizes(design, groups.n)
    fits = factor & (needed <= sizes[-1])

    def on_slots(size: int, inverse: Callable, steps: int, last: Solved) -> Solved:
        # The mask depends on the loop's state, or XLA would hoist every size out.
        columns = pack(hessian.free[: groups.n] | last.converged, size)
        index, part = groups.entries(columns), _on_columns(hessian, columns)
        mine, steps = gather(rhs, index), min(steps, most)
        solved = _conjugate_gradients(part, inverse(part), mine, accuracy, steps)
        return solved._replace(x=scatter(solved.x, index, rhs.size))

    solved, choice = Solved(rhs, _no_image(hessian), no, no), smallest(sizes, needed)
    if not (design.has_columns and sizes[-1] == groups.n and factor is True):
        patience = (
            0 if design.has_columns else needed + products_per_factor(design, sizes[-1])
        )
        steps = jnp.where(fits, jnp.minimum(patience, most), most)
        solved = _conjugate_gradients(hessian, hessian.by_blocks, rhs, accuracy, steps)
    for i, size in enumerate(sizes):
        attempts: list[tuple[Callable, int]] = [(_factored, 4 * size + 20)]
        if design.has_columns and (patience := products_per_factor(design, size)):
            attempts.insert(0, (lambda part: part.by_blocks, patience))
        for attempt in attempts:
            due = fits & (choice == i) & ~solved.converged
            solved = when(due, partial(on_slots, size, *attempt), solved)
    return solved


def _on_columns(hessian: Hessian, columns: Int[Array, " k"]) -> Hessian:
    design, index = hessian.design, hessian.groups.entries(columns)
    if design.has_columns:
        design = design.restricted(columns)
    else:
        task = Selected(design.task, index[: index.size // design.tasks])
        design = task if design.tasks == 1 else Tasks(task, design.tasks)
    vectors = (gather(v, index) for v in hessian[2:])
    return Hessian(design, hessian.groups.on(columns), *vectors)


def _factored(hessian: Hessian) -> Callable[[Vector], Vector]:
    """The inverse of the Hessian, from the Gram matrix that all tasks share."""
    gram = hessian.design.task.gram_matrix()
    assert gram is not None
    groups, k = hessian.groups, len(gram)
    free, bend, directions = hessian.free[:k], hessian.bend[:k], hessian.direction
    labels = positions(groups.n) if groups.labels is None else groups.labels
    labels, directions = jnp.tile(labels, k // groups.n), directions.reshape(-1, k)
    diagonal = diagonal_mask(free)

    def raised(matrix: Array, extra: Array | float) -> Array:
        """`matrix` with more on its diagonal, and enough to factor it if it is singular."""
        entries = (jnp.diagonal(matrix) + extra) * (1 + tolerances(gram.dtype).shift)
        return jnp.where(diagonal, jnp.where(entries > 0, entries, 1)[None, :], matrix)

    smooth = raised(
        jnp.where(free[:, None] & free[None, :], gram, 0), hessian.ridge[:k]
    )
    overlaps = dot(directions.T, directions)
    if len(directions) == 1:
        if not groups.separable:
            same = labels[:, None] == labels[None, :]
            across = diagonal.astype(gram.dtype) - overlaps
            smooth += jnp.where(same, bend[:, None] * across, 0)
        lower = cholesky(smooth)
        return lambda v: solve_cholesky(lower, v[:, None])[:, 0]

    # With G = `smooth` and B = diag(bend), each task has the block K = G + B, and each
    # group takes a term of rank one from the whole. By Woodbury's identity,
    #     H⁻¹ = K⁻¹ + K⁻¹BU M⁻¹ UᵀBK⁻¹,  M = Uᵀ(B - BK⁻¹B)U = Uᵀ(GK⁻¹B)U,
    # where U has a column for each group's direction. The last form cancels no digits.
    bends = jnp.where(diagonal, bend[None, :], 0)
    lower = cholesky(smooth + bends)
    by_group = partial(jax.ops.segment_sum, segment_ids=labels, num_segments=k)
    coupling = dot(solve_lower(lower, smooth).T, solve_lower(lower, bends)) * overlaps
    coupling = cholesky(raised(by_group(by_group(coupling).T), 0.0))
    bent = directions.T * bend[:, None]

    def apply(v: Vector) -> Vector:
        first = solve_cholesky(lower, v.reshape(-1, k).T)
        radial = solve_cholesky(
            coupling, by_group(jnp.sum(bent * first, axis=1, keepdims=True))
        )
        return (first + solve_cholesky(lower, bent * radial[labels])).T.ravel()

    return apply


class _Iterate(NamedTuple):
    x: Vector
    image: Float[Array, " m"]
    residual: Vector
    direction: Vector
    error: Float[Array, ""]  # the residual's squared norm under the preconditioner
    singular: Bool[Array, ""]
    steps: Int[Array, ""]


def _conjugate_gradients(
    hessian: Hessian,
    precondition: Callable[[Vector], Vector],
    rhs: Vector,
    accuracy: Array | float,
    most: Array | int,
) -> Solved:
    """The method of Hestenes and Stiefel, from zero."""
    (unit,) = reduce(maxima=[divide(jnp.abs(rhs), jnp.sqrt(hessian.scales))])
    rhs, tol = rhs * divide(1, unit), tolerances(rhs.dtype)  # against overflow

    def step(it: _Iterate) -> _Iterate:
        product, image, curvature = hessian.with_curvature(it.direction)
        (size,) = reduce(sums=[it.direction**2 * hessian.scales])
        singular = ~(curvature > tol.flat * size)
        length = jnp.where(singular, 0, it.error / curvature)
        residual = it.residual - length * product
        descent = precondition(residual)
        error = dot(residual, descent)
        direction = descent + divide(error, it.error) * it.direction
        x, image = it.x + length * it.direction, it.image + length * image
        return _Iterate(x, image, residual, direction, error, singular, it.steps + 1)

    descent = precondition(rhs)
    error, no = dot(rhs, descent), jnp.zeros((), bool)
    goal = error * accuracy**2
    it = while_loop(
        lambda it: (it.error > goal) & ~it.singular & (it.steps < most),
        step,
        _Iterate(0 * rhs, _no_image(hessian), rhs, descent, error, no, jnp.int32(0)),
    )
    # Round-off leaves a little of even a consistent `rhs` outside the range.
    converged = (it.error <= goal) | (it.singular & (it.error <= tol.eps * error))
    return Solved(it.x * unit, it.image * unit, converged, it.singular & ~converged)


def _no_image(hessian: Hessian) -> Float[Array, " m"]:
    return jnp.zeros(hessian.design.shape[0], hessian.scales.dtype)
