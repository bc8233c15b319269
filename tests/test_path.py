"""The regularisation path and the queries on it."""

from functools import partial

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from problems import (
    COHERENT,
    DEGENERATE,
    HARD,
    ORDINARY,
    M,
    N,
    draws,
    gaussian,
    largest_lam,
    padded,
    spikes,
    tall,
    violation,
)
from real_data import RAW, raw_draws, raw_lams
from reference import optimum, shortfall
from scipy.optimize import nnls
from scipy.sparse import csr_array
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
    whole = 0
    for _, A, y in draws(kind, dtype, 10):
        for share in (1e-2, 1e-5):
            path = trace(A, y, lam_min=share * largest_lam(A, y))
            assert_optimal_throughout(path, A, y)
        path = trace(A, y, throw=False)
        if path.success:
            assert shortfall(A, y, 0.0, path.evaluate(0.0)) <= 1e-8
            whole += 1
    # Least squares on a wide blur, or on raw powers, can be beyond float64.
    assert whole >= {"blur": 3, "polynomial": 9}.get(kind.__name__, 10)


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
    assert np.isnan(path.lam_for(residual=-1.0, throw=False))


def test_a_path_stores_its_capacity_for_each_knot():
    def stored(n):
        A, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(16, n), (16,)])
        path = jax.eval_shape(jh.lasso_path, A, y)
        return sum(leaf.size for leaf in jax.tree.leaves(path))

    assert stored(10_000) < 20_000


@pytest.mark.parametrize("solver", [jh.lasso_path, jh.dantzig_path])
@pytest.mark.slow
def test_a_batch_of_paths_holds_no_copy_of_the_matrix(solver):
    def stored(m):
        A, Y = (jax.ShapeDtypeStruct(s, np.float32) for s in [(m, 256), (100, m)])
        one = partial(solver, max_nonzeros=5)
        paths = jax.eval_shape(jax.vmap(one, (None, 0)), A, Y)
        return sum(leaf.size for leaf in jax.tree.leaves(paths))

    assert stored(64) == stored(6400) < 100 * 64 * 256 / 2


def test_noiseless_paths_end_at_the_signal(dtype):
    for rng, A, _ in draws(gaussian, dtype, 10):
        x = spikes(rng, N, 4).astype(dtype)
        lams, xs = knots(trace(A, A @ x))
        assert np.array_equal(xs[-1] != 0, x != 0) and lams[-2] > 1e-4
        np.testing.assert_allclose(xs[-1], x, rtol=CLOSE[dtype])


@pytest.mark.parametrize("kind", RAW)
def test_raw_tables(kind, dtype):
    for _, A, y in raw_draws(kind, dtype, 2):
        lams = np.array(raw_lams(A, y), dtype)
        path = jh.lasso_path(A, y, intercept=True, lam_min=lams.min() / 2)
        sizes = np.std(A, axis=0, dtype=float)
        for lam in lams:
            best = optimum(A, y, lam, intercept=True)
            x, b = np.asarray(path.evaluate(lam)), path.intercept(lam)
            assert shortfall(A, y, lam, x, b, best=best, intercept=True) <= 1e-8
            assert np.max(abs(x - best.x) * sizes) <= 1e-6 * np.max(abs(best.x) * sizes)
        best = optimum(A, y, lams[1], intercept=True)
        misfit = np.linalg.norm(A @ best.x + best.intercept - y)
        met = optimum(A, y, path.lam_for(residual=float(misfit)), intercept=True)
        assert np.linalg.norm(A @ met.x + met.intercept - y) / misfit == pytest.approx(
            1
        )
        met = optimum(A, y, path.lam_for(norm=float(abs(best.x).sum())), intercept=True)
        assert abs(met.x).sum() / abs(best.x).sum() == pytest.approx(1, 1e-5)


def test_knots_that_float32_cannot_tell_apart():
    A, y = np.zeros((M, N), "f4"), np.zeros(M, "f4")
    A[:2, :2], A[2, :2], y[:3] = np.eye(2), [1e-8, 2e-8], 1
    with jax.enable_x64(False):
        path = trace(A, y)
        lams, xs = knots(path)
        assert lams.tolist() == [1, 1, 0] and not xs[0].any()
        lam = np.nextafter(np.float32(1), 0)
        x = path.evaluate(lam)[:2]
    np.testing.assert_allclose(x, 1 - float(lam) + np.array([1e-8, 2e-8]), rtol=1e-5)


def boxes(rng):
    """Bounds of every kind: infinite, at zero, equal, and excluding zero."""
    kinds = [(-np.inf, np.inf), (-0.3, 0.2), (0, 0.5), (-np.inf, 0), (0.1, 0.4)]
    kinds += [(-0.5, -0.1), (0.2, 0.2), (0, np.inf)]
    return np.array(kinds)[rng.integers(0, len(kinds), N)].T


@pytest.mark.parametrize("kind", DEGENERATE[:-1])
def test_bounds_with_an_intercept_and_both_weights(kind, dtype):
    for rng, A, y in draws(kind, dtype, 3):
        lower, upper = boxes(rng).astype(dtype)
        weights = rng.choice([0, 0.5, 1, 2], N, p=[0.05, 0.25, 0.4, 0.3])
        rows = rng.choice([0, 0.5, 1, 3], M)
        options = dict(lower=lower, upper=upper, intercept=True, sample_weight=rows)
        path = trace(A, y, weights, lam_min=1e-3, **options)
        lams, xs = knots(path)
        assert ((lower <= xs) & (xs <= upper)).all()
        points = np.r_[2 * lams[0], lams[-1], (lams[1:] + lams[:-1]) / 2].astype(dtype)
        for lam in [*points[:2], *rng.choice(points, 3)]:
            x, b = np.asarray(path.evaluate(lam)), path.intercept(lam)
            assert shortfall(A, y, float(lam) * weights, x, b, **options) <= 1e-8


def test_queries_count_the_coefficients_at_bounds(rng):
    A, y = np.eye(M, N) * (np.arange(N) < 2), np.r_[5, 2, np.zeros(M - 2)]
    options = dict(lower=np.full(N, -1), upper=np.ones(N), sample_weight=np.ones(M))
    A[2:4, :2], y[2:4] = -np.eye(2), -y[:2]  # every mean is zero
    path = trace(A, y, lam_min=1e-3, intercept=True, **options)
    lams, xs = knots(path)
    np.testing.assert_allclose(lams, [10, 8, 4, 2, 1e-3])
    assert xs[:, 0].tolist() == [0, 1, 1, 1, 1] and path.evaluate(6.3)[0] == 1
    assert path.lam_for(nonzeros=1) == pytest.approx(4)
    assert path.lam_for(norm=1.5) == pytest.approx(3)
    assert path.lam_for(residual=np.sqrt(2 * (16 + 1.5**2))) == pytest.approx(3)
    assert "final_nonzeros=2" in repr(path)
    crossed = options | {"lower": np.full(N, 2)}
    failed = trace(A, y, lam_min=1e-3, intercept=True, throw=False, **crossed)
    assert failed.status == jh.Status.invalid_bounds and not failed.evaluate(1.0).any()


def test_sparse_matrices_and_operators(rng):
    A, y = gaussian(rng)
    A = A * (rng.random(A.shape) < 0.4)
    options = dict(lower=-0.2, upper=0.5, intercept=True, sample_weight=rng.random(M))
    like = jax.ShapeDtypeStruct((N,), float)
    for design in (csr_array(A), lx.FunctionLinearOperator(lambda x: A @ x, like)):
        path = jh.lasso_path(design, y, **options)
        for lam in (0.1, 0.001):
            x, b = np.asarray(path.evaluate(lam)), path.intercept(lam)
            assert shortfall(A, y, lam, x, b, **options) <= 1e-12


@pytest.mark.slow
def test_derivatives_in_bounds_and_sample_weights(rng):
    def loss(A, y, lower, upper, rows, l2, lam_min):
        options = dict(lower=lower, upper=upper, sample_weight=rows, intercept=True)
        path = jh.lasso_path(A, y, l2=l2, lam_min=lam_min, max_steps=40, **options)
        chosen = path.lam_for(residual=0.7 * np.sqrt(6)) + path.lam_for(norm=0.9)
        fit = jnp.sin(path.evaluate(0.2) + path.intercept(0.3)).sum()
        return fit + chosen + jnp.sin(path.lams).sum()

    A, y = rng.normal(size=(12, 8)), rng.normal(size=12)
    lower = np.r_[0.05, -rng.uniform(0.1, 0.3, 7)]
    point = A, y, lower, rng.uniform(0.1, 0.3, 8), rng.uniform(0.3, 0.7, 12), 0.1, 0.01
    both = jax.jit(jax.value_and_grad(loss, range(len(point))))
    for i, gradient in enumerate(both(*point)[1]):
        way = rng.normal(size=np.shape(gradient))
        up, down = (
            both(*point[:i], point[i] + h * way, *point[i + 1 :])[0]
            for h in (1e-6, -1e-6)
        )
        assert float(np.sum(gradient * way)) == pytest.approx(
            float(up - down) / 2e-6, 1e-5
        )


@pytest.mark.slow
def test_float32_gradients_on_raw_tables_and_at_ties():
    probe = np.random.default_rng(0).normal(size=40).astype("f4")

    @jax.jit
    @partial(jax.grad, argnums=(1, 2))
    def gradient(A, y, lam, probe):
        return (
            jh.lasso_path(A, y, intercept=True, lam_min=lam / 2).evaluate(lam) @ probe
        )

    tie = np.pad(np.r_[np.eye(3), -np.eye(3)], ((0, 90), (0, 37))).astype("f4")
    tables = [next(raw_draws(kind, np.float32, 1))[1:] for kind in RAW]
    for A, y in [*tables, (tie, tie.sum(axis=1))]:
        lam = np.float32(raw_lams(A, y)[1])
        with jax.enable_x64(False):
            by_y, by_lam = gradient(A, y, lam, probe)
        signs = np.sign(optimum(A, y, lam, intercept=True).x).astype(float)
        B = (A - A.mean(axis=0, dtype=float))[:, signs != 0]
        norms = np.linalg.norm(B, axis=0)
        inverse = np.linalg.pinv(B / norms, rcond=0) / norms[:, None]
        expected = probe[signs != 0] @ inverse
        np.testing.assert_allclose(by_y, expected, atol=1e-5 * abs(expected).max())
        np.testing.assert_allclose(
            by_lam, -expected @ (signs[signs != 0] @ inverse), 1e-4
        )
