"""Problems with groups, several tasks or complex data, posed to the iterative solver.

The engine sees only real vectors. Tasks lie end to end, and within each the real parts
come before the imaginary ones. So JAX differentiates the splitting and the joining of
complex numbers itself, by its own convention.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._engine.designs.base import Design
from .._engine.designs.parts import CentredParts, Tasks
from .._engine.driver import Result
from .._engine.iterative.derivative import attach
from .._engine.iterative.groups import Groups
from .._engine.iterative.solve import solve
from .._engine.penalty import Penalty
from .._engine.problem import Problem
from .._engine.quadratic import Quadratic
from .._engine.sizes import Budget
from .._jax.arrays import all_finite, divide, entry, finite
from .._jax.compile import jit
from .._jax.precision import Precision
from .._status import Status, first_failure, raise_on_failure
from .inputs import (
    as_array,
    as_flag,
    as_numbers,
    as_sample_weight,
    as_scalar,
    as_stacked_design,
    as_weights,
    cast,
)
from .solution import Solution, as_solution, settled_intercept


class Grouped(eqx.Module):
    """The data and the options, in the caller's precision. See `as_stacked_design`."""

    design: Design
    y: Float[Array, "tasks parts m"]
    lam: Float[Array, "..."]  # a scalar, or one for each label or else each column
    labels: Int[Array, " n"] | None
    l2: Float[Array, ""] | None
    sample_weight: Float[Array, " m"] | None
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    precision: Precision
    shape: tuple[int, int, int] = eqx.field(static=True)  # of x: tasks, parts, n
    positive: bool = eqx.field(static=True)
    intercept: bool = eqx.field(static=True)

    def problem(self) -> tuple[Problem, Any]:
        """The engine's problem, and the function from its `x` to the intercepts."""
        (quadratic, intercepts), (tasks, parts, n) = self._quadratic(), self.shape
        lam, labels = self.lam, self.labels
        if labels is not None and lam.ndim:
            known = jnp.all((labels >= 0) & (labels < lam.size))
            fault = first_failure(
                (known, Status.invalid_groups), otherwise=quadratic.fault
            )
            quadratic, lam = (
                dataclasses.replace(quadratic, fault=fault),
                entry(lam, labels),
            )
        penalty = Penalty.of(n, lam, self.positive, self.lower, self.upper)
        if labels is not None and self.lam.size > n:
            labels = _ranks(labels)
        groups = Groups.over(penalty, labels, tasks * parts)
        return Problem.of(quadratic, groups, self.precision.data), intercepts

    def _quadratic(self) -> tuple[Quadratic, Any]:
        design, weights = self.design, self.sample_weight
        # A real design takes the parts of complex measurements as further tasks.
        y, stacked = (
            self.y.reshape(-1, design.shape[0]),
            design.shape[0] > self.y.shape[2],
        )
        targets, centring = y, None
        if stacked and self.intercept:
            shares = jnp.ones_like(self.y[0, 0]) if weights is None else finite(weights)
            shares *= divide(1, jnp.sum(shares))
            design = centring = CentredParts(design, shares)
            targets = jax.vmap(centring.centred)(finite(y))
        if stacked and weights is not None:
            weights = jnp.tile(weights, 2)
        one = Quadratic.of(
            design, targets[0], self.l2, weights, self.intercept and not stacked
        )

        def intercepts(x: Array) -> Array | None:
            def of_task(y: Array, x: Array) -> Array | None:
                if centring is None:
                    return one.with_target(y).intercept(x)
                return centring.means(finite(y) - finite(self.design).apply(x))

            return jax.vmap(of_task)(y, x.reshape(len(y), -1))

        if len(y) > 1:
            design = Tasks(one.design, len(y))
            target = jax.vmap(lambda y: one.with_target(y).target)(targets).ravel()
            scale, norms = (
                design.norm(lax.stop_gradient(target)),
                jnp.tile(one.norms, len(y)),
            )
            whole = Quadratic(
                design, target, one.l2, norms, lax.stop_gradient(scale), None, one.fault
            )
        else:
            whole = dataclasses.replace(one, means=None)
        scale = jnp.where(all_finite(y), whole.scale, jnp.nan)
        return dataclasses.replace(whole, scale=scale), intercepts


def solve_grouped(
    A: Any,
    y: Any,
    lam: Any,
    groups: Any = None,
    *,
    tasks: bool = False,
    l2: Any,
    positive: bool = False,
    lower: Any = None,
    upper: Any = None,
    equality: Any = None,
    intercept: bool,
    sample_weight: Any,
    init: Any,
    predictor: bool = True,
    work_dtype: Any,
    capacity: int | None,
    max_steps: int | None,
    throw: bool,
) -> Solution:
    """Check the arguments and solve. With `tasks`, `y` has a column for each."""
    design, y, complex_x = as_stacked_design(A, y, "Y" if tasks else "y", tasks)
    (count, parts, m), dtype = y.shape, y.dtype
    # A complex design holds each column twice. A real one takes the parts as tasks.
    twice = complex_x and parts * m == design.shape[0]
    n, positive = design.shape[1] // (1 + twice), as_flag("positive", positive)
    if complex_x and (positive or lower is not None or upper is not None):
        raise TypeError(
            "`positive`, `lower` and `upper` need real coefficients, but the data are "
            "complex. For a real signal, stack the measurements' real and imaginary parts "
            "as rows, or pass an operator that takes real vectors."
        )
    if equality is not None:
        raise TypeError(
            "`equality` needs real data. For a real signal, stack the measurements' real "
            "and imaginary parts as rows."
        )
    if groups is None:
        lam, labels = as_weights("lam", lam, n, dtype), None
    else:
        lam, labels = _as_labels(lam, groups, n, dtype)
    if sample_weight is not None:
        sample_weight = as_sample_weight(sample_weight, m, dtype)
        sample_weight = sample_weight if sample_weight.size else jnp.zeros(1, dtype)
    precision = Precision.of(dtype, work_dtype)
    grouped = Grouped(
        design,
        y,
        lam,
        labels,
        None if l2 is None else as_scalar("l2", l2, dtype),
        sample_weight,
        None if lower is None else as_weights("lower", lower, n, dtype),
        None if upper is None else as_weights("upper", upper, n, dtype),
        precision if design.widens else Precision(dtype, dtype),
        (count, 1 + complex_x, n),
        positive,
        as_flag("intercept", intercept),
    )
    start = _as_start(init, (n, count) if tasks else (n,), complex_x, dtype)
    flags = tasks, as_flag("predictor", predictor), as_flag("throw", throw)
    solution = _solve(grouped, start, Budget.of(capacity, max_steps), *flags)
    return raise_on_failure(solution, solution.status, throw)


def iterative_solution(problem: Problem, result: Result, throw: bool) -> Solution:
    """The iterative solver's result as a differentiable `Solution`."""
    solved = result.status == Status.success
    x, correlation = attach(problem, result.x, result.correlation, solved, throw)
    return as_solution(problem, result._replace(x=x, correlation=correlation), solved)


@partial(jit, static_argnames=("tasks", "predictor", "throw"))
def _solve(
    grouped: Grouped,
    start: Array | None,
    budget: Budget,
    tasks: bool,
    predictor: bool,
    throw: bool,
) -> Solution:
    count, parts, n = grouped.shape

    def widened(grouped: Grouped, start: Array | None) -> Solution:
        design = grouped.design.widened(grouped.precision)
        grouped, start = grouped.precision.widen((grouped, start))
        problem, intercepts = dataclasses.replace(grouped, design=design).problem()
        result = solve(problem, budget, start, predictor)
        solution = iterative_solution(problem, result, throw)
        if not grouped.intercept:
            return solution
        intercept = settled_intercept(intercepts(solution.x), result, solution.success)
        return dataclasses.replace(solution, _intercept=intercept)

    def joined(v: Array, *shape: int) -> Array:
        """A stacked vector as an array that may be complex, with the tasks last."""
        v = v.reshape(count, -1, *shape)
        v = lax.complex(v[:, 0], v[:, 1]) if v.shape[1] == 2 else v[:, 0]
        return v.T if tasks else v[0]

    if start is not None:
        rows = start.reshape(n, count).T
        start = jnp.stack([rows.real, rows.imag][:parts], axis=1).ravel()
    flat = grouped.precision.run(widened, grouped, start)
    return dataclasses.replace(
        flat,
        x=joined(flat.x, n),
        dual=joined(flat.dual, n),
        _intercept=joined(flat.intercept) if grouped.intercept else None,
    )


def _as_labels(lam: Any, groups: Any, n: int, dtype: Any) -> tuple[Array, Array]:
    """The weights, and for each column an integer label that is its place among them."""
    lam = cast(as_array("lam", lam), dtype)
    traced = isinstance(groups, jax.core.Tracer)
    try:
        labels = groups if traced else np.asarray(groups)
    except ValueError:  # lists of unequal lengths
        labels = np.zeros((0, 0))
    if labels.shape != (n,) or any(
        isinstance(v, list | tuple) for v in labels[: 1 - traced]
    ):
        raise ValueError(
            f"`groups` must hold one label for each of the {n} columns, as in "
            "`[0, 0, 1, 2, 1]`. It is not a list of the groups' columns or sizes."
        )
    if lam.ndim > 1 or lam.size == 0:
        raise ValueError(
            "`lam` must be a scalar or have one entry for each group, but its shape is "
            f"{lam.shape}. Use `jax.vmap` for several values."
        )
    if lam.ndim == 0 or labels.dtype.kind not in "iu":
        if traced and lam.ndim:
            raise TypeError(
                f"`groups` must hold integers, but its dtype is {labels.dtype}."
            )
        labels = _ranks(labels) if traced else np.unique(labels, return_inverse=True)[1]
        if lam.ndim and labels.max() + 1 != lam.size:
            raise ValueError(
                f"`lam` has {lam.size} entries, but `groups` has {labels.max() + 1} "
                "distinct labels. Pass one weight for each, in the labels' sorted order."
            )
    elif not traced and (
        not 0 <= labels.min() <= labels.max() < lam.size
        or labels.max() + 1 < lam.size == n  # these are the columns' weights
    ):
        raise ValueError(
            f"`lam` has {lam.size} entries, but the labels in `groups` run from "
            f"{labels.min()} to {labels.max()}. The weight of label `g` is `lam[g]`."
        )
    return lam, cast(labels, np.int32)


def _ranks(labels: Any) -> Int[Array, " n"]:
    """Labels below `n` for the same groups."""
    return jnp.searchsorted(jnp.sort(labels), labels).astype(jnp.int32)


def _as_start(init: Any, shape: tuple[int, ...], complex_x: bool, dtype: Any) -> Any:
    if init is None:
        return None
    convert = as_numbers if complex_x else as_array
    x = convert("init", init.x if isinstance(init, Solution) else init)
    if x.shape != shape:
        raise ValueError(
            f"`init` must have the shape of `x`, {shape}, but its shape is {x.shape}."
        )
    return cast(x, np.result_type(dtype, np.complex64) if complex_x else dtype)
