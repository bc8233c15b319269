"""Why a solve ended, and how a failure is raised."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float

T = TypeVar("T")


class Status(eqx.Enumeration):
    """Why a solve ended. `Status[status]` gives the cause and the remedy."""

    __namespace__ = vars()  # for `members`: Equinox has no public way to list them

    # Checkpoints store a member's position, so new members go at the end.
    success = ""
    nonfinite_matrix = (
        "The matrix (`A` or `G`) holds NaN or inf, or a column's squared norm "
        "overflows or underflows. Remove or impute non-finite entries, or rescale the "
        "columns."
    )
    nonfinite_measurements = (
        "The measurements (`y` or `c`) hold NaN or inf. Remove or impute them; to "
        "leave a row out without changing shapes, set it to zero in both `A` and `y`, "
        "and with an intercept give it a `sample_weight` of 0 as well."
    )
    invalid_lam = (
        "`lam` (or `weights`, or `lam_min`) is negative or NaN. Pass values that are "
        "at least 0; to learn them, optimise their logarithm."
    )
    invalid_l2 = "`l2` is negative, NaN or inf. Pass a finite value that is at least 0."
    invalid_bound = (
        "The bound (`sigma`, `radius` or the target of `lam_for`) is negative or NaN. "
        "Pass a value that is at least 0."
    )
    invalid_gram = (
        "`G` is not symmetric positive semi-definite. Pass `G = A.T @ A`, or call "
        "`lasso` with `A` itself."
    )
    capacity_exceeded = (
        "The solution needs more nonzeros than `capacity` allows; for a decoder these "
        "are the rows that it interpolates or finds in error. Raise `capacity`, or "
        "raise `lam`, if the solver takes one, for a sparser solution."
    )
    max_steps_reached = (
        "The homotopy used up `max_steps` before it reached the solution. Raise "
        "`max_steps`, or raise `lam`, if the solver takes one, for a shorter path."
    )
    kkt_failed = (
        "The result could not be certified as optimal: the columns are too close to "
        "dependent for the precision of the work. Drop or combine columns that nearly "
        "repeat others; if the solver takes them, raise `lam` or add a small `l2`. If the "
        "work is in float32 (`work_dtype`, a TPU, or a float32 operator or Gram matrix), "
        "do it in float64."
    )
    infeasible = (
        "No `x` meets the constraints. Raise `sigma`, if you passed it, to at least the "
        "norm of the least-squares residual. The rows of an `equality` may contradict "
        "each other, the bounds, `positive` or an infinite `lam`: drop a row or widen "
        "the bounds."
    )
    outside_path = (
        "`lam` is NaN or lies below the end of the path. Trace the path further, with "
        "a lower `lam_min` or a higher `max_nonzeros`."
    )
    invalid_epsilon = "`epsilon` is zero, negative or NaN. Pass a positive value."
    invalid_forget = (
        "`forget` is not in (0, 1]. Pass 1 to keep every row at full weight."
    )
    invalid_rate = (
        "`rate` is negative, NaN or inf. Pass a finite value that is at least 0."
    )
    nonfinite_row = (
        "A row (`b` or `w`) holds NaN or inf, or its square overflows, so the update "
        "was refused and the state is as it was. Skip the row, impute it or rescale it."
    )
    unknown_row = (
        "The state does not hold the row to remove: it is empty, has no such row, or "
        "its Gram matrix would become indefinite. The update was refused and the state "
        "is as it was. Remove only rows that were added, with the same `b`, `w` and "
        "`sample_weight`. With `forget`, a window of more than `max(16 * n, 1024)` rows "
        "needs a `buffer`."
    )
    buffer_full = (
        "The buffer of rows is full, so the update was refused and the state is as it "
        "was. Remove a row first, or build the state with a larger `buffer`."
    )
    precision_lost = (
        "The state's Gram matrix is too coarse to certify the solution: the columns are "
        "nearly dependent, the fit is exact with no penalty, or rows far larger than the "
        "rest have been removed. Keep the rows themselves with `buffer`. Or use float64 "
        "data and work, replace a constant column by `intercept=True`, or build a new "
        "state from the current rows."
    )
    invalid_sample_weight = (
        "`sample_weight` holds a negative value, NaN or inf. Pass finite weights that "
        "are at least 0; a weight of 0 leaves its row out."
    )
    invalid_bounds = (
        "No finite coefficient lies between `lower` and `upper`: one is NaN, `lower` is "
        "above `upper`, or `upper` is negative with `positive=True`. Pass bounds with "
        "`lower <= upper`, and -inf or inf for a side that has none."
    )
    nonfinite_equality = (
        "`C` or `d` of `equality` holds NaN or inf. Pass finite values; to leave a "
        "constraint out without changing shapes, set its row to zero in both."
    )
    invalid_tau = (
        "`tau` is not strictly between 0 and 1. Pass the quantile as a share, such as "
        "0.9 for the 90th percentile."
    )
    not_converged = (
        "The iterative solver did not reach a certified solution within `max_steps` Newton "
        "steps: the active columns are too close to dependent. Raise `lam`, add a small "
        "`l2`, or raise `max_steps`. If the work is in float32 (`work_dtype`, a TPU, or a "
        "float32 operator), do it in float64. Rescale data whose squares are out of range."
    )
    invalid_groups = (
        "A label in `groups` is negative or has no entry in `lam`. With one weight for "
        "each group, label the groups from 0 to `len(lam) - 1`."
    )
    nonfinite_penalty = (
        "`D` holds NaN or inf. Pass finite values; to force a row of `Dx` to zero, give "
        "it an infinite `lam`."
    )
    nonfinite_samples = (
        "`y` holds NaN or inf at a sample whose weight is not 0. To treat such samples "
        "as missing, pass `sample_weight=jnp.isfinite(y)`."
    )
    invalid_times = (
        "The times `t` are not finite and strictly increasing. Sort the samples by time, "
        "and replace those at one time by their mean, with their count as its "
        "`sample_weight`. If the times are too close for float32, subtract the first."
    )
    trend_failed = (
        "The trend could not be certified as optimal in the precision of the work. If "
        "that is float32, leave `work_dtype` out. Otherwise lower `order`, or bring `y`, "
        "the spacing of `t` and the nonzero `sample_weight` closer to 1 in size."
    )


def members() -> list[tuple[str, str]]:
    """The name and the message of each `Status`, in the order of their codes."""
    namespace: Any = Status.__namespace__
    return [item for item in namespace.items() if not item[0].startswith("__")]


def first_failure(
    *checks: tuple[Any, Status], otherwise: Status | None = None
) -> Status:
    """The status of the first `(holds, status)` pair whose condition does not hold."""
    result = Status.success if otherwise is None else otherwise
    for holds, status in reversed(checks):
        result = Status.where(jnp.asarray(holds), result, status)
    return result


def raise_on_failure(result: T, status: Status, throw: bool) -> T:
    """Return `result`, or raise the message of a failed `status` if `throw` is set."""
    if not throw:
        return result
    (codes,) = jax.tree.leaves(status)
    if isinstance(codes, jax.core.Tracer):
        return _guarded(result, status)
    codes = np.ravel(np.asarray(codes))
    if codes.any():
        failed = jax.tree.map(lambda _: np.asarray(codes[codes != 0][0]), status)
        raise eqx.EquinoxRuntimeError(Status[failed])
    return result


@jax.jit
def _guarded(result: T, status: Status) -> T:
    def check(status: Status) -> Array:
        return status.error_if(_one(), status != Status.success)

    return _tied(result, _checked(check, jax.tree.map(_worst, status)))


@custom_vmap
def _worst(codes: Array) -> Array:
    """The highest code in a whole batch. Equinox's own maximum fails on an empty one."""
    return jnp.max(codes, initial=0)


_worst.def_vmap(lambda _, __, codes: (_worst(codes), False))


def require(value: T, holds: Any, message: str, throw: bool = True) -> T:
    """`value`, unless `holds` is false: then raise, now or when traced code runs."""
    if not throw:
        return value
    if not isinstance(holds, jax.core.Tracer):
        if not holds:
            raise ValueError(message)
        return value
    return _tied(value, _checked(lambda v: eqx.error_if(_one(), ~v, message), holds))


def _checked(check: Callable[[Any], Array], argument: Any) -> Float[Array, ""]:
    """`check(argument)`, for a function that calls `eqx.error_if`.

    That reads the locals of every caller, and before Python 3.13 this keeps their tracers
    alive. So while JAX looks for leaks, it is traced on a thread that has no callers.
    """
    if not jax.check_tracer_leaks.value:
        return check(argument)
    shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), argument)
    with ThreadPoolExecutor(1) as thread:
        trace = jax.check_tracer_leaks(False)(jax.make_jaxpr(check))
        program = thread.submit(trace, shapes).result()
    return jaxpr_as_fun(program)(*jax.tree.leaves(argument))[0]


def _one() -> Float[Array, ""]:
    # A float, which `EQX_ON_ERROR=nan` turns into NaN in place of raising.
    return jnp.ones((), jnp.float32)


def _tied(result: T, one: Float[Array, ""]) -> T:
    """`result`, made to depend on a checked `one`.

    XLA drops an error whose value is unused, as a primal often is under `grad`.
    Multiplying by the checked value ties the tangents to the check as well.
    """

    def tie(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf * one.astype(leaf.dtype)
        return leaf | (one < 0).astype(leaf.dtype)

    return jax.tree.map(tie, result)
