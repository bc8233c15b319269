"""Recover a drifting frame with sparsity and dynamics, and with each alone.

Asif and Romberg, "Sparse recovery of streaming signals using ℓ1-homotopy", V-C.
"""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pywt.data
from tqdm import tqdm

import jaxhomotopy as jh
from jaxhomotopy import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few small frames")
parser.add_argument("--out", default="streaming_dynamics.png")
args = parser.parse_args()

N, T = (32, 12) if args.quick else (256, 128)
M, P, weight = N // 4, 3, 0.5
F = np.roll(np.eye(N), -1, axis=0)  # the model knows only the mean shift
basis = jh.bases.wavelet(N, "db4", levels=5)


def kalman_smoother(Phi, Y, initial):
    """The paper's equation 34: least squares over the same window, with no sparsity."""
    mean, covariance, frames = F @ initial, np.eye(N) / weight, []
    motion = np.kron(np.eye(P - 1, P), F) - np.kron(np.eye(P - 1, P, 1), np.eye(N))
    stiffness = weight * motion.T @ motion
    for t in range(T - P + 1):
        H, b = stiffness.copy(), np.einsum("pmn,pm->pn", Phi[t : t + P], Y[t : t + P])
        for p in range(P):
            H[p * N : (p + 1) * N, p * N : (p + 1) * N] += Phi[t + p].T @ Phi[t + p]
        information = np.linalg.inv(covariance)
        H[:N, :N] += information
        b[0] += information @ mean
        smoothed = np.linalg.solve(H, b.ravel()).reshape(P, N)
        frames.append(smoothed[0])
        filtered = np.linalg.inv(information + Phi[t].T @ Phi[t])
        mean, covariance = F @ filtered @ b[0], F @ filtered @ F.T + np.eye(N) / weight
    return np.vstack([frames, smoothed[1:]])


rng, grid = np.random.default_rng(0), np.arange(N)
figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), layout="constrained")
print("Published at full size: ℓ1 with dynamics, then Kalman, then wavelets alone")

for name, (left, right) in zip(tqdm(["HeaviSine", "Piece-Regular"]), axes, strict=True):
    frames = [pywt.data.demo_signal(name, N)]
    for shift in rng.uniform(0.5, 1.5, T):
        frames.append(np.interp(grid + shift, grid, frames[-1], period=N))
    initial, x = frames[0], np.array(frames[1:])
    Phi = rng.choice([-1, 1], (T, M, N)) / np.sqrt(M)
    clean = np.einsum("tmn,tn->tm", Phi, x)
    noise = np.sqrt(np.mean(clean**2)) * 10 ** (-35 / 20)
    Y = rng.normal(clean, noise)

    recover = partial(jh.streaming.recover, Phi, Y, basis, window=P, noise=noise)
    estimates = {
        "ℓ1 with dynamics": recover(
            dynamics=F, dynamics_weight=weight, initial=initial
        ).x,
        "Kalman smoother": kalman_smoother(Phi, Y, initial),
        "wavelets alone": recover().x,
    }
    for label, estimate in estimates.items():
        errors, energies = np.sum((np.asarray(estimate) - x) ** 2, 1), np.sum(x**2, 1)
        label += f": {10 * np.log10(energies.sum() / errors.sum()):.1f} dB"
        right.plot(10 * np.log10(energies / errors), label=label)
        tqdm.write(f"{name}, {label}")
    plot.recovery(estimates["ℓ1 with dynamics"][T // 2], x[T // 2], ax=left)
    left.set(title=f"{name}: frame {T // 2}")
    right.set(title="Signal-to-error ratio", xlabel="frame", ylabel="dB")
    right.legend(fontsize="small")

figure.savefig(args.out, dpi=90)
