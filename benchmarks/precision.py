"""What it costs to solve float32 data in float64, which is the default."""

from functools import partial

import jax
import numpy as np
from timing import measure
from workloads import batch, matrix

import jaxhomotopy as jh


def one(A, Y, lams, **options):
    return jh.lasso(A, Y[0], lams[0], **options).x


def many(A, Y, lams, **options):
    return jax.vmap(lambda y, lam: jh.lasso(A, y, lam, **options).x)(Y, lams)


def path(A, Y, lams, **options):
    return jh.lasso_path(A, Y[0], lam_min=lams[0] / 10, **options).lams


CASES = {
    "512×1024": (one, 1, 512, 1024, 102),
    "500×10,000": (one, 1, 500, 10_000, 30),
    "1024 of 64×256": (many, 1024, 64, 256, 8),
    "The path to 0.01, 256×1024": (path, 1, 256, 1024, 30),
}

if __name__ == "__main__":
    print("| Workload | Float32 work, ms | Default over that | The same in pure JAX |")
    print("|---" * 4 + "|")
    for name, (solve, lanes, m, n, spikes) in CASES.items():
        rng = np.random.default_rng(0)
        A = matrix(rng, m, n)
        data = jax.device_put((A, *batch(rng, [A] * lanes, spikes, 0.1)))
        rows = []
        for native in (True, False):
            with jh.native.enabled(native):
                calls = (jax.jit(partial(solve, work_dtype=d)) for d in ("f4", None))
                rows.append([measure(partial(f, *data), 0.5).seconds for f in calls])
        ratios = " | ".join(f"{wide / narrow:.2f}" for narrow, wide in rows)
        print(f"| {name} | {1e3 * rows[0][0]:.3g} | {ratios} |", flush=True)
