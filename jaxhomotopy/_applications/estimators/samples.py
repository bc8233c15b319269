"""Weighted samples, and how many of them are replaced by a few with the same fits."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

# Sparse data with more features stay sparse. With fewer, their dense stand-ins are small.
_MOST_DENSE_FEATURES = 2048
# Dense copies are made of this many rows at a time.
_BLOCK = 8192


class Samples(NamedTuple):
    """Rows of `X`, an array or a CSR matrix, with their targets and weights.

    Stand-ins for many samples are measured from one of them, the `origin`. So a column
    such as a date keeps all its digits, and a constant column stays constant.
    """

    X: Any
    Y: Float[np.ndarray, "samples targets"]
    weight: Float[np.ndarray, " samples"]
    origin: Float[np.ndarray, " n+targets"] | None = None

    def take(self, rows: Any) -> "Samples":
        """Some of the samples."""
        return Samples(self.X[rows], self.Y[rows], self.weight[rows], self.origin)

    def none(self) -> "Samples":
        """An empty collection, to which samples like these can be added."""
        empty = self.take(np.arange(0))
        if scipy.sparse.issparse(self.X) and self.X.shape[1] > _MOST_DENSE_FEATURES:
            return empty
        return empty._replace(X=np.zeros(empty.X.shape))

    def add(self, new: "Samples") -> "Samples":
        """These samples and the `new` ones. Dense ones never take more than n + 2 rows."""
        counted, n = np.flatnonzero(new.weight), self.X.shape[1]
        if scipy.sparse.issparse(self.X):
            X, Y, weight, _ = new.take(counted)
            X = scipy.sparse.csr_array(X)
            X = scipy.sparse.vstack([self.X, X], "csr") if len(self.Y) else X
            return Samples(X, np.r_[self.Y, Y], np.r_[self.weight, weight])
        for start in range(0, counted.size, _BLOCK):
            X, Y, weight, _ = new.take(counted[start : start + _BLOCK])
            rows = np.hstack([X.toarray() if scipy.sparse.issparse(X) else X, Y])
            origin, weight = self.origin, np.r_[self.weight, weight]
            rows -= 0 if origin is None else origin
            rows = np.vstack([np.hstack([self.X, self.Y]), rows])
            if len(rows) > n + 2:
                if origin is None:
                    origin = rows[weight.argmax()].copy()
                    rows -= origin
                rows, weight = _stand_ins(rows, weight, n)
            self = Samples(rows[:, :n], rows[:, n:], weight, origin)
        return self


def _stand_ins(
    rows: np.ndarray, weight: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """n + 2 rows and their weights, on which every linear model has the same squared error.

    An orthogonal map of the weighted rows of `[1 X Y]` changes no error. QR leaves n + 1
    rows and each target's residual, of which only the norm counts. A reflection then makes
    the first column constant again. Unlike a Gram matrix, this squares no condition number.
    """
    R = np.linalg.qr(
        np.sqrt(weight)[:, None] * np.c_[np.ones(len(rows)), rows], mode="r"
    )
    R = np.vstack([R[: n + 1], np.hypot.reduce(R[n + 1 :], initial=0)])
    normal = np.full(n + 2, (n + 2) ** -0.5) + (np.arange(n + 2) == 0)
    R -= np.outer(normal, normal @ R / normal[0])
    return R[:, 1:] / R[-1, 0], np.full(n + 2, weight.sum() / (n + 2))
