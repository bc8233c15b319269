"""The lasso on operators and sparse matrices whose supports are not factored."""

import jax
import lineax as lx
import numpy as np
import pytest
import pywt.data
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from problems import violation
from reference import optimum

import jaxhomotopy as jh
from jaxhomotopy._engine import sizes
from jaxhomotopy._engine.iterative import derivative


def sampled_dct(rows, side, dtype):
    def measure(x):
        return jax.scipy.fft.dctn(x.reshape(side, side), norm="ortho").ravel()[rows]

    return lx.FunctionLinearOperator(measure, jax.ShapeDtypeStruct((side**2,), dtype))


@pytest.mark.slow
def test_a_float32_operator_with_thousands_of_nonzeros(rng):
    side, lam = 128, 0.01
    rows = np.flatnonzero(rng.random(side**2) < 0.5)

    def A(x):
        return scipy.fft.dctn(x.reshape(side, side), norm="ortho").ravel()[rows]

    def At(r):
        full = np.bincount(rows, r, side**2).reshape(side, side)
        return scipy.fft.idctn(full, norm="ortho").ravel()

    y = A(rng.normal(size=side**2) ** 5 / 30).astype("f4")
    probe = rng.normal(size=side**2).astype("f4")
    with jax.enable_x64(False):
        operator = sampled_dct(rows.astype("i4"), side, "f4")

        def loss(y, lam):
            solution = jh.lasso(operator, y, lam)
            return solution.x @ probe, solution.x

        gradient = jax.jit(jax.grad(loss, has_aux=True))
        slope, x = (np.asarray(v, float) for v in gradient(y, lam))
        few = np.asarray(gradient(y, 100 * lam)[1], float)

    # On the support and its signs, the optimum and the gradient are linear solves.
    on = x != 0
    hessian = scipy.sparse.linalg.LinearOperator(
        (x.size,) * 2, lambda v: on * At(A(on * v))
    )
    rhs = on * (At(y) - lam * np.sign(x)), on * probe.astype(float)
    best, adjoint = (scipy.sparse.linalg.cg(hessian, b, rtol=1e-10)[0] for b in rhs)
    theta = (y - A(best)) * lam / max(np.abs(At(y - A(best))).max(), lam)
    objective = np.sum((y - A(x)) ** 2) / 2 + lam * np.abs(x).sum()
    assert on.sum() > sizes.LARGEST_DEFAULT
    assert objective - theta @ (y - theta / 2) < 1e-4 * objective
    assert np.linalg.norm(slope - A(adjoint)) < 1e-3 * np.linalg.norm(slope)
    # The same program gives a small support to the homotopy.
    assert 0 < np.count_nonzero(few) < sizes.LARGEST_EXACT
    assert np.abs(At(y - A(few)))[few != 0] == pytest.approx(100 * lam, rel=1e-4)


@pytest.fixture
def small_thresholds(monkeypatch):
    """Let small problems stand for large ones."""
    monkeypatch.setattr(sizes, "LARGEST_NATIVE_SPARSE", 20)
    monkeypatch.setattr(sizes, "LARGEST_WITH_RIDGE", 16)


def sparse_problem(rng, m, n):
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.3)
    return A, scipy.sparse.csr_array(A), rng.normal(size=m)


@pytest.mark.slow
def test_bounds_and_options_on_the_iterative_route(rng, small_thresholds):
    A, matrix, y = sparse_problem(rng, 61, 90)
    probe, lam = rng.normal(size=90), np.r_[0, 0, np.inf, rng.uniform(0.1, 0.3, 87)]

    def loss(y, lam, upper, weights):
        options = {"intercept": True, "sample_weight": weights, "l2": 0.1}
        solution = jh.lasso(matrix, y, lam, positive=True, upper=upper, **options)
        return solution.x @ probe + solution.intercept, solution

    both = jax.jit(jax.value_and_grad(loss, range(4), has_aux=True))
    point = y, lam, upper, weights = (
        y,
        lam,
        rng.uniform(0.1, 1, 90),
        rng.uniform(0.5, 2, 61),
    )
    (_, solution), gradients = both(*point)
    x, options = np.asarray(solution.x), {"l2": 0.1, "sample_weight": weights}
    best, *_ = optimum(A, y, lam, lower=0, upper=upper, intercept=True, **options)
    assert np.sum((x > 0) & (x < upper)) > 20 and np.any(x == upper)
    np.testing.assert_allclose(x, np.asarray(best, float), atol=1e-9)
    steps = [1e-7 * rng.random(v.size) * (v != 0) for v in point]
    up, down = (
        both(*(v + t * s for v, s in zip(point, steps, strict=True)))[0][0]
        for t in (1, -1)
    )
    np.testing.assert_allclose(
        sum(map(np.dot, gradients, steps)), (up - down) / 2, 1e-4
    )


@pytest.mark.slow
def test_lanes_take_their_own_routes_and_keep_to_capacity(rng, small_thresholds):
    A, matrix, y = sparse_problem(rng, 62, 90)
    lams = np.array([8.0, 2.0, 0.01, np.nan])
    found = jax.vmap(lambda lam: jh.lasso(matrix, y, lam, capacity=50, throw=False))(
        lams
    )
    sizes = found.support.sum(axis=1)
    assert sizes[0] < 20 < sizes[1] < 50 and found.success[:2].all()
    assert max(map(violation, [A] * 2, [y] * 2, lams, found.x)) < 1e-12
    assert (found.status == jh.Status.capacity_exceeded)[2]
    assert (found.status == jh.Status.invalid_lam)[3]


@pytest.mark.slow
def test_a_derivative_that_does_not_converge_is_reported(
    rng, monkeypatch, small_thresholds
):
    monkeypatch.setattr(derivative, "DERIVATIVE_PRODUCTS", 3)
    _, matrix, y = sparse_problem(rng, 63, 90)

    def loss(y):
        return jh.group_lasso(matrix, y, 0.5, np.arange(90) // 2).x.sum()

    with pytest.raises((RuntimeError, ValueError), match="for its derivative"):
        jax.block_until_ready(jax.jit(jax.grad(loss))(y))


@pytest.mark.slow
def test_a_complex_image_with_a_nonzero_for_each_measurement():
    rng, lines = np.random.default_rng(0), [0, 1, 2, 3, 11, 13, 20, 21, 29, 30, 31]
    F = jh.operators.Fourier(np.tile(np.isin(np.arange(32), lines), (32, 1)))
    W = jh.operators.Wavelet((32, 32), "db4", 2)
    image = pywt.data.aero().reshape(32, 16, 32, 16).mean((1, 3)) / 220
    y = F.mv(image + rng.normal(size=(32, 32, 2)) @ [0.03, 0.03j])
    lam = np.where(W.bands == 0, 0, 0.02)
    solution = jh.lasso(F @ W.T, y, lam)
    A, x = np.asarray((F @ W.T).as_matrix()), np.asarray(solution.x)
    correlation, on = A.conj().T @ (y - A @ x), x != 0
    np.testing.assert_allclose(correlation[on], lam[on] * np.sign(x[on]), atol=1e-10)
    assert (abs(correlation) <= lam + 1e-10).all()
    assert on.sum() > 0.9 * 32 * len(lines) and solution.steps < 150
