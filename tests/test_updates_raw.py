"""The updates on raw data and with every option, against the optimum in long double."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from real_data import COLUMNS, RAW, ROWS, raw_draws, raw_lams
from reference import WIDE, optimum, shortfall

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
@pytest.mark.slow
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
@pytest.mark.slow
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


@pytest.mark.slow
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


def assert_optimal(solution, A, y, lam, **options):
    assert solution.success and solution.x.dtype == A.dtype
    x = np.asarray(solution.x)
    assert shortfall(A, y, lam, x, solution.intercept, **options) <= 1e-8
    assert np.all(
        (options.get("lower", -np.inf) <= x) & (x <= options.get("upper", np.inf))
    )


@pytest.mark.parametrize("kind", RAW)
def test_track_and_reweighting_on_raw_data(kind):
    for rng, A, y in raw_draws(kind, np.float32, 1):
        lam = np.float32(raw_lams(A, y)[2])
        options = every_option(rng, A, y, lam, np.float32)
        Y = np.stack([y, y + np.float32(0.1 * y.std() * rng.normal(size=ROWS))])
        first = optimum(A, y, lam, **options).x
        epsilon = np.float32(0.1 * np.abs(first).max())
        with jax.enable_x64(False):
            frames = jh.track(A, Y, lam, **options)
            second = jh.reweighted_lasso(
                A, y, lam, rounds=2, epsilon=epsilon, **options
            )
        for t in range(2):
            frame = jax.tree.map(lambda v, t=t: v[t], frames)
            assert_optimal(frame, A, Y[t], lam, **options)
        assert_optimal(second, A, y, lam / (1 + np.abs(first) / epsilon), **options)


@pytest.mark.slow
def test_track_and_reweighting_gradients_in_float32(rng):
    A, y = rng.normal(size=(12, 5)) + 2000, rng.normal(size=12)
    primals = [np.float32(v) for v in (A, y, 0.3, rng.uniform(0.5, 2, 12), -0.1)]

    def ours(A, y, lam, s, upper):
        options = {"intercept": True, "sample_weight": s, "upper": upper}
        frames = jh.track(A, jnp.stack([y[::-1], y]), lam, **options)
        second = jh.reweighted_lasso(A, y, lam, rounds=2, epsilon=0.25, **options)
        return frames.intercept[1] / 2000 + jnp.sum(second.x**2)

    def truth(A, y, lam, s, upper):
        options = {"intercept": True, "sample_weight": s, "upper": upper}
        first = optimum(A, y, lam, **options)
        second = optimum(A, y, lam / (1 + np.abs(first.x) / 0.25), **options)
        return first.intercept / 2000 + np.sum(second.x**2)

    assert_gradients(rng, ours, truth, primals)


memories = pytest.mark.parametrize("buffer", [None, ROWS], ids=["gram", "buffer"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", RAW)
@pytest.mark.parametrize(
    ("dtype", "buffer"),
    [(np.float64, None), (np.float32, None), (np.float32, ROWS)],
    ids=["f64-gram", "f32-gram", "f32-buffer"],
)
def test_a_window_with_every_option_on_raw_data(kind, dtype, buffer):
    ((rng, A, y),) = raw_draws(kind, dtype, 1)
    lam, forget = dtype(raw_lams(A, y)[2]), dtype(0.99)
    options = every_option(rng, A, y, lam, dtype)
    s = options.pop("sample_weight")
    with jax.enable_x64(dtype is np.float64):
        state = jh.OnlineLasso(
            A[:0], y[:0], lam, forget=forget, buffer=buffer, **options
        )
        for i in range(ROWS):
            state = state.add(A[i], y[i], sample_weight=s[i], throw=i > 60)
        for i in range(12):
            state = state.remove(A[i], y[i], sample_weight=s[i])
    age = np.cumsum(s[::-1] > 0)[::-1] - 1
    weights = np.where(np.arange(ROWS) < 12, 0, s * WIDE(forget) ** age)
    assert state.count == np.count_nonzero(weights)
    assert_optimal(state.solution, A, y, lam, sample_weight=weights, **options)


@pytest.mark.slow
def test_a_gram_memory_with_a_column_of_ones_is_right_or_points_to_a_buffer():
    right = 0
    for kind in RAW:
        ((_, A, y),) = raw_draws(kind, np.float32, 1, ones=True)
        for lam in raw_lams(A, y):
            lam = np.float32(lam * (np.arange(COLUMNS) > 0))
            with jax.enable_x64(False):
                state = jh.OnlineLasso(A, y, lam, throw=False)
            if state.success:
                assert_optimal(state.solution, A, y, lam)
                right += 1
            else:
                assert "`buffer`" in jh.Status[state.status]
    assert right >= 25  # of 28


@memories
@pytest.mark.slow
def test_online_gradients_in_float32(rng, buffer):
    A, y = rng.normal(size=(12, 5)) + 2000, rng.normal(size=12)
    primals = [np.float32(v) for v in (A, y, 0.3, rng.uniform(0.5, 2, 12), -0.1, 0.9)]

    def ours(A, y, lam, s, upper, forget):
        options = {"upper": upper, "forget": forget, "buffer": buffer}
        state = jh.OnlineLasso(A, y, lam, intercept=True, sample_weight=s, **options)
        solution = state.remove(A[3], y[3], sample_weight=s[3]).solution
        return solution.intercept / 2000 + jnp.sum(solution.x**2)

    def truth(A, y, lam, s, upper, forget):
        s = s * forget ** np.arange(12)[::-1] * (np.arange(12) != 3)
        best = optimum(A, y, lam, intercept=True, sample_weight=s, upper=upper)
        return best.intercept / 2000 + np.sum(best.x**2)

    assert_gradients(rng, ours, truth, primals)


def test_adapt_lam_with_every_option(rng):
    A = rng.normal(size=(ROWS, COLUMNS)) + 50
    y = A[:, :4] @ [3, -1, 1, -2] + 0.1 * rng.normal(size=ROWS)
    options = every_option(rng, A, y, 12.0, np.float64)
    s = options.pop("sample_weight")
    state = jh.OnlineLasso(A[:0], y[:0], 12.0, **options)
    for i in range(ROWS - 1):
        state = state.add(A[i], y[i], sample_weight=s[i])

    def error(lam):
        best = optimum(A[:-1], y[:-1], lam, sample_weight=s[:-1], **options)
        return s[-1] * (A[-1] @ best.x + best.intercept - y[-1]) ** 2

    slope = float(error(12 * np.exp(1e-6)) - error(12 * np.exp(-1e-6))) / 2e-6
    new = jh.adapt_lam(state, A[-1], y[-1], sample_weight=s[-1], rate=0.1)
    step = np.log(new.lam / new.count * state.count / 12)
    np.testing.assert_allclose(step, -0.1 * slope, rtol=1e-6)
    assert new.solution.x[0] == options["upper"][0]
    assert_optimal(new.solution, A, y, float(new.lam), sample_weight=s, **options)


def test_weights_padding_and_bounds_of_an_online_state():
    lower, upper = np.ones(COLUMNS), np.full(COLUMNS, 2.0)
    zero, ones = np.zeros(COLUMNS), np.ones(COLUMNS)
    options = {"intercept": True, "lower": lower, "upper": upper, "throw": False}
    state = jh.OnlineLasso(np.zeros((0, COLUMNS)), [], 1.0, **options)
    assert (state.solution.x == 1).all() and state.solution.intercept == 0
    state = state.add(zero, 0.0, sample_weight=3.0).add(ones, 9.0, sample_weight=0.0)
    state = state.add(zero, 4.0).with_lam(2.0)
    assert state.count == 2 and state.solution.intercept == 1
    refused = state.add(ones, 1.0, sample_weight=-1.0)
    assert refused.status == jh.Status.invalid_sample_weight and refused.count == 2
    state = state.remove(zero, 4.0)
    assert state.remove(zero, 0.0).status == jh.Status.unknown_row  # it weighs 3
    state = state.remove(zero, 0.0, sample_weight=3.0).add(1e9 * ones, 4e10 + 5)
    assert state.success and state.solution.intercept == 5  # from a new origin
    options["lower"] = 3 * lower
    crossed = jh.OnlineLasso(np.zeros((0, COLUMNS)), [], 1.0, **options)
    assert crossed.status == jh.Status.invalid_bounds
