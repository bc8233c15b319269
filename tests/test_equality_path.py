"""The lasso's path under linear constraints `Cx = d`."""

import jax
import numpy as np
import pytest
from constraints import KINDS, constrained, simplex, zero_sum
from problems import COHERENT, DEGENERATE, N, draws, gaussian, largest_lam, tall
from test_equality import beats_peer, unbounded

import jaxhomotopy as jh


def knots(path):
    return np.asarray(path.lams)[: int(path.num_knots)]


def test_hard_designs():
    compared = 0
    for i, design in enumerate(DEGENERATE + COHERENT):
        rng, A, y = next(draws(design, np.float64, 1))
        for kind in KINDS[i % 2 :: 2]:
            options = constrained(kind, rng, A, y)
            path = jh.lasso_path(A, y, lam_min=1e-4 * largest_lam(A, y), **options)
            lams = knots(path)
            assert (np.diff(lams) <= 0).all()
            for lam in (3 * lams[0], np.mean(rng.choice(lams, 2))):
                compared += beats_peer(path.evaluate(lam), 0, A, y, lam, options)
    assert compared >= 80


def test_the_top_of_the_path():
    rng, A, y = next(draws(gaussian, np.float64, 1))
    # With a zero sum, the columns of the largest and least correlations enter together.
    path = jh.lasso_path(A, y, lam_min=0.01, **constrained(zero_sum, rng, A, y))
    assert knots(path)[0] == pytest.approx(np.ptp(y @ A) / 2, rel=1e-13)
    assert not path.evaluate(knots(path)[0]).any()
    assert np.count_nonzero(path.evaluate(knots(path)[1])) == 2
    # On the simplex the penalty is constant.
    assert jh.lasso_path(A, y, **constrained(simplex, rng, A, y)).num_knots == 1
    path = jh.lasso_path(A, y, throw=False, **unbounded(np.ones(N), -1, lower=0))
    assert path.status == jh.Status.infeasible


def test_a_stretch_on_which_only_the_multiplier_moves():
    # The first two meet their bounds at lam = 4. The others wait until lam = 1.
    A, y = np.eye(24, N), np.pad([5.0, -5, 1, -1], (0, 20))
    options = unbounded(np.ones(4), 0, lower=-1, upper=1)
    path = jh.lasso_path(A, y, **options)
    for lam, x in (
        (6, [0, 0]),
        (4.5, [0.5, 0]),
        (2, [1, 0]),
        (1, [1, 0]),
        (0.5, [1, 0.5]),
    ):
        expected = np.kron(x, [1, -1])
        np.testing.assert_allclose(path.evaluate(float(lam))[:4], expected, atol=1e-14)
    assert {5, 4, 1, 0} <= set(knots(path).round(12))


@pytest.mark.slow
def test_lam_max(rng):
    A, y = gaussian(rng)
    top = jh.lam_max(A, y, equality=(np.ones(N), 0))
    assert float(top) == pytest.approx(np.ptp(y @ A) / 2, rel=1e-13)


@pytest.mark.slow
def test_gradients_match_differences(rng):
    A, y = tall(rng)
    data = A, y, rng.normal(size=(2, 16)), np.array([0.5, -1.0])
    weights = rng.normal(size=16)

    @jax.jit
    @jax.value_and_grad
    def loss(data):
        path = jh.lasso_path(*data[:2], equality=data[2:], upper=0.4, intercept=True)
        x = path.evaluate(0.1) + path.evaluate(1e3)
        return x @ weights + path.intercept(0.2) + path.lams[0] + path.lams[3]

    gradient = loss(data)[1]
    for i, value in enumerate(data):
        change = rng.normal(size=value.shape)
        up, down = (
            loss((*data[:i], value + h * change, *data[i + 1 :]))[0]
            for h in (1e-7, -1e-7)
        )
        assert np.sum(gradient[i] * change) == pytest.approx(
            float(up - down) / 2e-7, rel=1e-6
        )
