"""Tune a stream's threshold, β and dynamics weight by gradient descent."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pywt.data
from tqdm import trange

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="three small steps")
parser.add_argument("--out", default="streaming_tuning.png")
args = parser.parse_args()

N, T, steps = (32, 6, 3) if args.quick else (64, 24, 40)
M, noise = N // 4, 0.1
basis, F = jh.bases.wavelet(N, "db4", levels=3), np.roll(np.eye(N), -1, axis=0)


def recording(seed):
    """A frame that drifts by about one sample a block, and its measurements."""
    rng, x = np.random.default_rng(seed), [pywt.data.demo_signal("HeaviSine", N)]
    for shift in rng.uniform(0.5, 1.5, T):
        x.append(np.interp(np.arange(N) + shift, np.arange(N), x[-1], period=N))
    Phi = rng.choice([-1, 1], (T, M, N)) / np.sqrt(M)
    return np.array(x), Phi, rng.normal(np.einsum("tmn,tn->tm", Phi, x[1:]), noise)


@jax.jit
@jax.value_and_grad
def ser(logarithms, x, Phi, Y):
    """The signal-to-error ratio in dB. Logarithms keep the settings positive."""
    settings = jax.tree.map(jnp.exp, logarithms)
    result = jh.streaming.recover(
        Phi, Y, basis, window=3, noise=noise, dynamics=F, initial=x[0], **settings
    )
    return 10 * jnp.log10(jnp.sum(x[1:] ** 2) / jnp.sum((result.x - x[1:]) ** 2))


papers = {"threshold": 0.01, "beta": 1.0, "dynamics_weight": 0.5}
logarithms = {name: np.log(np.float32(value)) for name, value in papers.items()}
optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps))
state, training, held_out = optimizer.init(logarithms), recording(0), recording(1)
scores, history = [], []
for _ in trange(steps):
    score, gradient = ser(logarithms, *training)
    scores.append((score, ser(logarithms, *held_out)[0]))
    history.append([np.exp(logarithms[name]) for name in papers])
    updates, state = optimizer.update(jax.tree.map(jnp.negative, gradient), state)
    logarithms = optax.apply_updates(logarithms, updates)

for label, i in (("The paper's settings", 0), ("Tuned", -1)):
    values = ", ".join(f"{k}={v:.3g}" for k, v in zip(papers, history[i], strict=True))
    print(f"{label}: {values}; {scores[i][0]:.1f} dB, held out {scores[i][1]:.1f} dB")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
left.plot(scores, label=["training recording", "held-out recording"])
left.set(xlabel="step", ylabel="signal-to-error ratio (dB)")
right.semilogy(history, label=list(papers))
right.set(xlabel="step", ylabel="value")
left.legend()
right.legend()
figure.savefig(args.out, dpi=90)
