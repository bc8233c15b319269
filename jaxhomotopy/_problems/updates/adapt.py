"""Choosing `lam` on the stream itself."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..._engine.derivative import attach
from ..._engine.problem import Problem
from ..._jax.arrays import count, divide, dot, finite
from ..._jax.compile import jit
from ..._status import Status, first_failure
from ..inputs import as_scalar
from .online import OnlineLasso, checked_rows
from .rows import Rows

# One surprising row may change λ by at most this, in its logarithm.
_LARGEST_STEP = 1.0
# With an empty support, `lam` restarts at this share of `lam_max`.
_RESTART = 0.9
# The shrinkage of the fit is kept above this share of the noise in it. On sparse
# signals the best `lam` makes the two about equal.
_LEAST_SHRINKAGE = 0.6


def adapt_lam(
    state: OnlineLasso,
    b: ArrayLike,
    w: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    rate: ArrayLike = 0.01,
    throw: bool | None = None,
) -> OnlineLasso:
    r"""Take a gradient step on a new row's prediction error, and then add the row.

    With `lam = count·λ`,

    $$\log\lambda \leftarrow \log\lambda
    - \text{rate}\,\frac{\partial\,(b^\top x - w)^2}{\partial \log\lambda}$$

    and the new state has `lam = (count + 1)·λ`. The step is at most 1. The gradient
    vanishes at both ends of the range, and λ is not left there. If no penalised column
    is active, `lam` drops to 0.9 of `lam_max`. If the fit is shrunk by less than 0.6 of
    its own noise, `lam` rises by up to a factor e. A `lam` of 0 stays 0.

    Args:
        state: The rows so far. Weights for each column are scaled together. Under
            forgetting, `Σ γ^age` stands for `count`.
        b: The new row, or a block, whose squared errors are summed.
        w: Its measurement, or their measurements.
        sample_weight: The weights of the new rows, and of their squared errors. They do
            not enter `count`, so let them average about 1.
        rate: The step size, in units of `1 / w²`. At 0, λ stays as it is.
        throw: Whether a failure raises. By default, as the state was built.

    Example:
        ```python
        import jaxhomotopy as jh

        state = jh.OnlineLasso([[1.0]], [3.0], 1.0)
        state = jh.adapt_lam(state, [1.0], 3.0, rate=0.1)
        print(state.lam / state.count)  # 0.819, which is exp(-0.2)
        ```

    Reference:
        Garrigues and El Ghaoui, "An homotopy algorithm for the Lasso with online
        observations", section 4.2.
    """
    rows = checked_rows(state, b, w, sample_weight)
    lam, verdict = _adapted(state, rows, as_scalar("rate", rate, state.lam.dtype))
    return state._updated(rows, lam, throw, verdict=verdict)


@jit
def _adapted(state: OnlineLasso, rows: Rows, rate: Array) -> tuple[Array, Status]:
    """`lam` for the state with `rows` added, and whether `rate` is valid."""
    valid = jnp.isfinite(rate) & (rate >= 0)
    run = state._memory.precision.run
    factor = run(_growth, state, finite(rows), jnp.where(valid, rate, 0))
    lam = jnp.where(jnp.isinf(state.lam), state.lam, finite(state.lam) * factor)
    return lam, first_failure((valid, Status.invalid_rate))


def _growth(state: OnlineLasso, rows: Rows, rate: Array) -> Float[Array, ""]:
    """The factor by which `lam` changes."""
    problem, memory = state._problem()[0], state._memory
    last, rows, rate, forget = memory.precision.widen(
        (state.solution, rows, rate, state.forget)
    )
    penalty, weights = problem.penalty, finite(problem.weights)
    # A refused update leaves a failed status beside a solution that is still good.
    solved = (last.kkt <= problem.tol.certified) & (
        last.status != Status.precision_lost
    )

    def solution(step: Float[Array, ""]) -> Float[Array, " n"]:
        moved = problem.with_weights(problem.weights + weights * jnp.expm1(step))
        return attach(
            moved, last.x, jnp.zeros_like(last.x), solved, state._sizes.blocks
        )[0]

    x, motion = jax.jvp(solution, (jnp.zeros_like(rate),), (jnp.ones_like(rate),))
    B, w, means = rows.values[:, :-1], rows.values[:, -1], problem.quadratic.means
    if means is not None:
        B, w = B - means.columns[None, :], w - means.target
    step = -rate * 2 * dot(rows.weights * (dot(B, x) - w), dot(B, motion))

    new = count(rows.live(memory.intercept))
    before, after = _mass(state.count, forget), _mass(state.count + new, forget)
    floor = _least_step(*lax.stop_gradient((problem, x, motion, before)))
    step = jnp.clip(jnp.maximum(step, floor), -_LARGEST_STEP, _LARGEST_STEP)
    # With no free column, the largest dual of those that can grow is `lam_max / lam`.
    outward = jnp.where(last.dual > 0, jnp.inf, -jnp.inf).astype(x.dtype)
    grows = (weights > 0) & (last.dual * x >= 0) & (penalty.clip(outward) != x)
    share = jnp.max(jnp.where(grows, jnp.abs(last.dual), 0))
    empty = ~jnp.any((penalty.pattern(x) != 0) & (weights > 0)) & (share > 0)
    factor = jnp.where(empty, _RESTART * share, jnp.exp(step))
    factor = jnp.where(solved & (rate > 0) & (new > 0) & (factor > 0), factor, 1)
    return factor * jnp.maximum(after, 1) / jnp.maximum(before, 1)


def _mass(number: Array, forget: Array) -> Float[Array, ""]:
    """The sum of the weights of the latest `number` rows."""
    number, decay = number.astype(forget.dtype), jnp.log(forget)
    return divide(jnp.expm1(number * decay), jnp.expm1(decay), number)


def _least_step(problem: Problem, x: Array, motion: Array, mass: Array) -> Array:
    """The step in log λ at which the shrinkage reaches its floor.

    `motion` is the derivative of `x` in log λ, so `x - motion` is the least-squares fit
    on the support. Its residual estimates the noise.
    """
    quadratic, signs = problem.quadratic, problem.penalty.pattern(x)
    free = count(signs != 0).astype(x.dtype)
    spare = mass - free - int(quadratic.means is not None)
    shrinkage = -dot(finite(problem.weights) * signs, motion)  # ‖A·motion‖²
    misfit = problem.design.misfit(quadratic.target, x, quadratic.residual(x))
    variance = (misfit**2 - shrinkage) / spare
    ratio = _LEAST_SHRINKAGE**2 * free * variance / shrinkage
    low = (spare >= 1) & (shrinkage > 0) & (ratio > 1)
    return jnp.where(low, jnp.log(ratio) / 2, -jnp.inf)
