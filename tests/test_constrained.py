"""Basis pursuit against HiGHS, and both constrained forms against their conditions."""

import jax
import jax.numpy as jnp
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
    spikes,
    tall,
    violation,
)
from real_data import COLUMNS, RAW, ROWS, raw_draws, raw_lams
from reference import optimum, shortfall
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
    # Rounding `x` to its dtype moves the residual, by much if the columns cancel.
    rounding = np.finfo(x.dtype).eps * np.linalg.norm(np.abs(A) @ np.abs(x))
    bound = HARD[x.dtype.type] + rounding / np.linalg.norm(y)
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


def test_exact_zeros_survive_many_false_entries(dtype):
    """Near the limit of recovery, columns enter that only reach zero at the very end."""
    recovered = 0
    for rng, A, _ in draws(gaussian, dtype, 20):
        x = (spikes(rng, N, 8) * rng.uniform(0.5, 2, N)).astype(dtype)
        found = np.asarray(jh.basis_pursuit(A, A @ x).x)
        if np.allclose(found, x, atol=1e-3):
            assert np.array_equal(found != 0, x != 0)
            recovered += 1
    assert recovered >= 15


def test_a_tall_exact_fit_is_feasible_and_light_rows_are_not_rounding(dtype, rng):
    A, _ = padded(*tall(rng), dtype)
    x = np.pad(rng.normal(size=16), (0, N - 16)).astype(dtype)
    np.testing.assert_allclose(jh.basis_pursuit(A, A @ x).x, x, atol=CLOSE[dtype])
    A, y = padded(*gaussian(rng), dtype)
    A[0], y[0] = 1e6, 1e6
    x = np.asarray(jh.constrained_lasso(A, y, np.inf).x, float)
    assert np.abs(A @ x - y)[1:].max() < 1e-5


OPTIONS = {"intercept": True, "with_lam": True}


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize("kind", RAW)
def test_raw_tables_with_every_option(kind, dtype):
    for rng, A, y in raw_draws(kind, dtype, 2):
        weights = rng.choice([0.5, 1, 2], COLUMNS).astype(dtype)
        weights[[0, 2]] = rng.choice([0, 1, np.inf]), 1
        rows = rng.choice([0, 0.5, 1, 3], ROWS).astype(dtype)
        model = {"intercept": True, "sample_weight": rows}
        options = {"weights": weights, "sample_weight": rows, **OPTIONS}
        best = optimum(A, y, raw_lams(A, y)[1] * weights.astype(float), **model)
        sigma = float(np.sqrt(rows @ (A @ best.x + best.intercept - y) ** 2))
        radius = float(np.where(np.isinf(weights), 0, weights) @ np.abs(best.x))
        for solver, bound in (jh.basis_pursuit, sigma), (jh.constrained_lasso, radius):
            fit = solver(A, y, bound, **options)
            lam = float(fit.lam) * weights.astype(float)
            assert shortfall(A, y, lam, fit.x, fit.intercept, **model) <= 1e-8
            x = optimum(A, y, lam, **model)
            misfit = np.sqrt(rows @ (A @ x.x + x.intercept - y) ** 2)
            norm = np.where(np.isinf(weights), 0, weights) @ np.abs(x.x)
            met = misfit if solver is jh.basis_pursuit else norm
            assert float(met) == pytest.approx(bound, rel=1e-5, abs=1e-30)


def test_weighted_basis_pursuit_equals_linear_programming():
    for kind in (gaussian, DEGENERATE[2], DEGENERATE[6]):
        for rng, A, _ in draws(kind, np.float64, 4):
            weights = rng.choice([0, 0.5, 1, 2, np.inf], N, p=[0.1, 0.2, 0.4, 0.2, 0.1])
            kept = np.isfinite(weights)
            y = A @ (kept * spikes(rng, N, 12))
            fit = jh.basis_pursuit(A, y, weights=weights, with_lam=True)
            columns, costs = np.c_[A[:, kept], -A[:, kept]], np.tile(weights[kept], 2)
            best = linprog(costs, A_eq=columns, b_eq=y).fun
            x = np.asarray(fit.x)
            assert weights[kept] @ np.abs(x[kept]) == pytest.approx(best, 1e-8, 1e-12)
            assert np.allclose(A @ x, y) and not x[~kept].any() and fit.lam == 0


def test_lam_is_lam_max_where_no_penalised_column_is_needed(rng):
    A, y = gaussian(rng)
    weights = np.where(np.arange(N) < 3, 0, rng.uniform(1, 2, N))
    fit = jh.basis_pursuit(A, y, 1e3, weights=weights, with_lam=True)
    x = np.linalg.lstsq(A[:, :3], y)[0]
    np.testing.assert_allclose(fit.x, np.pad(x, (0, N - 3)), atol=1e-12)
    largest = np.max(np.abs((y - A[:, :3] @ x) @ A[:, 3:]) / weights[3:])
    assert fit.lam == pytest.approx(largest, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver, bound", [(jh.basis_pursuit, 0.15), (jh.constrained_lasso, 4.5)]
)
def test_a_warm_start_saves_steps_and_any_start_is_safe(solver, bound):
    cold = warm = 0
    for rng, A, y in draws(gaussian, np.float64, 8):
        earlier = solver(A, y + 1e-3 * rng.normal(size=len(y)), bound)
        expected = solver(A, y, bound)
        assert type(expected) is jh.Solution and len(jax.tree.leaves(expected)) == 5
        for init in (rng.normal(size=N), np.full(N, np.nan), 0.1 * earlier.x, earlier):
            fit = solver(A, y, bound, init=init)
            np.testing.assert_allclose(fit.x, expected.x, atol=1e-10)
        cold, warm = cold + expected.steps, warm + fit.steps
    assert warm < cold / 2


@pytest.mark.slow
def test_the_derivatives_of_lam_and_in_the_weights(rng):
    def loss(y, weights, rows, sigma):
        fit = jh.basis_pursuit(
            A, y, sigma, weights=weights, sample_weight=rows, **OPTIONS
        )
        return jnp.sin(fit.x).sum() + fit.intercept + fit.lam

    A, y = gaussian(rng)
    both = jax.jit(jax.value_and_grad(loss, (0, 1, 2, 3)))
    for sigma in (0.3, 100.0):
        point = y, rng.uniform(1, 2, N), rng.uniform(1, 2, len(y)), sigma
        way = [rng.normal(size=np.shape(p)) for p in point]
        up, down = (
            both(*(p + h * t for p, t in zip(point, way, strict=True)))[0]
            for h in (1e-6, -1e-6)
        )
        slope = sum(map(jnp.vdot, both(*point)[1], way))
        assert float(slope) == pytest.approx(float(up - down) / 2e-6, 1e-6)
