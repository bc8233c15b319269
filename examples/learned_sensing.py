"""Learn how to measure image patches, and how to weigh their DCT coefficients.

Each 8×8 patch, less its mean, is recovered from 16 noisy measurements. Training uses
two photographs and testing a third.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pywt.data
from tqdm import trange

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few steps only")
parser.add_argument("--out", default="learned_sensing.png", help="the picture")
args = parser.parse_args()
STEPS, BATCH, MEASUREMENTS, NOISE = 20 if args.quick else 1500, 128, 16, 0.01

rng = np.random.default_rng(0)
BASIS = jh.operators.DCT((8, 8)).as_matrix().T[:, 1:]  # the mean is sent apart


def patches_of(image):
    patches = image.reshape(64, 8, 64, 8).swapaxes(1, 2).reshape(-1, 64) / np.float32(
        255
    )
    means = patches.mean(axis=1, keepdims=True)
    return patches - means, means


def noise_for(patches):
    return NOISE * rng.standard_normal((len(patches), MEASUREMENTS), np.float32)


class LogWeights(eqx.Module):
    """From measurements to weights. It starts at zero, which is the plain lasso."""

    mlp: eqx.nn.MLP
    offsets: jax.Array

    def __call__(self, y):
        return 5 * self.offsets + self.mlp(jnp.log1p(jnp.abs(y) / NOISE) / 3)


class Camera(eqx.Module):
    matrix: jax.Array
    decoder: jh.nn.LearnedWeights

    def __call__(self, patch, noise):
        # Rows of unit norm, or the matrix would simply outgrow the noise.
        Phi = self.matrix / jnp.linalg.norm(self.matrix, axis=1, keepdims=True)
        return BASIS @ self.decoder(Phi @ BASIS, Phi @ patch + noise)


@eqx.filter_jit
def recover(camera, patches, noise):
    return jax.vmap(camera)(patches, noise)


def psnr(estimate):
    return -10 * np.log10(np.mean((estimate - test) ** 2))


optimizer = optax.adam(optax.cosine_decay_schedule(0.005, STEPS))


@eqx.filter_jit
def step(camera, state, patches, noise, learns_matrix):
    def loss(camera):
        return jnp.mean((recover(camera, patches, noise) - patches) ** 2) / NOISE**2

    gradient = eqx.filter_grad(loss)(camera)
    gradient = Camera(gradient.matrix * learns_matrix, gradient.decoder)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(camera, updates), state


def trained(camera, learns_matrix, name):
    state = optimizer.init(eqx.filter(camera, eqx.is_inexact_array))
    for _ in trange(STEPS, desc=name):
        batch = train[rng.choice(len(train), BATCH)]
        camera, state = step(
            camera, state, batch, noise_for(batch), np.array(learns_matrix)
        )
    return camera


train = np.vstack([patches_of(f())[0] for f in (pywt.data.ascent, pywt.data.aero)])
test, means = patches_of(pywt.data.camera())
test_noise = noise_for(test)
matrix = jnp.float32(rng.normal(size=(MEASUREMENTS, 63)) @ BASIS.T / 8)
mlp = eqx.nn.MLP(MEASUREMENTS, 63, 32, 1, key=jax.random.key(0))
mlp = eqx.tree_at(
    lambda m: (m.layers[-1].weight, m.layers[-1].bias), mlp, replace_fn=jnp.zeros_like
)

# The baseline gets its pick of `lam`, and by the test image itself.
plain = [
    Camera(
        matrix, jh.nn.LearnedWeights(LogWeights(mlp, jnp.zeros(63)), lam, throw=False)
    )
    for lam in np.geomspace(3e-4, 0.1, 3 if args.quick else 16)
]
baseline = max(plain, key=lambda camera: psnr(recover(camera, test, test_noise)))
cameras = {
    "random matrix, best scalar lam": baseline,
    "random matrix, learned weights": trained(baseline, False, "weights"),
    "learned matrix and weights": trained(baseline, True, "matrix and weights"),
}
estimates = {
    name: recover(camera, test, test_noise) for name, camera in cameras.items()
}
components = np.linalg.svd(train, full_matrices=False)[2][:MEASUREMENTS]
linear = (test @ components.T + test_noise) @ components

print(f"best scalar lam: {baseline.decoder.lam:.2g}")
for name, estimate in (estimates | {"principal components, linear": linear}).items():
    print(f"{name:32}{psnr(estimate):6.2f} dB")

figure, axes = plt.subplots(1, 4, figsize=(10, 3.2), layout="constrained")
for ax, (name, patches) in zip(
    axes, ({"original": test} | estimates).items(), strict=True
):
    image = np.asarray(patches + means).reshape(64, 64, 8, 8).swapaxes(1, 2)
    crop = image.reshape(512, 512)[80:200, 180:300]
    ax.imshow(crop, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    ax.set_title(
        name if patches is test else f"{name}\n{psnr(patches):.1f} dB", size=10
    )
    ax.axis("off")
figure.savefig(args.out, dpi=100)
