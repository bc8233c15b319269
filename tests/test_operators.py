"""Sparse matrices and Lineax operators give what their dense matrices give."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from problems import ORDINARY, M, N, largest_lam, spikes, violation

import jaxhomotopy as jh

RNG = np.random.default_rng(0)
A = RNG.normal(size=(M, N)) * (RNG.random((M, N)) < 0.4)
y = A @ spikes(RNG, N, 4) + 0.01 * RNG.normal(size=M)
LAM = 0.05 * largest_lam(A, y)


def test_every_sparse_format(dtype):
    dense = A.astype(dtype)
    formats = [sparse.BCOO, sparse.BCSR, sparse.COO, sparse.CSR, sparse.CSC]
    matrices = [kind.fromdense(dense) for kind in formats]
    for matrix in [*matrices, scipy.sparse.csc_array(dense)]:
        x = jh.lasso(matrix, y.astype(dtype), LAM).x
        assert x.dtype == dtype and violation(A, y, LAM, x) < ORDINARY[dtype]


def test_sparse_coordinates_are_read_as_todense_reads_them():
    coordinates = np.array([[0, 0], [-1, 0], [1, -1], [0, 0], [5, 0], [0, 7], [1, 1]])
    for values in (np.arange(1.0, 8), np.ones(7, bool)):
        inside = scipy.sparse.coo_array((values[:4], (coordinates[:4] % 2).T))
        values[-1] = 0
        dense = inside.toarray().astype(float)
        for matrix in (sparse.BCOO((values, coordinates), shape=(2, 2)), inside):
            y = np.array([1.0, 3.0])
            x = jh.lasso(matrix, y, 0.0, predictor=False).x
            np.testing.assert_allclose(x, np.linalg.solve(dense, y), atol=1e-14)


def test_a_banded_matrix_holds_no_dense_columns(rng):
    n, offsets = 400, np.arange(-2, 3)
    blur = scipy.sparse.diags_array(
        np.exp(-(offsets**2) / 2), offsets=offsets, shape=(n, n)
    )
    dense = blur.toarray()
    y = dense @ np.abs(spikes(rng, n, 100)) + 0.05 * rng.normal(size=n)

    def loss(y):
        x = jh.lasso(blur, y, 0.01, positive=True).x
        return x.sum(), x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(y)
    assert (
        np.count_nonzero(x) > 150
        and violation(dense, y, 0.01, x, positive=True) < 1e-12
    )
    B = dense[:, x != 0]
    np.testing.assert_allclose(
        gradient, B @ np.linalg.solve(B.T @ B, np.ones(B.shape[1])), atol=1e-10
    )


def test_paths_and_constraints_on_a_sparse_matrix():
    matrix = sparse.BCOO.fromdense(A, nse=M * N)  # with padding
    assert violation(A, y, LAM, jh.lasso_path(matrix, y).evaluate(LAM)) < 1e-12
    truth = spikes(np.random.default_rng(1), N, 3)
    np.testing.assert_allclose(jh.basis_pursuit(matrix, A @ truth).x, truth, atol=1e-12)
    np.testing.assert_allclose(jh.lam_max(matrix, y), largest_lam(A, y))


@pytest.mark.slow
def test_gradients_reach_an_operators_parameters(rng):
    n, rows = 256, np.sort(rng.choice(256, 80, replace=False))
    dct = np.asarray(jax.scipy.fft.dct(np.eye(n), norm="ortho", axis=0))[rows]
    Y = np.stack([dct @ spikes(rng, n, 5) for _ in range(2)])
    gains, probe = rng.uniform(0.5, 2, 80), rng.normal(size=n)

    def loss(gains):
        operator = lx.FunctionLinearOperator(
            lambda x: gains * jax.scipy.fft.dct(x, norm="ortho")[rows], jnp.zeros(n)
        )
        X = jax.vmap(lambda y: jh.lasso(operator, y, 0.01).x)(Y)
        return jnp.sum(X @ probe), X

    gradient, X = jax.jit(jax.grad(loss, has_aux=True))(gains)
    dense, expected = gains[:, None] * dct, 0
    for y, x in zip(Y, np.asarray(X), strict=True):
        assert violation(dense, y, 0.01, x) < 1e-12
        on, adjoint = x != 0, np.zeros(n)
        adjoint[on] = np.linalg.solve(dense[:, on].T @ dense[:, on], probe[on])
        expected += (y - 2 * dense @ x) * (dct @ adjoint)
    np.testing.assert_allclose(gradient, expected, atol=1e-9)


def test_faulty_operators_are_refused():
    with pytest.raises(TypeError, match="real and imaginary"):
        jh.lasso_path(scipy.sparse.csr_array(1j * A), y)
    with pytest.raises(ValueError, match="24 rows"):
        jh.lasso(sparse.BCOO.fromdense(A), y[1:], LAM)
    spoiled = sparse.BCOO.fromdense(np.where(A > 2, np.inf, A))
    assert jh.lasso(spoiled, y, LAM, throw=False).status == jh.Status.nonfinite_matrix
