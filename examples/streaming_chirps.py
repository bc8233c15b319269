"""Recover chirps from a quarter as many measurements, in the LOT and the block DCT.

Asif and Romberg, "Sparse recovery of streaming signals using ℓ1-homotopy", V-A.
"""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pywt.data
from tqdm import tqdm

import jaxhomotopy as jh

SIGNALS, WINDOW = ("LinChirp", "MishMash"), 5
# The end of a recording cuts off the last atoms, so its last window is not scored.
SCORED = slice(-WINDOW)


def measured(rng, x, M):
    """M random sums of each block, with noise 35 dB below them, and that noise's size."""
    Phi = rng.choice([-1, 1], (len(x), M, x.shape[1])) / np.sqrt(M)
    clean = np.einsum("tmn,tn->tm", Phi, x)
    noise = np.sqrt(np.mean(clean**2)) * 10 ** (-35 / 20)
    return Phi, rng.normal(clean, noise), noise


def ser(x, estimate):
    """The signal-to-error ratio in dB."""
    return 10 * np.log10(np.sum(x**2) / np.sum((np.asarray(estimate) - x) ** 2))


def experiment(rng, name, N, T):
    """The signal's blocks, and the methods that recover them."""
    x = np.pad(pywt.data.demo_signal(name, N * T), (N, 0)).reshape(-1, N)
    lot = partial(jh.streaming.recover, basis=jh.bases.lot(N), window=WINDOW)
    return x, {
        "LOT, relative rule": partial(lot, reweighting="relative"),
        "LOT, the paper's method": partial(lot, predictor=False),
        "block DCT": partial(lot, basis=jh.bases.dct(N)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few small blocks")
    parser.add_argument("--out", default="streaming_chirps.png")
    args = parser.parse_args()

    rng, (N, T) = np.random.default_rng(0), (32, 16) if args.quick else (256, 128)
    figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), layout="constrained")
    for name, (left, right) in zip(tqdm(SIGNALS), axes, strict=True):
        x, methods = experiment(rng, name, N, T)
        Phi, Y, noise = measured(rng, x, N // 4)
        results = {label: run(Phi, Y, noise=noise) for label, run in methods.items()}
        for label, result in results.items():
            label += f": {ser(x[SCORED], result.x[SCORED]):.1f} dB"
            right.plot(list(map(ser, x[1:], np.asarray(result.x)[1:])), label=label)
            tqdm.write(f"{name}, {label}")
        size = np.abs(np.asarray(results["LOT, relative rule"].coefficients)) ** 0.5
        left.imshow(size.T, origin="lower", aspect="auto", cmap="Greys")
        left.set(title=f"{name}: LOT coefficients", xlabel="block", ylabel="atom")
        right.set(title="Signal-to-error ratio", xlabel="block", ylabel="dB")
        right.legend(fontsize="small")
    figure.savefig(args.out, dpi=90)
