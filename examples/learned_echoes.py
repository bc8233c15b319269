"""Learn how to measure a few echoes that may arrive at any time.

Each simulated trace has 128 samples and three short pulses, and is recovered from 20
noisy measurements. Such traces are sparse, but lie near no subspace of 20 dimensions.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--out", default="learned_echoes.png", help="the picture")
args = parser.parse_args()
STEPS, TESTS = (10, 1) if args.quick else (1500, 16)
BATCH, SAMPLES, MEASUREMENTS, NOISE = 256, 128, 20, 0.02

rng, times = np.random.default_rng(0), np.arange(SAMPLES)


def pulses(arrivals):
    return np.exp(-((times - arrivals[..., None]) ** 2) / 2, dtype=np.float32)


def draw():
    """Traces and the noise of their measurements. Echoes arrive between samples too."""
    echoes = pulses(rng.uniform(2, SAMPLES - 3, (BATCH, 3)))
    traces = np.sum(rng.uniform(0.5, 1, (BATCH, 3, 1)) * echoes, axis=1, dtype="f4")
    return traces, NOISE * rng.standard_normal((BATCH, MEASUREMENTS), np.float32)


ATOMS = pulses(times).T


def error(design, traces, noise):
    matrix, log_lam = design
    # Rows of unit norm, or the matrix would simply outgrow the noise.
    Phi = matrix / jnp.linalg.norm(matrix, axis=1, keepdims=True)
    A, lam = Phi @ ATOMS, jnp.exp(log_lam)
    codes = jax.vmap(lambda y: jh.lasso(A, y, lam, positive=True).x)
    estimates = codes(traces @ Phi.T + noise) @ ATOMS.T
    return jnp.sum((estimates - traces) ** 2) / jnp.sum(traces**2), estimates


evaluate = jax.jit(jax.value_and_grad(error, has_aux=True))
tests = [draw() for _ in range(TESTS)]


def score(design):
    return -10 * np.log10(np.mean([evaluate(design, *test)[0][0] for test in tests]))


def with_best_lam(matrix):
    """The baselines get their pick of `lam`, and by the test traces themselves."""
    grid = np.log(np.geomspace(1e-3, 0.1, 9), dtype=np.float32)
    return max(((np.float32(matrix), log_lam) for log_lam in grid), key=score)


train = np.vstack([draw()[0] for _ in range(40)])
mean, covariance = train.mean(axis=0), np.cov(train.T)
variances, vectors = np.linalg.eigh(covariance)
components = vectors[:, -MEASUREMENTS:].T
white = rng.normal(size=(MEASUREMENTS, SAMPLES))
designs = {
    "principal components": with_best_lam(components),
    "random": with_best_lam(white),
    "random, with the pulse's spectrum": with_best_lam(white @ ATOMS),
}

optimizer = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))
design = max(designs.values(), key=score)
design = design[0] / np.linalg.norm(design[0], axis=1, keepdims=True), design[1]
state, update = optimizer.init(design), jax.jit(optimizer.update)
for _ in trange(STEPS):
    updates, state = update(evaluate(design, *draw())[1], state)
    design = optax.apply_updates(design, updates)
designs["learned"] = design

# The linear estimate of least mean squared error, from the principal components.
traces, noise = map(np.vstack, zip(*tests, strict=True))
gains = variances[-MEASUREMENTS:] / (variances[-MEASUREMENTS:] + NOISE**2)
linear = mean + gains * ((traces - mean) @ components.T + noise) @ components
ratio = np.sum(traces**2) / np.sum((linear - traces) ** 2)
results = {"principal components, linear": (10 * np.log10(ratio), linear[0])}
for name, design in designs.items():
    results[f"{name}, lasso"] = score(design), evaluate(design, *tests[0])[0][1][0]

figure, axes = plt.subplots(len(results), figsize=(8, 6), sharex=True, sharey=True)
for ax, (name, (decibels, estimate)) in zip(axes, results.items(), strict=True):
    print(f"{name:44}{decibels:6.1f} dB")
    ax.plot(traces[0], "k:", estimate, "C0")
    ax.set_title(f"{name}: {decibels:.1f} dB", size=10)
figure.tight_layout()
figure.savefig(args.out, dpi=90)
