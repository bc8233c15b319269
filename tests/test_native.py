"""The native predictor: it must be right at the first try, and easy to do without."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse
from problems import DEGENERATE, M, N, draws, gaussian, largest_lam, violation
from reference import shortfall

import jaxhomotopy as jh
from jaxhomotopy._jax import ffi
from jaxhomotopy.sklearn import HomotopyLasso, HomotopyLassoCV

needs_library = pytest.mark.skipif(not jh.native.is_active(), reason=jh.native.status())
LANES = 16


def calls(lowered, handler="lasso"):
    return f"@jaxhomotopy_{handler}(" in lowered.as_text()


def codes(A, Y, lam):
    return jax.vmap(lambda y: jh.lasso(A, y, lam, throw=False))(Y)


def batch(rng, n=N):
    return rng.normal(size=(M, n)) / np.sqrt(M), rng.normal(size=(LANES, M))


def test_is_active_where_it_is_required():
    """Or a broken build would only skip the tests below."""
    if os.environ.get("JAXHOMOTOPY_NATIVE") != "1":
        pytest.skip("JAXHOMOTOPY_NATIVE is not 1")
    assert jh.native.status() == "active"


@needs_library
@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_problems_need_no_homotopy(kind):
    steps = []
    for _, A, y in draws(kind, np.float64, 20):
        for share in (0.3, 1e-3):
            lam = share * largest_lam(A, y)
            solution = jh.lasso(A, y, lam)
            assert violation(A, y, lam, solution.x) < 1e-12
            steps.append(solution.steps)
    assert np.mean(np.array(steps) == 1) >= 0.9


@pytest.mark.slow
@needs_library
@pytest.mark.parametrize(
    ("n", "axis"), [(N, None), (160, None), (N, 0)], ids=["gram", "columns", "own"]
)
def test_batches_with_every_option(rng, n, axis):
    A, Y = batch(rng, n)
    As = A + rng.normal(size=(LANES, M, n)) * (axis == 0)
    lams = rng.choice([0, 0.2, 0.5, np.inf], (LANES, n), p=[0.05, 0.45, 0.4, 0.1])
    lower = np.where(
        np.isinf(lams), 0, rng.choice([-np.inf, -0.2, 0, 0.01], (LANES, n))
    )
    options = {"upper": rng.choice([np.inf, 0.3], n), "l2": 0.01, "intercept": True}
    if axis is None:
        options["sample_weight"] = rng.choice([0, 1, 2.5], M)

    def solve(A, y, lam, lower):
        return jh.lasso(A, y, lam, lower=lower, **options)

    found = jax.vmap(solve, (axis, 0, 0, 0))(A if axis is None else As, Y, lams, lower)
    assert (found.steps == 1).all()
    for i in range(0, LANES, 3):
        x, b = found.x[i], found.intercept[i]
        assert shortfall(As[i], Y[i], lams[i], x, b, lower=lower[i], **options) < 1e-10


@pytest.mark.slow
@needs_library
def test_a_sparse_matrix_with_every_option(rng):
    A, y = gaussian(rng)
    A = A * (rng.random(A.shape) < 0.3)
    A[:, 0], A[:, 1] = 0, 1e3 + rng.normal(size=M)
    lam = rng.choice([0.02, 0.05, np.inf], N, p=[0.45, 0.45, 0.1])
    options = {"lower": -0.2, "upper": 0.5, "l2": 0.01, "intercept": True}
    options["sample_weight"] = rng.choice([0, 1, 2.5], M)
    found = jh.lasso(scipy.sparse.csr_array(A), y, lam, **options)
    assert found.steps == 1 and found.support.sum() > 3
    assert shortfall(A, y, lam, found.x, found.intercept, **options) < 1e-10


@pytest.mark.slow
@needs_library
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_a_sparse_sweep_needs_no_homotopy(rng, monkeypatch, l1_ratio):
    for name in ("lasso", "sweep"):
        monkeypatch.delattr(f"jaxhomotopy._applications.estimators.system.{name}")
    X = scipy.sparse.random_array((60, 2100), density=0.05, rng=rng)
    y = X @ rng.normal(size=2100)
    alphas = np.geomspace(0.1, 1e-3, 12)
    model = HomotopyLassoCV(alphas=alphas, l1_ratio=l1_ratio, cv=2).fit(X, y)
    X = X.tocsr()
    for alpha, error in zip(alphas, model.mse_path_[:, 0], strict=True):
        fit = HomotopyLasso(alpha, l1_ratio=l1_ratio).fit(X[30:], y[30:])
        assert error == pytest.approx(np.mean((fit.predict(X[:30]) - y[:30]) ** 2))
    residual = y[30:] - fit.predict(X[30:])
    correlation = residual @ X[30:] / 30 - alpha * (1 - l1_ratio) * fit.coef_
    assert np.abs(correlation).max() == pytest.approx(alpha * l1_ratio)


@needs_library
def test_gram_matrix_and_positivity(rng):
    A, y = gaussian(rng)
    solution = jh.lasso_gram(A.T @ A, y @ A, 0.01, positive=True)
    assert solution.steps == 1
    assert violation(A, y, 0.01, solution.x, positive=True) < 1e-12


@needs_library
def test_the_driver_finishes_what_the_library_gives_up(rng):
    A, Y = batch(rng)
    Y[3, 0] = np.nan
    found = codes(A, Y, 0.0)
    assert (
        jax.tree.map(lambda v: v[3], found).status == jh.Status.nonfinite_measurements
    )
    assert found.success.sum() == LANES - 1
    # Of all exact fits this must be the limit of the lasso, which has the least ℓ1 norm.
    np.testing.assert_allclose(found.x[0], jh.lasso(A, Y[0], 1e-8).x, atol=1e-5)


@needs_library
def test_a_wrong_guess_is_never_returned(rng, monkeypatch):
    def spoiled(*args):
        x, condition = call(*args)
        return [x * 1.001, condition]

    call = ffi.call
    monkeypatch.setattr(ffi, "call", spoiled)
    A, Y = rng.normal(size=(6, 9)), rng.normal(size=(8, 6))  # a shape not yet compiled
    X, pull_back = jax.vjp(lambda Y: codes(A, Y, 0.2).x, Y)
    for y, x, gradient in zip(Y, X, pull_back(np.ones(X.shape))[0], strict=True):
        assert violation(A, y, 0.2, x) < 1e-12
        np.testing.assert_allclose(gradient, np.linalg.pinv(A[:, x != 0]).sum(0), 1e-9)


@needs_library
def test_gradients(rng, dtype):
    A, Y = (v.astype(dtype) for v in batch(rng))

    def total(Y):
        X = codes(A, Y, 0.3).x
        return X.sum(), X

    lowered = jax.jit(jax.grad(total, has_aux=True)).lower(Y)
    assert calls(lowered) and calls(lowered, "support")
    for gradient, x in zip(*lowered.compile()(Y), strict=True):
        expected = np.linalg.pinv(A[:, x != 0].astype(float)).sum(0)
        np.testing.assert_allclose(gradient, expected, atol=1e3 * np.finfo(dtype).eps)


@needs_library
def test_options_that_rule_it_out_and_the_switch(rng):
    A, y = gaussian(rng)

    def jitted(**options):
        return jax.jit(lambda y: jh.lasso(A, y, 0.1, throw=False, **options).x)

    assert not calls(jitted(predictor=False).lower(y))
    assert not calls(jitted(max_steps=0).lower(y))
    solve = jitted()
    assert calls(solve.lower(y))
    with jh.native.enabled(False):
        assert not jh.native.is_active() and "turned off" in jh.native.status()
        assert not calls(solve.lower(y))
    assert calls(solve.lower(y))


@needs_library
def test_exports_and_accelerators_do_without_it(rng):
    A, Y = batch(rng)
    solve = jax.jit(lambda Y: codes(A, Y, 0.3).x)
    assert not calls(solve.trace(Y).lower(lowering_platforms=("cuda",)))
    exported = jax.export.export(solve)(Y)
    assert "@jaxhomotopy_" not in exported.mlir_module()
    assert violation(A, Y[0], 0.3, exported.call(Y)[0]) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variable", "library", "reason"),
    [
        ("0", None, "turned off"),
        ("", "missing.so", "not built"),
        ("", "bad.so", "loaded"),
    ],
)
def test_says_why_it_is_inactive(tmp_path, variable, library, reason):
    (tmp_path / "bad.so").write_text("not a library")
    code = "import pathlib, jaxhomotopy as jh\n"
    if library:
        code += f"jh._jax.ffi.LIBRARY = pathlib.Path({str(tmp_path / library)!r})\n"
    code += "print(jh.native.is_active(), jh.native.status())"
    environment = os.environ | {"JAXHOMOTOPY_NATIVE": variable}
    said = subprocess.check_output(
        [sys.executable, "-c", code], env=environment, text=True
    )
    assert said.startswith("False") and reason in said
