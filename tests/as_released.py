"""The machine code that users run: XLA's default flags, x64 off, and large sizes.

The other tests turn LLVM's optimisations off to compile faster, and most are small. These
reach every buffer stage and more than one chunk of a batch. `python run.py test-large`
runs them, in a process that does not load `conftest.py`.
"""

import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from problems import gaussian, largest_lam, spikes, violation
from real_data import RAW, raw_draws, raw_lams
from reference import optimum, shortfall

import jaxhomotopy as jh
from jaxhomotopy._engine.sizes import MOST_ROWS, chunk_size, limits

rng = np.random.default_rng(0)


def single(*arrays):
    return [np.asarray(array, np.float32) for array in arrays]


def assert_exact(A, y, lam, x):
    """`x` is the rounded float64 solution on its support, which meets the conditions."""
    A, y, x = (np.asarray(v, float) for v in (A, y, x))
    lam, on, exact = float(np.float32(lam)), x != 0, np.zeros_like(x)
    exact[on] = np.linalg.solve(
        A[:, on].T @ A[:, on], y @ A[:, on] - lam * np.sign(x[on])
    )
    assert violation(A, y, lam, exact) < 1e-11
    np.testing.assert_allclose(x, exact, rtol=2e-7, atol=1e-9)


def test_the_settings_are_the_defaults():
    assert not jax.config.jax_enable_x64
    assert "optimization_level" not in os.environ.get("XLA_FLAGS", "")


@pytest.mark.parametrize("predictor", [True, False])
def test_every_stage(predictor):
    A, y = single(rng.normal(size=(1100, 1400)), rng.normal(size=1100))
    stages, sizes = limits(A.shape, np.float64).stages, []
    for share in (0.6, 0.22, 0.08):
        lam = share * largest_lam(A, y)
        x = jh.lasso(A, y, lam, predictor=predictor).x
        assert_exact(A, y, lam, x)
        sizes.append(np.count_nonzero(x))
    assert len(stages) == 3 and set(np.searchsorted(stages, sizes)) == {0, 1, 2}


def test_a_batch_of_several_chunks_and_its_gradient():
    (A,) = single(gaussian(rng, 64, 256)[0])
    lanes = 2 * chunk_size(A.shape, 24) + 7
    X = np.stack([spikes(rng, 256, rng.integers(0, 20)) for _ in range(lanes)])
    (Y,) = single(X @ A.T + 0.01 * rng.normal(size=(lanes, 64)))

    def loss(Y):
        X = jax.vmap(lambda y: jh.lasso(A, y, 0.1).x)(Y)
        return jnp.sum(X**2) / 2, X

    gradients, X = jax.jit(jax.grad(loss, has_aux=True))(Y)
    for y, x, gradient in zip(Y, np.asarray(X), np.asarray(gradients), strict=True):
        assert_exact(A, y, 0.1, x)
        B = A[:, x != 0].astype(float)
        np.testing.assert_allclose(
            gradient, B @ np.linalg.solve(B.T @ B, x[x != 0]), atol=1e-5
        )


def test_batches_in_two_threads_do_not_deadlock():
    A, Y = single(rng.normal(size=(128, 256)) / 11, rng.normal(size=(256, 128)) / 5)
    gradient = jax.grad(lambda A: jax.vmap(lambda y: jh.lasso(A, y, 0.35).x)(Y).sum())
    compiled, done = jax.jit(gradient).lower(A).compile(), []

    def work():
        done.extend(jax.block_until_ready(compiled(A)) for _ in range(40))

    threads = [
        threading.Thread(target=work, daemon=True) for _ in range(os.cpu_count() or 2)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(240)
    assert len(done) == 40 * len(threads)


def test_a_wide_matrix_dense_and_sparse():
    A = scipy.sparse.random_array((300, 6000), density=0.05, rng=rng, dtype=np.float32)
    (y,) = single(A @ np.abs(spikes(rng, 6000, 20)) + 0.01 * rng.normal(size=300))
    lam = 0.05 * largest_lam(A.toarray(), y)
    for design in (A, A.toarray()):
        assert_exact(A.toarray(), y, lam, jh.lasso(design, y, lam).x)


@pytest.mark.parametrize("native", [True, False])
def test_a_large_float32_matrix_is_not_copied(native):
    A, y = single(*gaussian(rng, 203, 9000))
    lam = np.float32(0.1 * largest_lam(A, y))
    with jh.native.enabled(native):
        compiled = jax.jit(jh.lasso).lower(A, y, lam).compile()
    assert_exact(A, y, lam, compiled(A, y, lam).x)
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * A.nbytes


def test_a_whole_path():
    A, y = single(*gaussian(rng, 150, 300))
    lams = np.geomspace(0.9, 1e-3, 12, dtype="f4") * np.float32(largest_lam(A, y))
    for lam, x in zip(lams, jh.lasso_path(A, y).evaluate(lams), strict=True):
        assert_exact(A, y, lam, x)


def test_online_blocks_and_single_rows():
    q = MOST_ROWS + 16
    A, y = single(*gaussian(rng, 2 * q + 40, 200))
    state = jh.OnlineLasso(A[:q], y[:q], 0.02).add(A[q : 2 * q], y[q : 2 * q])
    for b, w in zip(A[2 * q :], y[2 * q :], strict=True):
        state = state.add(b, w)
    x = state.remove(A[:q], y[:q]).solution.x
    assert shortfall(A[q:], y[q:], np.float32(0.02), x) < 1e-8


def test_a_stream_whose_window_has_several_stages():
    (Phi,) = single(rng.normal(size=(64, 128)) / 8)
    basis = jh.bases.dct(128)
    signal = np.asarray(
        basis.synthesis(np.stack([spikes(rng, 128, 6) for _ in range(8)]))
    )
    recovery = jh.streaming.recover(
        Phi, *single(signal @ Phi.T), basis, window=4, noise=0.0
    )
    assert np.linalg.norm(recovery.x - signal) < 0.01 * np.linalg.norm(signal)


def test_raw_tables():
    for kind in RAW:
        for _, A, y in raw_draws(kind, np.float32, 2):
            for lam in single(*raw_lams(A, y)):
                solution = jh.lasso(A, y, lam, intercept=True)
                x, b = solution.x, solution.intercept
                best = optimum(A, y, lam, intercept=True)
                assert shortfall(A, y, lam, x, b, best=best, intercept=True) < 1e-8
