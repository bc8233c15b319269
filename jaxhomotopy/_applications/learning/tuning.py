"""Choose `lam` by gradient descent on a criterion."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float
from tqdm import tqdm

from ..._jax.static import whole_number
from ..._problems.inputs import as_array, as_flag, as_scalar, as_weights, working_dtype
from ..._problems.solution import Solution
from ..._problems.summary import brief, has_values, outline
from ..._status import Status, first_failure, raise_on_failure, require
from .criterion import minimised
from .loop import Plan, State, advance, begin
from .objective import BuiltIn, Objective, Penalty, as_objective


class History(eqx.Module):
    """The points that a descent visited, one row a step. A failed one has value inf."""

    lam: Float[Array, "steps *n"]
    l2: Float[Array, " steps"]
    value: Float[Array, " steps"]


class TuneResult(eqx.Module):
    """The best point that [`tune`][jaxhomotopy.tune] visited.

    Attributes:
        lam: A scalar, or one weight for each column.
        l2: The tuned ridge weight; else the criterion's own, or 0.
        value: The criterion at `lam` and `l2`.
        history: The arrays `lam`, `l2` and `value`, with one row for each step. A step
            whose solve failed has the value inf.
    """

    lam: Float[Array, "*n"]
    l2: Float[Array, ""]
    value: Float[Array, ""]
    history: History
    _solution: Solution | None = None

    @property
    def solution(self) -> Solution:
        """The fit to all the rows at `lam` and `l2`, with its `x` and its `intercept`."""
        if self._solution is None:
            raise AttributeError(
                "This result holds no `solution`. Pass `refit=True` to `tune`, or call "
                "`criterion.solve(result.lam)`."
            )
        return self._solution

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether the criterion could be evaluated at `lam`."""
        return jnp.isfinite(self.value)

    def __repr__(self) -> str:
        if not has_values(self):
            return outline(self)
        return (
            f"TuneResult(lam={brief(self.lam)}, l2={brief(self.l2)}, "
            f"value={brief(self.value)}, steps={self.history.value.shape[-1]})"
        )


def tune(
    criterion: Callable[..., Any],
    lam: ArrayLike | None = None,
    *,
    per_feature: bool = False,
    l2: ArrayLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    search: bool | None = None,
    exact: bool = False,
    refit: bool | None = None,
    progress: bool = False,
    throw: bool = True,
) -> TuneResult:
    r"""Minimise a criterion by gradient descent on the logarithm of `lam`.

    $$\min_\lambda\; C(\lambda), \qquad \log\lambda \leftarrow \log\lambda
    - \eta\, \lambda\, \nabla C(\lambda) / |C(\lambda_0)|$$

    Criteria have local minima, and no slope above `lam_max`. So a global search over
    one common factor of the weights chooses where the descent starts. Points at which a
    solve fails are passed over. If the search meets no slope at all, as for a quantile fit,
    its best point stands. The result has no derivatives.

    Args:
        criterion: One of [`criteria`][jaxhomotopy.criteria], whose solves are then
            warm-started, or any JAX function from `lam` to a scalar that `jax.grad`
            accepts. NaN marks a failure.
        lam: The first point to visit. One weight for each column implies
            `per_feature`; weights of 0 and inf then stay so.
        per_feature: Whether each column gets its own weight.
        l2: Where to start tuning the ridge weight too, or `True` for a start that suits
            the data. It is passed on as `criterion(lam, l2=l2)`. To hold a ridge weight
            fixed, give it to the criterion instead.
        optimizer: An Optax optimiser; by default Adam with a falling rate. Its
            parameters are logarithms relative to the start, so weight decay pulls
            towards the start.
        steps: The number of points that the descent visits.
        search: Whether to search first, at 80 more evaluations. By default yes, unless
            both `lam` and `optimizer` are given.
        exact: Whether to take the best scalar from the criterion's
            [`minimum`][jaxhomotopy.criteria.Criterion.minimum] in place of the search.
            Descent follows only for `per_feature` or `l2`.
        refit: Whether to end with a built-in criterion's fit to all its rows, as the
            result's `solution`. By default yes if the criterion has an intercept.
        progress: Whether to show a progress bar. There is none under `jax.jit`.
        throw: Whether to raise if the criterion fails everywhere. If not, `value` is inf.

    Returns:
        The best point visited, and the history.

    Example:
        ```python
        import jaxhomotopy as jh

        criterion = jh.criteria.HeldOut([[1.0]], [3.0], [[1.0]], [1.0])
        print(f"{jh.tune(criterion).lam:.2f}")  # 2.00
        ```

    The method follows Bertrand et al., "Implicit differentiation of Lasso-type models
    for hyperparameter optimization".
    """
    objective = as_objective(criterion)
    steps, throw = whole_number("steps", steps), as_flag("throw", throw)
    if not (optimizer is None or hasattr(optimizer, "update")):
        raise TypeError(
            "`optimizer` must be an Optax optimiser, such as `optax.adam(0.1)`, but it "
            f"is {optimizer!r}."
        )
    start = _start(objective, lam, l2, as_flag("per_feature", per_feature))
    arrays, rest = eqx.partition((objective, start), eqx.is_array)
    objective, start = eqx.combine(lax.stop_gradient(arrays), rest)
    ridge = 0 if start.l2 is None else start.l2
    status = first_failure(
        (jnp.all(start.lam >= 0), Status.invalid_lam),
        (jnp.isfinite(ridge) & (ridge >= 0), Status.invalid_l2),
    )
    start = raise_on_failure(start, status, throw)
    refit = _refits(objective, refit)
    given = lam is not None
    if search is None:
        search = not given or optimizer is None
    if as_flag("exact", exact):
        if given or not isinstance(objective, BuiltIn):
            raise ValueError(
                "`exact=True` needs one of the built-in `criteria`, and no `lam`."
            )
        best, value, status = minimised(objective.criterion, None)
        if start.lam.ndim == 0 and start.l2 is None:
            visited = Penalty(best[None], None)
            return _result(objective, visited, value[None], status, refit, throw)
        best = raise_on_failure(best, status, throw)
        start = start.times(jnp.where(best == 0, _tiny(objective), best))
        given, search = True, False

    plan = Plan(objective, start, optimizer, steps, given, as_flag("search", search))
    with jax.debug_infs(False):  # inf marks a point that failed, or is yet to be tried
        state = _run(plan, as_flag("progress", progress))
        values = jnp.where(status == Status.success, state.values, jnp.inf)
        status = state.outcome.status
        return _result(objective, state.visited, values, status, refit, throw)


def _refits(objective: Objective, refit: bool | None) -> bool:
    built_in = isinstance(objective, BuiltIn)
    if refit is None:
        return built_in and objective.criterion._rows.intercept
    if as_flag("refit", refit) and not built_in:
        raise ValueError(
            "`refit=True` needs one of the built-in `criteria`. Call your own solver at "
            "the result's `lam`."
        )
    return bool(refit)


def _tiny(objective: BuiltIn) -> Array:
    """A `lam` that is as good as 0, but has a logarithm."""
    return objective.span(Penalty(jnp.ones((), objective.criterion.y.dtype), None))[0]


def _start(objective: Objective, lam: Any, l2: Any, per_feature: bool) -> Penalty:
    """The user's start, in the criterion's precision. Without one, `lam` is all ones."""
    if isinstance(objective, BuiltIn):
        n, dtype = objective.criterion.A.shape[1], objective.criterion.y.dtype
        lam = as_weights("lam", 1 if lam is None else lam, n, dtype)
        lam = jnp.broadcast_to(lam, (n,)) if per_feature else lam
        l2 = objective.first_ridge() if l2 is True else l2
    else:
        lam = as_array("lam", 1 if lam is None else lam)
        dtype = working_dtype(lam.dtype)
        if per_feature and lam.ndim == 0:
            raise ValueError(
                "`per_feature` cannot tell how many columns your criterion has. Pass "
                "`lam` with one weight for each, such as `jnp.ones(n)`."
            )
        if l2 is True:
            raise ValueError(
                "`l2=True` cannot tell the units of your criterion. Pass a start for `l2`."
            )
    tuned = l2 is not None and l2 is not False
    l2 = jnp.asarray(as_scalar("l2", l2, dtype)) if tuned else None
    return Penalty(jnp.array(lam, dtype), l2)


def _run(plan: Plan, progress: bool) -> State:
    state = begin(plan)
    if not progress or isinstance(state.ceiling, jax.core.Tracer):
        return advance(plan, state, np.int32(plan.first), np.int32(plan.steps))
    with tqdm(range(plan.first, plan.steps), desc="tune") as rows:
        for row in rows:
            state = advance(plan, state, np.int32(row), np.int32(row + 1))
            best = min(
                np.min(np.asarray(v)) for v in (state.values, state.search.values)
            )
            rows.set_postfix(best=f"{best:.6g}", refresh=False)
    return state


def _result(
    objective: Objective,
    visited: Penalty,
    values: Array,
    status: Status,
    refit: bool,
    throw: bool,
) -> TuneResult:
    """The best of the points visited. If all failed, `status` is the last one's."""
    values, l2 = jnp.where(jnp.isnan(values), jnp.inf, values), visited.l2
    if l2 is None:
        fixed = objective.criterion.l2 if isinstance(objective, BuiltIn) else None
        l2 = jnp.full_like(values, 0 if fixed is None else fixed)
    best = jnp.argmin(values)
    history = History(visited.lam, l2, values)
    result = TuneResult(visited.lam[best], l2[best], values[best], history)
    status = first_failure((result.success, status))
    message = (
        "`criterion` was NaN or inf at every `lam` that was tried. Check its data for "
        "non-finite entries and its folds for empty ones."
    )
    result = require(
        raise_on_failure(result, status, throw), result.success, message, throw
    )
    if refit and isinstance(objective, BuiltIn):
        ridge = None if visited.l2 is None else result.l2
        solution = objective.criterion.solve(result.lam, ridge, throw=throw)
        return dataclasses.replace(result, _solution=solution)
    return result
