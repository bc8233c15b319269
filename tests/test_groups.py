"""Groups, several tasks and complex data, against CVXPY and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from problems import (
    COHERENT,
    DEGENERATE,
    M,
    N,
    compilations,
    draws,
    gaussian,
    violation,
)

import jaxhomotopy as jh

GROUPS, TASKS = 14, 3


def normal(rng, *shape, imaginary=True):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if imaginary else 0)


def group_norms(X, groups):
    squares = np.abs(np.reshape(X, (len(groups), -1))) ** 2
    return np.sqrt(np.bincount(groups, squares.sum(axis=1), groups.max() + 1))


def objective(A, Y, lam, groups, X, b=0, l2=0, sample_weight=1):
    X = np.asarray(X, np.result_type(X.dtype, float))
    misfit = np.sum(sample_weight * np.abs(A @ X + np.asarray(b) - Y).T ** 2)
    sizes = group_norms(X, groups)
    lam = np.broadcast_to(lam, sizes.shape) if np.ndim(lam) == 0 else lam[: sizes.size]
    return (misfit + l2 * np.sum(sizes**2)) / 2 + lam[sizes > 0] @ sizes[sizes > 0]


def assert_optimal(solution, A, Y, lam, groups, intercept=False, real=False, **options):
    """Compare with the objective at CVXPY's solution, which bounds the optimum."""
    columns = Y.reshape(len(Y), -1)
    kind = {"complex": not real and (np.iscomplexobj(A) or np.iscomplexobj(Y))}
    X = cp.Variable((A.shape[1], columns.shape[1]), **kind)
    b = cp.Variable((1, columns.shape[1]), complex=np.iscomplexobj(Y))
    residual = A @ X + intercept * np.ones((len(A), 1)) @ b - columns
    gains = np.sqrt(options.get("sample_weight", np.ones(len(A))))
    loss = cp.sum_squares(np.diag(gains) @ residual) + options.get(
        "l2", 0
    ) * cp.sum_squares(X)
    weights = np.broadcast_to(lam, groups.max() + 1) if np.ndim(lam) == 0 else lam
    rows = {g: X[groups == g] for g in np.unique(groups)}
    terms = [
        weights[g] * cp.norm(v, "fro") for g, v in rows.items() if weights[g] < np.inf
    ]
    barred = [v == 0 for g, v in rows.items() if weights[g] == np.inf]
    cp.Problem(cp.Minimize(loss / 2 + sum(terms)), barred).solve(cp.CLARABEL)
    best = np.where(np.isinf(weights[groups])[:, None], 0, X.value).reshape(
        solution.x.shape
    )
    b = b.value.reshape(Y.shape[1:]) if intercept else 0
    ours = objective(A, Y, lam, groups, solution.x, solution.intercept, **options)
    assert ours <= objective(A, Y, lam, groups, best, b, **options) * (1 + 1e-8)


def assert_slopes(function, arguments, rng):
    """Compare the gradient in each argument with central differences."""
    both = jax.jit(jax.value_and_grad(function, range(len(arguments))))
    arguments = tuple(map(np.asarray, arguments))
    gradients = both(*arguments)[1]
    for i, (value, gradient) in enumerate(zip(arguments, gradients, strict=True)):
        step = 1e-6 * normal(rng, *np.shape(value), imaginary=np.iscomplexobj(value))
        up, down = (
            both(*arguments[:i], value + s, *arguments[i + 1 :])[0]
            for s in (step, -step)
        )
        # JAX's gradient of a real function is the conjugate of the steepest ascent.
        np.testing.assert_allclose(np.sum(gradient * step).real, (up - down) / 2, 1e-5)


def with_options(A, y, lam, groups, l2=0.0, sample_weight=None, init=None):
    """A call with every option, so that one program serves many tests."""
    return jh.group_lasso(
        A,
        y,
        lam,
        groups,
        l2=l2,
        intercept=True,
        sample_weight=np.ones(M) if sample_weight is None else sample_weight,
        init=np.zeros(N) if init is None else init,
        throw=False,
    )


@pytest.mark.parametrize("kind", DEGENERATE + COHERENT)
def test_hard_designs_have_no_duality_gap(kind, dtype):
    for rng, A, y in draws(kind, dtype, 3):
        groups, wide = rng.integers(0, GROUPS, N), A.astype(float)
        for share in (1.001, 0.3, 1e-2, 1e-4):
            lam = dtype(share * group_norms(wide.T @ y, groups).max())
            solution = jh.group_lasso(A, y, lam, groups)
            x = np.asarray(solution.x, float)
            assert solution.x.dtype == dtype and (share < 1 or not x.any())
            if dtype is np.float32:  # rounding `x` spoils its residual as a dual point
                with jax.enable_x64(True):
                    best = jh.group_lasso(wide, y.astype(float), float(lam), groups).x
                ours, least = (objective(wide, y, lam, groups, v) for v in (x, best))
                assert ours <= least * (1 + 1e-6)
                continue
            residual = y - A @ x
            sizes = group_norms(A.T @ residual, groups)
            assert not x[sizes[groups] < lam * (1 - 1e-6)].any()
            theta = residual * lam / max(lam, sizes.max(), 1e-300)
            ours = objective(A, y, lam, groups, x)
            assert ours - theta @ (y - theta / 2) <= 1e-7 * ours


def test_every_option_against_cvxpy(rng):
    for kind in [*DEGENERATE[:-1], *COHERENT[:-1]]:
        ((_, A, y),) = draws(kind, float, 1)
        A, y, groups = A + 3 * (A != 0).any(axis=0), y + 10, rng.integers(0, GROUPS, N)
        lam = rng.uniform(0.1, 0.5, GROUPS)
        lam[:2] = 0, np.inf
        weights = rng.uniform(0, 2, M) * (rng.random(M) < 0.9)
        options = {"l2": rng.choice([0, 0.1]), "sample_weight": weights}
        solution = with_options(A, y, lam, groups, init=rng.normal(size=N), **options)
        assert_optimal(solution, A, y, lam, groups, intercept=True, **options)
        assert group_norms(solution.dual, groups).max() <= 1 + 1e-12
        again = with_options(A, y, lam, groups, init=solution, **options)
        assert solution.success and again.success and again.steps <= 3
        np.testing.assert_allclose(A @ again.x, A @ solution.x, atol=1e-8)


def test_values_and_labels_never_recompile(rng):
    A, y = gaussian(rng)
    first = jh.group_lasso(A, y, 0.3, np.arange(N) // 4)
    with compilations() as compiled:
        named = jh.group_lasso(A, y, 0.3, [f"g{j // 4}" for j in range(N)])
        single = jh.group_lasso(A, y, 0.2, 100 - np.arange(N))
        nothing = jh.group_lasso(A, 0 * y, 0.0, np.zeros(N, int))
    assert not compiled and not nothing.x.any()
    np.testing.assert_array_equal(named.x, first.x)
    assert violation(A, y, 0.2, single.x) < 1e-12


def test_squares_out_of_range_are_never_a_wrong_success(rng):
    (A, y), groups = gaussian(rng), np.arange(N) // 4
    x = jh.group_lasso(A, y, 0.3, groups).x
    for a, b in (1, 1e-100), (1, 1e-170), (1e-170, 1), (1e100, 1e-70), (1e-100, 1e70):
        fit = jh.group_lasso(a * A, b * y, 0.3 * a * b, groups, throw=False)
        assert fit.success or b != 1e-100
        assert not fit.success or np.allclose(fit.x * a / b, x, rtol=0, atol=1e-9)


def test_gradients_of_groups(rng):
    (A, y), groups = gaussian(rng), rng.integers(0, GROUPS, N)
    probe = rng.normal(size=N)

    def loss(A, y, lam, l2, sample_weight):
        solution = with_options(A, y, lam, groups, l2, sample_weight)
        return (solution.x + solution.dual) @ probe + solution.intercept

    lam, weights = rng.uniform(0.2, 0.4, GROUPS), rng.uniform(0.5, 2, M)
    assert_slopes(loss, (A, y, lam, 0.1, weights), rng)


@pytest.mark.slow
def test_complex_tasks_and_their_gradients(rng, tmp_path):
    A, Y, probe = (
        normal(rng, M, N) + 1j,
        normal(rng, M, TASKS) + 2,
        normal(rng, N, TASKS),
    )
    lam, weights = rng.uniform(8, 16, N), rng.uniform(0.5, 2, M)

    def solve(A, Y, lam, l2, weights):
        return jh.multitask_lasso(
            A, Y, lam, l2=l2, intercept=True, sample_weight=weights
        )

    def loss(*arguments):
        solution = solve(*arguments)
        return jnp.sum(solution.x * probe).real + jnp.sum(abs(solution.intercept))

    solution = solve(A, Y, lam, 0.1, weights)
    assert_optimal(
        solution, A, Y, lam, np.arange(N), True, l2=0.1, sample_weight=weights
    )
    rows = np.asarray(solution.support).sum(axis=1)
    assert set(rows) == {0, TASKS} and f"nonzeros={rows.sum()}" in repr(solution)
    for unit in (1e-4, 1e4):  # the proposal must see the weights, or it is no help
        assert (
            solve(A, Y, unit * lam, unit * 0.1, unit * weights).steps
            <= solution.steps + 2
        )
    assert_slopes(loss, (A, Y, lam, 0.1, weights), rng)
    jh.save(tmp_path / "solution.jh", solution)
    np.testing.assert_array_equal(jh.load(tmp_path / "solution.jh").x, solution.x)


def operator(A, dtype):
    return lx.FunctionLinearOperator(lambda x: A @ x, jnp.zeros(A.shape[1], dtype))


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout", ["real matrix", "sparse", "operator", "operator on real vectors"]
)
def test_complex_lasso_in_each_layout(layout, rng):
    A = normal(rng, M, N, imaginary=layout != "real matrix") * (
        rng.random((M, N)) < 0.5
    )
    y, real = normal(rng, M) + 1j, layout.endswith("real vectors")
    held = {"real matrix": A, "sparse": scipy.sparse.csr_array(A)}.get(layout)
    held = operator(A, float if real else complex) if held is None else held
    options = {"intercept": True, "sample_weight": rng.uniform(0.5, 2, M)}
    solution = jh.lasso(held, y, 2.0, **options)
    assert jnp.iscomplexobj(solution.x) != real and 0 < solution.support.sum() < N
    assert_optimal(solution, A, y, 2.0, np.arange(N), real=real, **options)


@pytest.mark.slow
def test_a_bad_lane_leaves_the_others_alone(rng):
    A, Y = (v.astype("c8") for v in (normal(rng, M, N), normal(rng, 3, M)))
    Y[1, 0], groups = np.nan, jnp.arange(N) // 2

    def loss(A, Y, groups):
        found = jax.vmap(lambda y: jh.group_lasso(A, y, 8.0, groups, throw=False))(Y)
        return jnp.sum(abs(found.x) ** 2), found

    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
        (dA, dY), found = gradient(A, Y, groups.astype("i4"))
        (expected, _), _ = gradient(
            A, np.nan_to_num(Y) * np.float32([[1], [0], [1]]), groups.astype("i4")
        )
    assert found.x.dtype == "c8" and found.success.tolist() == [True, False, True]
    assert found.intercept.shape == (3,) and not found.x[1].any() and not dY[1].any()
    assert dA.any()
    np.testing.assert_allclose(dA, expected, rtol=1e-5)


@pytest.mark.slow
def test_second_derivatives(rng):
    A, Y = gaussian(rng)[0], rng.normal(size=(M, TASKS))
    slope = jax.grad(lambda lam: jnp.sum(jh.multitask_lasso(A, Y, lam).x ** 3))
    both = jax.jit(lambda lam: jax.jvp(slope, (lam,), (1.0,)))
    difference = (both(1.5 + 1e-6)[0] - both(1.5 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(both(1.5)[1], difference, rtol=1e-6)


@pytest.mark.slow
def test_copies_of_a_group_share_its_derivative(rng):
    (A, y), groups, probe = gaussian(rng), np.arange(N) // 2, rng.normal(size=N)
    A[:, N // 2 :] = A[:, : N // 2]

    def loss(y, probe):
        return jh.group_lasso(A, y, 0.1, groups).x @ probe

    # Only the sum of two copies is unique, and so only it has finite differences.
    both = jax.jit(jax.value_and_grad(loss))
    even, step = (probe + np.roll(probe, N // 2)) / 2, 1e-6 * rng.normal(size=M)
    difference = (both(y + step, even)[0] - both(y - step, even)[0]) / 2
    np.testing.assert_allclose(both(y, probe)[1] @ step, difference, 1e-5)


def test_failures_are_reported(rng):
    (A, y), groups, lam = gaussian(rng), np.arange(N) % GROUPS, np.full(GROUPS, 0.1)

    def status(*arguments, **options):
        solution = with_options(*arguments, **options)
        assert np.isfinite(solution.x).all() and np.isfinite(solution.intercept)
        return solution.status

    assert status(A, y, -lam, groups) == jh.Status.invalid_lam
    assert status(A * np.nan, y, lam, groups) == jh.Status.nonfinite_matrix
    assert status(A, y * np.inf, lam, groups) == jh.Status.nonfinite_measurements
    assert status(A, y, lam, groups, init=np.full(N, np.nan)) == jh.Status.success
    close = np.vander(np.linspace(1, 2, M), N)
    assert status(close, y, 0 * lam, groups) == jh.Status.not_converged


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda A, y: jh.group_lasso(A, y, 1, [[0, 1], [2]]), ValueError, "one label"),
        (lambda A, y: jh.group_lasso(A, y, [1, 1], [1, 2, 2]), ValueError, r"lam\[g\]"),
        (lambda A, y: jh.group_lasso(A, y, [1], list("aab")), ValueError, "2 distinct"),
        (lambda A, y: jh.multitask_lasso(A, y, 1), ValueError, "column for each task"),
        (lambda A, y: jh.multitask_lasso(A, A[1:], 1), ValueError, "3 rows"),
        (lambda A, y: jh.lasso(A, 1j * y, 1, positive=True), TypeError, "real coeff"),
        (lambda A, y: jh.lasso(A, 1j * y, 1j), TypeError, "`lam` is complex"),
        (lambda A, y: jh.lasso(A, 1j * y, 1, init=A), ValueError, "`init`"),
        (lambda A, y: jh.lasso_path(1j * A, y), TypeError, "`A` is complex.*`lasso`"),
    ],
)
def test_bad_arguments_raise_at_once(call, error, message):
    with pytest.raises(error, match=message):
        call(np.eye(3), np.ones(3))
