"""A layer whose lasso weights come from a network."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from ..._jax.arrays import all_finite, select
from ..._jax.static import whole_number
from ..._problems.inputs import as_array, as_design, as_vector, cast, working_dtype
from ..._problems.solution import Solution
from ..._status import first_failure, raise_on_failure
from .layer import Layer, code, log_weights, weights_from
from .options import Options

_INPUTS = {"measurements": ("y",), "estimate": ("estimate",), "both": ("y", "estimate")}


class LearnedWeights(Layer):
    r"""A weighted lasso whose weights a network predicts, for each problem anew.

    $$(A, y) \mapsto \arg\min_x\; \tfrac12\|Ax - y\|^2
    + \sum_i \lambda_i\, e^{f_i} |x_i| + \tfrac12 l_2 \|x\|^2$$

    Here $f$ is the network's output, so a network that gives zeros leaves the plain
    lasso. Given an estimate, this is a learned form of Candès, Wakin and Boyd,
    "Enhancing sparsity by reweighted ℓ1 minimization". `A` is an argument of the call,
    so it may be fixed, learned, or new each time. Batch the layer with `jax.vmap`.

    Attributes:
        network: Its leaves come first.
        log_lam: The last leaf: the logarithm of `lam`.

    Example:
        ```python
        import equinox as eqx
        import jax
        import jaxhomotopy as jh

        network = eqx.nn.MLP(2, 3, width_size=8, depth=1, key=jax.random.key(0))
        layer = jh.nn.LearnedWeights(network, lam=0.1)
        print(layer([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [1.0, 2.0]).shape)  # (3,)
        ```
    """

    network: Callable[..., Array]
    log_lam: Float[Array, "*n"]
    given: str = eqx.field(static=True)
    rounds: int = eqx.field(static=True)

    def __init__(
        self,
        network: Callable[..., Array],
        lam: ArrayLike = 0.1,
        *,
        given: Literal["measurements", "estimate", "both"] = "measurements",
        rounds: int = 1,
        l2: float = 0.0,
        positive: bool = False,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        work_dtype: DTypeLike | None = None,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ):
        """The other arguments are those of [`lasso`][jaxhomotopy.lasso].

        Args:
            network: A module or function that returns a scalar, or one value for each
                column: the logarithm of a factor of `lam`.
            lam: The first value of a learnable scalar, or of one weight for each column.
            given: Whether the network is called on `y`, on an estimate of `x`, or on
                both in that order.
            rounds: How often to reweight, each time from the last solution.
            lower: A fixed lower bound: a scalar, or one for each coefficient. It is no
                leaf, so no optimiser changes it.
            upper: A fixed upper bound, likewise.
            throw: Whether a failed problem raises. If not, its result and its
                derivatives are zero.
        """
        options = Options.of(positive, capacity, max_steps, throw, work_dtype)
        super().__init__(l2, lower, upper, options)
        if not callable(network):
            raise TypeError(f"`network` must be callable, but it is {network!r}.")
        if given not in _INPUTS:
            raise ValueError(f"`given` must be one of {list(_INPUTS)}, not {given!r}.")
        self.network, self.given = network, given
        self.rounds = whole_number("rounds", rounds)
        if given == "measurements" and self.rounds > 1:
            raise ValueError(
                "More `rounds` would only repeat the first, since the network sees no "
                'estimate. Pass `given="estimate"` or `given="both"`.'
            )
        first = as_array("lam", lam)
        self.log_lam = log_weights(cast(first, working_dtype(first.dtype)))

    @property
    def lam(self) -> Float[Array, "*n"]:
        """The positive weights that the network's factors multiply."""
        return weights_from(self.log_lam)

    def __call__(
        self,
        A: Any,
        y: ArrayLike,
        init: ArrayLike | Solution | None = None,
        *,
        estimate: ArrayLike | Solution | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, " n"]:
        """The solution of one problem.

        Args:
            A: An m×n matrix, sparse matrix or Lineax operator.
            y: The m measurements.
            init: A warm start. It changes the work, not the result.
            estimate: What the network sees of `x` at first, such as the previous frame.
                By default the solution with the weights `lam`.
            key: If given, it is passed on to the network, as for dropout.
        """
        return code(self.solve(A, y, init, estimate=estimate, key=key))

    def solve(
        self,
        A: Any,
        y: ArrayLike,
        init: ArrayLike | Solution | None = None,
        *,
        estimate: ArrayLike | Solution | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Solution:
        """The solution with its certificate. `steps` and `status` cover every round."""
        design, y = as_design(A, y)
        n = design.shape[1]

        def weights(estimate: Array | None) -> Array:
            lam = self.weights(y, estimate, key=key)
            if lam.shape not in ((), (n,)):
                raise ValueError(
                    f"`network` must return a scalar or one value for each column of "
                    f"`A`, shape ({n},), but the weights have shape {lam.shape}."
                )
            return lam

        def reweighted(last: Solution, _: None) -> tuple[Solution, None]:
            # After a failure, invalid weights end the work and zero the derivatives.
            lam = jnp.where(last.success, weights(last.x), jnp.nan)
            new = self._lasso(A, y, lam, last)
            status = first_failure((last.success, last.status), otherwise=new.status)
            return Solution(
                new.x, new.dual, last.steps + new.steps, new.kkt, status
            ), None

        if estimate is not None:
            estimate = estimate.x if isinstance(estimate, Solution) else estimate
            estimate = as_vector("estimate", estimate, n, y.dtype)
        plain = estimate is None and self.given != "measurements"
        solution = self._lasso(A, y, self.lam if plain else weights(estimate), init)
        if rounds := self.rounds - (not plain):
            solution, _ = lax.scan(reweighted, solution, length=rounds)
        return raise_on_failure(solution, solution.status, self._options.throw)

    def weights(
        self,
        y: ArrayLike,
        estimate: ArrayLike | None = None,
        *,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, "*n"]:
        """The weights of one round. They are NaN if the network's input or output is."""
        if (estimate is None) != (self.given == "measurements"):
            raise ValueError(
                f"With `given={self.given!r}` the network takes "
                f"{' and '.join(f'`{name}`' for name in _INPUTS[self.given])}. Pass "
                "`estimate` exactly when it takes one."
            )
        known = {"y": y, "estimate": estimate}
        inputs = [
            jnp.asarray(as_array(name, known[name])) for name in _INPUTS[self.given]
        ]
        keywords = {} if key is None else {"key": key}
        # A NaN inside the network would reach the whole batch's gradient, even times
        # zero. So a trial run finds such an input, and a harmless one takes its place.
        sound = all_finite((inputs, self.network(*inputs, **keywords)))
        inputs = select(sound, inputs, jax.tree.map(jnp.ones_like, inputs))
        output = jnp.asarray(self.network(*inputs, **keywords))
        output = output.reshape(()) if output.size == 1 else output
        if self.log_lam.shape and output.shape not in ((), self.log_lam.shape):
            raise ValueError(
                f"`network` returns shape {output.shape}, but `lam` has shape "
                f"{self.log_lam.shape}. Give both one value for each column."
            )
        return jnp.where(sound, weights_from(self.log_lam + output), jnp.nan)
