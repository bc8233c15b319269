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


def spike_steps(n, share):
    """Steps from zero and to a changed signal, the fewest possible, and the new spikes."""
    A, k = sensing(n), n // 10
    places, (x, change) = rng.permutation(n), np.zeros((2, n))
    x[places[:k]] = rng.choice([-1, 1], k)
    change[places[:k]] = 0.1 * rng.normal(size=k)
    new = rng.integers(k // 20 + 1)
    change[places[k : k + new]] = rng.normal(size=new)
    noise, fresh = 0.01 * rng.normal(size=(2, len(A)))
    y, moved = A @ x + noise, A @ (x + change)
    # The third frame goes back, so that both updates start from the same solution.
    Y = np.array([y, moved + noise, y, moved + fresh])
    lam = np.full((4, 1), share * np.abs(y @ A).max())
    solutions = jh.track(A, Y, lam)
    cold, kept, _, renewed = np.asarray(solutions.steps)
    # Each entry or exit takes a step, and one more arrives.
    fewest = np.abs(np.diff(np.sign(solutions.x[:2]), axis=0)).sum() + 1
    return cold, kept, renewed, fewest, new


def blocks(n, frames):
    signal = pywt.data.demo_signal("Blocks", n)
    levels, piece = np.unique(signal.round(6), return_inverse=True)
    return (levels * rng.uniform(0.8, 1.2, (frames, levels.size)).cumprod(0))[:, piece]


def piecewise_cubic(n, frames):
    """Each frame adds a cubic with standard normal coefficients to every piece."""
    signal = pywt.data.demo_signal("Piece-Polynomial", n)
    pieces = np.split(signal, np.flatnonzero(np.abs(np.diff(signal)) > 2) + 1)
    powers = [np.vander(np.linspace(0, 1, len(piece)), 4).T for piece in pieces]
    changes = np.hstack([rng.normal(size=(frames, 4)) @ v for v in powers])
    return signal + changes.cumsum(axis=0)


def image_slices(n, frames):
    image = pywt.data.camera().reshape(n, 512 // n, n, -1).mean((1, 3))
    return image.T[:: n // frames]


small = 64 if args.quick else None
trials, frames = (2, 4) if args.quick else (500, 200)


def report(name, steps, published):
    error = np.std(steps) / np.sqrt(len(steps))
    tqdm.write(f"{name:36}{np.mean(steps):6.1f} ± {error:.1f} (published {published})")


table = [(0.5, 11.8, 42), (0.1, 12.9, 155), (0.05, 14.6, 162), (0.01, 23.7, 235)]
for share, published, published_cold in tqdm(table):
    counts = [spike_steps(small or 1024, share) for _ in range(trials)]
    cold, kept, fresh, fewest, new = np.transpose(counts)
    report(f"spikes, {share}: update", kept, published)
    report("  the fewest possible", fewest, published)
    report("  with at most 4 new spikes", kept[new <= 4], published)
    report("  with fresh noise", fresh, published)
    report("  from zero", cold, published_cold)

figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
signals = [
    ("Blocks", blocks(small or 2048, frames), "haar", 0.01, 2.7, 77),
    ("piecewise cubic", piecewise_cubic(small or 2048, frames), "db4", 0.01, 13.8, 150),
    (
        "image slices",
        image_slices(small or 256, frames if args.quick else 256),
        "haar",
        0.005,
        44.7,
        77,
    ),
]
for ax, (name, S, wavelet, share, published, published_cold) in zip(
    axes.flat, tqdm(signals), strict=False
):
    bands = pywt.wavedec(S, wavelet, "periodization")
    X, A = np.hstack(bands), sensing(S.shape[1])
    Y = X @ A.T
    lam = share * np.abs(Y @ A).max(axis=1, keepdims=True)
    solutions = jh.track(A, Y, lam)
    steps, sampled = np.asarray(solutions.steps), range(0, len(Y), 10)
    cold = [jh.lasso(A, Y[t], lam[t, 0], predictor=False).steps for t in sampled]
    report(f"{name}, {share}: update", steps[1:], published)
    report("  from zero", cold, published_cold)

    cuts = np.cumsum([band.shape[1] for band in bands[:-1]])
    last = np.split(np.array(solutions.x[-1]), cuts)
    jh.plot.recovery(pywt.waverec(last, wavelet, "periodization"), S[-1], ax)
    ax.set_title(f"{name}: the last frame")
    axes[1, 1].semilogy(np.linspace(0, 1, steps.size), steps, label=name)

axes[1, 1].set(xlabel="share of the sequence", ylabel="homotopy steps")
axes[1, 1].legend()
figure.savefig(args.out, dpi=90)
