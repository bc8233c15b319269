"""Linear constraints `Cx = d` on the lasso."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from constraints import KINDS, ROWS, boxed, constrained, dense, peer, zero_sum
from problems import COHERENT, DEGENERATE, M, N, draws, gaussian, largest_lam, tall
from real_data import RAW, raw_draws, raw_lams
from reference import Optimum, objective, shortfall

import jaxhomotopy as jh


def assert_feasible(x, equality, lower=-np.inf, upper=np.inf, **_):
    eps, x = np.finfo(x.dtype).eps, np.asarray(x, float)
    C, d = (np.asarray(v, float) for v in equality)
    assert ((lower <= x) & (x <= upper)).all()
    assert (abs(C @ x - d) <= max(8 * eps, 1e-12) * (abs(C) @ abs(x) + abs(d))).all()


def beats_peer(x, b, A, y, lam, options):
    """Whether CVXPY solved the problem. If it did, `x` and `b` must be no worse."""
    assert_feasible(x, **options)
    found = peer(A, y, lam, **options)
    if found is None:
        return False
    best = Optimum(*found, objective(A, y, lam, *found, **options))
    # Rounding `x` moves it off the constraints, which costs in the first order.
    bound = 1e-8 if x.dtype == np.float64 else 1e-5
    assert shortfall(A, y, lam, x, b, best=best, **options) < bound
    return True


def unbounded(C, d, **bounds):
    """Keywords in the shapes of `constrained`."""
    C, rows = np.atleast_2d(C), ROWS - np.size(d)
    equality = (
        np.pad(C, ((0, rows), (0, N - C.shape[1]))),
        np.pad(np.ravel(d), (0, rows)),
    )
    bounds = {"lower": -np.inf, "upper": np.inf} | bounds
    return {"equality": equality} | {k: v + np.zeros(N) for k, v in bounds.items()}


def test_hard_designs(dtype):
    compared = 0
    for i, design in enumerate(DEGENERATE + COHERENT):
        rng, A, y = next(draws(design, dtype, 1))
        for j, kind in enumerate(KINDS):
            options = constrained(kind, rng, A, y)
            lam = dtype((10, 0.3, 1e-2, 1e-4)[(i + j) % 4] * largest_lam(A, y))
            solution = jh.lasso(A, y, lam, **options)
            assert solution.x.dtype == solution.multiplier.dtype == dtype
            compared += beats_peer(solution.x, 0, A, y, lam, options)
    assert compared >= 80


def test_the_multiplier_completes_the_optimality_conditions():
    rng, A, y = next(draws(gaussian, np.float64, 1))
    options = constrained(dense, rng, A, y)
    solution, C = jh.lasso(A, y, 0.1, **options), options["equality"][0]
    correlation = A.T @ (y - A @ solution.x) - C.T @ solution.multiplier
    np.testing.assert_allclose(correlation, 0.1 * solution.dual, atol=1e-13)
    assert np.count_nonzero(solution.multiplier) == 3
    assert "multiplier=float64[5]" in repr(solution)
    jh.save(file := io.BytesIO(), solution)
    loaded = jh.load(io.BytesIO(file.getvalue()))
    assert np.array_equal(loaded.multiplier, solution.multiplier)


def test_fewer_nonzeros_than_constraints():
    rng, A, _ = next(draws(gaussian, np.float64, 1))
    C = rng.normal(size=(ROWS, N))
    y, x = A[:, 3] + 0.01 * rng.normal(size=M), np.eye(N)[3]
    C[:, 3] *= 5
    solution = jh.lasso(A, y, 1.0, **unbounded(C, C @ x))
    assert np.flatnonzero(solution.x).tolist() == [3]
    assert not jh.lasso(A, y, 10.0, **unbounded(C, np.zeros(ROWS))).x.any()


def test_statuses(dtype):
    _, A, y = next(draws(gaussian, dtype, 1))
    ones, status = np.ones(N), jh.Status
    cases = [
        (unbounded([ones, 3 * ones], [0.1, 0.3]), status.success),
        (unbounded(ones, 1, lower=1 / N), status.success),
        (unbounded(ones, 1, upper=1 / N), status.success),
        (unbounded([ones, 3 * ones], [0.1, 0.3001]), status.infeasible),
        (unbounded(0 * ones, 1), status.infeasible),
        (unbounded(ones, -1e-3, lower=0), status.infeasible),
        (unbounded(ones, 1, upper=0.9999 / N), status.infeasible),
        (unbounded([ones, np.arange(N)], [1, N], lower=0), status.infeasible),
        (unbounded(ones, np.nan), status.nonfinite_equality),
        (unbounded(np.inf * ones, 1), status.nonfinite_equality),
    ]
    for options, expected in cases:
        solution = jh.lasso(A, y, 0.1, throw=False, **options)
        assert solution.status == expected and np.isfinite(solution.x).all()
    with pytest.raises(RuntimeError, match="contradict"):
        jh.lasso(A, y, np.inf, **unbounded(ones, 1))


def test_bad_arguments():
    A, y = np.eye(2), np.ones(2)
    with pytest.raises(TypeError, match="pair"):
        jh.lasso(A, y, 1, equality=np.ones((2, 2)))
    with pytest.raises(ValueError, match="one column for each"):
        jh.lasso(A, y, 1, equality=(np.ones((2, 3)), 0))
    with pytest.raises(ValueError, match="one entry for each row of `C`"):
        jh.lasso(A, y, 1, equality=([1, 1], [0, 0]))


@pytest.mark.slow
def test_unmixing_in_a_batch(rng):
    members = 1 + np.cumsum(rng.normal(size=(M, 6)), axis=0) / 10
    Y = rng.dirichlet(np.full(6, 0.2), 64) @ members.T + 0.02 * rng.normal(size=(64, M))
    Y[0], Y[1, 0] = 1.1 * members[:, 2], np.nan
    options = {"equality": (np.ones((1, 6)), np.ones(1))}
    solutions = jax.vmap(
        lambda y: jh.lasso(members, y, 0.0, positive=True, throw=False, **options)
    )(Y)
    assert np.flatnonzero(~solutions.success).tolist() == [1]
    options["lower"] = 0
    compared = [
        beats_peer(solutions.x[i], 0, members, Y[i], 0, options)
        for i in (0, *range(2, 20))
    ]
    assert sum(compared) >= 15


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_raw_data_with_every_option(sparse):
    compared = 0
    for design in [RAW[2]] if sparse else RAW:
        rng, A, y = next(raw_draws(design, np.float64, 1))
        for kind in (zero_sum, dense, boxed):
            options = constrained(kind, rng, A - A.mean(axis=0)[None], y - y.mean())
            options |= {"intercept": True, "l2": 1e-3}
            options["sample_weight"] = rng.integers(0, 3, len(y)).astype(float)
            for lam in raw_lams(A, y)[::2]:
                matrix = scipy.sparse.csr_array(A) if sparse else A
                fit = jh.lasso(matrix, y, lam, **options)
                compared += beats_peer(fit.x, fit.intercept, A, y, lam, options)
    assert compared >= (4 if sparse else 30)


@pytest.mark.slow
def test_gradients_match_differences(rng):
    A, y = tall(rng)
    C = rng.normal(size=(2, 16))
    data = A, y, 0.1, C, np.array([0.5, -1.0]), np.full(16, 0.4)
    weights = rng.normal(size=16)

    @jax.jit
    @jax.value_and_grad
    def loss(data):
        A, y, lam, C, d, upper = data
        equality = jnp.vstack([C, C[0] + C[1]]), jnp.append(d, d.sum())
        fit = jh.lasso(
            A, y, lam, equality=equality, upper=upper, intercept=True, predictor=False
        )
        force = fit.multiplier @ equality[0]
        return jnp.sin(fit.x + fit.dual + force) @ weights + fit.intercept

    gradient = loss(data)[1]
    for i, value in enumerate(data):
        change = rng.normal(size=np.shape(value))
        up, down = (
            loss((*data[:i], value + h * change, *data[i + 1 :]))[0]
            for h in (1e-6, -1e-6)
        )
        assert np.any(gradient[i])
        assert np.sum(gradient[i] * change) == pytest.approx(
            float(up - down) / 2e-6, rel=1e-6
        )
