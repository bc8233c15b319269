"""Trend filtering against CVXPY, closed forms and finite differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from trends import SIGNALS, Case, case, difference_matrix, objective, optimum

import jaxhomotopy as jh

N = 120


def solve(problem, order, **options):
    y, lam, t, w = problem
    return jh.trend_filter(y, lam, order=order, t=t, sample_weight=w, **options)


def check(problem, order, solution, rounding=1e-13):
    """The objective is CVXPY's, and the differences and the dual belong to `x`."""
    y, lam, t, w = problem = Case(*(np.asarray(v, float) for v in problem))
    x, z, dual = (
        np.asarray(v, float) for v in (solution.x, solution.differences, solution.dual)
    )
    D, size = difference_matrix(t, order), np.full(len(y), np.abs(x).max())
    assert np.all(np.abs(D @ x - z) <= rounding * (abs(D) @ size))
    assert order > 0 or np.all(np.diff(x)[z == 0] == 0)
    assert np.all(np.abs(dual) <= 1) and np.all(dual[z != 0] == np.sign(z[z != 0]))
    u = np.where(dual == 0, 0, lam) * dual
    imbalance = np.abs(D.T @ u - np.nan_to_num(w * (y - x)))
    known = abs(D).T @ np.isinf(lam) == 0  # `dual` cannot hold the other multipliers
    terms = abs(D).T @ np.abs(u) + w.max() * size
    assert np.all(imbalance[known] <= max(rounding, 1e-9) * terms[known])
    # Rounding `x` moves the misfit by this much at most.
    moved = np.nansum(w * rounding * size * (np.abs(y - x) + rounding * size))
    best = optimum(problem, order)
    assert objective(problem, x, z) <= best * (1 + max(rounding, 1e-8)) + moved


def plain(y, lam, order):
    lam = np.broadcast_to(lam, len(y) - order - 1).astype(float)
    return Case(y, lam, np.arange(len(y), dtype=float), np.ones(len(y)))


@pytest.mark.parametrize("order", [0, 1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_matches_cvxpy(order, rng):
    for signal in [*SIGNALS] * 4:
        problem = case(rng, signal, N, order)
        if order > 2:  # Clarabel fails on long cubic pieces
            problem = problem._replace(lam=np.minimum(problem.lam, 100))
        check(problem, order, solve(problem, order))


def test_total_variation_without_weights(rng):
    for signal in [*SIGNALS] * 3:
        problem = plain(SIGNALS[signal](rng, N), case(rng, signal, N, 0).lam, 0)
        solution = jh.trend_filter(problem.y, problem.lam)
        check(problem, 0, solution)
        assert solution.steps == 1


def test_float32_with_unix_times(rng):
    with jax.enable_x64(False):
        for signal in SIGNALS:
            y, lam, _, w = (v.astype(np.float32) for v in case(rng, signal, N, 2))
            problem = Case(y, lam, 1_700_000_000 + np.cumsum(rng.integers(1, 4, N)), w)
            solution = solve(problem, 2)
            assert solution.x.dtype == solution.dual.dtype == np.float32
            check(problem, 2, solution, rounding=2e-7)


def test_ties_leave_no_false_knots(rng):
    for order in range(3):
        for _ in range(10):
            problem = plain(rng.integers(4, size=N) * 1.0, 0.5, order)
            z = np.abs(solve(problem, order).differences)
            assert np.all((z == 0) | (z > 1e-9))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_extremes_of_lam(order, rng):
    y, t = rng.normal(size=N), np.cumsum(rng.uniform(0.5, 2, N))
    polynomial = np.polynomial.Polynomial.fit(t, y, order)(t)
    for lam, expected in (0, y), (1e-20, y), (1e20, polynomial), (np.inf, polynomial):
        solution = solve(plain(y, lam, order)._replace(t=t), order)
        np.testing.assert_allclose(solution.x, expected, atol=1e-12)
        assert solution.knots.all() if lam < 1 else not solution.knots.any()
    for y in polynomial, np.zeros(N):
        solution = solve(plain(y, 1.0, order)._replace(t=t), order)
        np.testing.assert_allclose(solution.x, y, atol=1e-13)
        assert not solution.knots.any()


def test_units(rng):
    y, lam, t, w = problem = case(rng, "walk", N, 2)
    x, seen = solve(problem, 2).x, w > 0
    for a, b, c in 10.0 ** rng.integers(-9, 9, (10, 3)):
        scaled = solve(Case(a * y, lam * a * b**2 * c, b * t, c * w), 2)
        np.testing.assert_allclose(scaled.x[seen] / a, x[seen], atol=1e-9)


def test_gaps_are_crossed_plainly(rng):
    y, seen = SIGNALS["walk"](rng, N), rng.random(N) < 0.6
    seen[[0, -1]], seen[40:60], t = True, False, np.arange(N)
    flat, straight = (
        solve(plain(y, 0.3, order)._replace(w=1.0 * seen), order).x for order in (0, 1)
    )
    assert np.all(np.diff(flat)[~seen[1:]] == 0)
    np.testing.assert_allclose(
        straight, np.interp(t, t[seen], straight[seen]), atol=1e-12
    )


def test_too_few_samples(rng):
    y = rng.normal(size=N)
    for count in range(4):
        w = 1.0 * (rng.permutation(N) < count)
        solution = solve(plain(y, 1.0, 2)._replace(w=w), 2)
        np.testing.assert_allclose(w * solution.x, w * y, atol=1e-11)
        assert not solution.knots.any()


def test_long_pieces(rng):
    """`DDᵀ` has a condition number of 1e24 here. The knot's place and sign are known."""
    n, knot, lam = 20_000, 8_000, 1e7
    i = np.arange(n)
    hinge = np.where(i > knot + 2, (i - knot - 1) * (i - knot - 2) / 2, 0)
    basis = np.stack([np.ones(n), i / n, (i / n) ** 2, hinge / n**2], axis=1)
    y = basis @ [1, -2, 3, 40] + rng.normal(size=n)
    Q, R = np.linalg.qr(basis)
    x = Q @ (Q.T @ y - np.linalg.solve(R.T, [0, 0, 0, lam / n**2]))
    weights = np.where(i[3:] == knot + 3, lam, 1e3 * lam)
    solution = jh.trend_filter(y, weights, order=2)
    assert np.flatnonzero(solution.knots).tolist() == [knot]
    np.testing.assert_allclose(solution.x, x, atol=1e-10)


def test_noiseless_stretches_and_an_outlier(rng):
    """Beside each feature the true knots dwindle to round-off."""
    i, noise = np.arange(20_000), rng.normal(size=20_000)
    for y in i // 2500 % 3 * 1.0, noise * (i > 10_000), noise + 1e9 * (i == 777):
        for lam in 1e-6, 1.0, 1e6:
            assert jh.trend_filter(y, np.full(i.size - 3, lam), order=2).steps < 500


def smooth_case(rng, order):
    """A problem whose solution is unique, with every kind of weight."""
    y, t = SIGNALS["walk"](rng, N), np.cumsum(rng.uniform(0.5, 2, N))
    lam, w = rng.uniform(2, 6, N - order - 1), rng.uniform(0.5, 2, N)
    lam[10], lam[20:25], w[[50, 70]], y[50] = 0, np.inf, 0, np.nan
    return Case(y, lam, t, w)


def score(problem, order, throw=True):
    solution = solve(problem, order, throw=throw)
    parts = solution.x, solution.differences, solution.dual
    return sum(jnp.sum(jnp.sin(v + jnp.arange(v.size))) for v in parts)


def direction(rng, problem, *names):
    """A random change of the named fields that keeps the problem valid both ways."""
    change = Case(
        *(rng.normal(size=v.size) * np.isfinite(v) * (v != 0) for v in problem)
    )
    return Case(*(v * (name in names) for name, v in change._asdict().items()))


def moved(problem, change, step):
    return Case(*(v + step * d for v, d in zip(problem, change, strict=True)))


def difference(function, problem, change, step=1e-6):
    ends = (function(moved(problem, change, s)) for s in (step, -step))
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), *ends)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, pytest.param(0, marks=pytest.mark.slow)])
def test_gradients_beside_a_bad_lane(order, rng):
    problem = smooth_case(rng, order)
    bad = [
        problem._replace(**{name: np.full_like(value, np.nan)})
        for name, value in problem._asdict().items()
    ]
    batch = jax.tree.map(lambda *v: np.stack(v), problem, *bad)
    slopes = jax.jit(jax.vmap(jax.grad(partial(score, order=order, throw=False))))(
        batch
    )
    assert all(np.all(v[1:] == 0) for v in slopes)
    slope, value = Case(*(v[0] for v in slopes)), partial(score, order=order)
    for name in Case._fields:
        change = direction(rng, problem, name)
        expected = difference(value, problem, change)
        found = sum(a @ b for a, b in zip(slope, change, strict=True))
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
    # A weight of 0 can only rise, and a missing `y` has no influence.
    change = direction(rng, problem)._replace(w=np.eye(N)[70])
    expected = (value(moved(problem, change, 1e-7)) - value(problem)) / 1e-7
    np.testing.assert_allclose(slope.w[70], expected, rtol=1e-4)
    assert slope.w[50] == slope.y[50] == 0


@pytest.mark.slow
def test_second_derivatives_under_scan(rng):
    problem = smooth_case(rng, 2)
    change = direction(rng, problem, *Case._fields)

    def total(problem):
        return jax.lax.scan(lambda s, _: (s + score(problem, 2), None), 0.0, length=1)[
            0
        ]

    both = jax.jit(lambda p: jax.jvp(jax.grad(total), (p,), (change,)))
    expected = difference(lambda p: both(p)[0], problem, change)
    for found, wanted in zip(both(problem)[1], expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_work_in_float32(rng):
    with jax.enable_x64(False):
        solved = 0
        for signal in [*SIGNALS] * 3:
            problem = Case(*(v.astype(np.float32) for v in case(rng, signal, N, 1)))
            solution = solve(problem, 1, work_dtype=jnp.float32, throw=False)
            if solution.success and signal != "offset":  # rounding `x` would dominate
                exact = Case(*(v.astype(float) for v in problem))
                value = objective(
                    exact, *map(np.asarray, (solution.x, solution.differences))
                )
                assert value <= optimum(exact, 1) * (1 + 1e-4)
            solved += int(solution.success)
        assert solved >= 24


@pytest.mark.slow
def test_tune(rng):
    truth = SIGNALS["zigzag"](rng, N) * 30
    y, held = truth + rng.normal(size=N), np.arange(N) % 3 == 1

    @jax.jit
    def error(lam):
        x = jh.trend_filter(y, lam, order=1, sample_weight=~held, throw=False).x
        return jnp.mean((x - y)[held] ** 2)

    best = min(error(lam) for lam in np.geomspace(0.1, 1000, 100))
    assert jh.tune(error, steps=30).value <= best * (1 + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("y", "order"), [([2], 0), ([2, 5], 2)])
def test_no_differences(y, order):
    solution = jh.trend_filter(y, 1, order=order, t=range(len(y)))
    np.testing.assert_allclose(solution.x, y)
    assert solution.differences.shape == solution.dual.shape == (0,)


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("y", np.nan, "nonfinite_samples"),
        ("y", 1e200, "trend_failed"),
        ("lam", -1, "invalid_lam"),
        ("t", 0, "invalid_times"),
        ("t", np.inf, "invalid_times"),
        ("w", -1, "invalid_sample_weight"),
    ],
)
def test_statuses(name, value, status, rng):
    problem = plain(rng.normal(size=N), 1.0, 1)
    getattr(problem, name)[5] = value
    solution = solve(problem, 1, throw=False)
    assert solution.status == getattr(jh.Status, status)
    assert np.isfinite(solution.x).all() and np.isfinite(solution.dual).all()
    with pytest.raises(RuntimeError):
        solve(problem, 1)


@pytest.mark.slow
def test_max_steps(rng):
    solution = jh.trend_filter(
        rng.normal(size=N), 1.0, order=1, max_steps=4, throw=False
    )
    assert solution.status == jh.Status.max_steps_reached and solution.steps == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.ones((5, 1))}, "`y` must be a vector"),
        ({"y": []}, "at least one sample"),
        ({"lam": np.ones(5)}, r"each difference, shape \(4,\)"),
        ({"t": 1.0}, "`t` must have one entry for each sample"),
        ({"sample_weight": np.ones(4)}, "`sample_weight` must be"),
        ({"order": -1}, "`order` must be at least 0"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        jh.trend_filter(**{"y": np.ones(5), "lam": 1.0} | arguments)


def test_prints_and_saves(tmp_path):
    solution = solve(plain(1.0 * (np.arange(N) > 50), 1.0, 0), 0)
    assert "success, x=float64[120], knots=1," in repr(solution)
    jh.save(tmp_path / "trend.jh", solution)
    assert repr(jh.load(tmp_path / "trend.jh")) == repr(solution)
