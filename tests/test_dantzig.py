"""The Dantzig selector and its path, against HiGHS."""

import jax
import numpy as np
import pytest
from linear_programs import (
    basis_excess,
    check_bad_neighbour,
    check_derivatives,
    exact_dantzig,
    highs_dantzig,
    infeasibility,
    spoiled,
)
from problems import (
    COHERENT,
    DEGENERATE,
    HARD,
    M,
    N,
    draws,
    gaussian,
    largest_lam,
    low_rank,
    near_copies,
    padded,
    spikes,
)
from real_data import RAW, raw_draws, raw_lams, spectra

import jaxhomotopy as jh


def assert_optimal(A, y, lam, x, best, dtype):
    assert x.dtype == dtype
    assert infeasibility(A, y, lam, x) <= HARD[dtype]
    np.testing.assert_allclose(np.abs(x).sum(), best, rtol=HARD[dtype])


@pytest.mark.parametrize("kind", [*DEGENERATE, near_copies])
def test_cold_and_warm_solves_equal_highs(kind, dtype):
    for rng, A, y in draws(kind, dtype, 6):
        # Rounding gives a matrix of low rank more directions, which an exact fit uses.
        rounded = kind is low_rank and dtype == np.float32
        for share in (0.3, 0.01, 0.001 if rounded else 0):
            lam = dtype(share * largest_lam(A, y))
            best, kept = highs_dantzig(A, y, lam), rng.random(M) < 0.9
            starts = [
                None,
                rng.normal(size=N),
                jh.dantzig(A, y * rng.uniform(0.5, 1.5, M).astype(dtype), lam),
                jh.dantzig(A * kept[:, None], y * kept, lam),
                jh.dantzig(A, y, 0.1 * largest_lam(A, y)),
            ]
            for init in starts:
                solution = jh.dantzig(A, y, lam, init=init)
                assert_optimal(A, y, lam, solution.x, best, dtype)
            fewer = A * kept[:, None], y * kept, lam
            removed = jh.dantzig(*fewer, init=solution)
            assert_optimal(*fewer, removed.x, np.abs(starts[3].x).sum(), dtype)


@pytest.mark.parametrize("kind", DEGENERATE)
def test_the_dual_proves_the_objective(kind):
    for _, A, y in draws(kind, np.float64, 4):
        lam = 0.05 * largest_lam(A, y)
        solution = jh.dantzig(A, y, lam)
        x, v = np.asarray(solution.x), np.asarray(solution.dual)
        assert np.abs(A.T @ (A @ v)).max() <= 1 + 1e-8
        proven = y @ A @ v - lam * np.abs(v).sum()
        np.testing.assert_allclose(proven, np.abs(x).sum(), rtol=1e-9)


@pytest.mark.parametrize("kind", COHERENT)
def test_coherent_dictionaries_are_optimal_or_say_so(kind, dtype):
    solved = 0
    for _, A, y in draws(kind, dtype, 2):
        for share in (0.1, 1e-3, 1e-6, 1e-9):
            lam = dtype(share * largest_lam(A, y))
            solution = jh.dantzig(A, y, lam, throw=share > 1e-4)
            solved += solution.success
            if solution.success:
                assert_exact(A, y, lam, solution)
    assert solved >= 6


@pytest.mark.parametrize("kind", RAW)
def test_raw_tables(kind, dtype):
    for ones in (False, True):
        for _, A, y in raw_draws(kind, dtype, 1, ones):
            for i, lam in enumerate(map(dtype, raw_lams(A, y))):
                # The last bound on the spectra needs a basis of condition number 1e11.
                solution = jh.dantzig(A, y, lam, throw=kind is not spectra or i < 3)
                if solution.success:
                    assert_exact(A, y, lam, solution)


def assert_exact(A, y, lam, solution):
    best, x = (
        exact_dantzig(A, y, lam, np.asarray(solution.basis)),
        np.asarray(solution.x),
    )
    size = np.abs(x).sum(dtype=float)
    assert size == pytest.approx(best, rel=1e-8 + float(np.finfo(x.dtype).eps), abs=0)
    # The documented bound on the constraints of the basis found.
    norms, unit = (np.linalg.norm(np.asarray(v, float), axis=0) for v in (A, y))
    excess = basis_excess(A, y, lam, np.asarray(solution.basis))
    assert (excess <= 1e-8 * float(lam) + 2.3e-13 * norms * unit).all()


def test_a_rounded_matrix_of_low_rank_keeps_its_rank():
    for (_, A, y), (_, wide, _) in zip(
        *(draws(low_rank, dtype, 4) for dtype in (np.float32, np.float64)), strict=True
    ):
        with jax.enable_x64(False):
            x = np.asarray(jh.dantzig(A, y, np.float32(0)).x)
        assert np.count_nonzero(x) == np.linalg.matrix_rank(wide)
        assert_optimal(A, y, 0, x, highs_dantzig(wide, y, 0), np.float32)


def test_bounds_of_zero_and_inf(dtype):
    for rng, A, y in draws(gaussian, dtype, 8):
        lam = rng.choice([0, 0.05, 0.2, np.inf], N, p=[0.1, 0.3, 0.3, 0.3])
        x = jh.dantzig(A, y, lam).x
        assert_optimal(A, y, lam, x, highs_dantzig(A, y, lam), dtype)
        assert not x[np.isinf(lam)].any()


def test_exact_recovery_has_exact_zeros(rng):
    A, x = gaussian(rng)[0], spikes(rng, N, 4)
    np.testing.assert_allclose(jh.dantzig(A, A @ x, 0).x, x, rtol=1e-12)


def test_nothing_to_fit(rng, dtype):
    A, y = padded(*gaussian(rng), dtype)
    start = jh.dantzig(A, y, 0.01)
    for problem in ((A, 0 * y, 0), (0 * A, y, 0.1), (A, y, 1e30), (A, y, np.inf)):
        for init in (None, start):
            solution = jh.dantzig(*problem, init=init)
            assert not solution.x.any()
        assert (
            jh.dantzig_path(*problem[:2], lam_min=min(problem[2], 1e30)).num_knots == 1
        )


def test_units(rng, dtype):
    A, y = padded(*gaussian(rng), dtype)
    x = jh.dantzig(A, y, 0.1).x
    for s, t in [(1e-6, 1e-6), (1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6)]:
        scaled = jh.dantzig(A * s, y * t, 0.1 * s * t).x
        np.testing.assert_allclose(scaled * s / t, x, atol=HARD[dtype])


def test_a_new_row_takes_few_steps(rng):
    cold = warm = 0
    for _ in range(10):
        A, kept = rng.normal(size=(96, 192)) / 96**0.5, np.arange(96) < 95
        y = A @ spikes(rng, 192, 19) + 0.01 * rng.normal(size=96)
        before = jh.dantzig(A * kept[:, None], y * kept, 0.1)
        after = jh.dantzig(A, y, 0.1, init=before)
        cold, warm = cold + before.steps, warm + after.steps
        assert jh.dantzig(A, y, 0.1, init=after).steps == 1
    assert warm < cold / 4


@pytest.mark.slow
def test_limits_and_early_stops(rng):
    A, y = gaussian(rng)
    path = jh.dantzig_path(A, y, max_nonzeros=3)
    end = float(path.lams[-1])
    assert np.count_nonzero(path.evaluate(end)) == 3
    limits = {"capacity": 3, "max_steps": 3}
    with pytest.raises(RuntimeError, match="Raise `capacity`"):
        jh.dantzig(
            np.eye(M, N),
            np.arange(M),
            1,
            init=np.arange(N) // 21 * (np.arange(N) < M),
            **limits,
        )
    with pytest.raises(RuntimeError, match="Raise `max_steps`"):
        jh.dantzig(np.eye(M, N), np.arange(M), 1, **limits)


def test_derivatives(rng):
    A, y = padded(*gaussian(rng, 20, 36))

    def outputs(A, y, lam):
        solution = jh.dantzig(A, y, lam)
        return solution.x, solution.dual

    check_derivatives(outputs, (A, y, rng.uniform(0.05, 0.1, N)), rng)


@pytest.mark.slow
def test_a_bad_neighbour(rng):
    lam = np.where(np.arange(N) % 3, 0.1, np.inf)
    A, y = padded(*gaussian(rng), np.float32)
    check_bad_neighbour(lambda A, y: jh.dantzig(A, y, lam, throw=False), A, y)


def test_refusals(rng):
    A, y = gaussian(rng)
    for arguments, error, message in [
        ((A, y[1:], 1), ValueError, "`y` has 23 entries"),
        ((A, y[:, None], 1), ValueError, "`y` must be a vector"),
        ((A + 0j, y, 1), TypeError, "`A` is complex"),
        ((A, y, y), ValueError, "`lam` must be a scalar or have one entry"),
        ((spoiled(A, np.inf), y, 1), RuntimeError, "matrix .* holds NaN or inf"),
        ((A, spoiled(y, np.nan), 1), RuntimeError, "measurements .* hold NaN"),
        ((A, y, -1), RuntimeError, "negative or NaN"),
        ((A, y, np.nan), RuntimeError, "negative or NaN"),
    ]:
        with pytest.raises(error, match=message):
            jh.dantzig(*arguments)
    with pytest.raises(ValueError, match=r"`init`.*shape \(40,\)"):
        jh.dantzig(A, y, 1, init=y)
    with pytest.raises(RuntimeError, match="negative or NaN"):
        jh.dantzig_path(A, y, weights=np.ones(N), lam_min=-1)


def test_new_values_do_not_recompile(rng):
    A, y = gaussian(rng)
    jh.dantzig(A, y, 0.1, init=jh.dantzig(A, y, 0.2))
    with jax.no_tracing():
        jh.dantzig(2 * A, -y, 1, init=jh.dantzig(A, y, 0.3))
