"""Time adelie on one problem with groups or tasks, as `adelie_peer.py` does on a lasso."""

import statistics
import sys
import timeit

import adelie
import numpy as np
from group_workloads import violation
from workloads import ACCURATE

with np.load(sys.argv[1]) as data:
    A, y = np.asfortranarray(data["A"]), data["y"]
    lam, size = float(data["lam"]), int(data["size"])
n = A.shape[1]


def solve(tol):
    fit = adelie.grpnet(
        A,
        adelie.glm.gaussian(y) if y.ndim == 1 else adelie.glm.multigaussian(y),
        groups=np.arange(0, n, size),
        penalty=np.ones(n // size),
        lmda_path=np.array([lam / y.size]),
        tol=tol,
        newton_tol=1e-14,
        max_iters=10**6,
        intercept=False,
        early_exit=False,
        progress_bar=False,
    )
    return fit.betas[-1].toarray().reshape(n, *y.shape[1:])


for tol in (1e-12, 1e-14, 1e-16, 1e-18, 1e-20):
    if violation(A, y, lam, size, x := solve(tol)) < ACCURATE:
        break
times = timeit.repeat(lambda: solve(tol), number=1, repeat=3)
np.savez(sys.argv[1], x=x, seconds=statistics.median(times))
