"""Tune and fit raw, unscaled tables in float32, and check them in extended precision.

Nothing is centred or standardised, and `jax_enable_x64` stays off. The check is the
test suite's reference solver, which shares no code with the package.
"""

import argparse
import runpy
from pathlib import Path

import numpy as np
from sklearn import datasets
from statsmodels.datasets import longley, macrodata

import jaxhomotopy as jh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="only the first table")
args = parser.parse_args()
reference = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "reference.py"))

cancer = datasets.load_breast_cancer().data
economy, employment = macrodata.load_pandas().data, longley.load_pandas()
tables = {
    "Longley": (employment.exog, employment.endog),
    "diabetes": datasets.load_diabetes(return_X_y=True, scaled=False),
    "breast cancer": (cancer[:, 1:], cancer[:, 0]),  # the mean radius from the rest
    "macrodata": (economy.drop(columns="realcons"), economy["realcons"]),
}

print(f"{'':14}{'shape':>9}{'lam':>10}{'5-fold':>10}{'nonzeros':>9}", end="")
print(f"{'x error':>9}{'b error':>9}{'objective':>10}")
for name, table in list(tables.items())[: 1 if args.quick else None]:
    A, y = (np.asarray(values, np.float32) for values in table)
    result = jh.tune(jh.criteria.KFold(A, y, folds=5, intercept=True))
    x, b = np.asarray(result.solution.x), float(result.solution.intercept)

    best = reference["optimum"](A, y, result.lam, intercept=True)
    assert np.array_equal(x != 0, best.x != 0)
    x_error = np.max(np.abs(x[x != 0] / best.x[x != 0] - 1), initial=0)
    b_error = abs(b / best.intercept - 1)
    excess = reference["objective"](A, y, result.lam, x, b) / best.objective - 1
    assert max(x_error, b_error) < 1e-6
    print(
        f"{name:14}{'{}×{}'.format(*A.shape):>9}{result.lam:10.3g}{result.value:10.4g}"
        f"{np.count_nonzero(x):9}{x_error:9.0e}{b_error:9.0e}{excess:10.0e}"
    )
