"""Tune the lasso on the diabetes data with quadratic features, against `LassoCV`.

Every method sees the same five folds, and is scored on patients that none has seen.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from tqdm import trange

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="one short run")
parser.add_argument("--out", default="tune_diabetes.png", help="the picture")
args = parser.parse_args()

features, target = load_diabetes(return_X_y=True)
features = PolynomialFeatures(2, include_bias=False).fit_transform(features)
methods = {"tune": {}, "tune, per feature": {"per_feature": True}}
if not args.quick:
    methods |= {"tune, exact": {"exact": True}, "tune, with l2": {"l2": True}}
errors = {name: [] for name in ["LassoCV", *methods]}

for seed in trange(1 if args.quick else 20, desc="splits"):
    A, A_test, y, y_test = train_test_split(features, target, random_state=seed)
    scaler = StandardScaler().fit(A)
    A, A_test = scaler.transform(A), scaler.transform(A_test)
    y, y_test = y - y.mean(), y_test - y.mean()

    peer = LassoCV(cv=5, fit_intercept=False, max_iter=100_000).fit(A, y)
    test_error = np.mean((peer.predict(A_test) - y_test) ** 2)
    errors["LassoCV"].append((peer.mse_path_.mean(axis=1).min(), test_error))

    criterion = jh.criteria.KFold(A, y, folds=5)
    results = {name: jh.tune(criterion, **options) for name, options in methods.items()}
    for name, result in results.items():
        x = jh.lasso(A, y, result.lam, l2=result.l2).x
        errors[name].append((result.value, np.mean((A_test @ x - y_test) ** 2)))

print(f"{'mean squared error':20}{'5-fold':>8}{'test':>8}  test, less LassoCV's")
for name, rows in errors.items():
    (folds, test), gap = (
        np.mean(rows, axis=0),
        np.subtract(rows, errors["LassoCV"])[:, 1],
    )
    spread = gap.std() / np.sqrt(max(gap.size - 1, 1))
    print(f"{name:20}{folds:8.1f}{test:8.1f}  {gap.mean():+7.1f} ± {spread:.1f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.semilogx(peer.alphas_ * len(y), peer.mse_path_.mean(axis=1), ".", label="LassoCV")
left.plot(results["tune"].lam, results["tune"].value, "*", markersize=14, label="tune")
left.set(xlabel="lam", ylabel="5-fold error", title="One split")
left.legend()
means = np.mean(list(errors.values()), axis=1)
right.plot(means[:, 0], list(errors), "o", label="5-fold")
right.plot(means[:, 1], list(errors), "s", label="test")
right.set(xlabel="mean squared error", title="Mean over the splits")
right.legend()
figure.savefig(args.out, dpi=100)
