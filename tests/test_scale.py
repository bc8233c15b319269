"""Memory, devices and accelerators."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from problems import SHAPE, M, violation

import jaxhomotopy as jh
from jaxhomotopy._engine.sizes import limits


def shaped(*shape):
    return jax.ShapeDtypeStruct(shape, np.float64)


def working_memory(function, *arguments):
    return (
        jax.jit(function)
        .lower(*arguments)
        .compile()
        .memory_analysis()
        .temp_size_in_bytes
    )


def test_a_batch_gradient_holds_no_matrix_for_each_problem():
    def loss(A, Y):
        return jnp.sum(jax.vmap(lambda y: jh.lasso(A, y, 0.1).x)(Y) ** 2)

    used = working_memory(jax.grad(loss), shaped(64, 256), shaped(20_000, 64))
    assert used < 16 * 20_000 * 256 * 8  # a few vectors for each, where A is 64


def test_a_wide_problem_holds_less_than_a_copy_of_its_matrix():
    used = working_memory(
        lambda A, y: jh.lasso(A, y, 0.1).x, shaped(300, 100_000), shaped(300)
    )
    assert used < 300 * 100_000 * 8


def test_a_ridge_term_does_not_make_a_small_gradient_factor_the_whole_capacity():
    sizes = limits((64, 4000), np.float64, ridge=True)
    assert sizes.capacity == 2048
    for nonzeros in (25, 100, 400):
        assert min(size for size in sizes.blocks if size >= nonzeros) <= 6 * nonzeros


def test_buffers_that_cannot_fit_are_refused_when_tracing():
    A, y = shaped(10**6, 10**6), shaped(10**6)
    with pytest.raises(ValueError, match="GiB.*Lower `capacity`"):
        jax.eval_shape(lambda A, y: jh.lasso(A, y, 1.0, capacity=10**6), A, y)
    with pytest.raises(ValueError, match="GiB.*`max_steps`"):
        jax.eval_shape(
            lambda A, y: jh.lasso_path(A, y, capacity=10, max_steps=10**9), A, y
        )
    with pytest.raises(ValueError, match="GiB.*batch size"):
        jax.eval_shape(
            jax.vmap(jh.lasso_path, (None, 0)), shaped(*SHAPE), shaped(10**9, M)
        )


@pytest.fixture
def as_accelerator(monkeypatch):
    """Make the CPU take the route of GPUs and TPUs."""
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a)
    )


@pytest.mark.slow
def test_an_accelerator_shares_the_matrix_and_bounds_its_memory(as_accelerator):
    def loss(A, Y):
        return jnp.sum(jax.vmap(lambda y: jh.lasso(A, y, 0.1).x)(Y) ** 2)

    data = (jax.ShapeDtypeStruct(s, "f4") for s in [(1000, 5000), (1024, 1000)])
    assert working_memory(jax.grad(loss), *data) < 2**30


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.slow
def test_the_accelerator_route_gives_the_same_answers(layout, as_accelerator, rng):
    A, Y, lams = (
        rng.normal(size=(49, 99)),
        rng.normal(size=(13, 49)),
        np.geomspace(1e-3, 40, 13),
    )

    def loss(Y):
        X = jax.vmap(lambda y, lam: jh.lasso(layout(A), y, lam).x)(Y, lams)
        return jnp.sum(X**2) / 2, X

    gradients, X = jax.jit(jax.grad(loss, has_aux=True))(Y)
    for y, lam, x, gradient in zip(Y, lams, np.asarray(X), gradients, strict=True):
        assert violation(A, y, lam, x) < 1e-12
        B = A[:, x != 0]
        np.testing.assert_allclose(
            gradient, B @ np.linalg.solve(B.T @ B, x[x != 0]), atol=1e-8
        )


def test_export_with_a_batch_size_left_open(rng):
    A, Y = rng.normal(size=SHAPE).astype("f4"), rng.normal(size=(3, M)).astype("f4")
    solve = jax.jit(jax.vmap(lambda y: jh.lasso(A, y, 3.0, throw=False).x))
    with jax.enable_x64(False):
        batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), M), "f4")
        X = jax.export.export(solve)(batch).call(Y)
    assert max(violation(A, y, 3.0, x) for y, x in zip(Y, X, strict=True)) < 1e-6


@pytest.mark.slow
def test_sharded_batches_are_never_gathered():
    subprocess.run([sys.executable, Path(__file__).with_name("sharded.py")], check=True)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_solvers_and_gradients_lower_for_accelerators(platform):
    def loss(A, y):
        solutions = (
            jh.lasso(A, y, 0.1, throw=False),
            jh.basis_pursuit(A, y, 0.1, throw=False),
            jh.OnlineLasso(A, y, 0.1, throw=False).add(A[0], y[0]).solution,
            jh.dantzig(A, y, 0.1, throw=False),
            jh.l1_decode(A[:, :5], y, throw=False),
            jh.robust_decode(A[:, :5], y, 0.1, throw=False),
            jh.trend_filter(A[:, 0] * y, 0.1, order=0, throw=False),
            jh.trend_filter(y, 0.1, order=1, sample_weight=y, throw=False),
            jh.group_lasso(A, y, 0.1, np.arange(A.shape[1]) // 2, throw=False),
        )
        x = jh.lasso_path(A, y, throw=False).evaluate(0.1)
        return jnp.sum(x) + sum(jnp.sum(solution.x) for solution in solutions)

    gradient = jax.grad(lambda A, Y: jnp.sum(jax.vmap(loss, (None, 0))(A, Y)))
    data = np.ones(SHAPE, "f4"), np.ones((8, M), "f4")
    with jax.numpy_dtype_promotion("strict"):  # as some users run
        exported = jax.export.export(jax.jit(gradient), platforms=[platform])(*data)
    assert exported.out_avals[0].shape == SHAPE
    assert "@lapack" not in exported.mlir_module()
