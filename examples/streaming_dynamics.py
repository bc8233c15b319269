"""Recover a drifting frame with sparsity and dynamics, and with each alone.

Asif and Romberg, "Sparse recovery of streaming signals using ℓ1-homotopy", V-C.
"""

import argparse
from functools import partial
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pywt.data
from streaming_chirps import measured, ser
from tqdm import tqdm

import jaxhomotopy as jh
from jaxhomotopy import plot

SIGNALS, WINDOW, WEIGHT = ("HeaviSine", "Piece-Regular"), 3, 0.5
SCORED = slice(None)


def kalman_smoother(Phi, Y, noise, initial):
    """The paper's equation 34: least squares over the same window, with no sparsity.

    The model shifts a frame left by one sample. As in the paper, the measurements have
    weight 1 whatever their noise, and the model has weight `WEIGHT`.
    """
    N = len(initial)
    mean, covariance, history = initial, np.zeros((N, N)), []
    for H, y in zip(Phi, Y, strict=True):
        mean = np.roll(mean, -1)
        covariance = np.roll(covariance, -1, (0, 1)) + np.eye(N) / WEIGHT
        cross = H @ covariance
        precision = np.linalg.inv(cross @ H.T + np.eye(len(y)))
        gain, innovation = cross.T @ precision, y - H @ mean
        history.append((mean, covariance, H, gain, precision @ innovation))
        mean, covariance = mean + gain @ innovation, covariance - gain @ cross

    frames = []
    for t, (mean, covariance, *_) in enumerate(history):
        # The Bryson-Frazier recursion carries the window's later measurements back.
        adjoint = np.zeros(N)
        for *_, H, gain, surprise in reversed(history[t : t + WINDOW]):
            adjoint = np.roll(adjoint, 1)
            adjoint = adjoint + H.T @ (surprise - gain.T @ adjoint)
        frames.append(mean + covariance @ adjoint)
    return SimpleNamespace(x=np.array(frames))


def experiment(rng, name, N, T):
    """Frames that drift by about one sample each, and the methods that recover them."""
    frames, grid = [pywt.data.demo_signal(name, N)], np.arange(N)
    for shift in rng.uniform(0.5, 1.5, T):
        frames.append(np.interp(grid + shift, grid, frames[-1], period=N))
    F = np.roll(np.eye(N), -1, axis=0)  # the model knows only the mean shift
    alone = partial(jh.streaming.recover, basis=jh.bases.wavelet(N), window=WINDOW)
    both = partial(alone, dynamics=F, dynamics_weight=WEIGHT, initial=frames[0])
    return np.array(frames[1:]), {
        "dynamics, relative rule": partial(both, reweighting="relative"),
        "dynamics, the paper's method": partial(both, predictor=False),
        "Kalman smoother": partial(kalman_smoother, initial=frames[0]),
        # The paper does not reweight this one for Piece-Regular.
        "wavelets alone": partial(alone, beta=float(name == "HeaviSine")),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small frames")
    parser.add_argument("--out", default="streaming_dynamics.png")
    args = parser.parse_args()

    rng, (N, T) = np.random.default_rng(0), (32, 12) if args.quick else (256, 128)
    figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), layout="constrained")
    for name, (left, right) in zip(tqdm(SIGNALS), axes, strict=True):
        x, methods = experiment(rng, name, N, T)
        Phi, Y, noise = measured(rng, x, N // 4)
        estimates = {k: run(Phi, Y, noise=noise).x for k, run in methods.items()}
        for label, estimate in estimates.items():
            label += f": {ser(x, estimate):.1f} dB"
            right.plot(list(map(ser, x, np.asarray(estimate))), label=label)
            tqdm.write(f"{name}, {label}")
        plot.recovery(estimates["dynamics, relative rule"][T // 2], x[T // 2], ax=left)
        left.set(title=f"{name}: frame {T // 2}")
        right.set(title="Signal-to-error ratio", xlabel="frame", ylabel="dB")
        right.legend(fontsize="small")
    figure.savefig(args.out, dpi=90)
