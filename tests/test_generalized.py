"""The lasso with its penalty on `Dx`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from constraints import clarabel
from problems import COHERENT, DEGENERATE, M, N, draws, gaussian, largest_lam, padded
from real_data import RAW, raw_draws, raw_lams
from reference import shortfall

import jaxhomotopy as jh

P = 80  # the rows of every `D`, with its padding


def chain(rng, n):
    return np.diff(np.eye(n), axis=0)


def curvature(rng, n):
    return np.diff(np.eye(n), 2, axis=0)


def sparse_chain(rng, n):
    return np.vstack([np.eye(n), chain(rng, n)])


def graph(rng, n):
    """Random edges, with cycles, repeats, loops and isolated nodes."""
    first, second = np.eye(n)[rng.integers(0, n, (2, 2 * n))]
    return first - second


def frame(rng, n):
    return rng.normal(size=(3 * n // 2, n))


def thin(rng, n):
    """Many rows of rank 2, which leave most directions unpenalised."""
    return rng.integers(-2, 3, (n, 2)) @ rng.integers(-2, 3, (2, n))


PENALTIES = [chain, curvature, sparse_chain, graph, frame, thin]


def penalty(kind, rng, A):
    D = kind(rng, np.flatnonzero(A.any(axis=0))[-1] + 1)
    return np.pad(D, ((0, P - len(D)), (0, N - D.shape[1]))).astype(A.dtype)


def identity(rng):
    return np.eye(M), rng.integers(0, 4, M)


def mask(rng):
    return np.diag(np.r_[rng.uniform(size=M - 1) < 0.5, 1]), 1e3 + rng.normal(size=M)


def excess(fit, A, y, D, lam, l2=0.0, sample_weight=1.0, intercept=False):
    """How far the objective lies above CVXPY's, relatively; NaN if that has no answer."""
    eps, x = np.finfo(fit.x.dtype).eps, np.asarray(fit.x, float)
    A, y, D = (np.asarray(v, float) for v in (A, y, D))
    s = sample_weight + np.zeros(len(y))
    A, y = A - intercept * (s @ A / s.sum())[None], y - intercept * (s @ y) / s.sum()
    A, y = np.sqrt(s)[:, None] * A, np.sqrt(s) * y
    size, norms = np.linalg.norm(y) or 1, np.linalg.norm(A, axis=0)
    unit, z = size / np.where(norms > 0, norms, 1), cp.Variable(len(x))
    objective = cp.sum_squares((A * unit[None] @ z - y) / size) / 2
    objective += cp.norm1(lam / size**2 * D * unit[None] @ z)
    objective += l2 / 2 * cp.sum_squares(cp.multiply(unit / size, z)) if l2 else 0
    if not clarabel(objective):
        return np.nan
    best, z.value = objective.value, x / unit
    # Rounding `x` parts what was fused, which costs in the first order.
    rounding = lam * np.sum(abs(D) @ abs(x)) * 4 * eps
    rounding += np.sum((eps * abs(A) @ abs(x)) ** 2)
    return (objective.value - rounding / size**2 - best) / (best + 1e-6)


def test_hard_designs(dtype):
    excesses = []
    for i, design in enumerate([identity, mask, *DEGENERATE, *COHERENT]):
        rng, A, y = next(draws(design, dtype, 1))
        for j, kind in enumerate(PENALTIES):
            if kind is thin and (design in COHERENT or dtype == np.float32):
                continue  # with no penalty, some of these are singular up to their rounding
            D = penalty(kind, rng, A)
            lam = dtype((1, 0.1, 1e-2, 1e-4)[(i + j) % 4] * largest_lam(A, y))
            fit = jh.generalized_lasso(A, y, D, lam)
            assert fit.x.dtype == fit.dual.dtype == fit.differences.dtype == dtype
            excesses.append(excess(fit, A, y, D, lam))
    assert np.nanmax(excesses) < 1e-8 and np.isnan(excesses).sum() <= 5


def test_the_identity_gives_the_lasso_down_to_basis_pursuit():
    _, A, y = next(draws(gaussian, np.float64, 1))
    for share in (2, 0.1, 1e-9, 0):
        lam = share * largest_lam(A, y)
        fit = jh.generalized_lasso(A, y, np.eye(P, N), lam)
        assert shortfall(A, y, lam, fit.x) < 1e-8
        assert np.array_equal(fit.support, fit.knots[:N])


def test_fused_coefficients_are_equal_and_the_dual_balances():
    rng, A, y = next(draws(gaussian, np.float64, 1))
    D = penalty(graph, rng, A)
    fit = jh.generalized_lasso(A, y, D, 0.05)
    assert 0 < fit.knots.sum() < P - 20
    np.testing.assert_allclose(D @ fit.x, fit.differences, rtol=0, atol=1e-15)
    np.testing.assert_allclose(A.T @ (y - A @ fit.x), 0.05 * fit.dual @ D, atol=1e-14)
    assert np.array_equal(fit.dual[fit.knots], np.sign(fit.differences[fit.knots]))
    assert abs(fit.dual).max() <= 1 + 1e-15


def test_extremes_and_statuses():
    A, y = padded(np.eye(4), [1, 2, 6, 5])
    D = penalty(chain, None, A)
    for lam, x in ((0, y[:4]), (1, [2, 2, 5, 5]), (1e30, 3.5), (np.inf, 3.5)):
        found = jh.generalized_lasso(A, y, D, lam).x
        np.testing.assert_allclose(found[:4], x, rtol=1e-14)
        assert not found[4:].any()
    for unit in (1e-200, 1e200):  # the squares of `D` are out of range
        found = jh.generalized_lasso(A, y, unit * D, 1 / unit).x
        np.testing.assert_allclose(found[:4], [2, 2, 5, 5], rtol=1e-14)
    assert not jh.generalized_lasso(A, 0 * y, D, 1).x.any()
    assert not jh.generalized_lasso(0 * A, y, D, 1).x.any()
    for arguments, status in (
        ((A + np.nan, y, D, 1), jh.Status.nonfinite_matrix),
        ((A, y + np.inf, D, 1), jh.Status.nonfinite_measurements),
        ((A, y, D + np.nan, 1), jh.Status.nonfinite_penalty),
        ((A, y, D, -1), jh.Status.invalid_lam),
    ):
        fit = jh.generalized_lasso(*arguments, throw=False)
        assert fit.status == status and not fit.x.any()


def test_refusals():
    A, y = np.eye(3), np.ones(3)
    with pytest.raises(ValueError, match="one column for each"):
        jh.generalized_lasso(A, y, np.ones((3, 2)), 1)
    with pytest.raises(ValueError, match="each row of `D`"):
        jh.generalized_lasso(A, y, np.ones((2, 3)), y)
    large = scipy.sparse.eye_array(10**5)
    with pytest.raises(ValueError, match="2048 columns"):
        jh.generalized_lasso(large, np.ones(10**5), large, 1)


@pytest.mark.slow
def test_raw_data_with_every_option():
    excesses = []
    for design in RAW:
        rng, A, y = next(raw_draws(design, np.float64, 1))
        weights = rng.integers(0, 3, len(y)).astype(float)
        options = {"intercept": True, "l2": 1e-6, "sample_weight": weights}
        for kind in (chain, graph):
            D = penalty(kind, rng, A)
            for lam in raw_lams(A, y)[::2]:
                sparse = scipy.sparse.csr_array(D)
                fit = jh.generalized_lasso(A, y, sparse, lam, **options)
                excesses.append(excess(fit, A, y, D, lam, **options))
    assert np.nanmax(excesses) < 1e-8 and np.isnan(excesses).sum() <= 5


@pytest.mark.slow
def test_gradients_match_differences_beside_a_bad_lane(rng):
    A, y = gaussian(rng, 6, 8)
    D, weights = rng.normal(size=(12, 8)), rng.normal(size=12)
    data = A, y, D, np.r_[np.inf, rng.uniform(0.02, 0.05, 11)], rng.uniform(1, 2, 6)

    @jax.jit
    @jax.value_and_grad
    def loss(data):
        A, y, D, lam, s = data

        def one(y):
            options = {"intercept": True, "sample_weight": s, "throw": False}
            fit = jh.generalized_lasso(A, y, D, lam, **options)
            return (
                jnp.sin(fit.differences + fit.dual) @ weights + fit.x[0] + fit.intercept
            )

        return jax.vmap(one)(jnp.stack([y, y + jnp.nan])).sum()

    gradient = loss(data)[1]
    for i, value in enumerate(data):
        change = rng.normal(size=value.shape)
        up, down = (
            loss((*data[:i], value + h * change, *data[i + 1 :]))[0]
            for h in (1e-7, -1e-7)
        )
        assert np.any(gradient[i])
        assert np.sum(gradient[i] * change) == pytest.approx(
            float(up - down) / 2e-7, rel=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [False, True], ids=["generalized", "equality"])
def test_tune_finds_the_best_lam(constrained):
    # In both cases the solution is `(3 - lam, lam - 3)`.
    A, y = np.eye(2), np.array([3.0, -3.0])

    def loss(lam):
        if constrained:
            fit = jh.lasso(
                A, y, lam, equality=([1, 1], 0), predictor=False, throw=False
            )
        else:
            fit = jh.generalized_lasso(A, y, [[1, -1]], lam, throw=False)
        return (fit.x[0] - 1) ** 2

    assert float(jh.tune(loss).lam) == pytest.approx(2, rel=1e-2)
