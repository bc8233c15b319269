"""Decode a noisy codeword with erasures, and update it as entries arrive, p at a time.

Reproduces Table III of Asif and Romberg, "Dynamic updating for ℓ1 minimization".
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import trange

import jaxhomotopy as jh
from jaxhomotopy import plot

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run a small problem")
parser.add_argument("--out", default="robust_decoding.png", help="the picture's path")
args = parser.parse_args()

m, n, erased, trials = (40, 20, 4, 1) if args.quick else (300, 150, 60, 5)
longest = 50 if args.quick else 400
lam, noise = 0.01, 0.01
published = {1: (180.3, 16.4), 2: (182.3, 26.3), 5: (175.3, 40.1), 10: (176.2, 58.6)}
rng = np.random.default_rng(0)


def decode(A, y, length, **options):
    """Decode the first entries. The others become zeros, so all shapes are the same."""
    taken = np.arange(len(y)) < length
    return jh.robust_decode(A * taken[:, None], y * taken, lam, **options)


steps = {p: ([], []) for p in published}
for _ in trange(trials):
    for p, (cold_steps, warm_steps) in steps.items():
        A = np.linalg.qr(rng.normal(size=(m, n))).Q
        A = np.vstack([A, rng.normal(size=(longest - m, n)) / m**0.5])
        codeword = A @ rng.normal(size=n)
        lost = np.r_[rng.permutation(m) < erased, rng.random(longest - m) < 0.1]
        y = np.where(lost, 0, codeword) + noise * rng.normal(size=longest)

        warm = decode(A, y, m, predictor=False)
        for length in range(m + p, longest + 1, p):
            warm = decode(A, y, length, init=warm)
            warm_steps.append(warm.steps)
            if length % 20 == 10:
                cold_steps.append(decode(A, y, length, predictor=False).steps)

ours = np.array([[np.mean(kind) for kind in counts] for counts in steps.values()])
print(" p   cold  published   warm  published")
for (p, paper), mine in zip(published.items(), ours, strict=True):
    print(f"{p:2} {mine[0]:6.1f} {paper[0]:10} {mine[1]:6.1f} {paper[1]:10}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
plot.recovery(warm.error, np.where(lost, -codeword, 0), ax=left)
left.set(xlabel="entry of the codeword", ylabel="gross error")
right.plot(list(published), ours, "o-", label=["cold", "warm"])
right.plot(list(published), list(published.values()), "kx", label=["published", None])
right.set(xlabel="new entries", ylabel="homotopy steps", ylim=(0, None))
right.legend()
figure.savefig(args.out)
