"""Recover a photograph from compressive measurements, and learn to do it better.

Each 8×8 patch is measured 24 times, with noise, and recovered by a lasso on its DCT
coefficients. Gradient descent through the solver then learns one weight for each
coefficient on half of the patches. The other half judges the result.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pywt
from tqdm import trange

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use a part of the photograph")
parser.add_argument("--out", default="quickstart.png", help="where to save the picture")
args = parser.parse_args()

photograph = pywt.data.camera().astype(np.float32) / 255
if args.quick:
    photograph = photograph[96:224, 192:320]
side = len(photograph) // 8
patches = photograph.reshape(side, 8, side, 8).swapaxes(1, 2).reshape(-1, 64)

# The sensor takes each patch's brightness and 23 random projections of it.
rng = np.random.default_rng(0)
sensor = np.linalg.qr(np.c_[np.ones(64), rng.normal(size=(64, 23))])[0].T
measurements = patches @ sensor.T + 0.01 * rng.normal(size=(len(patches), 24))
basis = jh.operators.DCT((8, 8)).as_matrix().T
A = sensor @ basis
train, held_out = np.split(rng.permutation(len(patches)), 2)


@jax.jit
def recover(log_lam, measurements):
    """One exact lasso for each patch."""
    solutions = jax.vmap(lambda y: jh.lasso(A, y, jnp.exp(log_lam)))(measurements)
    return solutions.x @ basis.T


def loss(log_lam, measurements, patches):
    return jnp.mean((recover(log_lam, measurements) - patches) ** 2)


steps = 20 if args.quick else 100
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps))


@jax.jit
def step(log_lam, state, measurements, patches):
    gradient = jax.grad(loss)(log_lam, measurements, patches)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(log_lam, updates), state


def psnr(estimate):
    return -10 * np.log10(np.mean((estimate - patches)[held_out] ** 2))


print(f"Compiling, and recovering {len(patches)} patches from 24 of 64 numbers each.")
log_lam = jnp.log(np.full(64, 0.01))
before = recover(log_lam, measurements)
print(f"Held-out PSNR before, with equal weights:  {psnr(before):.2f} dB")

state = optimizer.init(log_lam)
for _ in trange(steps, desc="Learning the weights"):
    batch = rng.choice(train, 128, replace=False)
    log_lam, state = step(log_lam, state, measurements[batch], patches[batch])
    log_lam.block_until_ready()  # so that the bar follows the work
after = recover(log_lam, measurements)
print(f"Held-out PSNR after, with learned weights: {psnr(after):.2f} dB")

figure, axes = plt.subplots(
    1, 4, figsize=(15, 4.3), width_ratios=[5, 5, 5, 3], layout="constrained"
)
pictures = {
    "Photograph": patches,
    f"Equal weights: {psnr(before):.1f} dB": before,
    f"Learned weights: {psnr(after):.1f} dB": after,
}
for ax, (title, pixels) in zip(axes, pictures.items(), strict=False):
    image = pixels.reshape(side, side, 8, 8).swapaxes(1, 2).reshape(photograph.shape)
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
weights = axes[3].imshow(jnp.exp(log_lam).reshape(8, 8), norm="log")
axes[3].set(title="Learned lam", xlabel="frequency across", ylabel="frequency down")
figure.colorbar(weights, cax=axes[3].inset_axes((1.04, 0, 0.06, 1)))
figure.savefig(args.out)
print(f"Saved {args.out}")
