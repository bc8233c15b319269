"""Trace whole regularisation paths, and choose `lam` by the number of nonzeros.

These are the experiments of Malioutov, Çetin and Willsky, "Homotopy continuation for
sparse signal representation". Their λ is twice our `lam`. They give neither the two
nonzeros' positions nor the noise, so each noisy case is repeated over many draws.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxhomotopy as jh
from jaxhomotopy import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="draw the noise only 5 times")
parser.add_argument("--out", default="regularization_path.png", help="the picture")
args = parser.parse_args()
jax.config.update("jax_enable_x64", True)

# Columns, signal-to-noise ratio in dB, and what the paper reports for one draw.
CASES = [
    (100, np.inf, "exact at λ = 0+"),
    (100, 15, "very close, at λ = 1.4548"),
    (100, 5, "very close, at λ = 0.6526"),
    (23, 15, "exact"),
    (23, 5, "exact"),
]


def overcomplete_dct(n, m=20):
    A = np.cos(np.pi * np.outer(np.arange(m) + 0.5, np.arange(n)) / n)
    return A / np.linalg.norm(A, axis=0)


def violation(A, y, path):
    """The largest KKT violation at three points inside each segment of the path."""
    lams = np.asarray(path.lams)
    inside = (lams[:-1] + np.outer([0.25, 0.5, 0.75], np.diff(lams))).reshape(-1, 1)
    x = np.asarray(path.evaluate(inside[:, 0]))
    correlation = (y - x @ A.T) @ A
    excess = abs(correlation - inside * np.sign(x)) - inside * (x == 0)
    return excess.max() / np.linalg.norm(y)


figure, axes = plt.subplot_mosaic("sab;cde;fff", figsize=(11, 8), layout="constrained")

path = jh.lasso_path([[1, 2, 3], [1, 3, 1.5]], [6, 6])
knots, end = 2 * path.lams[: path.num_knots], path.evaluate(0)
print(f"2×3: knots at λ = {knots}, ending at {end}")
print("     published: λ = 60, 28.8, 0, ending at (0, 1.5, 1)\n")
plot.path(path, ["x₁", "x₂", "x₃"], axes["s"]).set_title("2×3")

print("At the smallest λ with two nonzeros. Knots, λ and the offset are medians.")
print("size    SNR  knots      λ  exact  offset      KKT  published positions")
rng = np.random.default_rng(0)
for panel, (n, snr, published) in zip("abcde", CASES, strict=True):
    A, x = overcomplete_dct(n), np.zeros(n)
    positions = [round(0.27 * n), round(0.68 * n)]
    x[positions] = 1
    rows = []
    for draw in range(1 if snr == np.inf else 5 if args.quick else 200):
        noise = rng.normal(size=20)
        noise *= 10 ** (-snr / 20) * np.linalg.norm(A @ x) / np.linalg.norm(noise)
        y = A @ x + noise
        path = jh.lasso_path(A, y)
        lam = path.lam_for(nonzeros=2)
        estimate = path.evaluate(lam)
        offset = abs(np.flatnonzero(estimate) - positions).max()
        rows.append((path.num_knots, 2 * lam, offset, violation(A, y, path)))
        if draw == 0:
            title = f"20×{n}, " + ("noiseless" if snr == np.inf else f"{snr} dB")
            plot.path(path, ax=axes[panel]).set_title(title)
            axes[panel].axvline(lam, color="black", linestyle=":")
            if (n, snr) == (100, 5):
                plot.recovery(estimate, x, axes["f"])
                axes["f"].set_title(
                    f"{title}: the smallest lam with two nonzeros (dotted)"
                )
    counts, lams, offsets, violations = np.array(rows).T
    print(
        f"20×{n:<3} {snr:4} {np.median(counts):6.0f} {np.median(lams):6.2f} "
        f"{np.mean(offsets == 0):6.0%} {np.median(offsets):7.0f} "
        f"{violations.max():8.0e}  {published}"
    )

figure.savefig(args.out, dpi=90)
print(f"Saved {args.out}")
