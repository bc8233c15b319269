"""The regularisation path and the queries on it."""

import jax
import numpy as np
import pytest
from problems import (
    COHERENT,
    DEGENERATE,
    HARD,
    ORDINARY,
    N,
    draws,
    gaussian,
    largest_lam,
    padded,
    tall,
    violation,
)
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path

import jaxhomotopy as jh

CLOSE = {np.float64: 1e-10, np.float32: 2e-4}


def trace(A, y, weights=1.0, **options):
    """Trace with one weight for each column, so that all calls share a program."""
    return jh.lasso_path(A, y, weights=np.broadcast_to(weights, (N,)), **options)


def knots(path):
    """The knots in use, and the solution at each."""
    count = int(path.num_knots)
    return np.asarray(path.lams)[:count], np.asarray(path.evaluate(path.lams))[:count]


def assert_optimal_throughout(path, A, y, bounds=HARD, weights=1.0, **options):
    """Check every knot, and the middle of every segment."""
    lams, count = np.asarray(path.lams), int(path.num_knots)
    assert path.success and (np.diff(lams) <= 0).all()
    assert (lams[count:] == lams[count - 1]).all()
    for points in (lams, (lams + np.r_[lams[1:], lams[-1:]]) / 2):
        for lam, x in zip(
            points[:count], np.asarray(path.evaluate(points)), strict=False
        ):
            with np.errstate(invalid="ignore"):
                lam = np.where(np.isinf(weights), np.inf, lam * weights)
            assert violation(A, y, lam, x, **options) <= bounds[A.dtype.type]


def test_the_example_of_malioutov_cetin_and_willsky(dtype):
    lams, xs = knots(trace(*padded([[1, 2, 3], [1, 3, 1.5]], [6, 6], dtype)))
    np.testing.assert_allclose(lams, [30, 14.4, 0], rtol=CLOSE[dtype])
    expected = [[0, 0, 0], [0, 1.2, 0], [0, 1.5, 1]]
    np.testing.assert_allclose(xs[:, :3], expected, rtol=CLOSE[dtype])


def test_the_knots_of_the_diabetes_data(dtype):
    A, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    alphas, _, coefficients = lars_path(A, y, method="lasso")
    lams, xs = knots(jh.lasso_path(A.astype(dtype), y.astype(dtype)))
    tolerance = CLOSE[dtype]
    np.testing.assert_allclose(lams, alphas * len(y), rtol=tolerance, atol=1e-9)
    np.testing.assert_allclose(xs, coefficients.T, rtol=0, atol=tolerance * 800)
    assert np.array_equal(xs != 0, np.abs(coefficients.T) > 1e-9)


def test_ordinary_paths(dtype):
    for _, A, y in draws(gaussian, dtype, 10):
        path = trace(A, y)
        assert_optimal_throughout(path, A, y, ORDINARY)
        lams, xs = knots(path)
        np.testing.assert_allclose(lams[0], largest_lam(A, y), rtol=CLOSE[dtype])
        assert lams[-1] == 0 and not xs[0].any() and (np.diff(lams) < 0).all()


@pytest.mark.parametrize("kind", DEGENERATE)
def test_ties_and_dependent_columns(kind, dtype):
    for _, A, y in draws(kind, dtype, 10):
        assert_optimal_throughout(trace(A, y), A, y)


@pytest.mark.parametrize("kind", COHERENT)
def test_coherent_dictionaries_are_optimal_or_say_so(kind, dtype):
    for _, A, y in draws(kind, dtype, 10):
        for share in (1e-2, 1e-5, 0):
            path = trace(A, y, lam_min=share * largest_lam(A, y), throw=False)
            if path.success or share == 1e-2:
                assert_optimal_throughout(path, A, y)


def test_coefficients_leave_and_return_on_the_way_to_least_squares(dtype):
    returns = 0
    for rng, A, y in draws(tall, dtype, 10):
        A[:, :16] += 0.3 * rng.normal(size=(len(y), 1)).astype(dtype)
        _, xs = knots(trace(A, y))
        expected = np.linalg.lstsq(A.astype(float), y)[0]
        np.testing.assert_allclose(xs[-1], expected, rtol=0, atol=CLOSE[dtype])
        returns += np.sum((xs > 0).any(axis=0) & (xs < 0).any(axis=0))
    assert returns > 0


def test_nothing_to_fit(dtype, rng):
    A, y = padded(*gaussian(rng), dtype)
    above = 2 * largest_lam(A, y)
    for path in (trace(A, 0 * y), trace(0 * A, y), trace(A, y, lam_min=above)):
        assert path.success and path.num_knots == 1
        assert not path.evaluate(path.lams).any()
    assert not trace(A, y).evaluate(np.inf).any()


def test_zero_and_infinite_weights(dtype):
    for kind in DEGENERATE:
        for rng, A, y in draws(kind, dtype, 4):
            weights = rng.choice([0, 0.5, 1, 2, np.inf], N, p=[0.1, 0.2, 0.3, 0.2, 0.2])
            assert_optimal_throughout(trace(A, y, weights), A, y, weights=weights)


def test_positive_and_ridge():
    for kind in DEGENERATE:
        for _, A, y in draws(kind, np.float64, 3):
            for l2 in (0.0, 0.1):
                path = trace(A, y, l2=l2, positive=True)
                assert_optimal_throughout(path, A, y, l2=l2, positive=True)
    _, A, y = next(draws(tall, np.float64, 1))
    end = knots(trace(A, y, l2=0, positive=True))[1][-1]
    np.testing.assert_allclose(end, nnls(A, y)[0], atol=1e-10)


def test_evaluate_refuses_to_extrapolate(rng):
    A, y = gaussian(rng)
    path = trace(A, y, lam_min=0.25)
    assert knots(path)[0][-1] == 0.25
    assert violation(A, y, 0.25, path.evaluate(0.25)) <= 1e-12
    for lam in (0.2, np.nan):
        with pytest.raises(Exception, match="lower `lam_min`"):
            path.evaluate(lam)
        assert np.isnan(path.evaluate(lam, throw=False)).all()


def test_max_nonzeros_is_a_success_and_capacity_is_not(rng):
    A, y = gaussian(rng)
    whole, _ = knots(trace(A, y))
    path = trace(A, y, max_nonzeros=5)
    lams, xs = knots(path)
    assert path.success and np.count_nonzero(xs, axis=1).max() == 5
    np.testing.assert_allclose(lams, whole[: lams.size], rtol=1e-10)
    assert np.count_nonzero(trace(A, y).evaluate(0.999 * lams[-1])) == 6
    with pytest.raises(Exception, match="Raise `capacity`"):
        trace(A, y, capacity=5)


def test_lam_for(dtype):
    for _, A, y in draws(gaussian, dtype, 5):
        path = trace(A, y)
        lams, xs = knots(path)
        counts = np.count_nonzero(xs, axis=1)
        for k in np.unique(counts):
            assert path.lam_for(nonzeros=k) == lams[counts == k].min()
        for share in (0.9, 0.3, 0.01):
            residual, norm = share * np.linalg.norm(y), share * np.abs(xs[-1]).sum()
            x = np.asarray(path.evaluate(path.lam_for(residual=residual)))
            assert np.linalg.norm(A @ x - y) == pytest.approx(residual, CLOSE[dtype])
            x = np.asarray(path.evaluate(path.lam_for(norm=norm)))
            assert np.abs(x).sum() == pytest.approx(norm, CLOSE[dtype])
        assert path.lam_for(residual=1e9) == path.lam_for(norm=0) == lams[0]
        assert path.lam_for(norm=1e9) == path.lam_for(nonzeros=N) == 0
    with pytest.raises(ValueError, match="exactly one"):
        path.lam_for(nonzeros=3, norm=1.0)
    with pytest.raises(Exception, match="negative or NaN"):
        path.lam_for(residual=-1.0)


def test_a_path_stores_its_capacity_for_each_knot():
    def stored(n):
        A, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(16, n), (16,)])
        path = jax.eval_shape(jh.lasso_path, A, y)
        return sum(leaf.size for leaf in jax.tree.leaves(path)) - A.size

    assert stored(10_000) < 50_000
