"""`vmap` takes other routes than a loop does. They must reach the same answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import COHERENT, DEGENERATE, HARD, ORDINARY, M, N, draws, violation

import jaxhomotopy as jh

LANES = 40


def batch(rng, A, dtype):
    """Measurements of sparse signals, with weights from above `lam_max` down to 0."""
    X = rng.normal(size=(LANES, A.shape[1])) * (rng.random((LANES, A.shape[1])) < 0.1)
    Y = X @ A.T + 0.01 * rng.normal(size=(LANES, len(A))) * A.any(1)
    fractions = rng.choice([2, 0.5, 0.1, 0.1, 0.01, 1e-3], LANES)
    return Y.astype(dtype), (fractions * np.abs(Y @ A).max(1)).astype(dtype)


@jax.jit
def solve_with_gradients(A, Y, lams):
    def loss(A, Y, lams):
        solutions = jax.vmap(lambda y, lam: jh.lasso(A, y, lam, throw=False))(Y, lams)
        return jnp.sum(jnp.sin(solutions.x)), solutions

    return jax.grad(loss, (0, 1, 2), has_aux=True)(A, Y, lams)


def test_shared_matrix_on_every_kind_of_design(dtype):
    for kind in DEGENERATE + COHERENT:
        for rng, A, _ in draws(kind, dtype, 3):
            Y, lams = batch(rng, A, dtype)
            gradients, solutions = solve_with_gradients(A, Y, lams)
            assert solutions.success.all() and solutions.x.dtype == dtype
            assert max(map(violation, [A] * LANES, Y, lams, solutions.x)) < HARD[dtype]
            assert all(np.isfinite(g).all() for g in gradients)


def test_a_bad_neighbour_changes_nothing(rng, dtype):
    A = rng.normal(size=(M, N)).astype(dtype)
    Y, lams = batch(rng, A, dtype)
    lams[:3] = 1e6  # these lanes then add nothing to the gradient in `A`
    gradients, solutions = solve_with_gradients(A, Y, lams)
    Y[0, 0], Y[1, 0], lams[2] = np.nan, np.inf, -1
    spoiled_gradients, spoiled = solve_with_gradients(A, Y, lams)
    assert (spoiled.success == (np.arange(LANES) >= 3)).all()
    assert (spoiled.status == jh.Status.invalid_lam)[2]
    for a, b in zip(
        (spoiled.x, *spoiled_gradients), (solutions.x, *gradients), strict=True
    ):
        np.testing.assert_allclose(a, b, atol=10 * ORDINARY[dtype] * np.abs(b).max())


def test_supports_of_every_size_and_their_gradients(rng):
    # At this shape some lanes outgrow the slots that the batch is factored in.
    A = rng.normal(size=(48, 100))
    Y, lams = batch(rng, A, np.float64)
    (dA, dY, dlams), solutions = solve_with_gradients(A, Y, lams)
    sizes = solutions.support.sum(1)
    assert sizes.min() == 0 and sizes.max() > 24
    expected = np.zeros_like(A)
    for y, lam, x, dy, dlam in zip(
        Y, lams, np.asarray(solutions.x), dY, dlams, strict=True
    ):
        assert violation(A, y, lam, x) < 1e-12
        on, adjoint = x != 0, np.zeros_like(x)
        adjoint[on] = np.linalg.solve(A[:, on].T @ A[:, on], np.cos(x[on]))
        np.testing.assert_allclose(dy, A @ adjoint, atol=1e-9)
        np.testing.assert_allclose(dlam, -np.sign(x) @ adjoint, atol=1e-9)
        expected += np.outer(y - A @ x, adjoint) - np.outer(A @ adjoint, x)
    np.testing.assert_allclose(dA, expected, atol=1e-9)


def test_nested_batches_with_options_and_warm_starts(rng):
    As = rng.normal(size=(2, M, N))
    Y, lams = batch(rng, As[0], np.float64)
    weights, starts = rng.choice([0, 1, 1, np.inf], N), rng.normal(size=(LANES, N))

    def solve(A, y, lam, start):
        return jh.lasso_gram(
            A.T @ A, A.T @ y, lam * weights, l2=0.1, positive=True, init=start
        )

    inner = jax.vmap(solve, (None, 0, 0, 0))
    X = jax.jit(jax.vmap(inner, (0, None, None, None)))(As, Y, lams, starts).x
    for A, xs in zip(As, X, strict=True):
        for y, lam, x in zip(Y, lams, xs, strict=True):
            assert violation(A, y, lam * weights, x, 0.1, True) < 1e-12


def test_batches_of_paths_and_of_matrices(rng):
    As, Y = rng.normal(size=(3, M, N)), rng.normal(size=(3, M))
    paths = jax.vmap(jh.lasso_path)(As, Y)
    X = jax.vmap(lambda path: path.evaluate(0.5))(paths)
    assert max(map(violation, As, Y, [0.5] * 3, X)) < 1e-12
    np.testing.assert_allclose(
        paths.lams[:, 0], np.abs(np.einsum("bmn,bm->bn", As, Y)).max(1)
    )


def test_one_failure_in_a_batch_raises(rng):
    A = rng.normal(size=(M, N))
    solve = jax.jit(
        jax.vmap(lambda lam: jh.lasso(A, A[:, 0], lam, predictor=False).steps)
    )
    assert solve(np.array([1.0, 2.0])).shape == (2,)
    with pytest.raises(Exception, match="is negative or NaN"):
        solve(np.array([1.0, np.nan])).block_until_ready()
