"""The classes that a checkpoint can rebuild, and what it stores of each.

A file holds a class's options and contents under the names given here, and never the
names of private fields. What can be computed from them is not stored: the sizes of the
solver's buffers, an online state's factor, and the bands of a stream's model.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._applications.learning.layer import Layer
from .._applications.learning.learned_weights import LearnedWeights
from .._applications.learning.sparse_coder import SparseCoder
from .._applications.streaming.bases import Basis
from .._applications.streaming.model import Model
from .._applications.streaming.recovery import Recovery
from .._applications.streaming.stream import Stream
from .._engine.homotopy.factor import Factor
from .._jax.precision import Precision
from .._problems.generalized_solution import GeneralizedSolution
from .._problems.linear.solutions import (
    DantzigSolution,
    DecodingSolution,
    QuantileSolution,
    Reception,
    RobustSolution,
)
from .._problems.paths.constrained import ConstrainedSolution
from .._problems.solution import EqualitySolution, Solution
from .._problems.updates.leave_one_out import LeaveOneOutResult
from .._problems.updates.online import OnlineLasso
from .._problems.updates.row_memory import RowMemory


class Layout(NamedTuple):
    """How one class is stored.

    Attributes:
        cls: The class.
        options: Gives an object's static options, as JSON values.
        blank: Gives an object with those options, whose contents are placeholders.
        places: Gives the dotted attribute of each of an object's contents, by name.
        completed: Computes what is not stored, once the contents are in place.
    """

    cls: type
    options: Callable[[Any], dict[str, Any]]
    blank: Callable[..., Any]
    places: Callable[[Any], dict[str, str]]
    completed: Callable[[Any], Any] = lambda thing: thing

    def contents(self, thing: Any) -> dict[str, Any]:
        """What is stored of `thing` beside its options."""
        places = self.places(thing).items()
        return {name: operator.attrgetter(place)(thing) for name, place in places}

    def built(self, options: dict[str, Any], contents: dict[str, Any]) -> Any:
        """The inverse of `options` and `contents`."""
        thing = self.blank(**options)
        for name, place in self.places(thing).items():
            thing = _put(thing, place, contents[name])
        return self.completed(thing)


def _put(thing: Any, place: str, value: Any) -> Any:
    """A copy of a module or a named tuple, with `value` at a dotted attribute."""
    name, _, rest = place.partition(".")
    if rest:
        value = _put(getattr(thing, name), rest, value)
    if isinstance(thing, tuple):
        return thing._replace(**{name: value})  # pyright: ignore[reportAttributeAccessIssue]
    # `eqx.tree_at` cannot address a field that is None or not yet set.
    copy = object.__new__(type(thing))
    vars(copy).update(vars(thing), **{name: value})
    return copy


def _fields(names: str, within: str = "") -> dict[str, str]:
    return {name: within + name for name in names.split()}


def _precision(precision: Precision) -> dict[str, Any]:
    # The default is left open, since the backend that loads may have another.
    default = precision == Precision.of(precision.data)
    return {
        "dtype": precision.data.name,
        "work_dtype": None if default else precision.work.name,
    }


def _result(cls: type) -> Layout:
    places = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}
    return Layout(cls, lambda _: {}, lambda: object.__new__(cls), lambda _: places)


def _online_options(state: OnlineLasso) -> dict[str, Any]:
    memory = state._memory
    return {
        "n": state.solution.x.shape[-1],
        "positive": state.positive,
        "intercept": memory.intercept,
        "buffer": memory.y.shape[-1] if isinstance(memory, RowMemory) else None,
        "capacity": state._sizes.capacity,
        "max_steps": state._sizes.max_steps,
        "throw": state.throw,
        **_precision(memory.precision),
    }


def _online_blank(n: int, dtype: str, **options: Any) -> OnlineLasso:
    A, y = np.zeros((0, n), dtype), np.zeros(0, dtype)
    # With `l2`, any capacity is taken as it is.
    return jax.eval_shape(lambda: OnlineLasso(A, y, 0, l2=0, **options))


def _online_places(state: OnlineLasso) -> dict[str, str]:
    memory = "A y weights held"
    if not isinstance(state._memory, RowMemory):
        memory = "high low decay rows weights waiting error nonzeros marks clock"
        memory += " origin residues"
    return _fields("solution count lam l2 forget lower upper") | _fields(
        memory, "_memory."
    )


def _online_completed(state: OnlineLasso) -> OnlineLasso:
    missing = Factor.missing(state._sizes.capacity, state.lam.dtype)
    factor = (jnp.broadcast_to(v, state.count.shape + v.shape) for v in missing)
    return _put(state, "_factor", Factor(*factor))


def _stream_options(stream: Stream) -> dict[str, Any]:
    model, options = stream._model, stream._options
    return {
        "Phi_shape": list(model.sensing.matrix.shape[-2:]),
        "atoms_shape": list(model.basis.atoms.shape[-2:]),
        "block_size": model.basis.block_size,
        "dynamic": model.dynamics is not None,
        "window": stream.delay + 1,
        "reweighting": stream._reweighting,
        "rounds": stream._rounds,
        "predictor": options.working_set > 0,
        "capacity": options.limits.capacity,
        "max_steps": options.limits.max_steps,
        "throw": stream._throw,
        **_precision(options.precision),
    }


def _stream_blank(
    Phi_shape: list[int],
    atoms_shape: list[int],
    block_size: int,
    dynamic: bool,
    dtype: str,
    **options: Any,
) -> Stream:
    Phi, basis = np.zeros(Phi_shape, dtype), Basis(np.zeros(atoms_shape), block_size)
    options["dynamics"] = np.zeros((block_size, block_size)) if dynamic else None
    options["overlap"] = Phi_shape[1] - block_size
    return jax.eval_shape(lambda: Stream(Phi, basis, noise=0, **options))


def _stream_places(stream: Stream) -> dict[str, str]:
    places = {"atoms": "_model.basis.atoms", "initial": "_model.initial"}
    for name, rows in ("Phi", "sensing"), ("dynamics", "dynamics"):
        if getattr(stream._model, rows) is not None:
            places[name] = f"_model.{rows}.matrix"
            places[f"{name}_finite"] = f"_model.{rows}.sound"
    places |= _fields("noise threshold beta dynamics_weight", "_model.settings.")
    places |= _fields("band target measurements", "_window.equations.")
    return places | _fields("coefficients steps status kkt filled", "_window.")


def _stream_completed(stream: Stream) -> Stream:
    def bands(basis: Basis, Phi: Any, F: Any) -> tuple:
        model = Model.of(basis, stream._model.settings, Phi, F, None)
        return (
            model.sensing.band,
            None if model.dynamics is None else model.dynamics.band,
        )

    model, batched = stream._model, bands
    for _ in model.sensing.matrix.shape[:-2]:
        batched = jax.vmap(batched)
    F = None if model.dynamics is None else model.dynamics.matrix
    sensing, dynamics = jax.jit(batched)(model.basis, model.sensing.matrix, F)
    stream = _put(stream, "_model.sensing.band", sensing)
    return stream if F is None else _put(stream, "_model.dynamics.band", dynamics)


def _layer_options(layer: Layer, *names: str) -> dict[str, Any]:
    bounds = {"lower": layer._lower, "upper": layer._upper}
    return {
        "l2": layer._l2,
        **{k: list(v) if isinstance(v, tuple) else v for k, v in bounds.items()},
        **layer._options._asdict(),
        **{name: getattr(layer, name) for name in names},
    }


def _coder_blank(**options: Any) -> SparseCoder:
    n = max(np.size(options["lower"]), np.size(options["upper"]))
    return eqx.filter_eval_shape(
        lambda: SparseCoder(1, n, dictionary=np.ones((1, n)), **options)
    )


_RESULTS = (
    Solution,
    ConstrainedSolution,
    EqualitySolution,
    DantzigSolution,
    DecodingSolution,
    GeneralizedSolution,
    QuantileSolution,
    Reception,
    RobustSolution,
    LeaveOneOutResult,
    Recovery,
)
_LAYOUTS = (
    *map(_result, _RESULTS),
    Layout(
        OnlineLasso, _online_options, _online_blank, _online_places, _online_completed
    ),
    Layout(Stream, _stream_options, _stream_blank, _stream_places, _stream_completed),
    Layout(
        SparseCoder, _layer_options, _coder_blank, lambda _: _fields("atoms log_lam")
    ),
    Layout(
        LearnedWeights,
        lambda layer: _layer_options(layer, "given", "rounds"),
        functools.partial(LearnedWeights, jnp.zeros_like),
        lambda _: _fields("network log_lam"),
    ),
)
# Nothing else is ever built from a file.
LAYOUTS = {layout.cls.__name__: layout for layout in _LAYOUTS}
