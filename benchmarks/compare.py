"""Time the lasso solvers beside their peers, in one run, checking every answer.

Prints a Markdown table. Run nothing else meanwhile, and leave `OPENBLAS_CORETYPE` unset.
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import peers
from timing import measure
from workloads import batch, matrix, measurements, violation

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")  # peers warn at the tolerances that the check rejects


class Workload(NamedTuple):
    """`ours(dtype)` gives a call; `error` judges its result, and `peer_error` theirs."""

    ours: Callable
    peers: Iterable
    error: Callable
    peer_error: Callable | None = None
    admitted: float = 1e-8  # the largest error at which a peer counts


def jitted(function, *arrays):
    def ours(dtype):
        compiled, data = jax.jit(function), [jnp.asarray(a, dtype) for a in arrays]
        return lambda: compiled(*data)

    return ours


def solve(A, y, lam):
    return jh.lasso(A, y, lam).x


def one(rng, m, n, spikes, fraction, correlation=0.0):
    A = matrix(rng, m, n, correlation)
    y, lam = measurements(rng, A, spikes, fraction)
    return Workload(
        jitted(solve, A, y, lam),
        peers.single(A, y, lam),
        lambda x: violation(A, y, lam, x),
    )


def many(rng, lanes, m, n, spikes, shared=True):
    As = (
        [matrix(rng, m, n)] * lanes
        if shared
        else [matrix(rng, m, n) for _ in range(lanes)]
    )
    Y, lams = batch(rng, As, spikes, 0.1)
    A = As[0] if shared else np.array(As)
    return Workload(
        jitted(jax.vmap(solve, (None if shared else 0, 0, 0)), A, Y, lams),
        (peers.shared if shared else peers.looped)(A, Y, lams),
        lambda X: max(map(violation, As, Y, lams, np.asarray(X))),
    )


def path(rng, m, n, spikes):
    A = matrix(rng, m, n)
    y, _ = measurements(rng, A, spikes, 0)

    def at_knots(X):
        return max(
            violation(A, y, np.abs((y - A @ x) @ A).max(), x) for x in X if x.any()
        )

    def error(path):
        return at_knots(
            np.asarray(path.evaluate(path.lams[: path.num_knots]), np.float64)
        )

    return Workload(jitted(jh.lasso_path, A, y), peers.paths(A, y), error, at_knots)


def gradient(rng, lanes, m, n, spikes):
    import gradients

    A, probe = matrix(rng, m, n), rng.normal(size=n)
    Y, lams = batch(rng, [A] * lanes, spikes, 0.1)
    X = [
        dict(peers.single(A, y, lam))["SPAMS"]() for y, lam in zip(Y, lams, strict=True)
    ]
    truth = gradients.exact_gradient(A, Y, X, probe)

    def call(solver, dtype=np.float64):
        return gradients.gradient(
            solver, *(jnp.asarray(a, dtype) for a in (A, Y, lams, probe))
        )

    def others():
        yield "jaxopt", call(gradients.by_jaxopt)
        yield "unrolled FISTA", call(gradients.by_unrolling)
        yield "cvxpylayers", call(gradients.by_cvxpylayers(m, n))

    def error(found):
        return np.linalg.norm(found - truth) / np.linalg.norm(truth)

    return Workload(
        lambda dtype: call(gradients.ours, dtype), others(), error, admitted=np.inf
    )


WORKLOADS = {
    "64×256, 0.1": (one, 64, 256, 8, 0.1),
    "512×1024, 0.1": (one, 512, 1024, 102, 0.1),
    "512×1024, 0.01": (one, 512, 1024, 102, 0.01),
    "256×1024 correlated, 0.01": (one, 256, 1024, 30, 0.01, 0.95),
    "500×10,000, 0.05": (one, 500, 10_000, 30, 0.05),
    "5000×200, 0.01": (one, 5000, 200, 40, 0.01),
    "whole path, 256×1024": (path, 256, 1024, 30),
    "shared A, 1024 of 64×256": (many, 1024, 64, 256, 8),
    "shared A, 256 of 128×512": (many, 256, 128, 512, 20),
    "own A, 256 of 64×256": (many, 256, 64, 256, 8, False),
    "gradient, 32 of 64×256": (gradient, 32, 64, 256, 8),
}


def compare(name, workload, budget, single_precision):
    """Print one row of the table, and return our time over the fastest peer's."""
    jax.clear_caches()
    ours, timed = measure(workload.ours(np.float64), budget), {}
    for peer, call in workload.peers:
        if peer not in timed:
            error = (workload.peer_error or workload.error)(call())
            if error < workload.admitted:
                timed[peer] = measure(call, budget).seconds, error
    ratio = ours.seconds / min(timed.values(), default=(np.nan,))[0]
    others = ", ".join(
        f"{p} {1e3 * t:.3g} ({e:.0e})"
        for p, (t, e) in sorted(timed.items(), key=lambda i: i[1])
    )
    cells = [
        name,
        f"{ratio:.2f}",
        f"{1e3 * ours.seconds:.3g} ({workload.error(ours.result):.0e})",
    ]
    if single_precision:
        quick = measure(workload.ours(np.float32), budget)
        cells.append(f"{1e3 * quick.seconds:.3g} ({workload.error(quick.result):.0e})")
    print(
        "|",
        " | ".join([*cells, f"{ours.compile_seconds:.1f}", others]),
        "|",
        flush=True,
    )
    return ratio


def draw(ratios, out):
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    values = np.array(list(ratios.values()))
    bars = ax.barh(list(ratios), values, color=np.where(values <= 1, "C0", "C1"))
    ax.bar_label(bars, fmt="%.2f", padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xlabel="our time over the fastest peer's (lower is better)", xmargin=0.1)
    ax.invert_yaxis()
    plt.savefig(out, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="*", help="run the workloads whose names contain these"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--budget", type=float, default=1.0, help="seconds for each timing"
    )
    parser.add_argument("--no-float32", action="store_true")
    parser.add_argument("--out", help="where to save a chart of the ratios")
    args = parser.parse_args()

    print(
        f"JAX {jax.__version__}. Times in ms, with each answer's error in brackets.\n"
    )
    heads = [
        "Workload",
        "Ratio",
        "float64",
        *["float32"] * (not args.no_float32),
        "Compile, s",
        "Peers",
    ]
    print("|", " | ".join(heads), "|\n" + "|---" * len(heads) + "|")
    ratios = {}
    for name, (make, *sizes) in WORKLOADS.items():
        if any(part in name for part in args.only or [""]):
            workload = make(np.random.default_rng(args.seed), *sizes)
            ratios[name] = compare(name, workload, args.budget, not args.no_float32)
    if args.out:
        draw(ratios, args.out)
