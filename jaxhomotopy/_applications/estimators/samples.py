"""What an estimator keeps of its samples: enough to fit them exactly, and to add more."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from jaxtyping import Float

# Sparse data with more features stay sparse. With fewer, the dense factor is small.
_MOST_DENSE_FEATURES = 2048
# Dense copies are made of this many rows at a time.
_BLOCK = 8192
# The intercept's column is this long, so that the ridge term on its coefficient is far
# below round-off. The solver's tolerances do not depend on the length of a column.
_INTERCEPT_SCALE = 2.0**40


class Batch(NamedTuple):
    """Samples as they were given. `X` is an array or a CSR matrix."""

    X: Any
    Y: Float[np.ndarray, "samples targets"]
    sample_weight: Float[np.ndarray, " samples"]

    def take(self, rows: Any) -> "Batch":
        """Some of the samples."""
        return Batch(self.X[rows], self.Y[rows], self.sample_weight[rows])


class DenseSamples(NamedTuple):
    """The weighted means of `[X Y]`, and at most n rows that stand for the rest.

    The columns of `factor` have the same inner products with those of `X` as the
    centred, weighted data do. Unlike a Gram matrix it does not square the condition
    number, and it is no larger than the data when they are wide.
    """

    n: int
    total: float  # of the sample weights
    mean: Float[np.ndarray, " n+targets"]
    factor: Float[np.ndarray, "rows n+targets"]

    def add(self, batch: Batch) -> Self:
        """These samples and those of `batch`."""
        counted = np.flatnonzero(batch.sample_weight)
        for start in range(0, counted.size, _BLOCK):
            X, Y, weight = batch.take(counted[start : start + _BLOCK])
            X = X.toarray() if scipy.sparse.issparse(X) else X
            self = self._merged(np.hstack([X, Y]), weight)
        return self

    def _merged(self, rows: np.ndarray, weight: np.ndarray) -> Self:
        mean, added = _mean(rows, weight), weight.sum()
        share, shift = added / (self.total + added), mean - self.mean
        # The scatter of a union is that of its parts, plus that of their two means.
        between = np.sqrt(self.total * share) * shift
        within = np.sqrt(weight)[:, None] * (rows - mean)
        factor = np.vstack([self.factor, within, between])
        factor = factor[factor.any(axis=1)]
        if len(factor) > self.n:
            factor = np.linalg.qr(factor, mode="r")[: self.n]
        mean = self.mean + share * shift
        return self._replace(total=self.total + added, mean=mean, factor=factor)

    def least_squares(self, fit_intercept: bool) -> tuple[Any, np.ndarray]:
        """`A` and `Y` whose squared residual is the samples', up to a constant."""
        rows = self.factor
        if not fit_intercept:
            rows = np.vstack([rows, np.sqrt(self.total) * self.mean])
        return rows[:, : self.n], rows[:, self.n :]


class SparseSamples(NamedTuple):
    """Sparse samples with many features, kept as they are: centring would fill them."""

    n: int
    total: float
    mean: Float[np.ndarray, " n+targets"]
    batch: Batch

    def add(self, batch: Batch) -> Self:
        """These samples and those of `batch`."""
        batch = batch.take(np.flatnonzero(batch.sample_weight))
        if not batch.sample_weight.size:
            return self
        X = scipy.sparse.vstack([self.batch.X, scipy.sparse.csr_array(batch.X)], "csr")
        Y = np.vstack([self.batch.Y, batch.Y])
        weight = np.concatenate([self.batch.sample_weight, batch.sample_weight])
        mean = np.concatenate([X.T @ weight / weight.sum(), _mean(Y, weight)])
        return self._replace(total=weight.sum(), mean=mean, batch=Batch(X, Y, weight))

    def least_squares(self, fit_intercept: bool) -> tuple[Any, np.ndarray]:
        """`A` and `Y`. Columns of `A` beyond the n-th are to be left unpenalised."""
        X, Y, weight = self.batch
        root = np.sqrt(weight)[:, None]
        A = scipy.sparse.coo_array(X.multiply(root))
        if not fit_intercept:
            return A, root * Y
        # With both signs, the intercept is free even if the coefficients are positive.
        intercept = scipy.sparse.coo_array(root * [_INTERCEPT_SCALE, -_INTERCEPT_SCALE])
        return scipy.sparse.hstack([A, intercept]), root * (Y - self.mean[self.n :])


Samples = DenseSamples | SparseSamples


def no_samples(like: Batch) -> Samples:
    """An empty collection, of the kind that suits such a batch."""
    n = like.X.shape[1]
    mean = np.zeros(n + like.Y.shape[1])
    if scipy.sparse.issparse(like.X) and n > _MOST_DENSE_FEATURES:
        return SparseSamples(n, 0.0, mean, like.take(np.arange(0)))
    return DenseSamples(n, 0.0, mean, np.zeros((0, mean.size)))


def _mean(rows: np.ndarray, weight: np.ndarray) -> np.ndarray:
    # Measured from the first row, a constant column has exactly its value as its mean.
    return rows[0] + weight @ (rows - rows[0]) / weight.sum()
