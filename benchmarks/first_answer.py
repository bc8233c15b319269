"""The time to the first answer in a new process, with tracing and compilation.

Each case runs three times, and the median is reported. Imports are not counted.
"""

import statistics
import subprocess
import sys
import time

import jax
import numpy as np
from workloads import batch, matrix

import jaxhomotopy as jh
from jaxhomotopy.sklearn import HomotopyLasso, HomotopyLassoCV

rng = np.random.default_rng(0)
A = matrix(rng, 64, 256).astype("f4")
Y, lams = (v.astype("f4") for v in batch(rng, [A] * 32, 8, 0.1))
y, lam = Y[0], lams[0]


def loss(A):
    return jax.vmap(lambda y, lam: jh.lasso(A, y, lam).x)(Y, lams).sum()


CASES = {
    "`lasso`": lambda: jh.lasso(A, y, lam),
    "`lasso` inside `jit`": lambda: jax.jit(jh.lasso)(A, y, lam),
    "A batched gradient": lambda: jax.jit(jax.grad(loss))(A),
    "`OnlineLasso` and its first `add`": lambda: jh.OnlineLasso(A[1:], y[1:], lam).add(
        A[0], y[0]
    ),
    "`HomotopyLasso.fit`": lambda: HomotopyLasso(lam / 64).fit(A, y).coef_,
    "`HomotopyLassoCV.fit`": lambda: HomotopyLassoCV().fit(A, y).coef_,
}

if __name__ == "__main__":
    if len(sys.argv) == 1:
        print("| First call | Seconds |\n|---|---|")
        for name in CASES:
            runs = (
                subprocess.check_output([sys.executable, __file__, name])
                for _ in range(3)
            )
            print(f"| {name} | {statistics.median(map(float, runs)):.1f} |", flush=True)
    else:
        start = time.perf_counter()
        jax.block_until_ready(CASES[sys.argv[1]]())
        print(time.perf_counter() - start)
