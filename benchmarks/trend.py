"""Time trend filtering against CVXPY with Clarabel, and against condat-tv at order 0.

Clarabel runs at its default tolerances, and its time is its own, without CVXPY's. `excess`
is the share by which its objective exceeds ours.
"""

import argparse
import resource

import condat_tv
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from timing import measure

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)


def clarabel(y, lam, order):
    """Its objective and its time."""
    x = cp.Variable(y.size)
    cost = cp.sum_squares(x - y) / 2 + lam * cp.norm1(cp.diff(x, order + 1))
    problem = cp.Problem(cp.Minimize(cost))
    return problem.solve(cp.CLARABEL), problem.solver_stats.solve_time


def compare(n, order, peers):
    """A random walk in noise, at a `lam` that gives a knot every 10 to 30 samples."""
    rng = np.random.default_rng(0)
    y, lam = np.cumsum(rng.normal(size=n)) / 5 + rng.normal(size=n), 5.0 * 6**order
    samples = jnp.asarray(y)

    def solve(lam):
        return jh.trend_filter(samples, lam, order=order)

    ours = measure(lambda: solve(lam), budget=0.3)
    slope = jax.jit(jax.grad(lambda lam: jnp.sum(solve(lam).x ** 2)))
    gradient, fit = measure(lambda: slope(lam), budget=0.3), ours.result
    line = (
        f"{n:7} {order:5} {int(fit.knots.sum()):5} {int(fit.steps):5}"
        f" {1e3 * ours.seconds:8.1f} {1e3 * gradient.seconds:8.1f}"
        f" {ours.compile_seconds:9.1f}"
    )
    if peers:
        objective = np.sum((fit.x - y) ** 2) / 2 + lam * np.abs(fit.differences).sum()
        value, seconds = clarabel(y, lam, order)
        line += f" {seconds / ours.seconds:13.1f} {value / objective - 1:7.0e}"
    if peers and order == 0:
        condat = measure(lambda: condat_tv.tv_denoise(y, lam), budget=0.3)
        np.testing.assert_allclose(fit.x, condat.result, atol=1e-9)
        line += f" {ours.seconds / condat.seconds:11.1f}"
    print(line, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--lengths", type=int, nargs="+", default=[1000, 10_000, 100_000]
    )
    parser.add_argument("--orders", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--alone", action="store_true", help="no peers; report memory")
    args = parser.parse_args()
    print(
        "      n order knots steps  ours ms  grad ms compile s Clarabel/ours  excess"
        " ours/condat"
    )
    for order in args.orders:
        for n in args.lengths:
            compare(n, order, not args.alone)
    if args.alone:  # Linux counts in KiB
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"peak memory of the process: {peak:.2f} GiB")


if __name__ == "__main__":
    main()
