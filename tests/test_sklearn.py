"""The estimators, against scikit-learn's own and against brute force."""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn
from problems import compilations
from real_data import RAW, raw_draws, raw_lams, trips
from reference import optimum, shortfall
from sklearn.datasets import load_diabetes, load_linnerud
from sklearn.linear_model import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    QuantileRegressor,
)
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxhomotopy._applications.estimators.gap import duality_gaps
from jaxhomotopy._applications.estimators.samples import Samples
from jaxhomotopy.sklearn import (
    HomotopyLasso,
    HomotopyLassoCV,
    HomotopyQuantileRegressor,
)

X, y = load_diabetes(return_X_y=True, scaled=False)
WEIGHT = np.random.default_rng(0).choice([0, 0.5, 1, 3], len(y))
TIGHT = {"tol": 1e-14, "max_iter": 20_000}
# At that tolerance coordinate descent can stall on round-off, which is close enough.
pytestmark = pytest.mark.filterwarnings("ignore:Objective did not converge")


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def assert_same_model(ours, theirs, tolerance=1e-8):
    close = {"rtol": tolerance, "atol": tolerance}
    np.testing.assert_allclose(ours.coef_, theirs.coef_, strict=True, **close)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, **close)
    assert np.array_equal(ours.coef_ != 0, theirs.coef_ != 0)


@pytest.mark.parametrize(
    "estimator", [HomotopyLasso, HomotopyLassoCV, HomotopyQuantileRegressor]
)
# That check skips itself unless SciPy was imported in its array API mode.
@pytest.mark.filterwarnings("ignore:Skipping check check_array_api_input")
@pytest.mark.slow
def test_check_estimator(estimator):
    check_estimator(estimator())


@pytest.mark.parametrize(
    "options",
    [
        {"l1_ratio": 1.0},
        {"l1_ratio": 1.0, "fit_intercept": False},
        {"l1_ratio": 0.3},
        {"l1_ratio": 0.3, "positive": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("weight", [None, WEIGHT], ids=["equal", "weighted"])
def test_agrees_with_elastic_net(options, weight):
    for alpha in (0.1, 5.0, 1e4):
        theirs = ElasticNet(alpha, **options, **TIGHT).fit(X, y, weight)
        for data in (X, scipy.sparse.csc_matrix(X)):
            ours = HomotopyLasso(alpha, **options).fit(data, y, weight)
            assert_same_model(ours, theirs)
            np.testing.assert_allclose(ours.predict(data), theirs.predict(X), 1e-8)


def test_the_gap_is_round_off_and_bounds_the_loss_of_another_model():
    weights = np.r_[0, np.inf, np.ones(8)]
    for options in ({"weights": weights}, {"l1_ratio": 0.3, "positive": True}):
        model = HomotopyLasso(0.5, **options).fit(X, y, WEIGHT)
        assert 0 <= model.dual_gap_ < 1e-9 * y.var()
        assert np.array_equal(model.sparse_coef_.toarray(), [model.coef_])
    # scikit-learn's gap, after one pass of coordinate descent.
    rough = Lasso(0.5, max_iter=1).fit(X, y)
    samples, free = Samples(X, y[:, None], np.ones(len(y))), np.full(10, np.inf)
    gap = duality_gaps(
        samples, rough.coef_[None], np.full(10, 0.5), 0, (-free, free), True
    )
    assert gap == pytest.approx(rough.dual_gap_)


def test_groups_are_routed_to_a_splitter_that_needs_them():
    groups = np.arange(len(y)) % 4
    model = HomotopyLassoCV(cv=GroupKFold(2), alphas=3)
    expected = model.fit(X, y, groups=groups).mse_path_
    with sklearn.config_context(enable_metadata_routing=True):
        routed = make_pipeline(model).fit(X, y, groups=groups)
        assert not HomotopyLassoCV().get_metadata_routing().consumes("fit", ["groups"])
    np.testing.assert_array_equal(routed[-1].mse_path_, expected)


def test_agrees_with_quantile_regressor():
    for quantile, alpha, weight in (0.5, 0, None), (0.1, 0.05, WEIGHT), (0.9, 1, None):
        options = {"quantile": quantile, "alpha": alpha}
        theirs = QuantileRegressor(**options).fit(X, y, weight)
        for data in (X, scipy.sparse.csc_matrix(X)):
            ours = HomotopyQuantileRegressor(**options).fit(data, y, weight)
            assert_same_model(ours, theirs)
    with pytest.raises(ValueError, match="`quantile` must be"):
        HomotopyQuantileRegressor(quantile=1.0).fit(X, y)


def test_several_targets_and_feature_names():
    frame, targets = load_linnerud(return_X_y=True, as_frame=True)
    ours = pickle.loads(pickle.dumps(HomotopyLasso(3.0).fit(frame, targets)))
    assert_same_model(ours, Lasso(3.0, **TIGHT).fit(frame, targets))
    assert ours.predict(frame).shape == targets.shape
    assert list(ours.feature_names_in_) == list(frame.columns)
    with pytest.raises(ValueError, match="feature names"):
        ours.predict(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="earlier samples had 3"):
        ours.partial_fit(frame, targets["Pulse"])


def test_feature_weights():
    weights = np.r_[np.inf, np.linspace(0.2, 3, 9)]
    ours = HomotopyLasso(5.0, weights=weights).fit(X, y)
    rescaled = Lasso(5.0, **TIGHT).fit(X / weights, y)
    np.testing.assert_allclose(ours.coef_, rescaled.coef_ / weights, rtol=1e-8)
    free = HomotopyLasso(1e6, weights=np.arange(10) != 2).fit(X, y)
    assert np.flatnonzero(free.coef_) == [2]
    np.testing.assert_allclose(
        [free.coef_[2], free.intercept_], np.polyfit(X[:, 2], y, 1)
    )


@pytest.mark.parametrize("model", [HomotopyLasso(0.0), HomotopyLassoCV()], ids=str)
def test_constants_give_zeros_and_the_mean(model):
    constants = np.tile([0.1, 1e9 / 3, 0], (len(y), 1))
    assert not model.fit(np.hstack([X, constants]), y, WEIGHT).coef_[10:].any()
    assert not model.fit(constants, y).coef_.any()
    assert model.intercept_ == pytest.approx(y.mean())
    assert not model.fit(X, np.full(len(y), 0.1), WEIGHT).coef_.any()
    assert model.intercept_ == 0.1


def test_large_offsets_and_float32():
    model = HomotopyLasso().fit(X, y)
    shifted = HomotopyLasso().fit(X + 1e7, y + 1e9)
    np.testing.assert_allclose(shifted.coef_, model.coef_, rtol=1e-6)
    narrow = HomotopyLasso().fit(X.astype("f4"), y)
    assert narrow.coef_.dtype == narrow.predict(X.astype("f4")).dtype == np.float32
    np.testing.assert_allclose(narrow.coef_, model.coef_, rtol=1e-4)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_partial_fit_equals_fit(fit_intercept):
    weight = np.r_[1, WEIGHT[1:]]
    online, seen = HomotopyLasso(fit_intercept=fit_intercept), 0
    for end in (1, 2, 3, 8, 9, 40, 41, 300, len(y)):
        online.partial_fit(X[seen:end], y[seen:end], weight[seen:end])
        online, seen = pickle.loads(pickle.dumps(online)), end
        batch = HomotopyLasso(fit_intercept=fit_intercept)
        assert_same_model(online, batch.fit(X[:end], y[:end], weight[:end]))
    assert len(pickle.dumps(online)) < X.nbytes / 10
    assert_same_model(online.fit(X[:50], y[:50]), batch.fit(X[:50], y[:50]))


def test_wide_sparse_data_stay_sparse(rng):
    X = scipy.sparse.random_array((60, 3000), density=0.05, format="csr", rng=rng)
    y, weight = X[:, :200].sum(axis=1) - 50, rng.uniform(0.5, 2, 60)
    options = {"alpha": 0.03, "l1_ratio": 0.9, "positive": True}
    ours = HomotopyLasso(**options, capacity=64).fit(X, y, weight)
    assert_same_model(ours, ElasticNet(**options, **TIGHT).fit(X.toarray(), y, weight))
    assert ours.coef_.any() and len(pickle.dumps(ours)) < 60 * 3000 * 8 / 4


def test_wide_sparse_data_with_unix_times(rng):
    T, y = trips(rng)
    T, y = T[:60], y[:60]
    X = scipy.sparse.hstack([T, scipy.sparse.csr_array((60, 2997))], "csr")
    ours = HomotopyLasso(0.01).fit(X[:30], y[:30]).partial_fit(X[30:], y[30:])
    best = optimum(T, y, 0.6, intercept=True)
    np.testing.assert_allclose(ours.coef_[:3], np.float64(best.x), rtol=1e-7)
    assert ours.intercept_ == pytest.approx(float(best.intercept), rel=1e-6)


@pytest.mark.parametrize("kind", RAW)
def test_raw_tables_in_batches(kind):
    for _, A, y in raw_draws(kind, np.float64, 2):
        for lam in raw_lams(A, y):
            model = HomotopyLasso(lam / len(y))
            model.fit(A[:50], y[:50]).partial_fit(A[50:], y[50:])
            fit = model.coef_, model.intercept_
            assert shortfall(A, y, lam, *fit, intercept=True) < 1e-8


def test_bounds():
    box = {"lower": np.r_[0.5, np.full(9, -1)], "upper": 3.0}
    for model in HomotopyLasso(0.0, **box), HomotopyLassoCV(alphas=5, **box):
        model.fit(X, y, WEIGHT)
        lam = getattr(model, "alpha_", 0) * WEIGHT.sum()
        best = optimum(X, y, lam, intercept=True, sample_weight=WEIGHT, **box)
        np.testing.assert_allclose(model.coef_, np.float64(best.x), rtol=1e-8)
        assert model.intercept_ == pytest.approx(float(best.intercept), rel=1e-8)
        assert model.coef_.max() == 3
    above, below = (
        HomotopyLasso(share * model.alphas_[0], **box).fit(X, y, WEIGHT).coef_
        for share in (1.001, 0.999)
    )
    assert np.array_equal(above, np.eye(10)[0] / 2) and np.any(below != above)


@pytest.mark.parametrize(
    "model, scale, message",
    [
        (HomotopyLasso(), 1e160, "Rescale the columns of `X`"),
        (HomotopyLassoCV(), 1e160, "Rescale the columns of `X`"),
        (HomotopyLasso(capacity=2), 1, "raise `alpha` or `l1_ratio`"),
        (HomotopyLassoCV(max_steps=0), 1, "`max_steps`, or raise the least `alpha`"),
    ],
)
def test_failures_are_in_the_estimators_words(model, scale, message):
    with pytest.raises(RuntimeError, match=message) as error:
        model.fit(scale * X, y)
    assert "`lam`" not in str(error.value) and "`A`" not in str(error.value)


def test_a_grid_search_compiles_nothing_new():
    pipeline = make_pipeline(StandardScaler(), HomotopyLasso()).fit(X, y)
    grid = {"homotopylasso__alpha": [0.01, 1, 10]}
    with compilations() as compiled:
        ours = GridSearchCV(pipeline, grid, error_score="raise").fit(X, y)
        pipeline.fit(X[:7, :4], y[:7])
    assert not compiled
    pipeline.set_params(homotopylasso=Lasso(**TIGHT))
    theirs = GridSearchCV(pipeline, grid).fit(X, y)
    scores = [search.cv_results_["mean_test_score"] for search in (ours, theirs)]
    np.testing.assert_allclose(*scores, rtol=1e-8)


@pytest.mark.parametrize("ratios", [1.0, [0.5, 0.9, 1.0]], ids=str)
def test_cross_validation_agrees_with_elastic_net_cv(ratios):
    ours = HomotopyLassoCV(l1_ratio=ratios).fit(X, y, WEIGHT)
    theirs = ElasticNetCV(l1_ratio=ratios, **TIGHT).fit(X, y, WEIGHT)
    for name in ("alphas_", "mse_path_", "alpha_", "l1_ratio_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-8)
    assert_same_model(ours, theirs)


def test_any_splitter():
    groups = np.arange(len(y)) % 7
    ours = HomotopyLassoCV(cv=GroupKFold(3)).fit(X, y, groups=groups)
    folds = list(GroupKFold(3).split(X, y, groups))
    theirs = LassoCV(cv=folds, **TIGHT).fit(X, y)
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-8)
    twice = HomotopyLassoCV(cv=folds).fit(X, np.c_[y, -y])
    np.testing.assert_allclose(twice.coef_, [ours.coef_, -ours.coef_], rtol=1e-8)


@pytest.mark.parametrize("cv", ["loo", LeaveOneOut()], ids=str)
def test_leave_one_out_equals_refitting(cv):
    rows = slice(25)
    data = StandardScaler().fit_transform(X)[rows], y[rows], WEIGHT[rows]
    ours = HomotopyLassoCV(cv=cv).fit(*data)
    for i in range(25):
        rest = [np.delete(values, i, axis=0) for values in data]
        for k in (0, 30, 99):
            refit = Lasso(ours.alphas_[k], **TIGHT).fit(*rest)
            error = (refit.predict(data[0][[i]])[0] - y[i]) ** 2
            expected = error if WEIGHT[i] else np.nan
            np.testing.assert_allclose(ours.mse_path_[k, i], expected, rtol=1e-7)


@pytest.mark.parametrize(
    "model, message",
    [
        (HomotopyLasso(-1.0), "alpha == -1.0, must be >= 0"),
        (HomotopyLasso(np.nan), "`alpha` must be finite"),
        (HomotopyLasso(l1_ratio=2), "l1_ratio == 2, must be <= 1"),
        (
            HomotopyLasso(weights=[1, 2]),
            "`weights` must have one entry for each feature",
        ),
        (HomotopyLasso(weights=-np.ones(10)), "`weights` is negative"),
        (HomotopyLasso(lower=1, upper=0), "`lower` is above `upper`"),
        (HomotopyLasso(upper=[1, 2]), "`upper` must have one entry for each feature"),
        (HomotopyLasso(capacity=0), "capacity == 0, must be >= 1"),
        (HomotopyLassoCV(l1_ratio=0), "List the values to try in `alphas`"),
        (HomotopyLassoCV(alphas=[]), "`alphas` must be a number, or a flat list"),
        (HomotopyLassoCV(cv="all"), 'only name for `cv` is "loo"'),
        (HomotopyLassoCV(cv=[]), "`cv` holds out no sample"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
