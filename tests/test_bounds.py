"""Lower and upper bounds on the coefficients."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from problems import (
    COHERENT,
    DEGENERATE,
    M,
    N,
    draws,
    gaussian,
    largest_lam,
    low_rank,
    tall,
)
from reference import objective, optimum, shortfall
from scipy.optimize import lsq_linear

import jaxhomotopy as jh


def random_bounds(rng, A, y):
    """Bounds near the solution's size that are infinite, equal, zero or exclude zero."""
    norms = np.linalg.norm(A, axis=0)
    unit = 0.3 * np.linalg.norm(y) / np.where(norms > 0, norms, 1)
    pairs = [
        (-1, 1),
        (-0.2, 0.1),
        (0, 0.5),
        (-0.3, 0),
        (0.1, 0.4),
        (-0.5, -0.1),
        (0.2, 0.2),
    ]
    pairs += [(0, 0), (-np.inf, 0.2), (0.05, np.inf), (-np.inf, np.inf)]
    lower, upper = (rng.choice(pairs, A.shape[1]).T * unit[None]).astype(A.dtype)
    return {"lower": lower, "upper": upper}


def solve(A, y, lam, solver=jh.lasso, **options):
    return solver(A, y, np.broadcast_to(lam, (N,)), **options)


def assert_optimal(x, A, y, lam, bound=1e-8, **options):
    x, lower, upper = np.asarray(x), options["lower"], options["upper"]
    assert ((lower <= x) & (x <= upper)).all()
    assert shortfall(A, y, lam, x, **options) < bound


@pytest.mark.parametrize("kind", DEGENERATE + COHERENT)
def test_hard_designs(kind, dtype):
    for rng, A, y in draws(kind, dtype, 3):
        bounds = random_bounds(rng, A, y)
        rank = np.linalg.matrix_rank(A / np.maximum(np.linalg.norm(A, axis=0), 1e-30))
        for share in (0.3, 1e-2, 1e-4, 0):
            if share == 0 and (
                kind in COHERENT or (kind, dtype) == (low_rank, np.float32)
            ):
                continue  # with no penalty, these are singular up to their rounding
            lam = dtype(share * largest_lam(A, y))
            best, last = (
                optimum(A, y, lam, **bounds),
                solve(A, 2 * y, 3 * lam, **bounds),
            )
            for init in (None, rng.normal(size=N), last):
                x = np.asarray(solve(A, y, lam, init=init, **bounds).x)
                assert_optimal(x, A, y, lam, best=best, **bounds)
                free = (bounds["lower"] < x) & (x < bounds["upper"]) & (x != 0)
                assert free.sum() <= rank or kind in COHERENT


def test_bounded_least_squares_equals_scipy():
    for kind in DEGENERATE:
        for rng, A, y in draws(kind, np.float64, 3):
            bounds = random_bounds(rng, A, y)
            bounds["upper"] = np.where(
                bounds["lower"] == bounds["upper"], np.inf, bounds["upper"]
            )
            theirs = lsq_linear(
                A, y, tuple(bounds.values()), method="bvls", tol=1e-14
            ).x
            ours = solve(A, y, 0, **bounds).x
            assert (
                objective(A, y, 0, ours) <= objective(A, y, 0, theirs) + 1e-12 * y @ y
            )
            if kind is tall:
                np.testing.assert_allclose(ours[:16], theirs[:16], atol=1e-10)


def test_every_option_together_equals_cvxpy():
    for kind in DEGENERATE[:-1]:
        for rng, A, y in draws(kind, np.float64, 1):
            bounds, s = random_bounds(rng, A, y), rng.exponential(size=M)
            lam = 0.05 * largest_lam(A, y) * rng.choice([0, 1, 1], N)
            ours = jh.lasso(
                A, y, lam, l2=0.1, intercept=True, sample_weight=s, **bounds
            )
            x, b = cp.Variable(N, bounds=list(bounds.values())), cp.Variable()
            loss = (
                s @ (A @ x + b - y) ** 2 / 2
                + lam @ cp.abs(x)
                + 0.05 * cp.sum_squares(x)
            )
            cp.Problem(cp.Minimize(loss)).solve(
                "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
            )
            np.testing.assert_allclose(ours.x, x.value, atol=1e-5)
            np.testing.assert_allclose(ours.intercept, b.value, atol=1e-5)


def test_the_gram_form_and_batches(rng):
    for _, A, y in draws(gaussian, np.float64, 1):
        bounds, lams = random_bounds(rng, A, y), np.geomspace(2, 1e-3, 16)
        X = jax.vmap(
            lambda lam, A=A, y=y, b=bounds: jh.lasso_gram(A.T @ A, y @ A, lam, **b).x
        )(lams)
        for lam, x in zip(lams, X, strict=True):
            assert_optimal(x, A, y, lam, **bounds)


def test_a_coefficient_at_a_bound_is_exact_and_takes_no_slot(dtype):
    y, third = np.linspace(-9, 9, 12).astype(dtype), dtype(1 / 3)
    y[5] = 0.25
    x = jh.lasso(
        np.eye(12, dtype=dtype), y, 0.125, lower=-third, upper=third, capacity=2
    ).x
    assert np.array_equal(x, np.clip(y - np.sign(y) * dtype(0.125), -third, third))


def test_derivatives_in_the_bounds_and_the_data(rng):
    (A, y), probe = gaussian(rng), rng.normal(size=N)
    lower, upper = random_bounds(rng, A, y).values()
    primals, h = (A, y, 0.05, lower, upper), np.longdouble(1e-9)

    def loss(A, y, lam, lower, upper):
        return jh.lasso(A, y, lam, lower=lower, upper=upper).x @ probe

    def exact(A, y, lam, lower, upper):
        return optimum(A, y, lam, lower=lower, upper=upper).x @ probe

    gradients = jax.jit(jax.grad(loss, range(5)))(*primals)
    assert all(np.isfinite(g).all() and g.any() for g in gradients)
    for i, gradient in enumerate(gradients):
        step = rng.random(gradient.shape) * (-1 if i == 3 else 1)  # the bounds widen
        moved = exact(*primals[:i], primals[i] + h * step, *primals[i + 1 :])
        expected = float((moved - exact(*primals)) / h)
        np.testing.assert_allclose(np.vdot(gradient, step), expected, rtol=1e-5)


def test_bounds_that_leave_nothing_have_a_status(rng):
    A, y = gaussian(rng)
    for lower, upper in [
        (1, 0),
        (np.nan, 1),
        (0, np.nan),
        (np.inf, np.inf),
        (-np.inf, -np.inf),
    ]:
        bounds = {"lower": np.full(N, -1.0), "upper": np.full(N, 1.0)}
        bounds["lower"][3], bounds["upper"][3] = lower, upper
        solution = solve(A, y, 0.1, throw=False, **bounds)
        assert solution.status == jh.Status.invalid_bounds and not solution.x.any()
    with pytest.raises(RuntimeError, match="`lower <= upper`"):
        jh.lasso(A, y, 0.1, positive=True, upper=-1.0)
    with pytest.raises(ValueError, match="`lower` must be a scalar or"):
        jh.lasso(A, y, 0.1, lower=y)
