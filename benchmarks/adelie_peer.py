"""Time adelie on one problem, in the environment of its own that its NumPy pin needs.

The argument is an `.npz` file of `A`, `y` and `lam`. It is overwritten with `x` and the
median time at the loosest tolerance that is accurate.
"""

import statistics
import sys
import timeit

import adelie
import numpy as np
from workloads import ACCURATE, violation

with np.load(sys.argv[1]) as data:
    A, y, lam = np.asfortranarray(data["A"]), data["y"], float(data["lam"])


def solve(tol):
    options = {"intercept": False, "early_exit": False, "progress_bar": False}
    path = np.array([lam / len(y)])
    fit = adelie.grpnet(
        A, adelie.glm.gaussian(y), lmda_path=path, tol=tol, max_iters=10**4, **options
    )
    return fit.betas[-1].toarray()[0] if fit.betas.shape[0] else np.zeros(A.shape[1])


for tol in (1e-14, 1e-16, 1e-18, 1e-20):
    if violation(A, y, lam, x := solve(tol)) < ACCURATE:
        break
times = timeit.repeat(lambda: solve(tol), number=1, repeat=3)
np.savez(sys.argv[1], x=x, seconds=statistics.median(times))
