"""The lasso at one `lam`, on ordinary problems and on those that break other solvers."""

import jax
import numpy as np
import pytest
from problems import (
    COHERENT,
    DEGENERATE,
    HARD,
    ORDINARY,
    M,
    N,
    copies,
    draws,
    gaussian,
    largest_lam,
    padded,
    spikes,
    tall,
    violation,
)
from reference import shortfall
from scipy.optimize import nnls

import jaxhomotopy as jh

SHARES = (0.7, 0.1, 1e-2, 1e-4)
CLOSE = {np.float64: 1e-10, np.float32: 1e-4}


def solve(A, y, lam, solver=jh.lasso, **options):
    """Solve with one weight for each column, so that all calls share a program."""
    return solver(A, y, np.broadcast_to(lam, (N,)), **options)


def assert_optimal(solution, A, y, lam, bounds=HARD, **options):
    x = np.asarray(solution.x)
    assert solution.success and x.dtype == A.dtype
    assert violation(A, y, lam, x, **options) <= bounds[A.dtype.type]
    assert solution.kkt <= bounds[A.dtype.type]


def assert_close(x, expected, scale=1.0):
    x = np.asarray(x)
    expected = np.pad(np.asarray(expected, float), (0, x.size - len(expected)))
    np.testing.assert_allclose(x, expected, rtol=0, atol=CLOSE[x.dtype.type] * scale)
    assert not x[expected == 0].any()


def test_ordinary_problems(dtype):
    for kind in (gaussian, tall):
        for _, A, y in draws(kind, dtype, 20):
            for share in SHARES:
                lam = share * largest_lam(A, y)
                assert_optimal(solve(A, y, lam), A, y, lam, ORDINARY)


def test_a_problem_that_outgrows_the_first_buffers(rng):
    A, y = gaussian(rng, 150, 300)
    for share in (0.3, 0.02, 1e-3, 1e-5):
        lam = share * largest_lam(A, y)
        solution = jh.lasso(A, y, lam)
        assert_optimal(solution, A, y, lam, ORDINARY)
    assert solution.support.sum() > 140


def test_the_dual_is_the_subgradient(dtype, rng):
    A, y = padded(*gaussian(rng), dtype)
    lam = 0.1 * largest_lam(A, y) * rng.uniform(0.5, 2, N)
    solution = solve(A, y, lam)
    x, dual = np.asarray(solution.x), np.asarray(solution.dual)
    assert_close(lam.astype(dtype) * dual, A.T @ (y - A @ x))
    assert np.array_equal(solution.support, x != 0)
    assert np.array_equal(dual[x != 0], np.sign(x[x != 0])) and np.abs(dual).max() == 1


@pytest.mark.parametrize("kind", DEGENERATE)
def test_ties_and_dependent_columns(kind, dtype):
    for rng, A, y in draws(kind, dtype, 12):
        rank = np.linalg.matrix_rank(A / np.maximum(np.linalg.norm(A, axis=0), 1e-30))
        for share in (*SHARES, 0):
            lam = share * largest_lam(A, y)
            dense = rng.normal(size=N)
            for init in (None, np.zeros(N), dense, dense * (rng.random(N) < 0.4)):
                solution = solve(A, y, lam, init=init)
                assert_optimal(solution, A, y, lam)
                assert solution.support.sum() <= rank


@pytest.mark.parametrize("kind", COHERENT)
def test_coherent_dictionaries_are_optimal(kind, dtype):
    refused = 0
    for _, A, y in draws(kind, dtype, 6):
        for share in (*SHARES, 1e-7, 0):
            lam = dtype(share * largest_lam(A, y))
            solution = solve(A, y, lam, throw=False)
            assert np.isfinite(solution.x).all() and (solution.success or share == 0)
            assert not solution.success or shortfall(A, y, lam, solution.x) < 1e-8
            refused += not solution.success
    assert refused <= 2  # with no penalty, blur can be singular to float64


def test_a_tie_at_the_first_knot(dtype):
    A, y = padded([[0, -1, 0], [-1, 0, 0]], [-4, -4], dtype)
    assert_close(solve(A, y, 0.5).x, [3.5, 3.5, 0])


def test_twin_blocks_give_the_single_answer_twice(dtype, rng):
    A, y = gaussian(rng, M // 2, N // 2)
    twins = padded(np.kron(np.eye(2), A), np.tile(y, 2), dtype)
    for share in SHARES[:3]:
        lam = share * largest_lam(A, y)
        single = np.asarray(solve(*padded(A, y), lam).x)[: N // 2]
        for init in (None, np.zeros(N)):
            assert_close(solve(*twins, lam, init=init).x, np.tile(single, 2))


def test_removing_a_row_from_a_full_support(dtype):
    for _, A, y in draws(gaussian, dtype, 6):
        lam = 1e-5 * largest_lam(A, y)
        full = solve(A, y, lam)
        assert full.support.sum() >= M - 1
        A[0], y[0] = 0, 0
        solution = solve(A, y, lam, init=full)
        assert_optimal(solution, A, y, lam)
        assert solution.support.sum() <= M - 1


def test_warm_starts_change_the_work_and_not_the_answer(dtype, rng):
    A, y = padded(*gaussian(rng), dtype)
    lam = 0.02 * largest_lam(A, y)
    cold = solve(A, y, lam, init=np.zeros(N))
    for init in (cold, solve(A, y + dtype(1e-3), lam), solve(A, y, 1.05 * lam).x):
        warm = solve(A, y, lam, init=init)
        assert_close(warm.x, cold.x)
        assert warm.steps <= 4 < cold.steps
    for useless in (np.nan, np.inf, 1e30, 1e-30):
        assert_close(solve(A, y, lam, init=np.full(N, useless)).x, cold.x)


def test_without_the_predictor_the_steps_are_the_knots():
    A, y = padded(np.eye(6), [6, -5, 4, -3, 2, -1])
    solution = solve(A, y, 2.5, predictor=False)
    assert_close(solution.x, [3.5, -2.5, 1.5, -0.5])
    assert solution.steps == 5  # four columns enter, and the last step arrives


def test_nothing_to_fit(dtype, rng):
    A, y = padded(*gaussian(rng), dtype)
    top = jh.lam_max(A, y)
    for data in [(A, 0 * y, 1), (A, 0 * y, 0), (0 * A, y, 1), (0 * A, y, 0)]:
        solution = solve(*data)
        assert solution.success and not solution.x.any()
    for lam in (top, 2 * top, np.inf):
        assert not solve(A, y, lam).x.any()
    assert solve(A, y, 0.999 * top).support.sum() == 1
    A[:, 3] = 0
    assert solve(A, y, 0).x[3] == 0


def test_smallest_shapes(dtype):
    column, y = np.array([[1], [2], [2]], dtype), np.array([1, 2, 2], dtype)
    assert_close(jh.lasso(column, y, 3).x, [2 / 3])
    assert_close(jh.lasso(column.T * y, y[1:2], 4).x.sum(keepdims=True), [0.25])
    no_rows = jh.lasso(column.T[:0], y[:0], 4)
    assert no_rows.success and no_rows.x.shape == (3,) and not no_rows.x.any()


def test_units(dtype, rng):
    A, y = gaussian(rng)
    lam = 0.05 * largest_lam(A, y)
    x = np.asarray(solve(A, y, lam).x)
    for s in (1e-6, 1.0, 1e6, 10.0 ** rng.uniform(-6, 6, N)):
        for t in (1e-6, 1.0, 1e6):
            scaled = solve(*padded(A * s, y * t, dtype), lam * s * t).x
            assert_close((scaled * s / t).astype(dtype), x)


def test_positive(dtype):
    for kind in DEGENERATE:
        for _, A, y in draws(kind, dtype, 6):
            for share in (0.1, 1e-3, 0):
                lam = share * largest_lam(A, y)
                solution = solve(A, y, lam, positive=True)
                assert_optimal(solution, A, y, lam, positive=True)
    for _, A, y in draws(tall, dtype, 6):
        assert_close(solve(A, y, 0, positive=True).x, nnls(A, y)[0])


def test_lam_max(dtype, rng):
    identity, y = np.eye(2, dtype=dtype), np.array([-50, 3], dtype)
    assert jh.lam_max(identity, y) == 50
    assert jh.lam_max(identity, y, positive=True) == 3
    assert jh.lam_max(identity, -abs(y), positive=True) == 0

    A, y = padded(*gaussian(rng), dtype)
    weights = np.r_[0, 0, np.inf, rng.uniform(0.5, 2, N - 3)]
    residual = y - A[:, :2] @ np.linalg.lstsq(A[:, :2], y)[0]
    expected = np.max(np.abs(A.T @ residual)[2:] / weights[2:])
    assert_close(jh.lam_max(A, y, weights=weights)[None], [expected])


def test_zero_weights(dtype):
    for _, A, y in draws(tall, dtype, 6):
        assert_close(solve(A, y, 0).x, np.linalg.lstsq(A[:, :16], y)[0])
        free = np.where(np.arange(N) < 5, 0, 2 * largest_lam(A, y))
        assert_close(solve(A, y, free).x, np.linalg.lstsq(A[:, :5], y)[0])
    for kind in DEGENERATE:
        for rng, A, y in draws(kind, dtype, 8):
            lam = 0.1 * largest_lam(A, y) * (rng.random(N) > rng.choice([0.1, 0.6]))
            assert_optimal(solve(A, y, lam), A, y, lam)


def test_infinite_weights(dtype):
    for kind in (gaussian, copies):
        for rng, A, y in draws(kind, dtype, 8):
            excluded = rng.permutation(N) < N // 2
            lam = np.where(excluded, np.inf, 0.05 * largest_lam(A, y))
            for init in (None, rng.normal(size=N)):
                solution = solve(A, y, lam, init=init)
                assert_optimal(solution, A, y, lam)
                assert not solution.x[excluded].any()
                assert np.isfinite(solution.dual).all()


def test_near_basis_pursuit(dtype):
    for rng, A, _ in draws(gaussian, dtype, 20):
        x = spikes(rng, N, 3)
        y = (A @ x).astype(dtype)
        for share in (1e-9, 0):
            solution = solve(A, y, share * largest_lam(A, y))
            bias = 100 * share + CLOSE[dtype]
            np.testing.assert_allclose(solution.x, x, rtol=0, atol=bias)


def test_elastic_net(dtype):
    for kind in DEGENERATE:
        for _, A, y in draws(kind, dtype, 6):
            for share, l2 in [(0.1, 0.0), (0.1, 1e-3), (1e-3, 1.0)]:
                lam = share * largest_lam(A, y)
                assert_optimal(solve(A, y, lam, l2=l2), A, y, lam, l2=l2)
    A, y = padded(*gaussian(np.random.default_rng(0)), dtype)
    ridge = np.linalg.solve(A.T @ A + np.eye(N), A.T @ y)
    assert_close(solve(A, y, 0, l2=1).x, ridge)  # more nonzeros than rows


def test_gram_form(dtype):
    for kind in DEGENERATE:
        for _, A, y in draws(kind, dtype, 6):
            for share in SHARES[:3]:
                lam = share * largest_lam(A, y)
                solution = solve(A.T @ A, A.T @ y, lam, jh.lasso_gram)
                assert_optimal(solution, A, y, lam)


def test_a_bad_neighbour_stays_in_its_lane(dtype, rng):
    A, y = padded(*gaussian(rng), dtype)

    def loss(A, y):
        solution = jh.lasso(A, y, 0.1, throw=False)
        return solution.x.sum(), solution

    batch = jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True)))
    As, ys = np.stack([A, A, A]), np.stack([y, 2 * y, 3 * y])
    clean = batch(As, ys)
    As[1, 0, 0] = np.nan
    gradients, solutions = spoiled = batch(As, ys)
    assert solutions.success.tolist() == [True, False, True]
    assert not any(gradient[1].any() for gradient in gradients)
    for before, after in zip(*map(jax.tree.leaves, (clean, spoiled)), strict=True):
        assert np.array_equal(before[::2], after[::2])
