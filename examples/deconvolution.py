"""Find the spikes in a recording, and learn the pulse that blurred them.

Training sees only a recording: never its spikes, and never the pulse. It looks for the
kernel of unit norm whose lasso has the least objective. A second recording is the test.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxhomotopy as jh
from jaxhomotopy import plot
from jaxhomotopy.operators import Convolution

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small problem")
parser.add_argument("--out", default="deconvolution.png")
args = parser.parse_args()
n, steps = (256, 10) if args.quick else (1024, 100)

rng, t = np.random.default_rng(0), np.arange(24)
pulse = np.exp(-t / 6) * np.cos(0.7 * t)  # it rings
guess = np.exp(-t / 2)  # and we start from one that does not
pulse, guess = (jnp.asarray(k / np.linalg.norm(k)) for k in (pulse, guess))


def record():
    spikes = (rng.random(n) < 0.04) * rng.uniform(0.5, 1.5, n)
    return spikes, np.convolve(spikes, pulse) + 0.03 * rng.normal(size=n + len(t) - 1)


def objective(kernel, y, lam):
    A = Convolution(kernel / jnp.linalg.norm(kernel), n, "full")
    x = jh.lasso(A, y, lam, positive=True).x
    return jnp.sum((A.mv(x) - y) ** 2) / 2 + lam * jnp.sum(x), x


evaluate = jax.jit(jax.grad(objective, has_aux=True))
(_, training), (spikes, held_out) = record(), record()
optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))
learned, state = guess, optimizer.init(guess)
for _ in range(steps):
    gradient, _ = evaluate(learned, training, 0.1)
    updates, state = optimizer.update(gradient, state)
    learned = optax.apply_updates(learned, updates)
learned /= jnp.linalg.norm(learned)

figure, axes = plt.subplot_mosaic("ky;kx", figsize=(10, 4), width_ratios=(1, 2.4))
found, weights = {}, np.geomspace(0.01, 1, 13).tolist()
for name, kernel in {"first guess": guess, "learned": learned, "true": pulse}.items():
    # Each kernel gets the weight that suits it best.
    tries = [evaluate(kernel, held_out, lam)[1] for lam in weights]
    found[name] = min(tries, key=lambda x: np.linalg.norm(x - spikes))
    ratio = np.linalg.norm(spikes) / np.linalg.norm(found[name] - spikes)
    print(f"Spikes with the {name} kernel: {20 * np.log10(ratio):.1f} dB")
    axes["k"].plot(kernel, "k." if name == "true" else "-", label=name)
axes["k"].set(title="Kernel", xlabel="lag")
axes["k"].legend()
axes["y"].plot(held_out[:256], linewidth=0.9)
axes["y"].set_title("The start of the held-out recording")
plot.recovery(found["learned"][:256], spikes[:256], axes["x"])
axes["x"].set_title("Its spikes, with the learned kernel")
figure.tight_layout()
figure.savefig(args.out, dpi=90)
