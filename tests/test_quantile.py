"""The quantile lasso against HiGHS, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_programs import check_derivatives, highs_quantile, pinball, spoiled
from problems import (
    COHERENT,
    DEGENERATE,
    averages,
    compilations,
    draws,
    gaussian,
    low_rank,
    near_copies,
    padded,
)
from real_data import (
    COLUMNS,
    RAW,
    RAW_SHAPE,
    ROWS,
    raw_draws,
    waves,
    with_fill_values,
    years,
)

import jaxhomotopy as jh


def fit(A, y, lam, tau=0.5, weight=1.0, **options):
    """With an intercept, and padded by rows of weight 0 so that one program serves."""
    dtype, (m, n) = A.dtype, A.shape
    lam = np.pad(np.broadcast_to(lam, n), (0, COLUMNS - n))
    weight = np.pad(np.broadcast_to(weight, m), (0, ROWS - m))
    A, y = padded(A, y, dtype, RAW_SHAPE)
    return jh.quantile_lasso(
        A, y, lam, tau, intercept=True, sample_weight=weight, **options
    )


def check(solution, A, y, lam, tau, weight=1.0, intercept=True):
    """The objective is HiGHS's, up to the rounding of the solution to its dtype."""
    m, n = A.shape
    x, b = np.asarray(solution.x)[:n], np.asarray(solution.intercept)
    assert solution.success and x.dtype == b.dtype == A.dtype
    lam, tau, weight = (np.float64(np.asarray(v, A.dtype)) for v in (lam, tau, weight))
    best = highs_quantile(A, y, lam, tau, intercept, weight)
    rounding = 4 * np.finfo(A.dtype).eps * (abs(A) @ abs(x) + abs(b) + abs(y))
    found = pinball(A, y, lam, tau, x, b, weight)
    assert found <= best * (1 + 1e-8) + np.sum(weight * rounding)
    r, slopes = np.asarray(solution.residual)[:m], np.asarray(solution.dual)[:m]
    assert (abs(y - np.float64(A) @ x - b - r) <= 1e3 * rounding.max()).all()
    np.testing.assert_allclose(slopes[r != 0], tau - (r[r != 0] < 0), rtol=1e-6)


def settings(rng, A, unpenalised=True):
    """Weights from an empty model to a full one, each with a quantile and row weights."""
    (m, n), spreads = A.shape, np.std(A, axis=0, dtype=float)
    unit = m**0.5 * np.exp(np.log(spreads[spreads > 0]).mean())
    lams = [unit, 0.1 * unit, 1e-4 * unit, 1e15 * unit]
    if unpenalised:
        lams += [0.0, unit * rng.choice([0, 0.1, 1, np.inf], n)]
    weights = [1.0, rng.integers(0, 4, m) + (np.arange(m) == 0), rng.lognormal(0, 2, m)]
    for lam in lams:
        yield lam, rng.choice([0.5, 0.25, 0.9, 0.01, 0.999]), weights[rng.integers(3)]


@pytest.mark.parametrize("kind", [*DEGENERATE, *COHERENT])
def test_degenerate_designs_equal_highs(kind, dtype):
    # Unpenalised columns that only rounding makes independent count as dependent.
    rounded = dtype == np.float32 and kind in (averages, low_rank)
    for seed in range(2):
        rng = np.random.default_rng(seed)
        A, y = (np.asarray(v, dtype) for v in kind(rng))
        if seed:
            A, y = A.T, rng.integers(-2, 3, A.shape[1]).astype(dtype)
        for setting in settings(rng, A, not rounded and kind not in COHERENT):
            check(fit(A, y, *setting), A, y, *setting)


@pytest.mark.parametrize("kind", RAW)
def test_raw_tables_equal_highs(kind, dtype):
    for rng, A, y in raw_draws(kind, dtype, 2):
        for setting in settings(rng, A, kind is not waves):
            check(fit(A, y, *setting), A, y, *setting)


@pytest.mark.parametrize("kind", [near_copies, waves])
def test_unpenalised_columns_beyond_the_precision_are_solved_or_refused(kind):
    solved = 0
    for seed in range(4):
        A, y = kind(np.random.default_rng(seed))
        solution = fit(A, y, 0.0, 0.3, throw=False)
        assert solution.success or solution.status == jh.Status.kkt_failed
        if solution.success:
            check(solution, A, y, 0.0, 0.3)
            solved += 1
    assert solved >= (2 if kind is near_copies else 0)


def test_a_rounded_matrix_of_low_rank_keeps_its_rank(rng):
    factor, y = rng.normal(size=(ROWS, 3)), np.float32(rng.standard_t(2, ROWS))
    A = np.float32(factor @ rng.normal(size=(3, 9)))
    with jax.enable_x64(False):
        solution = fit(A, y, 0.0, 0.75)
    found = pinball(A, y, 0, 0.75, np.asarray(solution.x)[:9], solution.intercept)
    assert found == pytest.approx(highs_quantile(factor, y, 0, 0.75, True), rel=1e-5)


def test_columns_that_rounding_parts_from_a_total_or_a_constant(rng, dtype):
    parts = 100 + rng.normal(size=(ROWS, 3))
    y = (parts.sum(axis=1) + rng.normal(size=ROWS)).astype(dtype)
    ones = rng.dirichlet(np.ones(5), ROWS).sum(axis=1)
    A = np.c_[parts, parts[:, 0] + parts[:, 1], ones].astype(dtype)
    solution = fit(A, y, 0.0, 0.7)
    found = pinball(A, y, 0, 0.7, np.asarray(solution.x)[:5], solution.intercept)
    assert found == pytest.approx(highs_quantile(parts, y, 0, 0.7, True), rel=1e-4)
    assert solution.support.sum() == 3 and solution.steps < ROWS


def test_the_size_of_an_outlier_does_not_matter(dtype):
    for count, (rng, A, y) in zip((1, 5, 50), raw_draws(years, dtype, 3), strict=True):
        modest, places = with_fill_values(rng, y, y.max() + 1e3, count)
        expected = fit(A, modest, 1.0, 0.05)
        for fill in (1e9, 1e20):
            modest[places] = fill
            np.testing.assert_allclose(
                fit(A, modest, 1.0, 0.05).x, expected.x, rtol=1e-6
            )


def test_units_do_not_matter(rng, dtype):
    A, y = (v.astype(dtype) for v in gaussian(rng))
    expected = fit(A, y, 0.3, 0.7)
    for s, t, w in 2.0 ** rng.integers(-20, 21, (4, 3)):
        s, t = dtype(s), dtype(t)
        solution = fit(A * s, y * t, 0.3 * s * w, 0.7, w)
        np.testing.assert_allclose(solution.x * (s / t), expected.x, rtol=1e-6)


def test_a_column_whose_squares_underflow_is_refused_if_it_matters(rng):
    A, y = gaussian(rng, 20, 4)
    A[:, 0] *= 1e-170
    check(fit(A, y, 0.1), A, y, 0.1, 0.5)
    assert fit(A, y, 1e-171, throw=False).status == jh.Status.nonfinite_matrix


def test_nothing_to_fit(rng, dtype):
    A, y = (v.astype(dtype) for v in gaussian(rng))
    quantile = np.quantile(y, 0.3, method="inverted_cdf")
    for arguments, b in [
        ((A, 0 * y, 0.1, 0.3), 0),
        ((A, 0 * y + 7, 0.0, 0.3), 7),
        ((0 * A + dtype(0.1), y, 0.0, 0.3), quantile),
        ((A, y, np.inf, 0.3), quantile),
        ((A, y, 1e30, 0.3), quantile),
        ((A, y, 0.1, 0.3, 0.0), 0),
    ]:
        solution = fit(*arguments)
        assert not np.any(solution.x) and solution.intercept == pytest.approx(b)


def test_a_heap_of_ties_takes_few_steps(rng):
    A = rng.normal(size=(ROWS, 2))
    y = rng.poisson(0.3, ROWS).astype(float)
    solution = fit(A, y, 0.1, 0.1)
    check(solution, A, y, 0.1, 0.1)
    assert solution.steps < np.sum(y == 0) / 3 and not solution.support.any()


def test_a_noiseless_sparse_signal_has_exact_zeros(rng):
    A, x = rng.normal(size=(ROWS, COLUMNS)), np.r_[3.0, -2.0, np.zeros(COLUMNS - 2)]
    errors = np.where(np.arange(ROWS) < 5, 50.0, 0)
    for lam in (1.0, 1e-9):
        solution = fit(A, A @ x + 4 + errors, lam)
        np.testing.assert_allclose(solution.x, x, rtol=1e-12)
        np.testing.assert_allclose(solution.residual, errors, rtol=1e-12)


def test_the_dual_proves_the_optimum_and_nothing_recompiles(rng):
    A, y = years(rng)
    weight = rng.uniform(0.5, 2, ROWS)
    fit(A, y, 1.0)
    with compilations() as compiled:
        solution = fit(A, y, 2, np.float32(0.75), weight)
    assert not compiled
    v, best = weight * solution.dual, highs_quantile(A, y, 2, 0.75, True, weight)
    assert (y - y.mean()) @ v == pytest.approx(best) and abs(v.sum()) < 1e-10
    assert (abs(v @ (A - A.mean(axis=0)[None])) <= 2 + 1e-6).all()


def test_a_solution_prints_and_is_saved(rng, tmp_path):
    solution = fit(*years(rng), 1.0)
    assert repr(solution).startswith("QuantileSolution(success")
    jh.save(tmp_path / "fit.jh", solution)
    assert repr(jh.load(tmp_path / "fit.jh")) == repr(solution)


def test_refusals(rng):
    A, y = gaussian(rng)
    for arguments, message in [
        *(((A, y, 1.0, tau), "`tau` is not") for tau in (0, 1, 90, np.nan)),
        *(((A, y, lam), "`lam`") for lam in (-1.0, np.nan)),
        *(((A, y, 1.0, 0.5, w), "`sample_weight`") for w in (-1.0, np.inf, np.nan)),
        ((spoiled(A, np.inf), y, 1.0), "The matrix"),
        ((A, spoiled(y, np.nan), 1.0, 0.5, 0.0), "The measurements"),
    ]:
        with pytest.raises(RuntimeError, match=message):
            fit(*arguments)
        failed = fit(*arguments, throw=False)
        assert not any(np.any(v) for v in (failed.x, failed.intercept, failed.residual))
    with pytest.raises(ValueError, match="`tau` must be a scalar"):
        jh.quantile_lasso(A, y, 1.0, [0.1, 0.9])


def test_derivatives_equal_differences(rng):
    def outputs(A, y, lam, tau, weight):
        s = jh.quantile_lasso(
            A, y, lam, tau, intercept=True, sample_weight=weight, throw=False
        )
        return s.x, s.intercept, s.residual, s.dual

    A, y = gaussian(rng, 20, 8)
    weight = np.r_[0, rng.uniform(0.5, 2, 19)]
    lam = np.r_[0, rng.uniform(0.1, 0.5, 7)]
    check_derivatives(outputs, (A + 1, y, lam, 0.3, weight), rng)


@pytest.mark.slow
def test_a_batch_of_quantiles_with_bad_lanes(rng):
    A, y = (np.float32(v) for v in gaussian(rng, 20, 8))
    lam = np.r_[np.inf, np.full(7, 0.3)]

    def total(A, Y, taus):
        def one(y, tau):
            return jh.quantile_lasso(A, y, lam, tau, intercept=True, throw=False)

        fits = jax.vmap(one)(Y, taus)
        return sum(jnp.sum(v**2) for v in (fits.x, fits.intercept, fits.residual)), fits

    with jax.enable_x64(False):
        run = jax.jit(jax.grad(total, (0, 1), has_aux=True))
        taus = np.float32([0.2, 0.8, 0.2, 0.8])
        (dA, dY), clean = run(A, np.stack([y] * 4), taus)
        taus[3] = np.nan
        (spoiled_dA, spoiled_dY), bad = run(A, np.stack([y, y, y * np.nan, y]), taus)
    for lane, tau in enumerate(taus[:2]):
        check(jax.tree.map(lambda v, i=lane: v[i], bad), A, y, lam, tau)
    assert clean.success.all() and bad.success.tolist() == [True, True, False, False]
    np.testing.assert_array_equal(spoiled_dY, [dY[0], dY[1], 0 * y, 0 * y])
    np.testing.assert_allclose(2 * spoiled_dA, dA, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_wide_matrices_cold_and_warm():
    for kind in DEGENERATE:
        for rng, A, y in draws(kind, np.float64, 1):
            last = np.zeros(A.shape[1])
            for lam, tau, _ in settings(rng, A):
                lam = np.broadcast_to(lam, A.shape[1])
                cold = jh.quantile_lasso(A, y, lam, tau)
                warm = jh.quantile_lasso(A, y, lam, tau, init=last)
                for solution in (cold, warm):
                    check(solution, A, y, lam, tau, intercept=False)
                last = cold
    lam = np.full(A.shape[1], 0.1)
    A, y = gaussian(np.random.default_rng(0))
    cold = jh.quantile_lasso(A, y, lam)
    assert jh.quantile_lasso(A, y, lam, init=cold).steps == 1 < cold.steps
