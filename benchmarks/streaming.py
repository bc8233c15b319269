"""Time per block of `streaming.recover`, beside celer and skglm on the same windows.

Our time is for everything. A peer is given a sample of the windows ready-made, with
the same weights and warm start, and only its `fit` is timed. It gets the loosest
tolerance, for each window, at which it passes the KKT check that we pass.
"""

import argparse
import warnings
from functools import partial

import celer
import jax
import jax.numpy as jnp
import numpy as np
import pywt.data
import skglm
from timing import measure

import jaxhomotopy as jh
from jaxhomotopy._applications.streaming.window import shift

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")  # the peers' complaints about tolerances

N, M, T = 256, 64, 128
KKT = 1e-8
SAMPLED = range(8, T, 16)
PEERS = {"celer": celer.Lasso, "skglm": skglm.WeightedLasso}
SIGNALS = ("LinChirp", "MishMash", "HeaviSine", "Piece-Regular")


def experiment(name):
    """The recording and the settings of Asif and Romberg's section V, at R = 4."""
    rng = np.random.default_rng(0)
    if name in SIGNALS[:2]:
        x = np.pad(pywt.data.demo_signal(name, N * T), (N, 0)).reshape(-1, N)[:T]
        options = {"basis": jh.bases.lot(N), "window": 5}
    else:
        x, n = np.tile(pywt.data.demo_signal(name, N), (T, 1)), np.arange(N)
        options = {"basis": jh.bases.wavelet(N), "window": 3, "initial": x[0].copy()}
        options["dynamics"] = np.roll(np.eye(N), -1, axis=0)
        for t in range(T):
            x[t] = np.interp(n + rng.uniform(0.5, 1.5), n, x[t - 1], period=N)
    Phi = rng.choice([-1, 1], (T, M, N)) / np.sqrt(M)
    Y = np.einsum("tmn,tn->tm", Phi, x)
    options["noise"] = np.sqrt(np.mean(Y**2)) * 10 ** (-35 / 20)
    return jnp.asarray(Phi), jnp.asarray(rng.normal(Y, options["noise"])), options


@jax.jit
def next_window(stream, y, Phi):
    """The dense lasso that pushing `y` poses, and its warm start."""
    model = stream._model.with_matrices(Phi, None)
    shifted = shift(model, stream._window, y)
    quadratic, x = shifted.lasso.quadratic, shifted.start
    A = quadratic.design.atoms(jnp.arange(x.size)).T
    return A, quadratic.target, shifted.weights(model, stream._reweighting, x), x


def violation(A, y, weights, x):
    correlation = A.T @ (y - A @ x)
    excess = np.where(
        x == 0,
        np.abs(correlation) - weights,
        np.abs(correlation - weights * np.sign(x)),
    )
    return np.max(excess / np.linalg.norm(A, axis=0)) / np.linalg.norm(y)


def fit(estimator, tol, A, y, weights, start):
    model = estimator(
        alpha=1 / len(y), weights=weights, tol=tol, fit_intercept=False, warm_start=True
    )
    model.coef_, model.intercept_ = start.copy(), 0.0
    return model.fit(A, y).coef_


def peer_seconds(estimator, window):
    """A peer's time on one window, and whether any tolerance met the check."""
    for tol in 10.0 ** -np.arange(6, 14):
        if passed := violation(*window[:3], fit(estimator, tol, *window)) <= KKT:
            break
    return measure(partial(fit, estimator, tol, *window), budget=0).seconds, passed


def compare(name):
    Phi, Y, options = experiment(name)
    ours = measure(partial(jh.streaming.recover, Phi, Y, **options), budget=1.5)
    stream, windows = jh.streaming.Stream(Phi[0], **options), []
    for t in range(max(SAMPLED) + 1):
        before, (stream, _) = stream, stream.push(Y[t], Phi[t])
        if t in SAMPLED:
            window = [np.array(v, order="F") for v in next_window(before, Y[t], Phi[t])]
            x = np.ravel(stream._window.coefficients[-options["window"] :])
            assert violation(*window[:3], x) <= KKT
            windows.append(window)
    seconds = ours.seconds / T
    print(
        f"{name}: {ours.result.steps[options['window'] :].mean():.1f} steps and "
        f"{1e3 * seconds:.2f} ms a block; compiled in {ours.compile_seconds:.1f} s"
    )
    for peer, estimator in PEERS.items():
        theirs, passed = np.mean([peer_seconds(estimator, w) for w in windows], axis=0)
        print(
            f"  {peer}: {1e3 * theirs:.2f} ms, {theirs / seconds:.1f} times ours; "
            f"passed the check on {passed:.0%} of the windows",
            flush=True,
        )


def plain(name):
    """The paper's algorithm: the homotopy straight from the warm start."""
    Phi, Y, options = experiment(name)
    ours = measure(partial(jh.streaming.recover, Phi, Y, predictor=False, **options))
    print(
        f"{name}, predictor=False: {ours.result.steps[options['window'] :].mean():.1f} "
        f"steps and {1e3 * ours.seconds / T:.2f} ms a block"
    )


def length(name):
    """A live stream's time per block and its state, once and ten times as long."""
    Phi, Y, options = experiment(name)
    blocks = list(zip(Y, Phi, strict=True))

    def live(repeats):
        stream = jh.streaming.Stream(Phi[0], **options)
        for block in blocks * repeats:
            stream, _ = stream.push(*block)
        return stream

    for repeats in (1, 10):
        timing = measure(partial(live, repeats))
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(timing.result))
        print(
            f"{name}, {repeats * T} pushes: {1e3 * timing.seconds / repeats / T:.2f} ms "
            f"a block, state of {size:,} bytes"
        )


if __name__ == "__main__":
    parts = {"compare": compare, "plain": plain, "length": length}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--signals", nargs="+", choices=SIGNALS, default=SIGNALS)
    args = parser.parse_args()
    for part in args.parts:
        for name in args.signals[: 1 if part == "length" else None]:
            parts[part](name)
