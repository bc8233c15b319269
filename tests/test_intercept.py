"""Intercepts and sample weights, on dense, sparse and operator designs."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from problems import M, N, gaussian
from real_data import COLUMNS, RAW, ROWS, raw_draws, raw_lams
from reference import optimum, shortfall

import jaxhomotopy as jh

DESIGNS = {
    "dense": lambda A: A,
    "sparse": lambda A: BCOO.fromdense(A, nse=A.size),
    "operator": lambda A: lx.FunctionLinearOperator(lambda x: A @ x, A[0]),
}


@jax.jit(static_argnames="design")
def fit(A, y, lam, l2, s, design="dense"):
    return jh.lasso(
        DESIGNS[design](A), y, lam, l2=l2, intercept=True, sample_weight=s, throw=False
    )


@pytest.mark.parametrize(
    "design, dtype",
    [
        ("dense", np.float64),
        ("dense", np.float32),
        ("sparse", np.float32),
        ("operator", np.float64),
    ],
    indirect=["dtype"],
)
def test_raw_tables(design, dtype):
    for kind in RAW:
        for rng, A, y in raw_draws(kind, dtype, 1):
            s = (rng.exponential(size=ROWS) * (rng.random(ROWS) < 0.8)).astype(dtype)
            for lam, l2 in zip(
                map(dtype, raw_lams(A, y)), map(dtype, (0, 3, 0, 0)), strict=True
            ):
                solution = fit(A, y, lam, l2, s, design)
                options = {"l2": l2, "intercept": True, "sample_weight": s}
                best = optimum(A, y, lam, **options)
                assert solution.success and solution.intercept.dtype == dtype
                x, b = solution.x, solution.intercept
                assert shortfall(A, y, lam, x, b, best=best, **options) < 1e-8
                size = float(np.max(np.abs(A) @ np.abs(best.x)) + np.abs(y).max())
                assert abs(b - float(best.intercept)) < 1e-6 * size


def test_no_penalty_or_bound_touches_the_intercept(rng):
    A, y = gaussian(rng)
    y, options = y - 50, {"l2": 5.0, "positive": True, "intercept": True}
    solution, best = jh.lasso(A, y, 0.1, **options), optimum(A, y, 0.1, **options)
    np.testing.assert_allclose(solution.x, best.x.astype(float), atol=1e-12)
    np.testing.assert_allclose(solution.intercept, float(best.intercept), rtol=1e-12)
    assert "intercept=-50" in repr(solution) or "intercept=-49" in repr(solution)


def test_without_an_intercept_a_solution_has_no_leaf_for_it(rng):
    solution = jh.lasso(*gaussian(rng), np.full(N, 0.1))
    assert solution.intercept == 0 and len(jax.tree.leaves(solution)) == 5


def test_whole_weights_repeat_rows(rng):
    (A, y), counts = gaussian(rng), rng.integers(0, 4, M)
    best = optimum(np.repeat(A, counts, 0), np.repeat(y, counts), 0.1)
    x = jh.lasso(scipy.sparse.csr_array(A), y, 0.1, sample_weight=counts).x
    np.testing.assert_allclose(x, best.x.astype(float), atol=1e-12)


@pytest.mark.parametrize("design", ["dense", "sparse"])
def test_derivatives_equal_differences_of_the_reference(design, rng):
    (A, y), probe = gaussian(rng), rng.normal(size=N)
    s = rng.exponential(size=M) * (np.arange(M) > 3)  # at 0, from above
    primals, h = (A + 10, y + 5, 0.1, 0.01, s), np.longdouble(1e-9)

    def loss(*primals):
        solution = fit(*primals, design)
        return solution.x @ probe + solution.intercept

    def exact(A, y, lam, l2, s):
        best = optimum(A, y, lam, l2=l2, intercept=True, sample_weight=s)
        return best.x @ probe + best.intercept

    for i, gradient in enumerate(jax.jit(jax.grad(loss, range(5)))(*primals)):
        step = rng.random(gradient.shape)
        moved = exact(*primals[:i], primals[i] + h * step, *primals[i + 1 :])
        expected = float((moved - exact(*primals)) / h)
        np.testing.assert_allclose(np.vdot(gradient, step), expected, rtol=1e-5)


def test_lam_max_fits_the_intercept_and_the_free_columns_first(rng):
    (A, y), s = gaussian(rng), rng.exponential(size=M)
    weights = np.r_[0, 0, rng.uniform(0.5, 2, N - 2)]
    options = {"l2": 2.0, "intercept": True, "sample_weight": s}
    top = float(jh.lam_max(A + 3, y + 7, weights=weights, **options))
    above, below = (
        optimum(A + 3, y + 7, k * top * weights, **options)
        for k in (1 + 1e-9, 1 - 1e-9)
    )
    assert not above.x[2:].any() and below.x[2:].any()


def test_nothing_but_an_intercept_to_fit():
    _, A, y = next(raw_draws(RAW[0], np.float64, 1))
    ones, lam = np.ones(ROWS), np.float64(0)
    for data, s, expected in [
        ((A, 0 * y + 0.1), ones, 0.1),
        ((0 * A + 0.3, y), ones, y.mean()),
        ((A, y), np.eye(ROWS)[5], y[5]),
        ((A, y), 0 * ones, 0),
    ]:
        solution = fit(*data, lam, lam, s)
        assert solution.success and not solution.x.any() and solution.x.size == COLUMNS
        np.testing.assert_allclose(solution.intercept, expected, rtol=1e-14)


def test_bad_values_have_their_status_and_spoil_no_neighbour(rng):
    A, y = gaussian(rng)
    As, Y, S = np.stack([A] * 5), np.stack([y] * 5), np.ones((5, M))
    As[1, 2, 3], Y[2, 0], S[3, 1], S[4, 1] = np.nan, np.inf, -1, np.nan

    def loss(gain):
        solutions = jax.vmap(lambda A, y, s: fit(A, y, 0.1, 0.0, gain + s))(As, Y, S)
        return jnp.sum(solutions.x) + jnp.sum(solutions.intercept), solutions

    gradient, solutions = jax.jit(jax.grad(loss, has_aux=True))(np.zeros(M))
    names = ["success", "nonfinite_matrix", "nonfinite_measurements"] + [
        "invalid_sample_weight"
    ] * 2
    assert all(
        (solutions.status == getattr(jh.Status, n))[i] for i, n in enumerate(names)
    )
    assert np.isfinite(gradient).all() and gradient.any()
    assert not solutions.x[1:].any() and not solutions.intercept[1:].any()
    with pytest.raises(
        ValueError, match="`sample_weight` must have one entry for each row"
    ):
        jh.lasso(A, y, 0.1, sample_weight=np.ones(N))
