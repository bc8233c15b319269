"""The Dantzig selector's path, against HiGHS."""

import numpy as np
import pytest
from linear_programs import (
    check_derivatives,
    highs_dantzig,
    infeasibility,
)
from problems import (
    DEGENERATE,
    HARD,
    N,
    draws,
    gaussian,
    largest_lam,
    spikes,
)

import jaxhomotopy as jh


def assert_optimal(A, y, lam, x, best, dtype):
    assert x.dtype == dtype
    assert infeasibility(A, y, lam, x) <= HARD[dtype]
    np.testing.assert_allclose(np.abs(x).sum(), best, rtol=HARD[dtype])


@pytest.mark.parametrize("kind", DEGENERATE)
def test_the_path_equals_highs_between_its_knots(kind, dtype):
    for rng, A, y in draws(kind, dtype, 3):
        path = jh.dantzig_path(A, y, weights=np.ones(N))
        lams = np.asarray(path.lams)[: int(path.num_knots)]
        np.testing.assert_allclose(lams[0], largest_lam(A, y), rtol=HARD[dtype])
        assert (np.diff(lams) <= 0).all() and lams[-1] == 0
        for lam in lams[0] * rng.uniform([0.1, 0.01, 1e-3], [1, 0.1, 0.01]).astype(
            dtype
        ):
            assert_optimal(
                A, y, lam, path.evaluate(lam), highs_dantzig(A, y, lam), dtype
            )


def test_the_path_with_weights_of_zero_and_inf(dtype):
    for rng, A, y in draws(gaussian, dtype, 4):
        weights = rng.choice([0, 1, 2, np.inf], N, p=[0.1, 0.4, 0.3, 0.2])
        path = jh.dantzig_path(A, y, weights=weights, lam_min=0.01)
        for lam in (0.01, 0.1, 100):
            best = highs_dantzig(A, y, lam * weights)
            assert_optimal(A, y, lam * weights, path.evaluate(lam), best, dtype)


def test_derivatives_of_the_path(rng):
    def outputs(A, y, lam):
        path = jh.dantzig_path(A, y, lam_min=lam / 8, max_steps=20)
        return path.evaluate(lam), path.lams, path.lam_for(residual=2 * lam)

    A, y = gaussian(rng, 6, 8)
    check_derivatives(outputs, (A, y, np.float64(0.2 * np.linalg.norm(y))), rng)


def test_noiseless_paths_end_at_the_signal(dtype):
    for rng, A, _ in draws(gaussian, dtype, 10):
        x = spikes(rng, N, 3).astype(dtype)
        path = jh.dantzig_path(A, A @ x, weights=np.ones(N))
        assert path.lams[path.num_knots - 2] > 1e-4
        np.testing.assert_allclose(path.evaluate(0.0), x, rtol=HARD[dtype])
