"""Sequences of lasso problems under one design, each solved from the last."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..._engine.design import Design
from ..._engine.problem import Problem
from ..._engine.resume import Factor, resume
from ..._engine.sizes import Limits, limits
from ..._jax.arrays import divide, finite
from ..._jax.control import varying
from ..._jax.static import whole_number
from ..._status import Status, first_failure, raise_on_failure
from ..inputs import NO_RIDGE, as_array, as_design, as_flag, as_scalar, as_weights, cast
from ..solution import Solution, as_start, lasso_solution

# The default `epsilon` of reweighting, as a share of a typical nonzero. Candès, Wakin
# and Boyd find recovery best near a tenth, and not sensitive to it.
_EPSILON = 0.1


def track(
    A: Any,
    Y: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike = NO_RIDGE,
    positive: bool = False,
    init: ArrayLike | Solution | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Solve the lasso for each frame of a changing signal, starting from the last.

    $$x_t = \arg\min_x\; \tfrac12\|Ax - Y_t\|^2 + \sum_i \lambda_i |x_i|
    + \tfrac12 l_2 \|x\|^2$$

    The factor is carried along, so a frame costs about one step for each change of the
    support. The other arguments are those of [`lasso`][jaxhomotopy.lasso].

    Args:
        Y: The measurements, one frame in each of T rows.
        lam: A scalar or one weight for each column; or, to vary by frame, an array of
            shape (T, 1) or (T, n).
        init: Where the first frame starts.

    Returns:
        The solutions, stacked along a first axis. A failed frame has its own status
        and does not affect the others' results.

    Example:
        ```python
        import jaxhomotopy as jh

        frames = jh.track([[1.0, 0.0], [0.0, 1.0]], [[3.0, 0.5], [3.0, 1.5]], 1.0)
        print(frames.x)  # [[2. 0.] [2. 0.5]]
        ```

    Reference:
        Asif and Romberg, "Dynamic updating for ℓ1 minimization", section III-A.
    """
    frames = as_array("Y", Y)
    if frames.ndim != 2:
        raise ValueError(
            f"`Y` must have one frame in each row, shape (T, m), but its shape is "
            f"{frames.shape}. For a single frame call `lasso`."
        )
    like = jnp.zeros(frames.shape[1], jax.dtypes.canonicalize_dtype(frames.dtype))
    listed = isinstance(Y, list | tuple)  # a list takes the precision of `A`
    design, like = as_design(A, like.astype(bool) if listed else like, ("A", "Y[t]"))
    n, dtype = design.shape[1], like.dtype
    if frames.shape[1] == 0:  # as `as_design` pads a matrix with no rows
        frames = jnp.zeros((len(frames), 1), dtype)
    x, dual = as_start(init, n, dtype)
    zeros = jnp.zeros(n, dtype)
    solutions, status = _track(
        design,
        cast(frames, dtype),
        _as_schedule(lam, len(frames), n, dtype),
        as_scalar("l2", l2, dtype),
        zeros if x is None else x,
        zeros if dual is None else dual,
        as_flag("positive", positive),
        limits(design.shape, dtype, capacity, max_steps, ridge=l2 is not NO_RIDGE),
    )
    return raise_on_failure(solutions, status, as_flag("throw", throw))


def _as_schedule(lam: Any, frames: int, n: int, dtype: Any) -> Array:
    lam = as_array("lam", lam)
    if lam.shape not in ((), (n,), (frames, 1), (frames, n)):
        raise ValueError(
            f"`lam` must be a scalar or have shape ({n},), ({frames}, 1) or "
            f"({frames}, {n}), but its shape is {lam.shape}. For one value a frame, "
            "pass `lam[:, None]`."
        )
    return cast(lam, dtype)


@partial(jax.jit, static_argnames=("positive", "sizes"))
def _track(
    design: Design,
    Y: Array,
    lam: Array,
    l2: Array,
    x: Array,
    dual: Array,
    positive: bool,
    sizes: Limits,
) -> tuple[Solution, Any]:
    """The solutions, and the status of the first frame that failed."""
    norms = lax.stop_gradient(design).column_norms()

    def frame(carry: tuple, data: tuple[Array, Array | None]) -> tuple[tuple, Solution]:
        (x, dual, factor, status), (y, own_lam) = carry, data
        weights = jnp.broadcast_to(lam if own_lam is None else own_lam, norms.shape)
        scale = design.scale(lax.stop_gradient(y), norms)
        problem = Problem(design, y, weights, l2, norms, scale, positive)
        result, factor = resume(problem, sizes, x, dual, factor)
        solution = lasso_solution(problem, result, sizes.blocks)
        status = Status.where(status == Status.success, solution.status, status)
        return (
            *lax.stop_gradient((solution.x, solution.dual)),
            factor,
            status,
        ), solution

    factor = Factor.missing(sizes.capacity, Y.dtype)
    first = varying((x, dual, factor, Status.success), design, Y, lam, l2)
    (*_, status), solutions = lax.scan(
        frame, first, (Y, lam if lam.ndim == 2 else None)
    )
    return solutions, status


def reweighted_lasso(
    A: Any,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    rounds: int = 5,
    epsilon: ArrayLike | None = None,
    l2: ArrayLike = NO_RIDGE,
    positive: bool = False,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    r"""Solve the lasso repeatedly, with less weight where the last solution was large.

    $$\lambda_i^{(t+1)} = \frac{\lambda_i}{1 + |x_i^{(t)}| / \epsilon}$$

    This removes most of the lasso's bias, and needs fewer measurements. Each round
    starts from the last, and derivatives pass through all of them. The other arguments
    are those of [`lasso`][jaxhomotopy.lasso].

    Args:
        rounds: The number of solves. The first is the plain lasso.
        epsilon: The size at which a coefficient's weight is halved: a positive scalar,
            or one for each column. By default `0.1·‖x‖₂² / ‖x‖₁`, a tenth of a typical
            nonzero of the last round.

    Returns:
        The last round's solution, whose `dual` and `kkt` refer to that round's weights.
        `steps` is the total of all rounds.

    Example:
        ```python
        import jaxhomotopy as jh

        solution = jh.reweighted_lasso([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], 1.0)
        print(solution.x)  # [2.909 0.], where the lasso gives [2. 0.]
        ```

    Reference:
        Candès, Wakin and Boyd, "Enhancing sparsity by reweighted ℓ1 minimization".
    """
    design, y = as_design(A, y)
    n, dtype = design.shape[1], y.dtype
    solution = _reweighted(
        design,
        y,
        as_weights("lam", lam, n, dtype),
        None if epsilon is None else as_weights("epsilon", epsilon, n, dtype),
        as_scalar("l2", l2, dtype),
        whole_number("rounds", rounds),
        as_flag("positive", positive),
        limits(design.shape, dtype, capacity, max_steps, ridge=l2 is not NO_RIDGE),
    )
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


@partial(jax.jit, static_argnames=("rounds", "positive", "sizes"))
def _reweighted(
    design: Design,
    y: Array,
    lam: Array,
    epsilon: Array | None,
    l2: Array,
    rounds: int,
    positive: bool,
    sizes: Limits,
) -> Solution:
    plain = Problem.of(design, y, lam, l2, positive)
    valid = True if epsilon is None else jnp.all(epsilon > 0)
    if epsilon is not None:
        epsilon = jnp.where(valid, epsilon, 1)

    def one_round(carry: tuple[Solution, Factor], _: None) -> tuple[tuple, None]:
        last, factor = carry
        problem = plain.with_weights(_relieved(plain.weights, last.x, epsilon))
        result, factor = resume(problem, sizes, last.x, last.dual, factor)
        result = result._replace(
            steps=last.steps + result.steps,
            status=Status.where(last.success, result.status, last.status),
        )
        return (lasso_solution(problem, result, sizes.blocks), factor), None

    zeros = jnp.zeros_like(plain.norms)
    status = first_failure((jnp.asarray(valid), Status.invalid_epsilon))
    nothing = Solution(zeros, zeros, jnp.zeros((), jnp.int32), zeros[0], status)
    factor = Factor.missing(sizes.capacity, y.dtype)
    first = varying((nothing, factor), plain, epsilon)
    return lax.scan(one_round, first, length=rounds)[0][0]


def _relieved(weights: Array, x: Array, epsilon: Array | None) -> Float[Array, " n"]:
    """The weights of the round after the one that found `x`."""
    size = jnp.abs(x)
    if epsilon is None:
        size *= divide(1, lax.stop_gradient(jnp.max(size)))  # squares might overflow
        epsilon = _EPSILON * divide(jnp.sum(size**2), jnp.sum(size), 1)
    # An infinite weight would make the derivative of the quotient NaN.
    return jnp.where(
        jnp.isfinite(weights), finite(weights) / (1 + size / epsilon), weights
    )
