"""What the solvers return whose penalty is on `Dx`."""

import numpy as np
from jaxtyping import Array, Bool, Float

from .solution import Solution
from .summary import brief, has_values, outline, span, summary


class GeneralizedSolution(Solution):
    """A solution of a problem whose penalty is `Σ lamᵢ|(Dx)ᵢ|`.

    Here the exact zeros are those of `differences`, and not those of `x`. The `dual` has
    one entry for each row of `D`: it is the `z` for which `Dᵀ(lam·z)` balances the
    gradient of the squared error. That is the sign of a nonzero difference, and within
    [-1, 1] at a zero. It is zero at the zeros whose weight is 0 or inf.

    Attributes:
        differences: `Dx`, with exact zeros where it vanishes.
    """

    differences: Float[Array, " p"]

    @property
    def knots(self) -> Bool[Array, " p"]:
        """The mask of the nonzeros of `differences`."""
        return self.differences != 0

    def __repr__(self) -> str:
        if not has_values(self):
            return outline(self)
        knots = np.count_nonzero(np.atleast_1d(self.differences), axis=-1)
        facts = {"x": brief(self.x), "knots": span(knots)}
        if self._intercept is not None:
            facts["intercept"] = brief(self._intercept)
        return summary(self, ("dual", "differences"), **facts)
