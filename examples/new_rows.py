"""The steps that one new measurement costs.

Table II of Asif and Romberg's "Dynamic updating" paper, and Figure 1 of their paper on
ℓ1 filtering.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a tiny run")
parser.add_argument("--out", default="new_rows.png")
args = parser.parse_args()
rng = np.random.default_rng(0)
systems, rows = (1, 2) if args.quick else (8, 25)


def mean_steps(m, n, values, noise, share):
    """The mean over some systems of m rows, and over some new rows for each."""
    steps = []
    for _ in range(systems):
        x = rng.permutation(np.pad(nonzeros := values(), (0, n - nonzeros.size)))
        A = rng.normal(size=(m + rows, n)) / np.sqrt(m)
        y = A @ x + noise * rng.normal(size=m + rows)
        state = jh.OnlineLasso(A[:m], y[:m], share * np.abs(y[:m] @ A[:m]).max())
        steps += [state.add(A[i], y[i]).solution.steps for i in range(m, m + rows)]
    return np.mean(steps)


m, n = (30, 48) if args.quick else (512, 1024)
shares, published = [0.5, 0.1, 0.05, 0.01], [2.4, 4.3, 5.6, 8.3]
table = [
    mean_steps(m, n, lambda: rng.choice([-1.0, 1.0], m // 5), 0.01, share)
    for share in tqdm(shares)
]
m, n = (30, 48) if args.quick else (150, 256)
sparsities = [m // 10, m // 7, m // 5, m // 4, m // 3, m // 2]
curve = [
    mean_steps(m, n, lambda k=k: rng.normal(size=k), 0, 0.01) for k in tqdm(sparsities)
]

for share, ours, theirs in zip(shares, table, published, strict=True):
    print(f"Table II, lam = {share} lam_max: {ours:.1f} steps (published {theirs})")
print(f"Figure 1, m/5 and m/4 nonzeros: {curve[2]:.1f} and {curve[3]:.1f} (3 or 4)")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.semilogx(shares, table, "o-", label="jaxhomotopy")
left.semilogx(shares, published, "s--", label="published")
left.set(xlabel="lam / lam_max", ylabel="steps for a new row", title="Noisy spikes")
left.legend()
right.plot(sparsities, curve, "o-")
right.set(xlabel="nonzeros", title=f"Noiseless, {m}×{n}")
figure.savefig(args.out, dpi=90)
