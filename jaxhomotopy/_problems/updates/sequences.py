"""Sequences of lasso problems under one design, each solved from the last."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from ..._engine.driver import Start
from ..._engine.homotopy.factor import Factor
from ..._engine.problem import Problem
from ..._engine.sizes import Limits
from ..._engine.solve import resume
from ..._jax.arrays import divide, finite, positions, select
from ..._jax.compile import jit
from ..._jax.control import scan
from ..._jax.static import whole_number
from ..._status import Status, first_failure, raise_on_failure
from ..inputs import as_array, as_design, as_flag, as_weights, cast
from ..posed import Posed, pose
from ..solution import Solution, as_start, lasso_solution

# The default `epsilon` of reweighting, as a share of a typical nonzero. Candès, Wakin
# and Boyd find recovery best near a tenth, and not sensitive to it.
_EPSILON = 0.1


def track(
    A: Any,
    Y: ArrayLike,
    lam: ArrayLike,
    *,
    l2: ArrayLike | None = None,
    positive: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    work_dtype: DTypeLike | None = None,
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
        sample_weight: One weight for each of the m rows of `A`, in every frame.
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
        Asif and Romberg, "Dynamic updating for ℓ1 minimization", section III-A and
        Algorithm 1.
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
    posed = pose(
        design,
        like,
        0,
        l2=l2,
        positive=positive,
        lower=lower,
        upper=upper,
        intercept=intercept,
        sample_weight=sample_weight,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
    )
    schedule = _as_schedule(lam, len(frames), n, dtype)
    solutions, status = _track(
        posed, cast(frames, dtype), schedule, *_start(init, posed)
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


def _start(init: Any, posed: Posed) -> tuple[Array, Array]:
    """A warm start with zeros for what it lacks, so that one program serves them all."""
    n, dtype = posed.design.shape[1], posed.y.dtype
    zeros, (x, dual) = jnp.zeros(n, dtype), as_start(init, n, dtype)
    return zeros if x is None else x, zeros if dual is None else dual


def _next(problem: Problem, limits: Limits, start: Start) -> tuple[Solution, Start]:
    """The solution from `start`, and the start that it gives the next problem."""
    result, factor = resume(problem, limits, start)
    solution = lasso_solution(problem, result, limits.blocks)
    return solution, lax.stop_gradient(Start(solution.x, solution.dual, factor))


@jit
def _track(posed: Posed, *data: Array) -> tuple[Solution, Status]:
    """The solutions, and the status of the first frame that failed."""

    def frames(
        problem: Problem, limits: Limits, Y: Array, lam: Array, x: Array, dual: Array
    ) -> tuple[Solution, Status]:
        def frame(carry: tuple[Start, Status], data: tuple) -> tuple[tuple, Solution]:
            (start, status), (y, own_lam) = carry, data
            weights = jnp.broadcast_to(lam if own_lam is None else own_lam, x.shape)
            solution, start = _next(
                problem.with_target(y).with_weights(weights), limits, start
            )
            status = Status.where(status == Status.success, solution.status, status)
            return (start, status), solution

        first = Start(x, dual, Factor.missing(limits.capacity, x.dtype)), Status.success
        schedule = Y, lam if lam.ndim == 2 else None
        (_, status), solutions = scan(frame, first, schedule, problem, lam)
        return solutions, status

    return posed.run(frames, *data)


def reweighted_lasso(
    A: Any,
    y: ArrayLike,
    lam: ArrayLike,
    *,
    rounds: int = 5,
    epsilon: ArrayLike | None = None,
    l2: ArrayLike | None = None,
    positive: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    init: ArrayLike | Solution | None = None,
    work_dtype: DTypeLike | None = None,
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
        init: Where the first round starts. It changes the work, not the weights.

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
    posed = pose(
        *as_design(A, y),
        lam,
        l2=l2,
        positive=positive,
        lower=lower,
        upper=upper,
        intercept=intercept,
        sample_weight=sample_weight,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
    )
    if epsilon is not None:
        epsilon = as_weights("epsilon", epsilon, posed.design.shape[1], posed.y.dtype)
    rounds = whole_number("rounds", rounds)
    solution = _reweighted(posed, epsilon, *_start(init, posed), rounds=rounds)
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


@partial(jit, static_argnames="rounds")
def _reweighted(posed: Posed, *data: Array | None, rounds: int) -> Solution:
    def all_rounds(
        plain: Problem, limits: Limits, epsilon: Array | None, x: Array, dual: Array
    ) -> Solution:
        valid = True if epsilon is None else jnp.all(epsilon > 0)
        epsilon = None if epsilon is None else jnp.where(valid, epsilon, 1)

        def one_round(carry: tuple[Solution, Start], _: Array) -> tuple[tuple, None]:
            last, start = carry
            problem = plain.with_weights(_next_weights(plain.weights, last.x, epsilon))
            solution, start = _next(problem, limits, start)
            status = Status.where(last.success, solution.status, last.status)
            steps = last.steps + solution.steps
            solution = dataclasses.replace(solution, steps=steps, status=status)
            # After a failed round there is nothing to differentiate.
            return (
                select(solution.success, solution, lax.stop_gradient(solution)),
                start,
            ), None

        zeros, status = (
            jnp.zeros_like(x),
            first_failure((valid, Status.invalid_epsilon)),
        )
        intercept = None if plain.quadratic.means is None else zeros[0]
        nothing = Solution(
            zeros, zeros, jnp.int32(0), zeros[0], status, _intercept=intercept
        )
        first = nothing, Start(x, dual, Factor.missing(limits.capacity, x.dtype))
        return scan(one_round, first, positions(rounds), plain, epsilon)[0][0]

    return posed.run(all_rounds, *data)


def _next_weights(
    weights: Array, x: Array, epsilon: Array | None
) -> Float[Array, " n"]:
    """The weights of the round after the one that found `x`."""
    size = jnp.abs(x)
    if epsilon is None:
        size *= divide(1, lax.stop_gradient(jnp.max(size)))  # squares might overflow
        epsilon = _EPSILON * divide(jnp.sum(size**2), jnp.sum(size), 1)
    # An infinite weight would make the derivative of the quotient NaN.
    return jnp.where(
        jnp.isfinite(weights), finite(weights) / (1 + size / epsilon), weights
    )
