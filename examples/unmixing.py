"""Unmix a hyperspectral image: find each pixel's shares of a few known materials.

The shares are non-negative and sum to one. The scene is simulated, so that the true
shares are known. One `vmap` solves every pixel.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small image")
parser.add_argument("--out", default="unmixing.png")
args = parser.parse_args()

side, bands, materials = 16 if args.quick else 256, 200, 6
rng = np.random.default_rng(0)
spectra = 0.55 + gaussian_filter(rng.normal(size=(bands, materials)), (10, 0))
terrain = gaussian_filter(rng.normal(size=(side, side, materials)), (12, 12, 0))
truth = np.maximum(terrain - terrain.max(axis=2, keepdims=True) + terrain.std(), 0)
truth /= truth.sum(axis=2, keepdims=True)
image = truth @ spectra.T + 0.02 * rng.normal(size=(side, side, bands))


def unmix(pixel):
    return jh.lasso(
        spectra, pixel, 0.0, positive=True, equality=(np.ones(materials), 1)
    )


solutions = jax.vmap(unmix)(image.reshape(-1, bands))
shares = np.reshape(solutions.x, truth.shape)
print(solutions)
print(f"Root-mean-square error of a share: {np.std(shares - truth):.3f}")
print(f"Largest error of a sum: {np.abs(shares.sum(axis=2) - 1).max():.0e}")

figure, axes = plt.subplot_mosaic(
    "SS012;II345", figsize=(10, 4.6), layout="constrained"
)
axes["S"].plot(spectra)
axes["S"].set(title="The materials' spectra", xlabel="Band", ylabel="Reflectance")
colours = image[..., [30, 100, 170]]
axes["I"].imshow((colours - colours.min()) / np.ptp(colours))
axes["I"].set(title="Three bands of the image", xticks=[], yticks=[])
maps = [axes[str(k)] for k in range(materials)]
for k, axis in enumerate(maps):
    drawn = axis.imshow(shares[..., k], vmin=0, vmax=1, cmap="Greys")
    axis.set_title(f"Material {k + 1}", color=f"C{k}")
    axis.set(xticks=[], yticks=[])
    if k == 0:
        figure.colorbar(drawn, ax=maps, label="Share of the pixel", shrink=0.8)
figure.savefig(args.out, dpi=90)
