"""Denoise an electrocardiogram by trend filtering, with a `lam` learned from it alone.

Each of four folds hides every fourth sample, by giving it the weight 0. `tune` finds the
`lam` at which the trends predict the hidden samples best.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pywt.data

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one heartbeat, one order")
parser.add_argument("--out", default="trend_ecg.png")
args = parser.parse_args()

clean = pywt.data.ecg()[: 300 if args.quick else None] / 100
y = clean + np.random.default_rng(0).normal(0, 0.1, clean.size)
folds = np.arange(y.size) % 4 == np.arange(4)[:, None]


def held_out_error(lam, order):
    def error(hidden):
        # The weights keep their total, so that the same `lam` suits the whole signal.
        weights = jnp.where(hidden, 0, 4 / 3)
        x = jh.trend_filter(y, lam, order=order, sample_weight=weights).x
        return jnp.mean((x - y) ** 2, where=hidden)

    return jnp.mean(jax.vmap(error)(folds))


def snr(x):
    return 20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(x - clean))


print(f"noisy: {snr(y):.1f} dB")
figure, axes = plt.subplots(3, figsize=(10, 7), sharex=True, layout="constrained")
for order, ax in zip([1] if args.quick else [0, 1, 2], axes, strict=False):
    lam = jh.tune(partial(held_out_error, order=order), steps=20).lam
    fit = jh.trend_filter(y, lam, order=order)
    title = (
        f"order {order}: lam {lam:.2f}, {fit.knots.sum()} knots, {snr(fit.x):.1f} dB"
    )
    print(title)

    knots = np.flatnonzero(fit.knots) + (order + 1) // 2
    ax.plot(y, ".", color="0.7", markersize=3, label="noisy")
    ax.plot(clean, color="0.2", linewidth=0.6, label="recording")
    ax.plot(fit.x, label="trend")
    ax.plot(knots, np.full(knots.size, -1.4), "|", label="knots")
    ax.set(title=title, xlim=(50, 600))
axes[0].legend(ncols=4, loc="upper center")
axes[-1].set(xlabel="sample")
figure.savefig(args.out, dpi=90)
