"""Shapes at which a solve moves through several buffer sizes and uses working sets."""

import numpy as np
from problems import HARD, ORDINARY, gaussian, largest_lam, spikes, violation

import jaxhomotopy as jh

M, N = 100, 400


def test_supports_from_empty_to_full(rng, dtype):
    A, y = (v.astype(dtype) for v in gaussian(rng, M, N))
    sizes = []
    for share in (2, 0.3, 0.05, 0.02, 1e-3, 0):
        lam = share * largest_lam(A, y)
        x = np.asarray(jh.lasso(A, y, lam).x)
        assert violation(A, y, lam, x) < ORDINARY[dtype]
        sizes.append(np.count_nonzero(x))
    assert sizes[0] == 0 and sizes[-1] == M


def test_a_misleading_start_is_dropped(rng):
    # From the wrong measurements, this coherent dictionary takes thousands of steps.
    A = np.cos(np.pi * np.outer(np.arange(M) + 0.5, np.arange(N)) / N)
    y = A @ spikes(rng, N, 12) + 0.05 * rng.normal(size=M)
    lam, zeros = 1e-4 * largest_lam(A, y), np.zeros(N)
    nothing = jh.Solution(zeros, zeros, 0, 0.0, jh.Status.success)
    start = jh.lasso(A, np.roll(y, 1), 0.3 * lam, init=nothing)
    solution = jh.lasso(A, y, lam, init=start)
    cold = jh.lasso(A, y, lam, init=nothing)
    assert solution.steps > cold.steps and np.allclose(solution.x, cold.x, 0, 1e-9)
    assert violation(A, y, lam, solution.x) < HARD[np.float64]


def test_tied_drops_leave_no_round_off_in_a_path():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        block = rng.normal(size=(M // 2, N // 2)) / np.sqrt(M // 2)
        half = block @ spikes(rng, N // 2, 12) + 0.05 * rng.normal(size=M // 2)
        A, y = np.kron(np.eye(2), block), np.tile(half, 2)
        path = jh.lasso_path(A, y)
        lams = np.asarray(path.lams)[:301]
        middles = (lams[1:] + lams[:-1]) / 2
        for lam, x in zip(middles, np.asarray(path.evaluate(middles)), strict=True):
            assert violation(A, y, lam, x) < 1e-12


def test_data_whose_products_underflow_are_not_certified(rng):
    A, y = gaussian(rng, M, N)
    tiny = (1e-18 * A).astype("f4"), (1e-22 * y).astype("f4")
    narrow = jh.lasso(*tiny, 0.0, work_dtype=np.float32, throw=False)
    assert narrow.status == jh.Status.kkt_failed
    assert violation(*tiny, 0.0, jh.lasso(*tiny, 0.0).x) < ORDINARY[np.float32]
