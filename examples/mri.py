"""Recover an MRI slice from a third of its frequencies, with learned band weights.

The weights of the wavelet bands are trained through the solver on two photographs, and
tested on a third and on a head scan. The scanner is simulated: it gives each image a
smooth phase, keeps some of its frequencies, and adds noise.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pywt.data
from matplotlib.cbook import get_sample_data
from tqdm import trange

import jaxhomotopy as jh
from jaxhomotopy.operators import Fourier, Wavelet

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="small images, a few steps")
parser.add_argument("--out", default="mri.png")
args = parser.parse_args()
side, levels, steps = (32, 2, 2) if args.quick else (128, 3, 24)

# The scanner keeps whole lines of frequencies, and low ones more often than high ones.
rng = np.random.default_rng(0)
priority = rng.random(side) * np.abs(np.fft.fftfreq(side))
mask = np.tile(priority <= np.quantile(priority, 1 / 3), (side, 1))
F, W = Fourier(mask), Wavelet(mask.shape, "db4", levels)
A = F @ W.T


def scan(picture):
    """A complex image, and its measurements."""
    picture = picture.reshape(side, len(picture) // side, side, -1).mean((1, 3))
    u = np.linspace(-1, 1, side)
    image = picture / picture.max() * np.exp(1j * np.add.outer(u**2, u))
    noise = rng.normal(size=(side, side, 2)) @ [0.03, 0.03j]
    return jnp.ravel(image), F.mv(image + noise)


with get_sample_data("s1045.ima.gz") as file:
    head = np.frombuffer(file.read(), ">u2").reshape(256, 256)
training = [scan(pywt.data.ascent()), scan(pywt.data.aero())]
held_out = {"photograph": scan(pywt.data.camera()), "head": scan(head)}


def loss(log_lam, image, y):
    """The error in dB, with one weight for each band of details."""
    lam = jnp.append(0, jnp.exp(log_lam))[W.bands]
    estimate = W.T.mv(jh.lasso(A, y, lam).x)
    return -psnr(estimate, image), estimate


def psnr(estimate, image):
    error = estimate - image
    return -10 * jnp.log10(jnp.vdot(error, error).real / error.size)


evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))


def best_single(scans):
    """The one weight for all the bands that does best on these scans."""
    grid = np.log(np.geomspace(0.02, 0.056, 2 if args.quick else 4))
    grid = jnp.outer(grid, jnp.ones(W.num_bands - 1))
    return min(grid, key=lambda g: sum(evaluate(g, *scan)[0][0] for scan in scans))


single = learned = best_single(training)
optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps), b1=0.7)
state = optimizer.init(learned)
for step in trange(steps):
    _, gradient = evaluate(learned, *training[step % 2])
    updates, state = optimizer.update(gradient, state)
    learned = optax.apply_updates(learned, updates)
print(f"Best single weight: {np.exp(single[0]):.4f}")
print(
    "Learned weights, coarse to fine:",
    np.exp(learned).reshape(-1, 3).round(4),
    sep="\n",
)

figure, rows = plt.subplots(2, 4, figsize=(10.4, 5.8), layout="constrained")
for axes, (name, (image, y)) in zip(rows, held_out.items(), strict=True):
    estimates = {
        "zero filling": F.H.mv(y),
        "one weight": evaluate(single, image, y)[0][1],
        "learned weights": evaluate(learned, image, y)[0][1],
    }
    titles = [f"{k}: {psnr(v, image):.2f} dB" for k, v in estimates.items()]
    (oracle, _), _ = evaluate(best_single([(image, y)]), image, y)
    print(
        name, *titles, f"one weight, chosen on this image: {-oracle:.2f} dB", sep="\n  "
    )
    for ax, title, v in zip(
        axes, [name, *titles], [image, *estimates.values()], strict=True
    ):
        ax.imshow(np.abs(v).reshape(side, side), cmap="gray", vmin=0, vmax=1)
        ax.set(title=title, xticks=[], yticks=[])
figure.savefig(args.out, dpi=100)
