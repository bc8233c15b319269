"""Predict the progression of diabetes as an interval, from the 10% and 90% quantiles."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="it is quick already")
parser.add_argument(
    "--out", default="prediction_intervals.png", help="the picture's path"
)
args = parser.parse_args()

X, y = load_diabetes(return_X_y=True, scaled=False)
A, A_test, y, y_test = X[:300], X[300:], y[:300], y[300:]


def fit(tau):
    return jh.quantile_lasso(A, y, 2.0 * A.std(axis=0), tau, intercept=True)


fits = jax.vmap(fit)(jnp.array([0.1, 0.5, 0.9]))
low, median, high = np.asarray(fits.x @ A_test.T + fits.intercept[:, None])
inside = (low <= y_test) & (y_test <= high)
print(f"{inside.mean():.0%} of the held-out patients lie inside their 80% interval")

rank = np.argsort(np.argsort(median))
figure, axes = plt.subplots(figsize=(9, 3.6), layout="constrained")
axes.vlines(rank, low, high, color="lightsteelblue", lw=3, label="10% to 90%")
axes.plot(np.sort(median), label="predicted median")
axes.plot(rank[inside], y_test[inside], "k.", label="observed, inside")
axes.plot(rank[~inside], y_test[~inside], "rx", label="observed, outside")
axes.set(xlabel="held-out patients, by predicted median", ylabel="disease progression")
axes.legend(loc="upper left", ncols=2)
figure.savefig(args.out)
