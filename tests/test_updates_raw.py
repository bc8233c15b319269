"""The updates on raw data and with every option, against the optimum in long double."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from real_data import COLUMNS, RAW, ROWS, raw_draws, raw_lams
from reference import WIDE, optimum

import jaxhomotopy as jh


def every_option(rng, A, y, lam, dtype):
    """An intercept, weights of which some are 0, and bounds that hold a coefficient."""
    weights = (rng.uniform(0.5, 2, ROWS) * (np.arange(ROWS) % 9 != 4)).astype(dtype)
    free = optimum(A, y, lam, intercept=True, sample_weight=weights).x
    bound = np.full(COLUMNS, 0.8 * np.abs(free).max(), dtype)
    return {
        "intercept": True,
        "sample_weight": weights,
        "lower": -bound,
        "upper": bound,
    }


def left_out(i, A, y, lam, sample_weight, **options):
    kept = np.where(np.arange(len(y)) == i, 0, sample_weight).astype(WIDE)
    share = kept.sum() / sample_weight.astype(WIDE).sum()
    best = optimum(A, y, lam * share, sample_weight=kept, **options)
    return float(y[i] - A[i] @ best.x - best.intercept)


@pytest.mark.parametrize("kind", RAW)
def test_leave_one_out_on_raw_data(kind, dtype):
    for rng, A, y in raw_draws(kind, dtype, 1):
        lam = dtype(raw_lams(A, y)[2])
        options = every_option(rng, A, y, lam, dtype)
        residuals = jh.leave_one_out(A, y, lam, **options).residuals
        assert residuals.dtype == dtype
        for i in (0, 4, np.argmax(options["sample_weight"]), ROWS - 1):
            truth = left_out(i, A, y, lam, **options)
            np.testing.assert_allclose(residuals[i], truth, rtol=1e-5)


@pytest.mark.parametrize(
    ("form", "intercept"),
    [(np.asarray, True), (BCOO.fromdense, True), (lx.MatrixLinearOperator, False)],
    ids=["dense", "sparse", "operator"],
)
def test_leave_one_out_with_an_outlier_a_rare_level_and_a_zero_row(
    rng, form, intercept
):
    A = rng.normal(size=(12, 5)) * (rng.uniform(size=(12, 5)) < 0.7)
    y, weights = rng.normal(size=12), np.r_[3, rng.uniform(0.5, 2, 11)]
    A[:, 0], A[0, 1], A[7], y[7] = np.arange(12) == 0, 1e4, 0, 0
    result = jh.leave_one_out(
        form(jnp.asarray(A)), y, 0.3, intercept=intercept, sample_weight=weights
    )
    weights[7] *= intercept  # a row of zeros counts only beside an intercept
    truth = [left_out(i, A, y, 0.3, weights, intercept=intercept) for i in range(12)]
    np.testing.assert_allclose(result.residuals, truth, rtol=1e-9)


def test_leave_one_out_gradients_in_float32(rng):
    A, y = rng.normal(size=(12, 5)) + 2000, rng.normal(size=12)
    primals = [np.float32(v) for v in (A, y, 0.3, rng.uniform(0.5, 2, 12), 0.1)]

    def ours(A, y, lam, s, upper):
        result = jh.leave_one_out(
            A, y, lam, intercept=True, sample_weight=s, upper=upper
        )
        return jnp.sum(result.residuals**2)

    def truth(A, y, lam, s, upper):
        options = {"intercept": True, "upper": upper}
        return sum(left_out(i, A, y, lam, s, **options) ** 2 for i in range(12))

    assert_gradients(rng, ours, truth, primals)


def assert_gradients(rng, ours, truth, primals, rtol=1e-4):
    """Float32 gradients with x64 off, against differences of the reference."""
    with jax.enable_x64(False):
        gradients = jax.jit(jax.grad(ours, range(len(primals))))(*primals)
    wide = [np.asarray(v, WIDE) for v in primals]
    for i, gradient in enumerate(gradients):
        step = 1e-7 * rng.normal(size=gradient.shape)
        above, below = (
            truth(*wide[:i], wide[i] + s, *wide[i + 1 :]) for s in (step, -step)
        )
        assert above != below
        np.testing.assert_allclose(
            np.vdot(gradient, step), float(above - below) / 2, rtol=rtol
        )
