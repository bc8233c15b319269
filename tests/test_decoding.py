"""ℓ1 decoding against HiGHS, and robust decoding against Huber regression."""

from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from linear_programs import (
    beyond_rounding,
    check_bad_neighbour,
    check_derivatives,
    deviation,
    exact_decode,
    exact_huber,
    highs_decode,
    huber,
    kept_columns,
    spoiled,
)
from problems import (
    DEGENERATE,
    HARD,
    ORDINARY,
    M,
    N,
    gaussian,
    low_rank,
    mixed_units,
    near_copies,
    padded,
)
from real_data import RAW, RAW_SHAPE, raw_draws, waves, with_fill_values, years
from reference import WIDE
from scipy.optimize import least_squares

import jaxhomotopy as jh

# The generators' matrices are transposed: their dependent columns become dependent rows.
SHAPE = ROWS, COLUMNS = N, M


def codewords(kind, dtype, count):
    """Noise, integers, and codewords with a few errors, for matrices of one kind."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        A = np.asarray(kind(rng)[0], float).T[:, : rng.integers(2, M + 1)]
        m, n = A.shape
        errors = (rng.random(m) < 0.15) * rng.integers(-5, 6, m)
        for y in (
            rng.normal(size=m),
            rng.integers(-2, 3, m),
            A @ rng.integers(-2, 3, n) + errors,
        ):
            yield rng, *padded(A, y, dtype, SHAPE)


def corrupted(rng, errors, dtype=np.float64, n=8, noise=0.0):
    A, x = rng.normal(size=(ROWS - 2, n)), rng.normal(size=n)
    e = np.where(rng.permutation(ROWS - 2) < errors, 5 + rng.normal(size=ROWS - 2), 0)
    A, y = padded(A, A @ x + e + noise * rng.normal(size=ROWS - 2), dtype, SHAPE)
    return A, y, np.pad(x, (0, COLUMNS - n)), np.pad(e, (0, 2))


def rounding(A, x):
    """How far rounding `x` to float32 can have moved each residual."""
    return (x.dtype == np.float32) * 2.0**-23 * (np.abs(A) @ np.abs(x))


def first(A, y, rows):
    taken = np.arange(len(y)) < rows
    return A * taken[:, None], y * taken


@pytest.mark.parametrize("kind", [*DEGENERATE, near_copies])
def test_cold_and_warm_decoding_equals_highs(kind, dtype):
    for rng, A, y in codewords(kind, dtype, 6):
        tolerance = HARD[dtype] * np.abs(y).sum()
        cold = jh.l1_decode(A, y)
        starts = [
            jh.l1_decode(*first(A, y, ROWS - 1)),
            jh.l1_decode(*first(A, y, rng.integers(ROWS))),
            jh.l1_decode(A, y[::-1]),
        ]
        # Rounding gives a matrix of low rank more directions, which do not count.
        rounded = kind is low_rank and dtype == np.float32
        best = highs_decode(kept_columns(A, cold) if rounded else A, y)
        for solution in (cold, *(jh.l1_decode(A, y, init=init) for init in starts)):
            x, v, error = map(np.asarray, (solution.x, solution.dual, solution.error))
            assert x.dtype == dtype
            assert abs(deviation(A, y, x) - best) <= tolerance
            assert np.abs(y - A @ x - error).max() <= tolerance
            assert np.abs(v).max() <= 1 and abs(y @ v - best) <= tolerance
            assert (np.abs(v @ A) <= 8 * HARD[dtype] * np.linalg.norm(A, axis=0)).all()
        fewer = first(A, y, ROWS - 1)
        removed = jh.l1_decode(*fewer, init=cold)
        columns = kept_columns(fewer[0], removed) if rounded else fewer[0]
        best = highs_decode(columns, fewer[1])
        assert abs(deviation(*fewer, removed.x) - best) <= tolerance


def test_a_rounded_matrix_of_low_rank_keeps_its_rank(rng):
    for rank in (1, 3, 9):
        factor = rng.normal(size=(ROWS, rank))
        A = (factor @ rng.normal(size=(rank, COLUMNS))).astype(np.float32)
        y = rng.standard_t(2, ROWS).astype(np.float32)
        with jax.enable_x64(False):
            median, robust = jh.l1_decode(A, y), jh.robust_decode(A, y, 0.5)
        best = highs_decode(factor, y)
        assert deviation(A, y, median.x) == pytest.approx(best, rel=1e-5)
        loss = huber(y - A @ np.asarray(robust.x), 0.5)
        assert loss == pytest.approx(float(exact_huber(factor, y, 0.5)), rel=1e-5)


@pytest.mark.slow
def test_a_difference_of_one_rounding_counts_if_it_fits_better_than_chance(rng):
    start = 2.0**24 - 2 * rng.integers(1, 2**20, RAW_SHAPE[0])
    late = rng.random(RAW_SHAPE[0]) < 0.5
    for effect in (0, 4):
        y = effect * late + rng.normal(size=late.size)
        A, y = padded(np.c_[start, start + late], y, np.float32, RAW_SHAPE)
        with jax.enable_x64(False):
            fits = jh.l1_decode(A, y), jh.robust_decode(A, y, np.float32(1))
        for fit in fits:
            np.testing.assert_allclose(fit.x[1], effect, rtol=0.2, atol=1e-6)


def test_float32_work_does_not_take_noise_beside_an_offset_for_round_off():
    solved = 0
    for _, A, y in raw_draws(years, np.float32, 24):
        solution = jh.l1_decode(A, y, work_dtype=np.float32, throw=False)
        assert not solution.recovered
        if solution.success:
            x, best = np.asarray(solution.x), exact_decode(A, y)
            assert deviation(A, y, x) <= (1 + 1e-4) * best + rounding(A, x).sum()
            solved += 1
    assert solved >= 2  # float32 work can certify about a quarter of these


def test_float32_work_is_optimal_or_says_so():
    solved = 0
    for kind in (gaussian, mixed_units, low_rank):
        for _, A, y in codewords(kind, np.float32, 3):
            solution = jh.l1_decode(A, y, work_dtype=np.float32, throw=False)
            gap = deviation(A, y, solution.x) - exact_decode(A, y)
            assert not solution.success or gap <= HARD[np.float32] * np.abs(y).sum()
            solved += solution.success
    assert solved >= 9


@pytest.mark.slow
@pytest.mark.parametrize("kind", RAW)
def test_raw_tables(kind, dtype):
    for ones in (False, True):
        for _, A, y in raw_draws(kind, dtype, 1, ones):
            lam, wide = dtype(0.05 * y[:-1].std()), A.astype(WIDE)
            median = jh.l1_decode(A, y, throw=False)
            robust = jh.robust_decode(A, y, lam, throw=False)
            if kind is waves and dtype == np.float64:
                # The singular values run on down to round-off, and so would the fit.
                assert not median.success and not robust.success
                continue
            assert median.success and robust.success and not median.recovered
            best, x = exact_decode(kept_columns(A, median), y), np.asarray(median.x)
            slack = 1e-8 * best + rounding(A, x).sum()
            assert abs(np.abs(y - wide @ x).sum() - best) <= slack
            if ones:
                best, x = exact_huber(A, y, lam), np.asarray(robust.x)
                slack = 1e-8 * best + np.sum(rounding(A, x) ** 2)
                worst = (
                    exact_huber(beyond_rounding(A), y, lam) if kind is waves else best
                )
                assert best - slack <= huber(y - wide @ x, lam) <= worst + slack


def test_a_line_in_milliseconds():
    elapsed = np.linspace(0, 20_000, 24)
    line = np.c_[np.ones(24), 1.7e12 + elapsed], 5 + 0.002 * elapsed
    A, y = padded(*line, shape=SHAPE)
    for solution in (jh.l1_decode(A, y), jh.robust_decode(A, y, 0.1)):
        np.testing.assert_allclose(solution.x[1], 0.002, rtol=1e-6)


@pytest.mark.parametrize("fill", [1e9, -1e12, 1e20, 1e30])
def test_fill_values_act_like_modest_outliers(fill, rng, dtype):
    for offset in (0, 1e3):
        A, y, _, _ = corrupted(rng, 0, dtype, n=4, noise=0.1)
        A[:, 0] = 1
        y = y + dtype(offset)
        filled, places = with_fill_values(rng, y, fill, count=4)
        modest = np.where(filled == y, y, y + np.sign(fill) * 50).astype(dtype)
        for solver, args in ((jh.l1_decode, ()), (jh.robust_decode, (0.1,))):
            right, clean = solver(A, modest, *args), solver(A, y, *args)
            cold = solver(A, filled, *args)
            for solution in (cold, solver(A, filled, *args, init=clean)):
                np.testing.assert_allclose(
                    solution.x, right.x, rtol=ORDINARY[dtype] * 100
                )
                np.testing.assert_array_equal(solution.error != 0, right.error != 0)
                np.testing.assert_allclose(solution.error[places], fill, rtol=1e-5)
            back = solver(A, y, *args, init=cold)
            np.testing.assert_allclose(back.x, clean.x, rtol=ORDINARY[dtype] * 100)


def test_a_large_entry_that_is_no_error_is_fitted(rng):
    A, y, x, _ = corrupted(rng, 0, noise=0.01)
    A[0, 8], y[0] = 1, 1e6
    solution = jh.robust_decode(A, y, 0.1)
    assert not solution.error.any()
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(A, y)[0], atol=1e-8)


def test_the_predictor_leaves_few_steps(rng):
    problems = [corrupted(rng, 8, noise=0.1)[:2] for _ in range(10)]
    filled = [(A, with_fill_values(rng, y, 1e20, count=2)[0]) for A, y in problems]
    for batch in (problems, filled):
        predicted = np.mean([jh.l1_decode(A, y).steps for A, y in batch])
        zeros = np.zeros(COLUMNS)
        from_zero = np.mean([jh.l1_decode(A, y, init=zeros).steps for A, y in batch])
        assert predicted < 8 and predicted < from_zero / 3


@pytest.mark.slow
def test_the_receiver_matches_the_published_lengths_and_steps(rng, dtype):
    """Table I and Figure 2 of the paper on ℓ1 filtering, for 10 errors: 95, and 6 steps."""
    A, messages = rng.normal(size=(12, 128, 64)), rng.normal(size=(12, 64))
    y = np.einsum("tmn,tn->tm", A, messages)
    for codeword in y:
        codeword[rng.choice(64, 10, replace=False)] += rng.normal(size=10)
    reception = jax.vmap(jh.l1_receive)(A.astype(dtype), y.astype(dtype))
    assert reception.recovered.all()
    np.testing.assert_allclose(reception.x, messages, atol=HARD[dtype])
    assert np.count_nonzero(reception.error, axis=1).tolist() == [10] * 12
    assert 90 < reception.length.mean() < 100
    assert 5 < np.mean(reception.steps / (reception.length - 64)) < 9


@pytest.mark.slow
def test_robust_updates_take_no_more_than_the_published_steps(rng):
    """Table III of "Dynamic updating": 16.4 steps for one new entry, 58.6 for ten."""
    steps = []
    for _ in range(8):
        A = np.linalg.qr(rng.normal(size=(300, 150))).Q
        A = np.vstack([A, rng.normal(size=(10, 150)) / 300**0.5])
        lost = np.r_[rng.permutation(300) < 60, rng.random(10) < 0.1]
        y = np.where(lost, 0, A @ rng.normal(size=150)) + 0.01 * rng.normal(size=310)
        before = jh.robust_decode(*first(A, y, 300), 0.01, init=np.zeros(150))
        updates = (
            jh.robust_decode(*first(A, y, m), 0.01, init=before) for m in (301, 310)
        )
        steps.append([update.steps for update in updates])
    assert (np.mean(steps, axis=0) < [16.4, 58.6]).all()


@pytest.mark.slow
def test_float32_derivatives_are_those_of_float64(rng):
    A, y, _, _ = corrupted(rng, 5, np.float32, noise=0.5)
    A[:, 1] = A[:, 0] + 1e-4 * A[:, 1]

    @jax.jit
    @jax.grad
    def gradient(y, A):
        return jh.l1_decode(A, y).x[0] + jh.robust_decode(A, y, 0.25).x[1]

    with jax.enable_x64(False):
        narrow = np.asarray(gradient(y, A))
    wide = gradient(y.astype(float), A.astype(float))
    assert narrow.dtype == np.float32
    np.testing.assert_allclose(narrow, wide, atol=1e-6 * np.abs(wide).max())


def test_a_median_over_an_even_count_is_a_vertex(dtype):
    solution = jh.l1_decode(*padded(np.ones((4, 1)), [1, 2, 4, 9], dtype, SHAPE))
    assert min(abs(solution.x[0] - 2), abs(solution.x[0] - 4)) < 1e-6
    assert not solution.recovered and np.count_nonzero(solution.error) == 3


def test_recovery_is_exact_and_is_reported(rng, dtype):
    for _ in range(10):
        A, y, x, e = corrupted(rng, 5, dtype)
        for size in (1, 1e5):
            solution = jh.l1_decode(A, (A @ x + size * e).astype(dtype))
            assert solution.recovered
            np.testing.assert_allclose(solution.x, x, atol=HARD[dtype])
            np.testing.assert_array_equal(solution.error != 0, e != 0)
        assert not jh.l1_decode(*corrupted(rng, 5, dtype, noise=1)[:2]).recovered
        assert not jh.l1_decode(*first(A, y, 8)).recovered


def test_units(rng, dtype):
    A, y, _, _ = corrupted(rng, 5, dtype, noise=0.1)
    x, robust = jh.l1_decode(A, y).x, jh.robust_decode(A, y, 0.1).x
    for t in (1e-6, 1e6):
        s = (10 ** rng.uniform(-6, 6, COLUMNS)).astype(dtype)
        scaled = jh.l1_decode(A * s, y * t).x
        np.testing.assert_allclose(np.asarray(scaled) * s / t, x, atol=HARD[dtype])
        scaled = jh.robust_decode(A * s, y * t, 0.1 * t).x
        np.testing.assert_allclose(np.asarray(scaled) * s / t, robust, atol=HARD[dtype])


def test_nothing_to_decode(rng, dtype):
    A, y, _, _ = corrupted(rng, 5, dtype)
    for solver in (jh.l1_decode, lambda A, y: jh.robust_decode(A, y, 0)):
        assert not solver(A, 0 * y).x.any()
        solution = solver(0 * A, y)
        assert not solution.x.any()
        np.testing.assert_allclose(solution.error, y, rtol=1e-6)


def test_appended_rows_are_like_replaced_zeros(rng):
    A, y, _, _ = corrupted(rng, 5, noise=0.1)
    for solver, args in ((jh.l1_decode, ()), (jh.robust_decode, (0.1,))):
        before = solver(*first(A, y, 35), *args)
        # Cutting the padding off gives the solution of 35 rows, with no compilation.
        short = jax.tree.map(lambda v: v[:-5] if v.size >= ROWS else v, before)
        appended, replaced = (solver(A, y, *args, init=s) for s in (short, before))
        assert appended.steps == replaced.steps < 15
        np.testing.assert_allclose(appended.x, solver(A, y, *args).x, atol=1e-12)


def test_no_rows():
    solution = jh.l1_decode(np.zeros((0, 2)), np.zeros(0))
    assert solution.x.tolist() == [0, 0] and solution.error.shape == (0,)
    assert not solution.recovered


@pytest.mark.slow
def test_the_receiver_stops_at_the_first_recovery(rng):
    problems = [corrupted(rng, errors) for errors in (1, 3, 6, 38)]
    As, ys, _, _ = map(np.stack, zip(*problems, strict=True))
    receive = jax.jit(jax.vmap(lambda A, y: jh.l1_receive(A, y, start=8)))
    reception = receive(As, ys)
    assert reception.recovered.tolist() == [True, True, True, False]
    assert reception.success.all() and reception.length[-1] == ROWS
    for lane, (A, y, x, _) in enumerate(problems[:-1]):
        lengths = (k for k in range(ROWS) if jh.l1_decode(*first(A, y, k)).recovered)
        assert reception.length[lane] == next(lengths)
        np.testing.assert_allclose(reception.x[lane], x, atol=1e-10)


def test_robust_decoding_is_huber_regression(rng, dtype):
    for lam in (0.05, 0.3, 3):
        A, y, _, _ = corrupted(rng, 5, dtype, noise=0.1)
        fit = least_squares(
            lambda x, A=A, y=y: A[:, :8] @ x - y,
            np.zeros(8),
            lambda _, A=A: A[:, :8].astype(float),
            loss="huber",
            f_scale=lam,
            **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
        )
        solution = jh.robust_decode(A, y, lam)
        np.testing.assert_allclose(solution.x[:8], fit.x, atol=HARD[dtype])
        noise = np.clip(-fit.fun, -lam, lam)
        np.testing.assert_allclose(
            solution.error, -fit.fun - noise, atol=10 * HARD[dtype]
        )
        np.testing.assert_allclose(lam * solution.dual, noise, atol=10 * HARD[dtype])


@pytest.mark.parametrize("kind", [*DEGENERATE, near_copies])
def test_cold_and_warm_robust_decoding_zeroes_hubers_gradient(kind):
    for rng, A, y in codewords(kind, np.float64, 4):
        lam = rng.choice([0.01, 0.1, 1])
        before = jh.robust_decode(*first(A, y, rng.integers(ROWS)), lam)
        for init in (None, before):
            x = np.asarray(jh.robust_decode(A, y, lam, init=init).x)
            gradient = np.clip(y - A @ x, -lam, lam) @ A
            unit = np.linalg.norm(A, axis=0) * np.linalg.norm(y)
            assert (np.abs(gradient) <= 1e-10 * unit).all()


def test_the_projector_of_many_rows_is_never_stored():
    m = 30_000
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((m, 10), (m,))]
    program = str(jax.make_jaxpr(lambda A, y: jh.robust_decode(A, y, 1))(*shapes))
    assert f"[{m},10]" in program and f"[{m},{m}]" not in program


def test_derivatives_of_decoding(rng):
    def outputs(A, y):
        solution = jh.l1_decode(A, y)
        return solution.x, solution.error, solution.dual

    check_derivatives(outputs, corrupted(rng, 5, noise=0.5)[:2], rng)


def test_derivatives_of_robust_decoding(rng):
    def outputs(A, y, lam):
        lam = lam + np.where(np.arange(ROWS) == 0, np.inf, 0)
        solution = jh.robust_decode(A, y, lam, predictor=False)
        return solution.x, solution.error, solution.dual

    A, y, _, _ = corrupted(rng, 5, noise=0.5)
    check_derivatives(outputs, (A, y, rng.uniform(0.2, 0.4, ROWS)), rng)


@pytest.mark.parametrize(
    "solver",
    [
        lambda A, y: jh.l1_decode(A, y, init=np.ones(COLUMNS), throw=False),
        lambda A, y: jh.robust_decode(A, y, 0.1, init=np.ones(COLUMNS), throw=False),
    ],
    ids=["l1", "robust"],
)
@pytest.mark.slow
def test_a_bad_neighbour(solver, rng):
    check_bad_neighbour(solver, *corrupted(rng, 5, np.float32, noise=0.5)[:2])


def test_refusals(rng):
    A, y, _, _ = corrupted(rng, 5)
    for solver, args in ((jh.l1_decode, ()), (jh.robust_decode, (0.1,))):
        for system, error, message in [
            ((A, y[1:]), ValueError, "`y` has 39 entries"),
            ((A, y[:, None]), ValueError, "`y` must be a vector"),
            ((A, y + 0j), TypeError, "`y` is complex"),
            ((spoiled(A, np.nan), y), RuntimeError, "matrix .* holds NaN or inf"),
            ((A, spoiled(y, np.inf)), RuntimeError, "measurements .* hold NaN"),
        ]:
            with pytest.raises(error, match=message):
                solver(*system, *args)
        with pytest.raises(ValueError, match=r"`init`.*shape \(24,\)"):
            solver(A, y, *args, init=y)
    with pytest.raises(ValueError, match="one entry for each row"):
        jh.robust_decode(A, y, np.ones(COLUMNS))
    with pytest.raises(RuntimeError, match="negative or NaN"):
        jh.robust_decode(A, y, -1)
    with pytest.raises(ValueError, match="`block` must be at least 1"):
        jh.l1_receive(A, y, block=0)


def test_a_stored_decoding_opens_and_resumes():
    A, y = padded([[1], [2], [3], [1]], [2, 4, 6, 9], shape=SHAPE)
    file = Path(__file__).parent / "checkpoints" / "decoding.eqx"
    stored = eqx.tree_deserialise_leaves(file, jh.l1_decode(0 * A, y))
    np.testing.assert_allclose(stored.error[:4], [0, 0, 0, 7])
    assert stored.success and stored.recovered and stored.x[0] == pytest.approx(2)
    assert jh.l1_decode(A, y, init=stored).steps == 1
