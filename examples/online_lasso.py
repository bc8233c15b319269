"""Sequential rows, an adaptive λ and leave-one-out.

Figures 1 to 4 of Garrigues and El Ghaoui, "An homotopy algorithm for the Lasso with
online observations".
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
parser.add_argument("--out", default="online_lasso.png")
args = parser.parse_args()
rng = np.random.default_rng(0)
n, m, trials = (12, 30, 1) if args.quick else (100, 250, 10)


def sample(m, n, noise=1.0):
    x = rng.permutation(np.pad(rng.choice([-1.0, 1.0], n // 4), (0, n - n // 4)))
    A = rng.normal(size=(m, n))
    return A, A @ x + noise * rng.normal(size=m), x


@jax.jit
def stream(A, y, start, rate):
    """Feed the rows in turn, from λ = `start`. At rate 0, `lam` is `count·start`."""

    def step(state, row):
        state = jh.adapt_lam(state, *row, rate=rate)
        return state, (state.solution, state.lam / state.count)

    return jax.lax.scan(step, jh.OnlineLasso(A[:0], y[:0], start), (A, y))[1]


def cold(A, y, lam, rows):
    """The lasso on the first rows, by its whole regularisation path."""
    seen = np.arange(m) < rows
    return jh.lasso(A * seen[:, None], y * seen, lam, predictor=False)


def draw_path(ax, positions, X):
    """The coefficients along a homotopy, with a dot where one enters or leaves."""
    ax.plot(positions, X, label=[f"$x_{i + 1}$" for i in range(X.shape[1])])
    changes, _ = np.nonzero(np.diff(X != 0, axis=0))
    ax.plot(positions[changes], np.zeros(len(changes)), "ko")
    return len(changes)


figure = plt.figure(figsize=(12, 6.8), layout="constrained")
top, bottom = figure.subfigures(2)
(left, right), axes = top.subplots(1, 2, sharey=True), bottom.subplots(1, 3)

# A sixth row joins five: `lam` rises from 0.5 to 0.6, then the row is scaled up by t.
data = np.random.default_rng(15).normal(size=(6, 6))
A, y = data[:, :5], data[:, 5]
lams, ts = np.linspace(0.5, 0.6, 200), np.linspace(0, 1, 200)


def faded(lam, t):
    scales = np.r_[np.ones(5), t]
    return jh.lasso(scales[:, None] * A, scales * y, lam).x


first = draw_path(left, lams, np.array([faded(lam, 0) for lam in lams]))
second = draw_path(right, ts, np.array([faded(0.6, t) for t in ts]))
print(f"Figure 1: {first} and {second} transitions (published, on other data: 1 and 3)")
left.set(xlabel="lam", ylabel="coefficient", title="First lam rises")
right.set(xlabel="t", title="Then the new row enters")
left.legend(ncols=5, fontsize="small")

counts, some = np.arange(1, m + 1), np.arange(10, m + 1, 20)
starts, grid = [10.0, 0.001], np.geomspace(0.01, 0.5, 20)
warm_steps, cold_steps, excess = [], [], []
for _ in tqdm(range(trials)):
    A, y, x = sample(m, n)
    warm_steps.append(stream(A, y, 0.1, 0.0)[0].steps - 1)  # the last step is no knot
    cold_steps.append([cold(A, y, 0.1 * rows, rows).steps - 1 for rows in some])
    # The expected squared error on a new row is 1 + ‖estimate - x‖².
    errors = [1 + np.sum((cold(A, y, m * lam, m).x - x) ** 2) for lam in grid]
    runs = [stream(A, y, start, 0.01) for start in starts]
    excess.append([(1 + np.sum((s.x[-1] - x) ** 2)) / min(errors) - 1 for s, _ in runs])

late = np.array(warm_steps)[:, n:].mean()
print(f"Figure 2: {late:.1f} transitions a row after {n} rows (published: under 5)")
axes[0].plot(counts, np.mean(warm_steps, axis=0), label="update")
axes[0].plot(some, np.mean(cold_steps, axis=0), label="from zero")
axes[0].set(xlabel="rows", ylabel="transitions", title="One more row")

for start, ratios, (_, lams) in zip(starts, np.transpose(excess), runs, strict=True):
    print(
        f"Figure 3, from λ = {start}: error {ratios.mean():.1%} above the best fixed λ, "
        f"at worst {ratios.max():.1%} (published: very similar)"
    )
    axes[1].semilogy(counts, lams, label=f"from {start}")
axes[1].axhline(grid[np.argmin(errors)], color="k", ls="--", label="best fixed")
axes[1].set(xlabel="rows", ylabel="λ", title="adapt_lam")

A, y, _ = sample(32, 32, 0.2**0.5)
lams = np.abs(y @ A).max() * np.geomspace(0.01, 1, 10)
knots = np.ravel([jh.leave_one_out(A, y, lam).steps - 1 for lam in lams])
print(f"Figure 4: a median of {np.median(knots):.0f} transitions (published: very few)")
axes[2].bar(*np.unique(knots, return_counts=True))
axes[2].set(xlabel="transitions", ylabel="left-out rows", title="leave_one_out")
axes[0].legend()
axes[1].legend()
figure.savefig(args.out, dpi=90)
