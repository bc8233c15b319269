"""Find the directions of three sources from ten snapshots of a line of twelve sensors.

Each column of `A` is the array's response to one direction. The sources stay where they
are, so the snapshots share one support, which is what `multitask_lasso` looks for.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import find_peaks

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few trials")
parser.add_argument("--out", default="directions.png")
args = parser.parse_args()
sensors, snapshots, trials = 12, 10, 2 if args.quick else 100


def response(degrees):
    """The phases at sensors that are half a wavelength apart."""
    return np.exp(
        1j * np.pi * np.outer(np.arange(sensors), np.sin(np.radians(degrees)))
    )


def gaussian(*shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


rng, noise = np.random.default_rng(0), 0.3
grid, truth = np.arange(-60.0, 61), np.array([-25.3, 4.2, 11.6])
A = response(grid)
# Noise alone gives a row of AᴴY a norm of about noise·√(sensors·snapshots).
lam = 1.5 * noise * np.sqrt(sensors * snapshots)
solve = jax.jit(lambda Y: jh.multitask_lasso(A, Y, lam).x)


def spectra(Y):
    """The strength that each method gives to each direction."""
    noise_space = np.linalg.svd(Y)[0][:, len(truth) :]
    return {
        "beamformer": np.linalg.norm(A.conj().T @ Y, axis=1),
        "MUSIC": 1 / np.linalg.norm(A.conj().T @ noise_space, axis=1),
        "multitask lasso": np.linalg.norm(solve(Y), axis=1),
    }


def worst_error(spectrum):
    """The greatest distance from a source to the nearest of the three highest peaks."""
    peaks = find_peaks(spectrum)[0]
    highest = grid[peaks[np.argsort(spectrum[peaks])[-len(truth) :]]]
    return np.abs(truth[:, None] - highest).min(axis=1).max()


figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, case in zip(
    axes, ("independent sources", "one source is an echo"), strict=True
):
    results = []
    for _ in range(trials):
        S = gaussian(len(truth), snapshots)
        if "echo" in case:
            S[2] = S[1] * np.exp(2j * np.pi * rng.random())
        results.append(
            spectra(response(truth) @ S + noise * gaussian(sensors, snapshots))
        )
    print(f"{case}: trials of {trials} with every source within 2°")
    for name, first in results[0].items():
        errors = np.array([worst_error(result[name]) for result in results])
        print(
            f"  {name:16}{np.sum(errors <= 2):4}, median error {np.median(errors):.1f}°"
        )
        ax.plot(grid, 20 * np.log10(first / first.max() + 1e-9), label=name)
    ax.vlines(truth, -30, 2, color="0.5", linestyle=":", label="truth")
    ax.set(title=case, xlabel="direction (degrees)", ylim=(-30, 2))
axes[0].set_ylabel("strength (dB)")
axes[0].legend(fontsize="small")
figure.savefig(args.out, dpi=90)
