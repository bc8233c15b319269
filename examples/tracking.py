"""Track changing signals: Table I of Asif and Romberg's "Dynamic updating" paper."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import pywt
from tqdm import tqdm

import jaxhomotopy as jh
import jaxhomotopy.plot

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tiny run")
parser.add_argument("--out", default="tracking.png")
args = parser.parse_args()
rng = np.random.default_rng(0)


def sensing(n):
    return rng.normal(size=(n // 2, n)) / np.sqrt(n // 2)


def spikes(A, share, fresh_noise):
    """Two frames: ±1 spikes, then the same perturbed and joined by a few more."""
    (m, n), k = A.shape, len(A) // 5
    places, X = rng.permutation(n), np.zeros((2, n))
    X[:, places[:k]] = rng.choice([-1, 1], k)
    X[1, places[:k]] += 0.1 * rng.normal(size=k)
    new = rng.integers(k // 20 + 1)
    X[1, places[k : k + new]] = rng.normal(size=new)
    Y = X @ A.T + 0.01 * rng.normal(size=(1 + fresh_noise, m))
    return jh.track(A, Y, share * np.abs(Y[0] @ A).max()).steps


def blocks(n, frames):
    signal = pywt.data.demo_signal("Blocks", n)
    levels, piece = np.unique(signal.round(6), return_inverse=True)
    return (levels * rng.uniform(0.8, 1.2, (frames, levels.size)).cumprod(0))[:, piece]


def piecewise_cubic(n, frames, pieces=6):
    edges = np.r_[0, np.sort(rng.choice(n, pieces - 1, replace=False)), n]
    cubics = rng.normal(size=(pieces, 4))
    cubics = cubics + 0.05 * rng.normal(size=(frames, pieces, 4)).cumsum(0)
    powers = [np.vander(np.linspace(-1, 1, size), 4) for size in np.diff(edges)]
    return np.hstack([cubics[:, i] @ v.T for i, v in enumerate(powers)])


def image_slices(n, frames):
    image = pywt.data.camera().reshape(n, 512 // n, n, -1).mean((1, 3))
    return image.T[:: n // frames]


small = 64 if args.quick else None
trials, frames = (2, 2) if args.quick else (50, 32)
lines, A = [], sensing(small or 1024)
for share, published, cold in tqdm(
    [(0.5, 11.8, 42), (0.1, 12.9, 155), (0.05, 14.6, 162), (0.01, 23.7, 235)]
):
    kept, fresh = (
        np.mean([spikes(A, share, fresh) for _ in range(trials)], axis=0)
        for fresh in (False, True)
    )
    lines.append((f"spikes, {share}", kept[1], published, kept[0], cold))
    lines.append(("  with fresh noise", fresh[1], published, fresh[0], cold))

figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
signals = [
    ("Blocks", blocks(small or 2048, frames), "haar", 0.01, 2.7, 77),
    ("piecewise cubic", piecewise_cubic(small or 2048, frames), "db4", 0.01, 13.8, 150),
    (
        "image slices",
        image_slices(small or 256, 2 if args.quick else 256),
        "haar",
        0.005,
        44.7,
        77,
    ),
]
for ax, (name, S, wavelet, share, published, cold) in zip(
    axes.flat, tqdm(signals), strict=False
):
    bands = pywt.wavedec(S, wavelet, "periodization")
    X, A = np.hstack(bands), sensing(S.shape[1])
    Y = X @ A.T + 0.01 * rng.normal(size=len(A))
    solutions = jh.track(A, Y, share * np.abs(Y @ A).max(axis=1, keepdims=True))
    steps = np.asarray(solutions.steps)
    lines.append((f"{name}, {share}", steps[1:].mean(), published, steps[0], cold))

    cuts = np.cumsum([band.shape[1] for band in bands[:-1]])
    last = np.split(np.array(solutions.x[-1]), cuts)
    jh.plot.recovery(pywt.waverec(last, wavelet, "periodization"), S[-1], ax)
    ax.set_title(f"{name}: the last frame")
    axes[1, 1].semilogy(np.linspace(0, 1, steps.size), steps, label=name)

print(f"{'mean steps':24}  update (published)    cold (published)")
for line in lines:
    print("{:24}{:8.1f} ({:9.1f}){:8.0f} ({:9.0f})".format(*line))
axes[1, 1].set(xlabel="share of the sequence", ylabel="homotopy steps")
axes[1, 1].legend()
figure.savefig(args.out, dpi=90)
