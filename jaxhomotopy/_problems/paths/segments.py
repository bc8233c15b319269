"""A segment of the lasso's path as a smooth function of the data, for its derivatives."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._engine.derivative import hessian_product, saddle_solver, solve_on_support
from ..._engine.problem import Problem
from ..._engine.quadratic import Point
from ..._jax.arrays import divide, dot, entry, gather, scatter, stack
from .knots import Line, Row, held_values, misfit


def line_through(
    problem: Problem, lam: Array, index: Array, point: Point, slope: Point
) -> Line:
    """The segment through `point` at `lam`, whose `slope` is its change for a unit of `t`."""
    quadratic, intercept = problem.quadratic, problem.quadratic.intercept(point.x)
    if intercept is not None and quadratic.means is not None:
        intercept = stack([intercept, -dot(quadratic.means.columns, slope.x)])
    scale = lax.stop_gradient(problem.scale)
    residual, rate = (problem.holding(p.residual, 0) for p in (point, slope))
    squares = misfit(residual, rate, scale, problem.design.weigh)
    return Line(lam, gather(point.x, index), gather(slope.x, index), squares, intercept)


def segment(blocks: tuple[int, ...], data: tuple[Problem, Array], row: Row) -> Line:
    """A segment as a smooth function of the data, by a Newton step from the stored one.

    With `H` the Hessian of the free columns, their slope in `lam` is `-H⁻¹(weights·signs)`.
    """
    (problem, lam_min), (knot, (signs, column), _) = data, row
    n, design, penalty, l2 = (
        problem.n,
        problem.design,
        problem.penalty,
        problem.quadratic.l2,
    )
    lam, values, unit = row.exact(lam_min.dtype)
    signs = scatter(signs.astype(lam.dtype), knot.columns, n)
    x, free = scatter(values, knot.columns, n), signs != 0
    breakpoint = jnp.zeros_like(lam)
    if (
        penalty.lower is not None
        and penalty.upper is not None
        and knot.held is not None
    ):
        for bound in (entry(penalty.lower, column), entry(penalty.upper, column)):
            breakpoint = jnp.where(
                (entry(x, column) == bound) & (bound != 0), bound, breakpoint
            )
        x += held_values(knot.held, penalty.lower, penalty.upper)

    def restricted(v: Array) -> Array:
        return jnp.where(free, v, 0)

    def product(v: Array) -> Array:
        v = restricted(v)
        return restricted(hessian_product(design, l2, v))

    def solve(rhs: Array) -> Array:
        return solve_on_support(*lax.stop_gradient((design, l2)), free, rhs, blocks)

    slopes = penalty.slopes(signs)
    rhs = stack([restricted(problem.at(x).correlation - lam * slopes), -unit * slopes])
    if problem.equality is None:
        step, rate = lax.custom_linear_solve(
            jax.vmap(product), rhs, lambda _, rhs: jax.vmap(solve)(rhs), symmetric=True
        )
        point, rate = problem.at(x + restricted(step)), restricted(rate)
        slope = problem.at(rate, -design.apply(rate))
    else:
        shortfall, raised = problem.equality.shortfall(x), problem.equality.raised
        (step, rate), forces = jax.vmap(saddle_solver(problem, free, blocks))(
            rhs, stack([shortfall, 0 * shortfall])
        )
        x += step
        point = problem.at(x, raised(problem.quadratic.residual(x), forces[0]))
        slope = problem.at(rate, raised(-design.apply(rate), forces[1]))

    # At the knot a coefficient reaches a breakpoint, or a correlation its weight.
    bound = penalty.weights * jnp.sign(lax.stop_gradient(point.correlation))
    excess = jnp.where(free, point.x - breakpoint, point.correlation - lam * bound)
    speed = jnp.where(free, slope.x, slope.correlation - unit * bound)
    lam -= unit * divide(gather(excess, column), gather(speed, column))
    lam = jnp.where(column == n, lam_min, lam)
    return line_through(problem, lam, knot.columns, point, slope)
