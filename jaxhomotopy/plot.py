"""Plots of paths, tuning runs and recovered signals. Needs `jaxhomotopy[plot]`.

Each function draws on the Matplotlib axes `ax`, or on a new figure, and returns them.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ._extras import requires
from ._problems.paths.path import Path
from ._problems.solution import Solution

with requires("plot", "`jaxhomotopy.plot`"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator

__all__ = ["history", "path", "recovery"]

_LEGEND_ENTRIES = 10  # Matplotlib's colours repeat after this many
_LONGEST_STEM_PLOT = 1024  # beyond this, markers run together


def path(
    path: Path, feature_names: Iterable[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each coefficient against `lam`, which falls to the right, and mark the knots.

    Args:
        path: One path, such as [`lasso_path`][jaxhomotopy.lasso_path] returns.
        feature_names: One name for each column. The legend shows the first ten columns
            to enter.
        ax: Where to draw.

    Example:
        ```python
        import jaxhomotopy as jh
        import jaxhomotopy.plot

        path = jh.lasso_path([[1.0, 0.5], [0.0, 1.0]], [3.0, 1.0])
        ax = jh.plot.path(path, feature_names=["age", "dose"])
        ```
    """
    if np.ndim(path.steps):
        raise ValueError(
            "`path` is a batch of paths. Pick one with "
            "`jax.tree.map(lambda leaf: leaf[i], path)`."
        )
    lams = np.asarray(path.lams)[: int(path.num_knots)]
    coefficients = np.asarray(path.evaluate(lams))
    n = coefficients.shape[1]
    names = None if feature_names is None else [str(name) for name in feature_names]
    if names is not None and len(names) != n:
        raise ValueError(
            f"`feature_names` has {len(names)} entries, but the path has {n} columns. "
            "Pass one name for each column."
        )
    ax = _axes(ax)
    across = ax.get_xaxis_transform()
    ax.vlines(lams, 0, 1, transform=across, color="0.88", linewidth=0.6, zorder=0)
    nonzero = coefficients != 0
    by_entry = np.argsort(nonzero.argmax(axis=0), kind="stable")
    # Points between the knots keep the curves right on a logarithmic axis.
    between = np.max(lams, initial=0) * np.geomspace(1e-8, 1, 400)
    grid = np.union1d(lams, between[between > np.min(lams, initial=np.inf)])
    lines = []
    for i in by_entry[nonzero.any(axis=0)[by_entry]]:
        curve = np.interp(grid, lams[::-1], coefficients[::-1, i])
        lines += ax.plot(grid, curve, label=names[i] if names else f"x[{i}]")
    if names and lines:
        ax.legend(handles=lines[:_LEGEND_ENTRIES], fontsize="small", ncols=2)
    ax.set(xlabel="lam", ylabel="coefficient")
    ax.xaxis.set_inverted(True)
    return ax


def history(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the criterion at each step of tuning, and `lam` on a second scale.

    With one `lam` for each feature, that scale shows their median and range.

    Args:
        result: What [`tune`][jaxhomotopy.tune] returned.
        ax: Where to draw.
    """
    values = np.asarray(result.history.value)
    if values.ndim != 1:
        raise ValueError(
            "`result` is a batch of tuning runs. Pick one with "
            "`jax.tree.map(lambda leaf: leaf[i], result)`."
        )
    steps, lams = np.arange(values.size), np.asarray(result.history.lam)
    ax = _axes(ax)
    handles = ax.plot(steps, values, marker=".", label="criterion")
    label = f"best: {float(result.value):.4g}"
    if np.ndim(result.lam) == 0:
        label += f" at lam = {float(result.lam):.3g}"
    handles.append(ax.axhline(float(result.value), color="C1", ls="--", label=label))
    ax.set(xlabel="step", ylabel="criterion")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))

    # Weights of 0 and inf have no place on a logarithmic scale.
    lams = np.ma.masked_array(lams, ~(np.isfinite(lams) & (lams > 0)))
    right = ax.twinx()
    right.set(yscale="log", ylabel="lam")
    label = "lam"
    if lams.ndim > 1:
        right.fill_between(steps, lams.min(1), lams.max(1), color="0.5", alpha=0.12)
        lams, label = np.ma.median(lams, axis=1), "lam: median and range"
    handles += right.plot(steps, lams, color="0.5", linewidth=1, label=label)
    ax.legend(handles=handles, fontsize="small")
    ax.set_zorder(right.get_zorder() + 1)
    ax.patch.set_visible(False)
    return ax


def recovery(
    estimate: ArrayLike | Solution,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a recovered signal over the true one: as stems if sparse, else as lines.

    Args:
        estimate: A vector, or a [`Solution`][jaxhomotopy.Solution].
        truth: The true signal, if known.
        ax: Where to draw.
    """
    x = np.asarray(estimate.x if isinstance(estimate, Solution) else estimate)
    if x.ndim != 1:
        raise ValueError(
            f"`estimate` must be a vector, but its shape is {x.shape}. Pick one problem "
            "of a batch, or join blocks with `.ravel()`."
        )
    true = None if truth is None else np.asarray(truth)
    if true is not None and true.shape != x.shape:
        raise ValueError(
            f"`truth` must have the shape of `estimate`, {x.shape}, but its shape is "
            f"{true.shape}."
        )
    ax = _axes(ax)
    nonzeros = min(np.count_nonzero(v) for v in (x, true) if v is not None)
    if 2 * nonzeros <= x.size and nonzeros <= _LONGEST_STEM_PLOT:
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        if true is not None:
            _markers(ax, true, "o", color="0.35", fillstyle="none", label="truth")
        _markers(ax, x, ".", color="C0", label="estimate")
        ax.vlines(np.flatnonzero(x), 0, x[x != 0], color="C0", linewidth=0.8)
    else:
        if true is not None:
            ax.plot(true, color="0.7", linewidth=2.5, label="truth")
        ax.plot(x, color="C0", linewidth=0.9, label="estimate")
    if true is not None:
        ax.legend(fontsize="small")
    ax.set(xlabel="index", ylabel="value")
    return ax


def _markers(ax: Axes, values: np.ndarray, marker: str, **style: Any) -> None:
    ax.plot(values, marker, markevery=list(values != 0), **style)


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax
