"""From scikit-learn's objective to the solver's, in shapes that rarely recompile.

With `W` the sum of the sample weights, `lam = W·alpha·l1_ratio·weights` and
`l2 = W·alpha·(1 - l1_ratio)`. Everything here must run under `jax.enable_x64`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from ..._engine.penalty import weighted
from ..._problems.lasso import lam_max, lasso
from ..._status import raise_on_failure
from .samples import Samples


class Options(NamedTuple):
    """The keywords of `lasso` that choose a compiled program."""

    positive: bool
    capacity: int | None
    max_steps: int | None


class Fit(NamedTuple):
    """Fitted models, with any leading axes."""

    coef: Float[np.ndarray, "... targets n"]
    intercept: Float[np.ndarray, "... targets"]
    steps: np.ndarray


class System(NamedTuple):
    """The lasso problems of some samples, padded with inert zeros."""

    samples: Samples
    fit_intercept: bool
    options: Options
    A: Any
    targets: Float[np.ndarray, "targets rows"]
    weights: Float[np.ndarray, " columns"]

    @classmethod
    def of(
        cls,
        samples: Samples,
        fit_intercept: bool,
        options: Options,
        weights: Float[np.ndarray, " n"],
        like: "System | None" = None,
    ) -> "System":
        """Pad to a common size, and to at least the size of `like`."""
        A, Y = samples.least_squares(fit_intercept)
        rows = max(_bucket(A.shape[0]), like.A.shape[0] if like else 0)
        columns = _bucket(A.shape[1])
        weights = np.pad(weights, (0, A.shape[1] - samples.n))
        weights = np.pad(weights, (0, columns - A.shape[1]), constant_values=1)
        if scipy.sparse.issparse(A):
            A = A.tocoo()
            spare = max(_bucket(A.nnz), like.A.nse if like else 0) - A.nnz
            index = np.pad(np.stack([A.row, A.col], 1), ((0, spare), (0, 0)))
            entries = jnp.asarray(np.pad(A.data, (0, spare))), jnp.asarray(index, "i4")
            A = BCOO(entries, shape=(rows, columns))
        else:
            padding = (0, rows - A.shape[0]), (0, columns - A.shape[1])
            A = jax.device_put(np.pad(A, padding))
        targets = np.pad(Y.T, ((0, 0), (0, rows - len(Y))))
        return cls(samples, fit_intercept, options, A, targets, weights)

    def largest_alpha(self) -> float:
        """The least `alpha` at which the lasso fits no target with a penalised feature."""
        weights = None if (self.weights == 1).all() else self.weights
        largest = partial(lam_max, self.A, weights=weights, **self.options._asdict())
        return max(float(largest(y)) for y in self.targets) / self.samples.total

    def fit(self, alpha: float, l1_ratio: float, init: np.ndarray | None) -> Fit:
        """The model at one `alpha`, starting from the coefficients `init` if given."""
        lam, l2 = self._penalties(alpha, l1_ratio)
        lam, l2 = (
            weighted(lam, jnp.asarray(self.weights)),
            l2,
        )
        solve = partial(lasso, self.A, lam=lam, l2=l2, **self.options._asdict())
        starts: Any = [None] * len(self.targets)
        if init is not None:
            starts = np.pad(init, ((0, 0), (0, self.weights.size - self.samples.n)))
        solutions = [
            solve(y=y, init=start)
            for y, start in zip(self.targets, starts, strict=True)
        ]
        return self._unpadded([(solution.x, solution.steps) for solution in solutions])

    def sweep(self, alphas: Float[np.ndarray, " alphas"], l1_ratio: float) -> Fit:
        """The model at each of some falling `alphas`."""
        lams, l2s = self._penalties(alphas, l1_ratio)
        results = []
        for y in self.targets:
            *result, status = _sweep(self.A, y, self.weights, lams, l2s, self.options)
            results.append(raise_on_failure(result, status, True))
        return self._unpadded(results)

    def _penalties(self, alpha: Any, l1_ratio: float) -> tuple[Any, Any]:
        strength = self.samples.total * np.asarray(alpha, float)
        return strength * l1_ratio, None if l1_ratio == 1 else strength * (1 - l1_ratio)

    def _unpadded(self, results: list) -> Fit:
        n, mean = self.samples.n, self.samples.mean
        xs, steps = zip(*results, strict=True)
        coef = np.stack(xs, axis=-2)[..., :n]
        intercept = mean[n:] - coef @ mean[:n]
        intercept = intercept if self.fit_intercept else np.zeros_like(intercept)
        return Fit(coef, intercept, np.stack(steps, axis=-1))


@partial(jax.jit, static_argnames="options")
def _sweep(
    A: Any, y: Array, weights: Array, lams: Array, l2s: Array | None, options: Options
) -> tuple[Array, Array, Any]:
    # The ridge term moves with `alpha`, so an elastic net's path is not piecewise
    # linear. Each solve starts from the last, which for the lasso walks its path.
    def step(x: Array, penalties: tuple) -> tuple[Array, tuple]:
        lam, l2 = penalties
        solution = lasso(
            A,
            y,
            weighted(lam, weights),
            l2=l2,
            init=x,
            throw=False,
            **options._asdict(),
        )
        return solution.x, (solution.x, solution.steps, solution.status)

    return lax.scan(step, jnp.zeros_like(weights), (lams, l2s))[1]


def _bucket(size: int) -> int:
    """The first of 32, 64, 96, 128, 192, 256, 384, … that holds `size`."""
    unit = max(32, 2 ** (size - 1).bit_length() // 4)
    return max(-(-size // unit), 1) * unit
