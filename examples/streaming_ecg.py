"""Recover an electrocardiogram live, from half as many measurements as samples."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pywt.data

import jaxhomotopy as jh
from jaxhomotopy import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="the first heartbeat only")
parser.add_argument("--out", default="streaming_ecg.png")
args = parser.parse_args()

N, M, noise = 64, 32, 0.005
x = pywt.data.ecg()[: 256 if args.quick else None] / 100  # samples of order 1
rng = np.random.default_rng(0)
Phi = rng.choice([-1, 1], (M, N)) / np.sqrt(M)  # the sensor has one fixed matrix

Y = rng.normal(x.reshape(-1, N) @ Phi.T, noise)


def live(periodic, **options):
    """The recovered signal and its signal-to-error ratio, pushing a block at a time."""
    basis = jh.bases.wavelet(N, "db4", levels=3, periodic=periodic)
    stream = jh.streaming.Stream(
        Phi, basis, window=3, noise=noise, threshold=0.001, **options
    )
    output = []
    for y in Y:
        stream, block = stream.push(y)
        if block.ready:
            output.append(block.x)
    estimate = np.concatenate([*output, *stream.flush().x])
    return estimate, 20 * np.log10(np.linalg.norm(x) / np.linalg.norm(x - estimate))


estimate, ser = live(periodic=False, reweighting="relative")
print(f"overlapping wavelets, relative rule: {ser:.1f} dB")
if not args.quick:
    print(f"overlapping wavelets, the paper's rule: {live(False)[1]:.1f} dB")
    print(f"periodic wavelets, the paper's rule: {live(True)[1]:.1f} dB")
    relative = live(True, reweighting="relative")[1]
    print(f"periodic wavelets, relative rule: {relative:.1f} dB")

figure, ax = plt.subplots(figsize=(10, 3.2), layout="constrained")
plot.recovery(estimate, x, ax=ax)
ax.set(title=f"ECG from {M} measurements for every {N} samples: {ser:.1f} dB")
figure.savefig(args.out, dpi=90)
