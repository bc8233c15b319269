"""A pytree as a JSON description and some arrays, and the way back.

Each node of the description has a `kind`:

- `value`: a Python number, string or None.
- `array`, `key` or `status`: the name of an array, with what is needed to read it.
- `list`, `tuple` or `dict`: its `children`, by name.
- `object`: a class of `LAYOUTS`, with its `options` and `children`.
- `pytree` or `function`: anything else, of which only the `children` are stored.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._status import Status
from .classes import LAYOUTS

Node = dict[str, Any]

# No `like` was given. None would not do, since that is a pytree.
ABSENT: Any = object()
ARRAYS = jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct


class CheckpointError(ValueError):
    """A fault whose message is ready for the caller."""


def described(thing: Any, arrays: dict[str, np.ndarray], where: str = "thing") -> Node:
    """The description of `thing`, whose arrays are added to `arrays`."""
    kind, name = _kind(thing), type(thing).__name__
    node: Node = {"kind": kind}
    if kind == "value":
        return node | {"value": thing}
    if kind in ("array", "key", "status"):
        (array,) = jax.tree.leaves(thing)
        if isinstance(array, jax.core.Tracer | jax.ShapeDtypeStruct):
            raise TypeError(
                f"`{where}` has no values. Save outside `jax.jit` and the like."
            )
        if kind == "key":
            node["impl"], array = (
                str(jax.random.key_impl(array)),
                jax.random.key_data(array),
            )
        node["numpy"], array = not isinstance(array, jax.Array), np.asarray(array)
        if not (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number)):
            raise TypeError(
                f"`{where}` must hold numbers, but its dtype is {array.dtype}."
            )
        node |= {"name": f"{len(arrays)}.npy", "dtype": array.dtype.name}
        # NumPy's format has no name for bfloat16 and its kin.
        arrays[node["name"]] = (
            array if array.dtype.isbuiltin == 1 else array.view(f"V{array.itemsize}")
        )
        return node
    if kind == "unknown":
        raise TypeError(
            f"`{where}` is a {name}, which cannot be saved. Pass a pytree of arrays, "
            "numbers, strings and functions."
        )
    if kind == "object":
        node["options"] = LAYOUTS[name].options(thing)
    children = _children(thing).items()
    node["children"] = {k: described(v, arrays, _below(where, k)) for k, v in children}
    return node | {"class": name}


def rebuilt(
    node: Node,
    read: Callable[[str], np.ndarray],
    like: Any,
    where: str,
    owned: bool = False,
) -> Any:
    """The thing that `node` describes, checked against `like` unless that is `ABSENT`.

    NumPy arrays stay so, unless they are `owned` by one of the package's objects.
    """
    kind, given = node["kind"], like is not ABSENT
    name = node.get("class", kind)
    if given and (
        kind != _kind(like) or (kind == "object" and name != type(like).__name__)
    ):
        raise mismatch(where, f"of type {type(like).__name__}", f"of type {name}")
    if kind == "value":
        return node["value"]
    if kind in ("array", "key", "status"):
        return _array(node, read(node["name"]), like, where, owned)
    if kind in ("pytree", "function") and not given:
        raise CheckpointError(
            f"The file holds a {name}, which `load` cannot build by itself, since a file "
            "stores no code. Pass `like`: an object built as the saved one was."
        )
    if kind == "object" and name not in LAYOUTS:
        raise CheckpointError(
            f"The file holds a {name}, which this version cannot build. Upgrade jaxhomotopy."
        )
    if kind == "object" and given:
        for option, value in LAYOUTS[name].options(like).items():
            if value != (stored := node["options"][option]):
                raise mismatch(
                    where,
                    f"built with {option}={value}",
                    f"built with {option}={stored}",
                )
    likes = _children(like) if given else dict.fromkeys(node["children"], ABSENT)
    if likes.keys() != node["children"].keys():
        raise mismatch(
            where, f"made of {list(likes)}", f"made of {list(node['children'])}"
        )
    owned |= kind == "object"
    children = {
        k: rebuilt(node["children"][k], read, v, _below(where, k), owned)
        for k, v in likes.items()
    }
    if kind == "object":
        return LAYOUTS[name].built(node["options"], children)
    if kind == "pytree":
        return jax.tree.unflatten(_one_level(like)[1], children.values())
    values = list(children.values())
    return {"function": like, "dict": children, "list": values, "tuple": tuple(values)}[
        kind
    ]


def _array(node: Node, array: np.ndarray, like: Any, where: str, owned: bool) -> Any:
    if array.dtype.kind == "V":
        array = array.view(jnp.dtype(node["dtype"]))
    result = array if node["numpy"] and not owned else on_device(array)
    if node["kind"] == "key":
        result = jax.random.wrap_key_data(jnp.asarray(result), impl=node["impl"])
    if like is not ABSENT:
        check_array(result, jax.tree.leaves(like)[0], where)
    if node["kind"] != "status":
        return result
    if np.any(array >= len(Status)):
        raise CheckpointError("The file holds a newer status. Upgrade jaxhomotopy.")
    return jax.tree.map(lambda _: result, Status.success)


def on_device(array: np.ndarray) -> jax.Array:
    """`array` as a JAX array of the same dtype."""
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise CheckpointError(
            f"The file holds {array.dtype} arrays, which JAX would round, since x64 is "
            'off. Call `jax.config.update("jax_enable_x64", True)` before loading.'
        )
    return jnp.asarray(array)


def check_array(array: Any, like: Any, where: str) -> None:
    """Refuse an array that has not the shape and the dtype of `like`."""
    ours, theirs = (f"{v.dtype}{list(v.shape)}" for v in (like, array))
    if ours != theirs:
        raise mismatch(where, ours, theirs)


def mismatch(where: str, ours: str, theirs: str) -> CheckpointError:
    """The error for a `like` that differs from the file."""
    return CheckpointError(
        f"`{where}` is {ours}, but what the file holds there is {theirs}. Build `like` "
        "with the shapes, dtypes and options of what was saved."
    )


def _kind(thing: Any) -> str:
    cls = type(thing)
    if isinstance(thing, Status):
        return "status"
    if isinstance(thing, ARRAYS):
        return "key" if jnp.issubdtype(thing.dtype, jax.dtypes.prng_key) else "array"
    if thing is None or cls in (bool, int, float, str):
        return "value"
    if cls in (list, tuple) or (cls is dict and all(type(k) is str for k in thing)):
        return cls.__name__
    if cls.__name__ in LAYOUTS and cls is LAYOUTS[cls.__name__].cls:
        return "object"
    if not jax.tree_util.all_leaves([thing]):
        return "pytree"
    return "function" if callable(thing) else "unknown"


def _children(thing: Any) -> dict[str, Any]:
    kind = _kind(thing)
    if kind == "object":
        return LAYOUTS[type(thing).__name__].contents(thing)
    if kind in ("dict", "function"):
        return thing if kind == "dict" else {}
    return {jax.tree_util.keystr(path): child for path, child in _one_level(thing)[0]}


def _one_level(thing: Any) -> tuple[list, Any]:
    return jax.tree_util.tree_flatten_with_path(thing, is_leaf=lambda v: v is not thing)


def _below(where: str, key: str) -> str:
    return where + key if key.startswith((".", "[")) else f"{where}.{key}"
