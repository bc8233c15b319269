"""Measure batches on JAX's default device, such as a GPU. It needs no other solver.

Each row is a batch on one matrix: its solve, and its value and gradient in that matrix,
in both precisions of the work. The yardstick is 300 steps of FISTA, which are inexact.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from timing import measure
from workloads import batch, matrix, unrolled_fista

import jaxhomotopy as jh

SIZES = [(1024, 64, 256, 8), (256, 512, 4096, 30), (256, 768, 8192, 32)]


def row(lanes, m, n, spikes):
    rng = np.random.default_rng(0)
    A = matrix(rng, m, n)
    data = [jnp.asarray(v, "f4") for v in (A, *batch(rng, [A] * lanes, spikes, 0.1))]
    fista = jax.jit(unrolled_fista)
    yardstick = measure(lambda: fista(*data)).seconds
    for work in (None, jnp.float32):

        def solve(A, Y, lams, work=work):
            def one(y, lam):
                return jh.lasso(A, y, lam, work_dtype=work, throw=False)

            solutions = jax.vmap(one)(Y, lams)
            return jnp.sum(solutions.x**2), solutions.success

        value, both = jax.jit(solve), jax.jit(jax.value_and_grad(solve, has_aux=True))
        alone, with_gradient = (measure(lambda f=f: f(*data)) for f in (value, both))
        print(
            f"| {lanes} of {m}×{n} | {'float32' if work else 'default'} "
            f"| {alone.result[1].sum()} | {1e3 * alone.seconds:.3g} "
            f"| {1e3 * with_gradient.seconds:.3g} | {1e3 * yardstick:.3g} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--size", nargs=4, type=int, metavar=("LANES", "M", "N", "NONZEROS")
    )
    args = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}. Times in ms.\n")
    print(
        "| Batch | Work | Certified | Solve | With gradient | FISTA |\n"
        + "|---" * 6
        + "|"
    )
    for size in [args.size] if args.size else SIZES:
        row(*size)
