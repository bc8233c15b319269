"""Recover 65,536 unknowns from a sixteenth as many Fourier coefficients.

The matrix is never formed: `A` is an operator that calls the FFT. The signal is
real and the measurements are complex, so each one gives two real rows.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxhomotopy as jh
from jaxhomotopy import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small problem")
parser.add_argument("--out", default="fourier.png")
args = parser.parse_args()

n, spikes = (2048, 10) if args.quick else (65_536, 150)
rng = np.random.default_rng(0)
mask = np.zeros(n, bool)
mask[rng.choice(np.arange(1, n // 2), n // 16, replace=False)] = True
truth = np.zeros(n)
truth[rng.choice(n, spikes, replace=False)] = rng.normal(size=spikes)

A = jh.operators.Fourier(mask, real=True)
y = A.mv(truth + 0.003 * rng.normal(size=n))
solution = jh.lasso(A, y, 0.02 * jh.lam_max(A, y))

error = np.linalg.norm(solution.x - truth) / np.linalg.norm(truth)
print(solution, f"Relative error: {error:.3f}", sep="\n")
plot.recovery(solution, truth)
plt.savefig(args.out, dpi=110)
