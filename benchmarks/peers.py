"""The other solvers, each given the memory layout that suits it.

Each function takes a problem and returns candidates: `(name, call)` pairs, where the
call solves it and returns `x`. An iterative solver comes at several tolerances, from
loose to tight, and the first that passes the KKT check is timed.
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import celer
import numpy as np
import skglm
import spams
from sklearn.linear_model import Lasso, lars_path

TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
HERE = Path(__file__).resolve().parent
# `run.py benchmark` makes this environment.
ADELIE = Path(os.environ.get("ADELIE_PYTHON", HERE.parent / ".venv-adelie/bin/python"))


def single(A, y, lam):
    """The peers on one problem."""
    A, alpha = np.asfortranarray(A), lam / len(A)
    column, tall = np.asfortranarray(y[:, None]), A.shape[0] > A.shape[1]
    options = {"alpha": alpha, "fit_intercept": False}
    yield "SPAMS", lambda: _spams(A, column, lam)[0]
    lars = {"method": "lasso", "return_path": False, "max_iter": 10**4}
    gram = "auto" if tall else None
    yield "lars_path", lambda: lars_path(A, y, alpha_min=alpha, Gram=gram, **lars)[2]
    for tol in TOLERANCES:
        plain = Lasso(**options, tol=tol, max_iter=10**4, precompute=tall, copy_X=False)
        yield "Lasso", lambda e=plain: e.fit(A, y, check_input=False).coef_
        for package in (celer, skglm):
            estimator = package.Lasso(**options, tol=tol, max_iter=50)
            yield package.__name__, lambda e=estimator: e.fit(A, y).coef_


def with_adelie(A, y, lam):
    """`single`, and adelie if it is installed. Its call carries its own `seconds`."""
    yield from single(A, y, lam)
    if ADELIE.exists():
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "problem.npz"
            np.savez(file, A=A, y=y, lam=lam)
            command = [ADELIE, HERE / "adelie_peer.py", file]
            subprocess.run(command, check=True, capture_output=True)
            with np.load(file) as data:
                call = partial(np.copy, data["x"])
                call.seconds = float(data["seconds"])
        yield "adelie", call


def estimators(A, y, alpha):
    """Estimators that fit an intercept to a sparse matrix."""
    A = A.tocsc()
    for tol in TOLERANCES:
        for name, kind in [
            ("celer", celer.Lasso),
            ("skglm", skglm.Lasso),
            ("Lasso", Lasso),
        ]:
            estimator = kind(alpha=alpha, tol=tol, max_iter=10**4)
            yield name, lambda e=estimator: e.fit(A, y).coef_


def shared(A, Y, lams):
    """SPAMS on a batch. It takes one `lam`, so the measurements are scaled to it."""
    A, columns = np.asfortranarray(A), np.asfortranarray((Y / lams[:, None]).T)
    yield "SPAMS", lambda: _spams(A, columns, 1.0) * lams[:, None]


def looped(As, Y, lams):
    """Each peer in a Python loop over problems with matrices of their own."""
    for same in zip(*map(single, As, Y, lams), strict=True):
        yield same[0][0], lambda same=same: [call() for _, call in same]


def paths(A, y):
    """The whole path, as its solutions at the knots."""
    A, column = np.asfortranarray(A), np.asfortranarray(y[:, None])
    yield "lars_path", lambda: lars_path(A, y, method="lasso", max_iter=10**4)[2].T

    def by_spams():
        options = {"mode": 2, "return_reg_path": True, "max_length_path": 4 * len(A)}
        return spams.lasso(column, D=A, lambda1=0.0, **options)[1].T

    yield "SPAMS", by_spams


def _spams(A, columns, lam):
    return spams.lasso(columns, D=A, lambda1=lam, mode=2).toarray().T
