"""The Dantzig selector's path, against HiGHS."""

import numpy as np
import pytest
from linear_programs import (
    check_derivatives,
    exact_dantzig,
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
from real_data import RAW, raw_draws, raw_lams, spectra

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


@pytest.mark.parametrize("kind", RAW)
def test_raw_tables(kind, dtype):
    for _, A, y in raw_draws(kind, dtype, 1, ones=True):
        # The last bound on the spectra needs a basis of condition number 1e11.
        lams = np.array(raw_lams(A, y)[: 3 if kind is spectra else 4], dtype)
        path = jh.dantzig_path(A, y, lam_min=lams.min())
        for lam in lams:
            best = exact_dantzig(A, y, lam, np.asarray(jh.dantzig(A, y, lam).basis))
            size = np.abs(np.asarray(path.evaluate(lam), float)).sum()
            assert size == pytest.approx(
                best, rel=1e-8 + 2 * float(np.finfo(dtype).eps)
            )


def test_the_path_with_weights_of_zero_and_inf(dtype):
    for rng, A, y in draws(gaussian, dtype, 4):
        weights = rng.choice([0, 1, 2, np.inf], N, p=[0.1, 0.4, 0.3, 0.2])
        path = jh.dantzig_path(A, y, weights=weights, lam_min=0.01)
        for lam in (0.01, 0.1, 100):
            best = highs_dantzig(A, y, lam * weights)
            assert_optimal(A, y, lam * weights, path.evaluate(lam), best, dtype)


@pytest.mark.slow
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
