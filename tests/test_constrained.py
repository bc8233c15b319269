"""Basis pursuit against HiGHS, and both constrained forms against their conditions."""

import numpy as np
import pytest
from problems import (
    COHERENT,
    DEGENERATE,
    HARD,
    N,
    draws,
    gaussian,
    mixed_units,
    padded,
    polynomial,
    spikes,
    tall,
    violation,
)
from scipy.optimize import linprog

import jaxhomotopy as jh

CLOSE = {np.float64: 1e-8, np.float32: 5e-4}


def least_norm(A, y, positive=False):
    """The least ℓ1 norm of an exact fit, by linear programming."""
    columns = A if positive else np.hstack([A, -A])
    result = linprog(np.ones(columns.shape[1]), A_eq=columns, b_eq=y, method="highs")
    assert result.success
    return result.fun


def assert_on_the_path(A, y, x):
    """Check that `x` solves the lasso at some `lam`, and return its norm and misfit."""
    bound = HARD[x.dtype.type]
    A, y, x = (np.asarray(v, float) for v in (A, y, x))
    # The shortest active column gives `lam` with the least round-off.
    norms = np.where(x != 0, np.linalg.norm(A, axis=0), np.inf)
    correlation = np.abs(A.T @ (y - A @ x))
    lam = correlation[norms.argmin()] if x.any() else correlation.max()
    assert violation(A, y, lam, x) <= bound
    return np.abs(x).sum(), np.linalg.norm(A @ x - y)


# HiGHS's tolerances are absolute, so it is no oracle for mixed units.
@pytest.mark.parametrize("kind", [k for k in DEGENERATE if k is not mixed_units])
def test_basis_pursuit_equals_linear_programming(kind, dtype):
    for rng, A, _ in draws(kind, np.float64, 6):
        y = A @ spikes(rng, N, rng.choice([3, 12, N]))
        solution = jh.basis_pursuit(A.astype(dtype), y.astype(dtype))
        x = np.asarray(solution.x)
        assert x.dtype == dtype
        assert np.linalg.norm(A @ x - y) <= HARD[dtype] * np.linalg.norm(y)
        assert np.abs(x).sum() == pytest.approx(least_norm(A, y), CLOSE[dtype])


def test_basis_pursuit_recovers_a_sparse_signal_with_exact_zeros(dtype):
    for rng, A, _ in draws(gaussian, dtype, 20):
        x = spikes(rng, N, 3)
        solution = jh.basis_pursuit(A, (A @ x).astype(dtype))
        np.testing.assert_allclose(solution.x, x, rtol=CLOSE[dtype])
        dual = np.asarray(solution.dual)
        assert np.abs(dual).max() <= 1 and np.array_equal(dual[x != 0], x[x != 0])


def test_positive_basis_pursuit():
    for rng, A, _ in draws(gaussian, np.float64, 6):
        y = A @ rng.random(N)
        x = np.asarray(jh.basis_pursuit(A, y, positive=True).x)
        assert x.min() == 0 and np.allclose(A @ x, y)
        assert x.sum() == pytest.approx(least_norm(A, y, positive=True), 1e-8)


@pytest.mark.parametrize("kind", DEGENERATE + COHERENT)
def test_the_bounds_are_met_on_the_path(kind, dtype):
    for _, A, y in draws(kind, dtype, 6):
        size = float(np.linalg.norm(y))
        norms = np.maximum(np.linalg.norm(A, axis=0), 1e-30)
        unit = (A / norms).astype(float)
        floor = float(
            np.linalg.norm(unit @ np.linalg.lstsq(unit, y, rcond=1e-3)[0] - y)
        )
        for share in (0.8, 0.2):
            sigma = floor + share * (size - floor)
            solution = jh.basis_pursuit(A, y, sigma, throw=False)
            if kind is polynomial and dtype is np.float32 and not solution.success:
                continue  # beyond the precision, and it says so
            assert solution.success
            radius, misfit = assert_on_the_path(A, y, solution.x)
            assert misfit == pytest.approx(sigma, abs=HARD[dtype] * size)
            norm, misfit = assert_on_the_path(
                A, y, jh.constrained_lasso(A, y, radius).x
            )
            assert norm == pytest.approx(radius, CLOSE[dtype])
            assert misfit == pytest.approx(sigma, abs=CLOSE[dtype] * size)


def test_bounds_that_do_not_bind(dtype, rng):
    A, y = padded(*tall(rng), dtype)
    for solution in (
        jh.basis_pursuit(A, y, 1.001 * np.linalg.norm(y)),
        jh.basis_pursuit(A, y, np.inf),
        jh.basis_pursuit(A, 0 * y),
        jh.constrained_lasso(A, y, 0),
        jh.constrained_lasso(0 * A, y, 1),
    ):
        assert solution.success and not solution.x.any()
    for radius in (1e3, np.inf):
        x = jh.constrained_lasso(A, y, radius).x
        np.testing.assert_allclose(x, np.linalg.lstsq(A, y)[0], atol=CLOSE[dtype])


def test_refusals(dtype, rng):
    A, y = padded(*tall(rng), dtype)
    with pytest.raises(Exception, match="Raise `sigma`"):
        jh.basis_pursuit(A, y)
    assert jh.basis_pursuit(0 * A, y, throw=False).status == jh.Status.infeasible
    for solver in (jh.basis_pursuit, jh.constrained_lasso):
        for bound in (-1.0, np.nan):
            assert solver(A, y, bound, throw=False).status == jh.Status.invalid_bound
        failed = solver(A, y * np.nan, 1.0, throw=False)
        assert failed.status == jh.Status.nonfinite_measurements and not failed.x.any()
        with pytest.raises(ValueError, match="must be a scalar"):
            solver(A, y, [1.0, 2.0])
