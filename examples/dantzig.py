"""Recover a sparse signal with the Dantzig selector, and update it row by row."""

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
parser.add_argument("--out", default="dantzig.png", help="the picture's path")
args = parser.parse_args()

m, n, updates = (24, 48, 3) if args.quick else (512, 1024, 20)
rng = np.random.default_rng(0)
A = rng.normal(size=(m + updates, n)) / m**0.5
signal = rng.choice([-1.0, 1.0], n) * (rng.permutation(n) < m // 5)
y = A @ signal + 0.01 * rng.normal(size=len(A))


def first(rows):
    """The first rows. The others become zeros, so all shapes are the same."""
    taken = np.arange(len(A)) < rows
    return A * taken[:, None], y * taken


shares, cold, warm = (0.5, 0.1, 0.05, 0.01), [], []
for share in shares:
    lam = share * jh.lam_max(*first(m))
    solution, steps = jh.dantzig(*first(m), lam), []
    cold.append(solution.steps)
    for rows in trange(m + 1, m + updates + 1, leave=False):
        solution = jh.dantzig(*first(rows), lam, init=solution)
        steps.append(solution.steps)
    warm.append(np.mean(steps))
    print(f"{share:4} lam_max: {cold[-1]:4} steps cold, {warm[-1]:5.1f} for a new row")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
plot.recovery(solution, signal, ax=left)
right.loglog(shares, cold, "o-", label="cold")
right.loglog(shares, warm, "o-", label="one new row")
right.set(xlabel="lam / lam_max", ylabel="homotopy steps")
right.legend()
figure.savefig(args.out)
