"""Error, products and time against the compression ratio R.

Figures 4 to 7 of Asif and Romberg, "Sparse recovery of streaming signals using
ℓ1-homotopy". Every recording is padded with rows of zeros to the size of R = 2, so that
each method compiles once. The times at larger R include that padding.
"""

import argparse
import time
from collections import defaultdict
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import streaming_chirps
import streaming_dynamics
from streaming_chirps import measured, ser
from tqdm import tqdm

FAMILIES = {"chirps": streaming_chirps, "dynamics": streaming_dynamics}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one method, at a small size")
parser.add_argument("--signals", choices=FAMILIES, default="chirps")
parser.add_argument("--out", default="streaming_sweep.png")
args = parser.parse_args()

RATIOS = (2, 4, 8)
N, T, trials = (32, 8, 1) if args.quick else (256, 128, 5)
family, shown = FAMILIES[args.signals], slice(1 if args.quick else None)


def sweep(name):
    """For each method, the mean error, products and CPU time at each ratio."""
    rng, records = np.random.default_rng(0), defaultdict(list)
    for R, _ in tqdm(list(product(RATIOS, range(trials))), desc=name):
        x, methods = family.experiment(rng, name, N, T)
        Phi, Y, noise = measured(rng, x, N // R)
        padding = (0, 0), (0, N // RATIOS[0] - N // R)
        Phi, Y = np.pad(Phi, (*padding, (0, 0))), np.pad(Y, padding)
        for label, run in list(methods.items())[shown]:
            start = time.process_time()
            result = run(Phi, Y, noise=noise)
            error = ser(x[family.SCORED], np.asarray(result.x)[family.SCORED])
            seconds = time.process_time() - start
            # The paper counts a step as one product with AᵀA. Only its own method, which
            # has no predictor, does all of its work in steps.
            products = np.sum(result.steps) if "paper" in label else np.nan
            records[label].append((error, products / len(x), 1e3 * seconds / len(x)))
    for label, record in records.items():
        errors, products, times = np.reshape(record, (len(RATIOS), trials, 3)).T
        # The median leaves out the call that compiles.
        yield label, (errors.mean(0), products.mean(0), np.median(times, axis=0))


figure, axes = plt.subplots(2, 3, figsize=(11, 5.5), layout="constrained")
titles = "signal-to-error ratio (dB)", "products with AᵀA a block", "CPU ms a block"
for name, row in zip(family.SIGNALS, axes, strict=True):
    for label, curves in sweep(name):
        for ax, curve, title in zip(row, curves, titles, strict=True):
            ax.plot(RATIOS, curve, "o-", label=label)
            ax.set(title=name, xlabel="R", ylabel=title, xticks=RATIOS)
        errors, products, _ = np.round(curves, 1)
        counted = f", {products} products a block" if "paper" in label else ""
        tqdm.write(f"{name}, {label}, at R = {RATIOS}: {errors} dB{counted}")
    for ax in row[1:]:
        ax.set_ylim(bottom=0)
figure.legend(
    *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4
)
figure.savefig(args.out, dpi=90)
