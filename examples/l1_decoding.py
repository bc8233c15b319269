"""A receiver takes entries of a corrupted codeword until it recovers the message.

Reproduces Table I and Figure 2 of Asif and Romberg's paper on ℓ1 filtering.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="run only a few trials")
parser.add_argument("--out", default="l1_decoding.png", help="the picture's path")
args = parser.parse_args()

n, longest, trials = 64, 256, 2 if args.quick else 100
published = {10: 95, 20: 118, 30: 137, 40: 155, 50: 172}  # errors: codeword length
rng = np.random.default_rng(0)

lengths, steps = [], []
for errors in tqdm(published):
    A = rng.normal(size=(trials, longest, n))
    messages = rng.normal(size=(trials, n))
    y = np.einsum("tmn,tn->tm", A, messages)
    for codeword in y:  # the errors fall among the first n entries
        codeword[rng.choice(n, errors, replace=False)] += rng.normal(size=errors)

    reception = jax.vmap(jh.l1_receive)(A, y)
    np.testing.assert_allclose(reception.x, messages, atol=1e-8)
    lengths.append(reception.length.mean())
    steps.append((reception.steps / (reception.length - n)).mean())

print("errors  length  published  steps per entry (published: 6 to 10)")
for errors, length, count in zip(published, lengths, steps, strict=True):
    print(f"{errors:6} {length:7.1f} {published[errors]:10} {count:6.1f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(list(published), lengths, "o-", label="l1_receive")
left.plot(list(published), list(published.values()), "kx", label="published")
left.set(xlabel="errors", ylabel="codeword length at recovery")
right.plot(list(published), steps, "o-", label="l1_receive")
right.axhspan(6, 10, color="0.9", label="published range")
right.set(xlabel="errors", ylabel="steps per new entry", ylim=(0, None))
left.legend()
right.legend(loc="lower right")
figure.savefig(args.out)
