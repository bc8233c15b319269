"""Each predictor must help: few exact steps may remain after it."""

import jax
import numpy as np
import pytest
from problems import largest_lam, spikes

import jaxhomotopy as jh


@pytest.fixture(autouse=True)
def pure_jax():
    with jh.native.enabled(False):
        yield


def signals(rng, m, n, lanes, nonzeros):
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    X = np.stack([spikes(rng, n, nonzeros) for _ in range(lanes)])
    return A, X @ A.T + 0.01 * rng.normal(size=(lanes, m))


@pytest.mark.parametrize("n", [150, 400], ids=["all columns", "working sets"])
def test_fista(n, rng):
    A, Y = signals(rng, 100, n, 10, 15)
    for y in Y:
        solution = jh.lasso(A, y, 0.1 * largest_lam(A, y))
        assert solution.steps <= 3 and solution.support.sum() >= 15


def test_admm(rng):
    A, Y = signals(rng, 48, 100, 40, 6)
    solutions = jax.jit(jax.vmap(lambda y: jh.lasso(A, y, 0.1)))(Y)
    assert solutions.steps.mean() <= 1.5 and solutions.support.sum(1).min() >= 6
