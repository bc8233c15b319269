"""Time quantile regression against scikit-learn's, which calls HiGHS.

Both estimators fit the 0.1, 0.5 and 0.9 quantiles, and the times are the three fits' sum.
"""

import argparse
from functools import partial

import numpy as np
import statsmodels.datasets
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from timing import measure

from jaxhomotopy.sklearn import HomotopyQuantileRegressor

QUANTILES = 0.1, 0.5, 0.9


def synthetic(m, n):
    """Ten true features, and noise with heavy tails."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n))
    return X, X[:, :10].sum(axis=1) + rng.standard_t(2, m)


def visits():
    """Visits to a doctor in the RAND Health Insurance Experiment. A third are zero."""
    table = statsmodels.datasets.randhie.load_pandas().data.to_numpy(float)
    table = np.random.default_rng(0).permutation(table)[:5000]
    return table[:, 1:], table[:, 0]


CASES = {
    "small": (partial(synthetic, 100, 10), 0.01),
    "diabetes": (partial(load_diabetes, return_X_y=True, scaled=False), 0.01),
    "medium": (partial(synthetic, 1000, 100), 0.01),
    "wide": (partial(synthetic, 100, 1000), 0.05),
    "visits": (visits, 0.0),
    "tall": (partial(synthetic, 5000, 50), 0.01),
}


def fits(estimator, X, y, alpha):
    return [estimator(quantile=q, alpha=alpha).fit(X, y) for q in QUANTILES]


def objective(model, X, y):
    loss = mean_pinball_loss(y, model.predict(X), alpha=model.quantile)
    return loss + model.alpha * np.abs(model.coef_).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    print(f"{'':20} steps  ours ms  scikit-learn ms  ratio  compile s")
    for name in parser.parse_args().cases or CASES:
        load, alpha = CASES[name]
        X, y = load()
        peer = measure(partial(fits, QuantileRegressor, X, y, alpha), budget=0.3)
        ours = measure(
            partial(fits, HomotopyQuantileRegressor, X, y, alpha), budget=0.3
        )
        for mine, theirs in zip(ours.result, peer.result, strict=True):
            assert objective(mine, X, y) <= (1 + 1e-8) * objective(theirs, X, y)
        print(
            f"{name:9} {X.shape[0]:5}×{X.shape[1]:<4}"
            f" {sum(model.n_iter_ for model in ours.result):5}"
            f" {1e3 * ours.seconds:8.1f} {1e3 * peer.seconds:16.0f}"
            f" {peer.seconds / ours.seconds:6.1f} {ours.compile_seconds:10.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
