"""How close `tune` comes to the best of a 100-point grid, and how long it takes."""

import argparse

import jax
import numpy as np
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import PolynomialFeatures, scale
from timing import measure

import jaxhomotopy as jh


def synthetic(seed, m=40, n=60):
    """Training rows, validation rows and the noise level, in random units."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2 * m, n)) + rng.uniform() * rng.normal(size=(2 * m, 1))
    x = rng.normal(size=n) * (np.arange(n) < rng.integers(1, 15))
    sigma, (s, t) = 10 ** rng.uniform(-1, 0.5), 10 ** rng.uniform(-4, 4, 2)
    A, y = s * A, t * (A @ x + sigma * rng.normal(size=2 * m))
    return A[:m], y[:m], A[m:], y[m:], t * sigma


def real(A, y):
    A, y, m = A - A.mean(axis=0), y - y.mean(), 2 * len(y) // 3
    order = np.random.default_rng(0).permutation(len(y))
    sigma = np.std(y - A @ np.linalg.lstsq(A, y)[0])
    return A[order[:m]], y[order[:m]], A[order[m:]], y[order[m:]], sigma


def quadratic_diabetes():
    A, y = load_diabetes(return_X_y=True)
    return scale(PolynomialFeatures(2, include_bias=False).fit_transform(A)), y


def excesses(A, y, A_val, y_val, sigma):
    """For each criterion, how far `tune` ends above the grid's best, in percent."""
    criteria = [
        jh.criteria.HeldOut(A, y, A_val, y_val),
        jh.criteria.KFold(A, y),
        jh.criteria.LeaveOneOut(A, y),
        jh.criteria.SURE(A, y, sigma),
    ]
    grid = np.abs(y @ A).max() * np.geomspace(1, 1e-3, 100)
    bests = [min(float(criterion(lam)) for lam in grid) for criterion in criteria]
    # Evaluate afresh, so that the answer does not rest on what `tune` says of itself.
    values = [float(criterion(jh.tune(criterion).lam)) for criterion in criteria]
    return 100 * (np.array(values) - bests) / np.abs(bests)


def accuracy(seeds):
    print(f"{'worst excess, %':24}{'HeldOut':>9}{'KFold':>9}{'LOO':>9}{'SURE':>9}")
    problems = {
        f"40×60, {seeds} seeds": [synthetic(seed) for seed in range(seeds)],
        "diabetes, quadratic": [real(*quadratic_diabetes())],
        "wine, raw units": [real(*load_wine(return_X_y=True))],
    }
    for name, cases in problems.items():
        worst = np.max([excesses(*case) for case in cases], axis=0)
        print(f"{name:24}" + "".join(f"{v:9.3f}" for v in worst), flush=True)


def speed():
    A, y = quadratic_diabetes()
    y = y - y.mean()
    criterion = jh.criteria.KFold(A, y)
    peer = LassoCV(cv=5, fit_intercept=False, max_iter=100_000)
    for name, call in {
        "LassoCV": lambda: peer.fit(A, y).mse_path_.mean(axis=1).min(),
        "tune": lambda: jh.tune(criterion).value,
        "tune, exact": lambda: jh.tune(criterion, exact=True).value,
    }.items():
        value, seconds, compiling = measure(call)
        print(
            f"{name:12}error {value:.2f}  {seconds:.3f} s  (+{compiling:.1f} s at first)"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["accuracy", "speed"])
    parser.add_argument("--seeds", type=int, default=30)
    args = parser.parse_args()
    print("JAX", jax.__version__)
    if args.part != "speed":
        accuracy(args.seeds)
    if args.part != "accuracy":
        speed()
