"""Recover chirps from a quarter as many measurements, in the LOT and the block DCT.

Asif and Romberg, "Sparse recovery of streaming signals using ℓ1-homotopy", V-A.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pywt.data
from tqdm import tqdm

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="small blocks, short signals")
parser.add_argument("--out", default="streaming_chirps.png")
args = parser.parse_args()

N, length = (32, 2**9) if args.quick else (256, 2**15)
M, P = N // 4, 5
bases = {"LOT": jh.bases.lot(N), "DCT": jh.bases.dct(N)}
rng = np.random.default_rng(0)
figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), layout="constrained")

for name, (left, right) in zip(tqdm(["LinChirp", "MishMash"]), axes, strict=True):
    x = np.pad(pywt.data.demo_signal(name, length), (N, 0)).reshape(-1, N)
    Phi = rng.choice([-1, 1], (len(x), M, N)) / np.sqrt(M)
    Y = np.einsum("tmn,tn->tm", Phi, x)
    noise = np.sqrt(np.mean(Y**2)) * 10 ** (-35 / 20)
    Y += rng.normal(0, noise, Y.shape)

    ser = {}
    for label, basis in bases.items():
        result = jh.streaming.recover(Phi, Y, basis, window=P, noise=noise)
        errors = np.sum((np.asarray(result.x) - x) ** 2, axis=1) / np.mean(x**2) / N
        # The end of the recording cuts off the last atoms, so that window is left out.
        ser[label] = -10 * np.log10(errors[:-P].mean())
        right.plot(-10 * np.log10(errors[1:]), label=f"{label}: {ser[label]:.1f} dB")
        if label == "LOT":
            size = np.abs(np.asarray(result.coefficients)).T ** 0.5
            left.imshow(size, origin="lower", aspect="auto", cmap="Greys")
    left.set(title=f"{name}: recovered LOT coefficients", xlabel="block", ylabel="atom")
    right.set(title="Signal-to-error ratio", xlabel="block", ylabel="dB")
    right.legend()
    tqdm.write(
        f"{name}: LOT {ser['LOT']:.1f} dB, DCT {ser['DCT']:.1f} dB, a gain of "
        f"{ser['LOT'] - ser['DCT']:.1f} dB (published at full size: over 20 dB)"
    )

figure.savefig(args.out, dpi=90)
