"""Peak memory, and how time grows with the batch and with the number of columns.

Each case runs in a process of its own, whose peak resident memory is reported.
"""

import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import measure
from workloads import batch, matrix, measurements, violation

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)


def gradient(lanes):
    rng = np.random.default_rng(0)
    A = matrix(rng, 64, 256)
    Y, lams = batch(rng, [A] * lanes, 8, 0.1)

    def loss(A, Y, lams):
        X = jax.vmap(lambda y, lam: jh.lasso(A, y, lam).x)(Y, lams)
        return jnp.sum(X**2), X

    function, data = jax.jit(jax.grad(loss, has_aux=True)), jax.device_put((A, Y, lams))
    timing = measure(lambda: function(*data))
    return timing, max(
        map(violation, [A] * lanes, Y, lams, np.asarray(timing.result[1]))
    )


def wide(n):
    rng = np.random.default_rng(0)
    A = matrix(rng, 300, n)
    y, lam = measurements(rng, A, 15, 0.1)
    data = jax.device_put((A, y))
    timing = measure(lambda: jh.lasso(*data, lam).x)
    return timing, violation(A, y, lam, timing.result)


CASES = {
    "gradient, 2,000 of 64×256": (gradient, 2000),
    "gradient, 20,000 of 64×256": (gradient, 20_000),
    "300×10,000": (wide, 10_000),
    "300×100,000": (wide, 100_000),
}

if __name__ == "__main__":
    if len(sys.argv) == 1:
        print("| Case | Time, ms | Peak, GiB | KKT |\n|---|---|---|---|", flush=True)
        for name in CASES:
            subprocess.run([sys.executable, __file__, name], check=True)
    else:
        run, size = CASES[sys.argv[1]]
        timing, error = run(size)
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30
        print(
            f"| {sys.argv[1]} | {1e3 * timing.seconds:.0f} | {peak:.2f} | {error:.0e} |"
        )
