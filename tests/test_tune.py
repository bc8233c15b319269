"""`tune` against grids, and against criteria whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from learning_problems import SHAPE, SIGMA, criterion_of, regression
from problems import largest_lam
from reference import optimum
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import PolynomialFeatures, scale

import jaxhomotopy as jh


def grid_of(criterion):
    top = largest_lam(criterion.A, criterion.y)
    return np.geomspace(top, 1e-3 * top, 100)


def best_on_grid(criterion):
    return min(float(criterion(lam)) for lam in grid_of(criterion))


def diabetes():
    A, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    return A[:40], y[:40], A[40:80], y[40:80]


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("HeldOut", np.float64),
        ("KFold", np.float32),
        ("LeaveOneOut", np.float64),
        ("SURE", np.float64),
    ],
)
@pytest.mark.slow
def test_defaults_match_a_grid_in_any_units(kind, dtype, rng):
    for data, sigma in [(diabetes(), 55), *((regression(s), SIGMA) for s in range(5))]:
        s, t = 10.0 ** rng.uniform(-5, 5, 2)
        data = [v * unit for v, unit in zip(data, (s, t, s, t), strict=True)]
        criterion = criterion_of(kind, data, dtype, sigma * t)
        result, best = jh.tune(criterion), best_on_grid(criterion)
        assert result.value <= best + 0.01 * abs(best)
        assert result.value == pytest.approx(float(criterion(result.lam)), rel=1e-3)
        assert result.value == result.history.value.min()
        assert result.history.lam.shape == (100,) and result.lam.dtype == dtype


def test_the_exact_minimum_is_attained_and_never_beaten():
    for seed in range(6):
        criterion = criterion_of("HeldOut", regression(seed))
        exact = jh.tune(criterion, exact=True)
        assert exact.value == pytest.approx(float(criterion(exact.lam)), rel=1e-9)
        rivals = best_on_grid(criterion), jh.tune(criterion).value
        assert exact.value <= min(rivals) * (1 + 1e-9)


@pytest.mark.slow
def test_the_exact_minimum_of_folds_whose_paths_end_beyond_float32_work():
    A, y = load_diabetes(return_X_y=True)
    A = scale(PolynomialFeatures(2, include_bias=False).fit_transform(A[:200]))
    y = y[:200]
    lam, value = jh.criteria.KFold(
        np.float32(A), np.float32(y), intercept=True, work_dtype="f4"
    ).minimum()
    alphas = float(lam) / len(y) * np.geomspace(10, 0.1, 41)
    peer = LassoCV(alphas=alphas, cv=5, tol=1e-8, max_iter=10**6)
    assert peer.fit(A, y).alpha_ == alphas[20]
    assert value == pytest.approx(peer.mse_path_[20].mean(), rel=1e-5)


@pytest.mark.slow
def test_a_raw_float32_table_is_tuned_and_refitted():
    A, y = (np.float32(v) for v in load_diabetes(return_X_y=True, scaled=False))
    A, y = A[:100] + np.float32(1e4), y[:100]
    with jax.enable_x64(False):
        result = jh.tune(jh.criteria.KFold(A, y, intercept=True))
    best = optimum(A, y, float(result.lam), intercept=True)
    np.testing.assert_allclose(result.solution.x, np.float64(best.x), rtol=2e-7)
    assert result.solution.intercept == pytest.approx(float(best.intercept), rel=2e-7)
    alphas = float(result.lam) / len(y) * np.geomspace(10, 0.1, 21)
    peer = LassoCV(alphas=alphas, tol=1e-12, max_iter=10**6)
    errors = peer.fit(np.float64(A), np.float64(y)).mse_path_.mean(axis=1)
    assert errors.argmin() == 10 and result.value == pytest.approx(errors[10], rel=1e-6)


def test_any_start_reaches_the_minimum_and_progress_changes_nothing(capsys):
    criterion = criterion_of("HeldOut", regression(3))
    best = jh.tune(criterion).value
    for lam in 0, 1e-6, 1.0, 1e9, np.inf:
        result = jh.tune(criterion, lam)
        assert result.value <= 1.0001 * best
        assert result.history.lam[0] == lam or lam in (0, np.inf)
    shown = jh.tune(criterion, np.inf, progress=True)
    np.testing.assert_array_equal(shown.history.value, result.history.value)
    assert "180/180" in capsys.readouterr().err
    nothing = criterion_of(
        "HeldOut", [0 * v + (i > 1) for i, v in enumerate(regression(3))]
    )
    assert jh.tune(nothing).value == 1


def test_learned_weights_beat_the_best_scalar_on_test_rows(rng):
    # Few training rows, many validation rows: the weights can learn the support.
    n = SHAPE[1]
    A = rng.normal(size=(2000, n))
    y = A[:, :4].sum(axis=1) + SIGMA * rng.normal(size=2000)
    criterion = jh.criteria.HeldOut(A[:15], y[:15], A[15:400], y[15:400])
    start = np.r_[0, np.ones(n - 2), np.inf]
    result = jh.tune(criterion, start, l2=True)
    assert result.lam[0] == 0 and result.lam[-1] == np.inf
    assert result.history.lam.shape == (100, n) and np.ptp(result.history.l2) > 0

    def test_error(lam, l2):
        x = jh.lasso(A[:15], y[:15], np.broadcast_to(lam, n), l2=l2).x
        return np.mean((A[400:] @ x - y[400:]) ** 2)

    scalar = min(test_error(lam, 0.0) for lam in grid_of(criterion))
    assert test_error(result.lam, result.l2) < 0.8 * scalar


def shrunk(lam, unit=1.0):
    """The error of a lasso with one column, in closed form. It is least at 2 units."""
    return jnp.sum((jnp.maximum(3 - lam / unit, 0) - 1) ** 2) + 1


@pytest.mark.parametrize("unit", [1e-11, 1e13])
def test_a_function_in_unknown_units(unit):
    assert jh.tune(lambda lam: shrunk(lam, unit)).lam / unit == pytest.approx(2, 1e-3)


def test_a_function_that_is_never_flat_has_two_minima_and_fails_below_them():
    def criterion(lam, l2):
        t = jnp.log(lam)
        value = jnp.minimum((t - 2) ** 2 + 2, (t + 3) ** 2 + 1) + jnp.log(l2 / 5) ** 2
        return jnp.where(t < -4, jnp.nan, value)

    result = jh.tune(criterion, np.exp(2), l2=1.0)
    assert (result.lam, result.l2) == pytest.approx((np.exp(-3), 5), rel=0.02)


def test_a_function_that_moves_by_jumps():
    @jax.jit
    def tuned(knots, values):
        def criterion(lam):
            # The values far above the knots differ by round-off.
            wobble = 1e-12 * jnp.sin(lax.stop_gradient(jnp.log(lam)))
            return values[jnp.searchsorted(knots, lam)] + wobble

        return jh.tune(criterion)

    for unit in (1e-9, 1.0, 1e9):
        for knots, values in [
            ([0.1, 2, 3, 40], [3, 2, 1, 2, 4]),  # between two decades
            ([2, 3, 30, 900], [2, 1, 2, 5, 4]),  # behind a rise, and flat below
            ([2e-3, 6e-3, 1e-2, 1e4], [2, 1, 2, 3, 4]),  # behind a long plateau
            ([2, 3, 1e6, 1e12], [np.nan, 1, 4, np.nan, 4]),  # between failures
        ]:
            result = tuned(unit * np.array(knots, float), np.array(values, float))
            assert result.value == pytest.approx(1)
            assert (result.history.lam == result.lam).all()


def test_round_off_at_a_huge_lam_does_not_end_the_search():
    def criterion(lam):  # as under a sum to one, where the penalty is constant
        lam = lam / 4e-5
        return shrunk(lam) + jnp.minimum(1e-16 * lam, 0.1) * jnp.sin(jnp.log(lam))

    assert jh.tune(criterion, steps=20).lam == pytest.approx(8e-5, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        lambda A, y, lam: jh.lasso(A, y, lam, equality=(np.ones(8), 1)),
        lambda A, y, lam: jh.generalized_lasso(A, y, A, lam),
        lambda A, y, lam: jh.trend_filter(y, lam),
        lambda A, y, lam: jh.quantile_lasso(np.diag(y), y**2, lam),
    ],
    ids=["equality", "generalized", "trend", "quantile"],
)
def test_a_criterion_may_call_any_solver(solve):
    # As `lam` rises, each fit's ‖x‖₁ falls from 11.25 to at most 1. It passes through 6,
    # which for the quantile fit is the step from `lam` = 0.9375 to 1.
    y = np.array([4.0, -2, 1.5, -1, 0.5, -0.25, 0.125, -1.875])

    def error(lam):
        x = solve(np.eye(8), y, lam).x
        return 1 + (jnp.abs(x).sum() - 6) ** 2

    assert jh.tune(error, steps=30).value == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("optimizer", [optax.sgd(0.1), optax.lbfgs()])
def test_plain_descent_leaves_the_flat_region(optimizer):
    result = jh.tune(shrunk, np.float32(1e8), optimizer=optimizer)
    assert result.history.lam[0] == 1e8 and result.lam == pytest.approx(2, 1e-2)


def test_under_jit_and_vmap():
    tuned = jax.jit(jax.vmap(lambda unit: jh.tune(lambda lam: shrunk(lam, unit)).lam))
    np.testing.assert_allclose(tuned(jnp.array([0.1, 50])), [0.2, 100], rtol=1e-3)


def test_refusals():
    criterion = criterion_of("HeldOut", regression(0))
    for call, message in [
        (lambda: jh.tune(criterion, -1.0), "negative"),
        (lambda: jh.tune(criterion, l2=np.nan), "`l2`"),
        (lambda: jh.tune(criterion, np.ones(3)), "`lam` must be"),
        (lambda: jh.tune(criterion, steps=0), "`steps`"),
        (lambda: jh.tune(criterion, optimizer=optax.adam), "`optimizer`"),
        (lambda: jh.tune(np.ones(3)), "`criterion` must be a function"),
        (lambda: jh.tune(shrunk, exact=True), "built-in"),
        (lambda: jh.tune(shrunk, refit=True), "built-in"),
        (lambda: jh.tune(shrunk, per_feature=True), "one weight for each"),
        (lambda: jh.tune(lambda lam: lam * jnp.ones(2)), "one scalar"),
        (lambda: jh.tune(lambda lam: lam * jnp.nan), "at every `lam`"),
    ]:
        with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
            call()
    bad = criterion_of("HeldOut", [v * np.nan for v in regression(0)], throw=False)
    with pytest.raises(RuntimeError, match="NaN or inf"):
        jh.tune(bad)
    assert not jh.tune(bad, throw=False).success
