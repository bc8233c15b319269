"""The criteria against scikit-learn's fits, and their gradients against differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.sparse
from learning_problems import KINDS, SHAPE, SIGMA, criterion_of, regression
from real_data import raw_draws, raw_lams, trips, years
from reference import optimum
from sklearn import model_selection
from sklearn.linear_model import ElasticNet

from jaxhomotopy.criteria import SURE, HeldOut, KFold, LeaveOneOut

DATA = A, y, A_val, y_val = regression(0, rows=23)


def fit(A, y, lam, l2):
    alpha, ratio = (lam + l2) / len(y), lam / (lam + l2)
    model = ElasticNet(alpha, l1_ratio=ratio, fit_intercept=False, tol=1e-14)
    return model.set_params(max_iter=100_000).fit(A, y).coef_


def expected(criterion, lam, l2):
    m = len(y)
    if isinstance(criterion, HeldOut):
        return np.mean((A_val @ fit(A, y, lam, l2) - y_val) ** 2)
    if isinstance(criterion, SURE):
        x, step = fit(A, y, lam, l2), 2 * SIGMA / m**0.3
        probes = np.asarray(criterion.probes)[:, :m]
        changes = [d @ A @ (fit(A, y + step * d, lam, l2) - x) / step for d in probes]
        return np.mean((A @ x - y) ** 2) + SIGMA**2 * (2 * np.mean(changes) / m - 1)
    errors = []
    for a, b in model_selection.KFold(5 if isinstance(criterion, KFold) else m).split(
        A
    ):
        x = fit(A[a], y[a], lam * len(a) / m, l2)
        errors.append(np.mean((A[b] @ x - y[b]) ** 2))
    return np.mean(errors)


@pytest.mark.parametrize("kind", KINDS)
def test_value_and_hypergradient(kind, rng):
    criterion, lam, l2 = criterion_of(kind, DATA), np.full(SHAPE[1], 2.0), np.array(0.3)
    both = jax.jit(jax.value_and_grad(criterion, (0, 1)))
    assert both(lam, l2)[0] == pytest.approx(expected(criterion, 2.0, 0.3), rel=1e-8)

    lam, h = lam * rng.uniform(0.5, 2, lam.size), 1e-6
    _, (by_lam, by_l2) = both(lam, l2)
    for direction in np.eye(lam.size + 1):
        up, down = (
            both(lam + s * direction[1:], np.array(l2 + s * direction[0]))[0]
            for s in (h, -h)
        )
        slope = np.append(by_l2, by_lam) @ direction
        assert slope == pytest.approx(float(up - down) / (2 * h), rel=1e-5, abs=1e-8)

    assert not np.any(both(1e4 * lam, l2)[1][0])
    assert np.isfinite(both(np.r_[0, np.inf, lam[2:]], l2)[1][0]).all()
    with pytest.raises(Exception, match="`lam`.*negative"):
        jax.block_until_ready(both(-lam, l2))


def truth(criterion, A, y, lam, s, **options):
    """A criterion with an intercept, from fits in extended precision."""
    A, y, s = (np.asarray(v, np.longdouble) for v in (A, y, s))

    def fitted(target, weight, share=1):
        x, b, _ = optimum(
            A, target, lam * share, intercept=True, sample_weight=weight, **options
        )
        return A @ x + b

    if isinstance(criterion, SURE):
        plain, step = fitted(y, s), 2 * SIGMA / np.count_nonzero(s) ** 0.3
        changes = [
            d * (fitted(y + step * d, s) - plain) / step
            for d in np.array(criterion.probes)
        ]
        risks = (plain - y) ** 2 + SIGMA**2 * (2 * np.mean(changes, axis=0) - 1)
        return np.average(risks, weights=s)
    if isinstance(
        criterion, HeldOut
    ):  # validated on the training rows, weights reversed
        return np.average((fitted(y, s) - y) ** 2, weights=s[::-1])
    folded = isinstance(criterion, KFold)
    tests = np.array(criterion.test) if folded else np.eye(len(y), dtype=bool)
    errors = [(fitted(y, s * ~t, s @ ~t / s.sum()) - y) ** 2 @ (s * t) for t in tests]
    return np.mean(errors / (tests @ s)) if folded else np.sum(errors) / s.sum()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_float32_raw_tables_with_every_option(kind):
    def make(A, y, s, upper):
        options = {"intercept": True, "sample_weight": s, "upper": upper}
        if kind == "HeldOut":
            return HeldOut(A, y, A, y, sample_weight_val=s[::-1], **options)
        extra = {"KFold": (np.arange(len(y)) % 3,), "SURE": (SIGMA,)}.get(kind, ())
        return {c.__name__: c for c in (KFold, LeaveOneOut, SURE)}[kind](
            A, y, *extra, **options
        )

    both = jax.jit(jax.value_and_grad(lambda p, A, y: make(A, y, *p[1:])(p[0])))
    for generator in years, trips:
        rng, A, y = next(raw_draws(generator, np.float32, 1))
        A, y, s = A[:30, :10], y[:30], np.float32(rng.uniform(0.5, 2, 30))
        point = np.float32(raw_lams(A, y)[3]), s, np.float32(0.4)
        with jax.enable_x64(False):
            criterion, (value, gradient) = make(A, y, *point[1:]), both(point, A, y)
        assert value.dtype == np.float32

        def exact(change, point=point, data=(criterion, A, y)):
            lam, s, upper = (
                np.longdouble(v) + c for v, c in zip(point, change, strict=True)
            )
            return truth(*data, lam, s, upper=upper)

        assert float(value) == pytest.approx(float(exact([0, 0, 0])), rel=1e-6)
        for i, part in enumerate(point):
            step = 1e-5 * np.float64(part) * rng.uniform(0.5, 1, np.shape(part))
            up, down = (
                exact([h if i == j else 0 for j in range(3)]) for h in (step, -step)
            )
            slope = np.sum(np.float64(gradient[i]) * step)
            assert slope == pytest.approx(
                float(up - down) / 2, rel=1e-4, abs=1e-11 * float(value)
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        scipy.sparse.csr_array,
        lambda A: lx.FunctionLinearOperator(
            lambda x: jnp.dot(A, x), jnp.zeros(A.shape[1])
        ),
    ],
    ids=["sparse", "operator"],
)
def test_sparse_matrices_and_operators_with_padding(form):
    criterion = KFold(form(np.pad(A, ((0, 2), (0, 0)))), np.pad(y, (0, 2)))
    assert criterion(2.0, 0.3) == pytest.approx(expected(criterion, 2.0, 0.3), rel=1e-8)


def test_a_row_counts_as_often_as_it_is_listed(rng):
    train, test = rng.integers(0, 23, 30), [4, 4, 7]
    x = fit(A[train], y[train], 2.0 * 30 / 23, 0)
    value = KFold(A, y, [(train, test)])(2.0)
    assert value == pytest.approx(np.mean((A[test] @ x - y[test]) ** 2), rel=1e-8)


def test_the_released_attributes_are_leaves():
    criterion = HeldOut(*DATA)
    held = criterion.A, criterion.y, criterion.A_val, criterion.y_val
    assert list(map(id, held)) == list(map(id, jax.tree.leaves(criterion)))
    assert not eqx.tree_at(lambda c: c.A, criterion, 0 * A).A.any()


def test_a_bad_lane_is_nan_and_leaves_the_gradient_alone():
    @jax.jit
    @jax.value_and_grad
    def total(lam, data):
        values = jax.vmap(lambda *lane: HeldOut(*lane, throw=False)(lam))(*data)
        return jnp.nansum(values)

    lanes = [np.stack([v, v]) for v in DATA]
    value, gradient = total(2.0, lanes)
    for spoiled in range(4):
        data = [v.copy() for v in lanes]
        data[spoiled][1, 0] = np.nan
        np.testing.assert_allclose(total(2.0, data), (value / 2, gradient / 2))


def test_every_way_to_give_folds():
    splits = list(model_selection.KFold(5).split(A))
    labels = np.concatenate([[f"site {k}"] * len(b) for k, (_, b) in enumerate(splits)])
    blocks = KFold(A, y)
    for folds in splits, iter(splits), labels, list(labels), model_selection.KFold(5):
        np.testing.assert_array_equal(KFold(A, y, folds).test, blocks.test)
        np.testing.assert_array_equal(KFold(A, y, splits).train, ~blocks.test)
    shuffled = KFold(A, y, key=jax.random.key(0))
    assert (shuffled.test != blocks.test).any() and (shuffled.test.sum(0) == 1).all()
    np.testing.assert_array_equal(shuffled.test.sum(1), blocks.test.sum(1))


def spoiled(v):
    return np.where(np.arange(v.size).reshape(v.shape) == 3, np.nan, v)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: KFold(A, y, 24), "`folds` is 24.*empty"),
        (lambda: KFold(A, y, 1), "`folds` is 1"),
        (lambda: KFold(A, y, []), "`folds` is empty"),
        (lambda: KFold(A, y, [([0, 1], [])]), "empty fold"),
        (lambda: KFold(A, y, np.zeros(23)), "empty fold"),
        (lambda: KFold(0 * A, np.eye(23)[0]), "empty fold"),
        (lambda: KFold(A, y, [([0], [23])]), "indices into 23 rows"),
        (lambda: KFold(A, y, [([0, -1], [2])]), "-1 is not from 0 to 22"),
        (lambda: KFold(A, y, [([0.5], [2])]), "list of integers"),
        (lambda: KFold(A, y, sample_weight=-1), "`sample_weight` is negative"),
        (lambda: KFold(A, y, sample_weight=np.eye(23)[0]), "empty fold"),
        (lambda: KFold(A, y, work_dtype=np.float32), "`work_dtype`"),
        (lambda: HeldOut(*DATA, sample_weight_val=[1]), "`sample_weight_val` must"),
        (lambda: KFold(A, y, [0, 1]), "2 labels"),
        (lambda: KFold(A, y, 2.5), "`folds` must be"),
        (lambda: KFold(A, y[1:]), "`y` has 22 entries"),
        (lambda: KFold(spoiled(A), y), "`A` holds NaN"),
        (lambda: KFold(A, y)(np.ones(3)), "`lam` must be"),
        (lambda: LeaveOneOut(A[:1], y[:1]), "two rows"),
        (lambda: HeldOut(A, y, A_val[:0], y_val[:0]), "`A_val` is empty"),
        (lambda: HeldOut(A, y, 0 * A_val, 0 * y_val), "`A_val` is empty"),
        (lambda: HeldOut(A, y, A_val[:, 1:], y_val), "`A_val` has 19 columns"),
        (lambda: HeldOut(A, y, A_val, y_val[1:]), "`y_val` has 22"),
        (lambda: HeldOut(A, y, A_val, spoiled(y_val)), "`y_val` holds NaN"),
        (lambda: SURE(A, y, -1.0), "`sigma`"),
        (lambda: SURE(A, y, 1.0, probes=0), "`probes`"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_traced_data_are_refused_when_the_code_runs():
    with pytest.raises(Exception, match="`y_val` holds NaN"):
        jax.block_until_ready(jax.jit(HeldOut)(A, y, A_val, spoiled(y_val)))


@pytest.mark.slow
def test_every_fit_meets_an_equality():
    # Without a penalty, the last coefficient is 1 less the others.
    B, t = A[:, :4], y - A[:, 3]
    reduced = B[:, :3] - B[:, 3:]
    leverages = np.sum(reduced * np.linalg.pinv(reduced).T, axis=1)
    residuals = (t - reduced @ np.linalg.lstsq(reduced, t)[0]) / (1 - leverages)
    criterion = LeaveOneOut(B, y, equality=(np.ones(4), 1))
    assert criterion(0.0) == pytest.approx(np.mean(residuals**2))
