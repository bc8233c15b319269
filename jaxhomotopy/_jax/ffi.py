"""The optional native library: loading it, turning it off, and keeping programs portable."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .control import varying

T = TypeVar("T")

LIBRARY = Path(__file__).with_name("libpredictor.so")
_VARIABLE = "JAXHOMOTOPY_NATIVE"

# This is part of the key of every `jit` cache, so a change takes effect at once.
_wanted = jax.make_user_context(os.environ.get(_VARIABLE) != "0")


def is_active() -> bool:
    """Whether solves on a CPU use the native predictor."""
    return _wanted.value and _failure() is None


def status() -> str:
    """`"active"`, or else a sentence on why the native predictor is not."""
    if not _wanted.value:
        return f"It is turned off, by `enabled(False)` or by {_VARIABLE}=0."
    return _failure() or "active"


def enabled(on: bool) -> AbstractContextManager:
    """A context in which this thread uses the native predictor, if it was built, or not.

    Functions that were compiled under the other setting are compiled again.
    """
    if not isinstance(on, bool):
        raise TypeError(f"`on` must be True or False, but it is {on!r}.")
    return _wanted(on)


@functools.cache
def _failure() -> str | None:
    """Register the handlers, or say what prevents that."""
    if not LIBRARY.exists():
        return "It was not built. Install the package again with a C++17 compiler."
    try:
        # A running backend rejects a handler that is too new for it. One that is yet
        # to start would fail to.
        jax.devices("cpu")
        library = ctypes.CDLL(str(LIBRARY))
        for name in ("jaxhomotopy_lasso", "jaxhomotopy_support"):
            handler = jax.ffi.pycapsule(getattr(library, name))
            jax.ffi.register_ffi_target(name, handler, platform="cpu")
    except (AttributeError, OSError, RuntimeError) as error:
        return f"It could not be loaded: {error}"
    return None


def call(
    name: str,
    operands: Sequence[Array],
    shape: tuple[int, int],
    settings: dict[str, int],
) -> list[Array]:
    """Call a handler. Each returns a float64 vector and a scalar for every lane."""
    types = [jax.ShapeDtypeStruct(s, np.float64) for s in (shape, shape[:1])]
    handler = jax.ffi.ffi_call(f"jaxhomotopy_{name}", types, vmap_method="sequential")
    attributes = {key: np.int64(value) for key, value in settings.items()}
    return varying(list(handler(*varying(operands), **attributes)), operands)


_either = Primitive("native_or_portable")
_either.multiple_results = True


def native_or_portable(
    native: Callable[..., T], portable: Callable[..., T], like: T, *args: Any
) -> T:
    """`native(*args)` where a program may call the library, or else `portable(*args)`.

    An exported program may not, nor one for an accelerator. Nor may one that XLA splits
    over devices, since it would gather the call's operands. All that is known only when
    the program is lowered, so only then is one of the functions traced.

    Both must take all their arrays as arguments, and return the types of `like`. The
    result is not differentiable.
    """
    results, structure = jax.tree.flatten(like)
    leaves, tree = jax.tree.flatten(args)
    count, x64 = len(results), jax.enable_x64.value

    def flat(function: Callable[..., T]) -> Callable[..., list[Array]]:
        def on_leaves(*operands: Array) -> list[Array]:
            with jax.enable_x64(x64):
                return jax.tree.leaves(function(*tree.unflatten(operands[count:])))

        return on_leaves

    functions = flat(native), flat(portable)
    outputs = _either.bind(*results, *leaves, functions=functions, count=count)
    return structure.unflatten(outputs)


def _lower(context: Any, *operands: Any, functions: tuple, count: int) -> Any:
    module, axes = context.module_context, context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        whole = set(axes.manual_axes) == set(axes.mesh.axis_names)
    else:
        whole = getattr(axes, "num_devices", None) == 1
    local = (
        tuple(module.platforms) == ("cpu",)
        and not module.lowering_parameters.for_export
    )
    function = functions[0 if local and whole else 1]
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _batch(
    operands: Sequence[Array], axes: Sequence[Any], *, functions: tuple, count: int
) -> tuple:
    pairs = list(zip(operands, axes, strict=True))
    size = next(v.shape[axis] for v, axis in pairs if axis is not None)
    like = [batching.bdim_at_front(v, axis, size) for v, axis in pairs[:count]]
    mapped = tuple(jax.vmap(f, (0,) * count + tuple(axes[count:])) for f in functions)
    outputs = _either.bind(*like, *operands[count:], functions=mapped, count=count)
    return outputs, [0] * count


def _evaluate(*operands: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_either.bind, **parameters))(*operands)


_either.def_impl(_evaluate)
_either.def_abstract_eval(lambda *types, functions, count: types[:count])
mlir.register_lowering(_either, _lower)
batching.primitive_batchers[_either] = _batch
