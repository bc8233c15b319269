"""Recover 65,536 unknowns from a sixteenth as many Fourier coefficients.

The matrix is never formed: `A` is a Lineax operator that calls the FFT. The signal is
real and the measurements are complex, so each one gives two real rows.
"""

import argparse

import jax
import jax.numpy as jnp
import lineax as lx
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
frequencies = np.sort(rng.choice(np.arange(1, n // 2), n // 16, replace=False))
truth = np.zeros(n)
truth[rng.choice(n, spikes, replace=False)] = rng.normal(size=spikes)
noise = rng.normal(size=(len(frequencies), 2)) @ [0.002, 0.002j]
measured = np.fft.rfft(truth, norm="ortho")[frequencies] + noise


def real_rows(z):
    return jnp.concatenate([z.real, z.imag])


A = lx.FunctionLinearOperator(
    lambda x: real_rows(jnp.fft.rfft(x, norm="ortho")[frequencies]),
    jax.ShapeDtypeStruct((n,), jnp.float32),
)
y = real_rows(jnp.asarray(measured))
solution = jh.lasso(A, y, 0.02 * jh.lam_max(A, y), capacity=512)

error = np.linalg.norm(solution.x - truth) / np.linalg.norm(truth)
print(solution, f"Relative error: {error:.3f}", sep="\n")
plot.recovery(solution, truth)
plt.savefig(args.out, dpi=110)
