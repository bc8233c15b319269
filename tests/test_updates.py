"""Warm starts, `track`, `reweighted_lasso` and `leave_one_out`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    DEGENERATE,
    HARD,
    M,
    N,
    draws,
    gaussian,
    largest_lam,
    spikes,
    violation,
)

import jaxhomotopy as jh

A, y = gaussian(np.random.default_rng(1))
LAM = 0.1 * largest_lam(A, y)
FRAMES = 6


def without(i, A, y):
    kept = np.arange(len(y)) != i
    return A * kept[:, None], y * kept


def test_a_warm_start_follows_each_kind_of_change(rng):
    start = jh.lasso(*without(0, A, y), LAM)
    for B, w, lam in [
        (A, y, LAM),  # a new row
        (*without(1, *without(0, A, y)), LAM),
        (*without(0, A, y + 0.02 * rng.normal(size=M)), LAM),
        (*without(0, A + 0.003 * rng.normal(size=(M, N)), y), LAM),
        (*without(0, A, y), LAM * 0.8),
    ]:
        warm = jh.lasso(B, w, lam, init=start)
        assert violation(B, w, lam, warm.x) < 1e-12
        changes = np.sum(np.sign(warm.x) != np.sign(start.x))
        assert changes < warm.steps <= changes + 3


@pytest.mark.parametrize("kind", DEGENERATE)
def test_each_frame_is_optimal(kind, dtype):
    for rng, A, y in draws(kind, dtype, 4):
        Y = (y * rng.choice([0, 1, 1, 1, 2, -1], (FRAMES, M))).astype(dtype)
        lam = rng.choice([0.3, 1e-2, 1e-4]) * largest_lam(A, y)
        for frame, x in zip(Y, jh.track(A, Y, lam).x, strict=True):
            assert violation(A, frame, lam, x) <= HARD[dtype]


@pytest.mark.slow
def test_a_support_that_outgrows_its_stage_is_not_solved_twice(rng):
    A, y = gaussian(rng, 70, 80)
    Y, lam = np.stack([y, y + rng.normal(size=70)]), 0.1 * largest_lam(A, y)
    frames = jh.track(A, Y[np.minimum(np.arange(200), 1)], lam)
    assert frames.support[0].sum() < 27 and frames.support[1].sum() > 35
    assert violation(A, Y[1], lam, frames.x[1]) < 1e-12
    # Short moves along the line between the frames cross the same knots.
    line = jh.track(A, np.linspace(Y[0], Y[1], 200), lam)
    knots = np.sum(line.steps[1:] - 1)
    assert abs(frames.steps[1] - knots) <= 5


def test_a_frame_starts_from_the_last_and_survives_a_bad_one():
    Y = np.tile(y, (FRAMES, 1))
    Y[2, 0] = np.nan
    frames = jh.track(A, Y, LAM, throw=False)
    assert frames.success.tolist() == [True, True, False, True, True, True]
    assert frames.steps[0] > 4 and frames.steps[1] == frames.steps[5] == 1
    assert violation(A, y, LAM, frames.x[3]) < 1e-12
    with pytest.raises(eqx.EquinoxRuntimeError, match="NaN or inf"):
        jh.track(A, Y, LAM)
    with pytest.raises(ValueError, match="one frame in each row"):
        jh.track(A, y, LAM)
    with pytest.raises(ValueError, match="`Y\\[t\\]` has 6 entries"):
        jh.track(A, Y.T, LAM)


@pytest.mark.parametrize("kind", DEGENERATE)
def test_leave_one_out_equals_brute_force(kind):
    for rng, A, y in draws(kind, np.float64, 2):
        lam = rng.choice([0.3, 1e-2, 1e-4]) * largest_lam(A, y)
        result, m = jh.leave_one_out(A, y, lam), np.sum(A.any(axis=1) | (y != 0))
        assert result.success and result.kkt <= HARD[np.float64]
        for i in range(M):
            rest = without(i, A, y)
            fit = jh.lasso(*rest, lam * (m - 1) / m)
            # The prediction is unique if the row lies in the span of the others, on the
            # columns that any minimiser can use.
            tight = np.abs(fit.dual) > 1 - 1e-7
            ranks = [np.linalg.matrix_rank(B * tight) for B in (A, rest[0])]
            if ranks[0] == ranks[1]:
                error = result.residuals[i] - (y[i] - A[i] @ fit.x)
                assert abs(error) <= 1e-8 * np.linalg.norm(y)


def test_reweighting_removes_the_bias(rng):
    x = spikes(rng, N, 3)
    plain, ours = jh.lasso(A, A @ x, 0.1), jh.reweighted_lasso(A, A @ x, 0.1)
    assert np.linalg.norm(ours.x - x) < np.linalg.norm(plain.x - x) / 8
    last = np.abs(plain.x)
    for _ in range(3):
        weights = 0.1 / (1 + last / (0.1 * (last @ last) / last.sum()))
        last = np.abs(np.linalg.lstsq(*_on_support(x, weights))[0])
    weights = 0.1 / (1 + last / (0.1 * (last @ last) / last.sum()))
    assert violation(A, A @ x, weights, ours.x) < 1e-6


def _on_support(x, weights):
    """The normal equations of the lasso, given that it finds the signs of `x`."""
    columns = A * (x != 0)
    return columns.T @ columns, columns.T @ (A @ x) - weights * np.sign(x)


@pytest.mark.slow
def test_derivatives_equal_finite_differences(rng):
    excluded = np.arange(N) == 7

    def losses(A, y, lam):
        lam = jnp.where(excluded, jnp.inf, lam)
        return (
            jnp.sum(jh.leave_one_out(A, y, lam).residuals ** 2)
            + jnp.sum(jh.track(A, jnp.stack([y, y[::-1]]), lam).x ** 2)
            + jnp.sum(jh.reweighted_lasso(A, y, lam).x ** 2)
        )

    both = jax.jit(jax.value_and_grad(losses, (0, 1, 2)))
    primals, h = [A, y, np.float64(LAM)], 1e-6
    for i, gradient in enumerate(both(*primals)[1]):
        step = h * rng.normal(size=gradient.shape)
        above, below = (
            both(*primals[:i], primals[i] + s, *primals[i + 1 :])[0]
            for s in (step, -step)
        )
        np.testing.assert_allclose(
            np.vdot(gradient, step), (above - below) / 2, rtol=1e-5
        )


@pytest.mark.slow
def test_leave_one_out_over_a_grid_with_a_bad_value():
    lams = np.array([LAM, -1.0, LAM / 10])
    grid = jax.vmap(lambda lam: jh.leave_one_out(A, y, lam, throw=False))(lams)
    assert (grid.status == jh.Status.invalid_lam).tolist() == [False, True, False]
    assert np.isfinite(grid.residuals).all()
    single = jh.leave_one_out(A, y, LAM / 10)
    np.testing.assert_allclose(grid.residuals[2], single.residuals, atol=1e-12)
