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
import workloads
from timing import measure
from workloads import ACCURATE, batch, matrix, measurements, violation

import jaxhomotopy as jh
from jaxhomotopy.sklearn import HomotopyLasso

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")  # peers warn at the tolerances that the check rejects


class Workload(NamedTuple):
    """`ours(dtype)` gives a call; `error` judges its result, and `peer_error` theirs."""

    ours: Callable
    peers: Iterable
    error: Callable
    peer_error: Callable | None = None
    admitted: float = ACCURATE  # the largest error at which a peer counts


def jitted(function, *arrays):
    def ours(dtype):
        compiled, data = jax.jit(function), [jnp.asarray(a, dtype) for a in arrays]
        return lambda: compiled(*data)

    return ours


def solve(A, y, lam):
    return jh.lasso(A, y, lam).x


def single(A, y, lam):
    return Workload(
        jitted(solve, A, y, lam),
        peers.with_adelie(A, y, lam),
        lambda x: violation(A, y, lam, x),
    )


def one(rng, m, n, spikes, fraction, correlation=0.0):
    A = matrix(rng, m, n, correlation)
    return single(A, *measurements(rng, A, spikes, fraction))


def spectra(rng, m, n, fraction):
    A, y = workloads.spectra(rng, m, n)
    return single(A, y, fraction * np.abs(y @ A).max())


def table(_, name, fraction):
    A, y = workloads.table(name)
    return single(A, y, fraction * np.abs(y @ A).max())


def documents(rng, m, n, fraction):
    A, y = workloads.documents(rng, m, n)
    dense, centred = A.toarray() - np.asarray(A.mean(axis=0)), y - y.mean()
    lam = fraction * np.abs(centred @ dense).max()
    return Workload(
        lambda dtype: lambda: HomotopyLasso(lam / m).fit(A, y).coef_,
        peers.estimators(A, y, lam / m),
        lambda x: violation(dense, centred, lam, x),
    )


def patches(rng, lanes, fraction):
    A, Y = workloads.patches(rng, lanes)
    return batched(A, Y, fraction * np.abs(Y @ A).max(axis=1))


def batched(A, Y, lams):
    shared, some = A.ndim == 2, slice(None, None, max(len(Y) // 256, 1))
    As = [A] * len(Y) if shared else A
    return Workload(
        jitted(jax.vmap(solve, (None if shared else 0, 0, 0)), A, Y, lams),
        (peers.shared if shared else peers.looped)(A, Y, lams),
        lambda X: max(
            map(violation, As[some], Y[some], lams[some], np.asarray(X)[some])
        ),
    )


def many(rng, lanes, m, n, spikes, shared=True):
    As = (
        [matrix(rng, m, n)] * lanes
        if shared
        else [matrix(rng, m, n) for _ in range(lanes)]
    )
    Y, lams = batch(rng, As, spikes, 0.1)
    return batched(As[0] if shared else np.array(As), Y, lams)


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
    spams = dict(peers.shared(A, Y, lams))["SPAMS"]

    def closed_form():
        return gradients.exact_gradient(A, Y, spams(), probe)

    truth = closed_form()

    def call(solver, dtype=np.float64):
        return gradients.gradient(
            solver, *(jnp.asarray(a, dtype) for a in (A, Y, lams, probe))
        )

    def others():
        yield "SPAMS and the closed form", closed_form
        if m * n < 10**5:  # beyond, each of these takes minutes
            yield "unrolled FISTA", call(workloads.unrolled_fista)
            yield "jaxopt", call(gradients.by_jaxopt)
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
    "spectra, 60×401, 0.01": (spectra, 60, 401, 0.01),
    "diabetes with products, 442×65, 0.01": (table, "diabetes", 0.01),
    "breast cancer with products, 569×495, 0.01": (table, "breast_cancer", 0.01),
    "estimator on TF-IDF, 2000×20,000, 0.1": (documents, 2000, 20_000, 0.1),
    "whole path, 256×1024": (path, 256, 1024, 30),
    "shared A, 1024 of 64×256": (many, 1024, 64, 256, 8),
    "shared A, 256 of 128×512": (many, 256, 128, 512, 20),
    "shared A, 600 of 100×300": (many, 600, 100, 300, 12),
    "shared A, 256 of 512×4096": (many, 256, 512, 4096, 30),
    "4096 photograph patches, 64×256": (patches, 4096, 0.1),
    "own A, 256 of 64×256": (many, 256, 64, 256, 8, False),
    "gradient, 32 of 64×256": (gradient, 32, 64, 256, 8),
    "gradient, 256 of 768×8192": (gradient, 256, 768, 8192, 32),
}


def time_peers(workload, budget):
    """Each peer's time and error, at the first of its settings that is accurate."""
    timed, dropped = {}, set()
    for peer, call in workload.peers:
        if peer in timed or peer in dropped:
            continue
        timing = measure(call, 0, least=1)
        error = (workload.peer_error or workload.error)(timing.result)
        if error < workload.admitted:
            seconds = getattr(call, "seconds", 0) or measure(call, budget).seconds
            timed[peer] = seconds, error
        elif timed and timing.seconds > min(timed.values())[0]:
            dropped.add(peer)  # a tighter tolerance would be slower still
    return timed


def compare(name, workload, budget):
    """Print one row of the table, and return our time over the fastest peer's."""
    jax.clear_caches()
    ours, narrow = (measure(workload.ours(d), budget) for d in (np.float64, np.float32))
    with jh.native.enabled(False):
        portable = measure(workload.ours(np.float64), budget)
    timed = time_peers(workload, budget)
    best = min(timed.values(), default=(np.nan,))[0]
    others = ", ".join(
        f"{p} {1e3 * t:.3g} ({e:.0e})"
        for p, (t, e) in sorted(timed.items(), key=lambda i: i[1])
    )
    ratios = (f"{timing.seconds / best:.2f}" for timing in (ours, narrow, portable))
    error = max(workload.error(timing.result) for timing in (ours, portable))
    print(
        "|",
        " | ".join([name, *ratios, f"{1e3 * ours.seconds:.3g} ({error:.0e})", others]),
        "|",
        flush=True,
    )
    return ours.seconds / best


def draw(ratios, out):
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(8, 6), layout="constrained")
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
    parser.add_argument("--out", help="where to save a chart of the ratios")
    args = parser.parse_args()

    print(f"JAX {jax.__version__}. Native predictor: {jh.native.status()}")
    print("Median times in ms, with each answer's error in brackets.\n")
    heads = ["Workload", "Ratio", "Float32 data", "Pure JAX", "Ours", "Peers"]
    print("|", " | ".join(heads), "|\n" + "|---" * len(heads) + "|")
    ratios = {}
    for name, (make, *sizes) in WORKLOADS.items():
        if any(part in name for part in args.only or [""]):
            workload = make(np.random.default_rng(args.seed), *sizes)
            ratios[name] = compare(name, workload, args.budget)
    if args.out:
        draw(ratios, args.out)
