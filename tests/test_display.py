"""How results print, and how they plot."""

from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import N, padded

import jaxhomotopy as jh
from jaxhomotopy import plot

X = np.array([0, 1.0, 0, 0, -2])
SOLVED = jh.Solution(X, np.sign(X), np.int32(3), np.float64(1e-16), jh.Status.success)
FAILED = jh.Solution(
    0 * X, 0 * X, np.int32(0), np.float64("inf"), jh.Status.invalid_lam
)


@pytest.fixture(scope="module")
def path():
    A, y = padded([[1, 2, 3], [1, 3, 1.5]], [6, 6])
    return jh.lasso_path(A, y, weights=np.ones(N))


@pytest.fixture
def ax():
    plt.switch_backend("agg")
    yield plt.subplots()[1]
    plt.close("all")


def stacked(*results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def test_a_solution_prints_a_summary():
    expected = "Solution(success, x=float64[5], nonzeros=2, steps=3, kkt=1.0e-16)"
    assert repr(SOLVED) == str(SOLVED) == expected
    assert "invalid_lam" in repr(FAILED) and jh.Status[FAILED.status] in repr(FAILED)
    batch = repr(stacked(SOLVED, FAILED, SOLVED))
    assert "batch=(3,), 2 success, 1 invalid_lam" in batch and "nonzeros=0..2" in batch

    class Decoding(jh.Solution):
        recovered: np.ndarray

    decoding = repr(Decoding(X, X, SOLVED.steps, SOLVED.kkt, SOLVED.status, np.True_))
    assert decoding.startswith("Decoding(success") and "recovered=True" in decoding


def test_a_path_prints_a_summary(path):
    assert repr(path).startswith("Path(success, knots=3, lam=30 to 0, final_nonzeros=2")
    assert repr(stacked(path, path)).startswith("Path(batch=(2,), 2 success, knots=3")


def test_results_without_values_print_their_shapes(path):
    printed = []
    jax.eval_shape(lambda *results: printed.extend(map(repr, results)), SOLVED, path)
    assert "x=f64[5]" in printed[0] and printed[1].startswith("Path(steps=i32[]")
    assert "x=None" in repr(jax.tree.map(lambda _: None, SOLVED))


def test_the_path_plot_has_the_knots_and_names(path, ax):
    assert plot.path(path, (f"f{i}" for i in range(N)), ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["f1", "f2"]
    lams, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(np.interp([30, 14.4, 0], lams, curve), [0, 1.2, 1.5])
    on_log_axis = np.interp(np.log(7.2), np.log(lams[1:]), curve[1:])
    assert on_log_axis == pytest.approx(1.35, abs=1e-3)
    with pytest.raises(ValueError, match="one name for each column"):
        plot.path(path, ["a"], ax)
    with pytest.raises(ValueError, match="batch of paths"):
        plot.path(stacked(path, path), ax=ax)


@pytest.mark.parametrize("lam", [1.0, np.array([0, 0.5, 2, np.inf])])
def test_the_history_plot(lam, ax):
    history = SimpleNamespace(value=[3, 1, 2], lam=np.multiply.outer([4, 2, 1], lam))
    result = SimpleNamespace(history=history, lam=2 * lam, value=1.0)
    assert plot.history(result, ax) is ax
    assert list(ax.lines[0].get_ydata()) == history.value
    ax.figure.canvas.draw()


@pytest.mark.parametrize("estimate, x", [(SOLVED, X), (X + 1, X + 1)])
def test_the_recovery_plot(estimate, x, ax):
    assert plot.recovery(estimate, 2 * x, ax) is ax
    drawn = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert np.array_equal(drawn["estimate"], x) and np.array_equal(
        drawn["truth"], 2 * x
    )
    assert plot.recovery(estimate).figure is not ax.figure
    with pytest.raises(ValueError, match="`truth` must have the shape"):
        plot.recovery(estimate, x[1:], ax)
