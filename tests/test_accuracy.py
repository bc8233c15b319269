"""`success` means the optimum, on raw and badly conditioned data and in both precisions."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from real_data import COLUMNS, RAW, ROWS, raw_draws, raw_lams, trips, waves, with_ones
from reference import optimum, shortfall

import jaxhomotopy as jh


def problems(kind, dtype, count=2):
    """Problems beside a free column of ones, each with its reference."""
    for _, A, y in raw_draws(kind, dtype, count, ones=True):
        for lam in raw_lams(A, y):
            lam = np.r_[0, np.full(COLUMNS - 1, lam)].astype(dtype)
            yield A, y, lam, optimum(A, y, lam)


def assert_coefficients(x, best, A):
    """Each coefficient's part of the fit is right, to the rounding of the largest."""
    norms, expected = np.linalg.norm(A.astype(float), axis=0), best.x.astype(float)
    error = np.abs(np.asarray(x, float) - expected) * norms
    assert error.max() <= 1e-6 * np.max(np.abs(expected) * norms)


@pytest.mark.parametrize("kind", RAW)
def test_raw_data_get_the_optimum(kind, dtype):
    for A, y, lam, best in problems(kind, dtype):
        for init in (None, np.zeros(COLUMNS)):
            x = jh.lasso(A, y, lam, init=init).x
            assert x.dtype == dtype and shortfall(A, y, lam, x, best=best) < 1e-8
            assert_coefficients(x, best, A)


@pytest.mark.parametrize("kind", RAW)
def test_batches_of_raw_data_get_the_optimum(kind, dtype):
    cases = list(problems(kind, dtype, 1)) * 2
    A, y = cases[0][:2]
    for x, (*_, lam, best) in zip(
        _batch(A, y, np.stack([c[2] for c in cases])), cases, strict=True
    ):
        assert shortfall(A, y, lam, x, best=best) < 1e-8


_batch = jax.jit(jax.vmap(lambda A, y, lam: jh.lasso(A, y, lam).x, (None, None, 0)))


def _in_float32(A, y, lam):
    return jh.lasso(A, y, lam, work_dtype=jnp.float32, throw=False)


@jax.jit
def _by_operator(A, y, lam):
    operator = lx.FunctionLinearOperator(lambda x: A @ x, lam)
    return jh.lasso(operator, y, lam, throw=False)


@pytest.mark.parametrize("solver", [_in_float32, _by_operator])
def test_float32_work_refuses_what_it_cannot_confirm(solver):
    outcomes = []
    with jax.enable_x64(False):
        for kind in RAW:
            for A, y, lam, best in problems(kind, np.float32):
                solution = solver(A, y, lam)
                outcomes.append(bool(solution.success))
                if solution.success:
                    assert shortfall(A, y, lam, solution.x, best=best) < 1e-4
    assert 15 <= sum(outcomes) < len(outcomes)


def test_a_gram_matrix_is_held_to_its_own_precision(dtype):
    outcomes = []
    for kind in RAW:
        for A, y, lam, best in problems(kind, dtype):
            wide = A.astype(float)
            G, c = (wide.T @ wide).astype(dtype), (y @ wide).astype(dtype)
            solution = jh.lasso_gram(G, c, lam, throw=False)
            outcomes.append(bool(solution.success))
            if solution.success:
                # Without ‖y‖², the size of the objective is that of the fit.
                loss = shortfall(A, y, lam, solution.x, best=best) * best.objective
                bound = {np.float64: 1e-8, np.float32: 1e-4}[dtype]
                assert loss < bound * np.sum((wide @ best.x) ** 2)
    assert sum(outcomes) >= {np.float64: 45, np.float32: 25}[dtype]


@jax.jit
@jax.grad
def _gradient(lam, A, y, probe):
    return jh.lasso(A, y, lam).x @ probe


@pytest.mark.parametrize("kind", RAW)
def test_gradients_on_raw_data(kind, dtype):
    for A, y, lam, best in list(problems(kind, dtype, 1))[1:]:
        # On its segment of the path the solution is linear in `lam`.
        step = np.longdouble(1e-4)
        other = optimum(A, y, lam * (1 + step))
        assert np.array_equal(np.sign(other.x), np.sign(best.x))
        rate = ((other.x - best.x) / step).astype(float)
        probe = np.sign(rate).astype(dtype)
        terms = np.asarray(_gradient(lam, A, y, probe), float) * lam
        assert abs(terms.sum() - rate @ probe) < 1e-6 * np.abs(terms).sum()


def test_supports_that_no_gram_matrix_can_resolve():
    # Singular values fall to 1e-9, so the Hessian has a condition number of 1e18.
    rng = np.random.default_rng(0)
    U, V = (
        np.linalg.qr(rng.normal(size=(ROWS, 12)))[0],
        np.linalg.qr(rng.normal(size=(12, 12)))[0],
    )
    A = np.pad(U * np.logspace(0, -9, 12)[None] @ V, ((0, 0), (0, COLUMNS - 12)))
    y, lam = rng.normal(size=ROWS), np.full(COLUMNS, 1e-12)
    best, other = optimum(A, y, lam), optimum(A, y, 2 * lam)
    x = jh.lasso(A, y, lam).x
    assert np.count_nonzero(x) == 12 and shortfall(A, y, lam, x, best=best) < 1e-8
    probe = np.sign(best.x).astype(float)
    expected = float((other.x - best.x) @ probe)
    np.testing.assert_allclose(_gradient(lam, A, y, probe) @ lam, expected, rtol=1e-3)


def test_unpenalised_columns_that_differ_by_rounding_count_as_dependent():
    rng, lam = np.random.default_rng(0), np.zeros(COLUMNS)
    exact, y = (
        rng.normal(size=(ROWS, 5)) @ rng.normal(size=(5, COLUMNS)),
        rng.normal(size=ROWS),
    )
    with jax.enable_x64(False):
        x = np.asarray(jh.lasso(exact.astype("f4"), y.astype("f4"), lam).x)
    assert np.count_nonzero(x) == 5
    np.testing.assert_allclose(
        exact @ x, exact @ np.linalg.lstsq(exact, y)[0], atol=1e-6
    )


def test_a_line_in_millisecond_timestamps():
    elapsed = np.linspace(0, 20_000, ROWS)
    A = np.pad(with_ones(1.7e12 + elapsed), ((0, 0), (0, COLUMNS - 2)))
    x = jh.lasso(A, 5 + 0.002 * elapsed, np.r_[0, np.ones(COLUMNS - 1)]).x
    np.testing.assert_allclose(x[1], 0.002, rtol=1e-6)


def test_lam_max_is_not_rounded_below_the_first_knot():
    with jax.enable_x64(False):
        for kind in (trips, waves):
            for _, A, y in raw_draws(kind, np.float32, 6):
                top = np.full(COLUMNS, jh.lam_max(A, y))
                assert not jh.lasso(A, y, top).x.any()
                assert jh.lasso(A, y, top * np.float32(1 - 1e-6)).x.any()


def test_work_dtype_is_checked():
    with pytest.raises(TypeError, match="`work_dtype` must be"):
        jh.lasso(np.eye(2), np.ones(2), 1.0, work_dtype=jnp.bfloat16)
    with pytest.raises(ValueError, match="Cast the data to float32"):
        jh.lasso(np.eye(2), np.ones(2), 1.0, work_dtype=jnp.float32)
