"""`lax`'s control flow, made to work inside `jax.shard_map`.

There each array's type records the mesh axes over which it varies, and a loop's state
or a branch's result must not change type. A counter that starts as a constant would.
So these wrappers give every leaf the axes of all the others.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh
from jaxtyping import Array, Bool

T = TypeVar("T")


def varying(tree: T, *others: Any) -> T:
    """`tree`, typed to vary over each mesh axis that any leaf here varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return _on_mesh(tree, mesh_of((tree, others)))
    axes = frozenset().union(*map(_axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(
        lambda v: lax.pcast(v, tuple(axes - _axes(v)), to="varying"), tree
    )


def _on_mesh(tree: T, mesh: AbstractMesh) -> T:
    """`tree`, with an explicit `mesh` in the type of each leaf that has none.

    JAX's `vmap` cannot add a sharded axis to such a leaf in a loop or a concatenation.
    """
    if not mesh.explicit_axes:
        return tree

    def placed(leaf: Any) -> Any:
        bare = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, jax.P()) if bare else leaf

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(placed, tree)


def mesh_of(tree: Any) -> AbstractMesh:
    """The mesh in the type of any leaf, or else the current one, which may be empty."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree))
    return next((m for m in meshes if not m.empty), jax.sharding.get_abstract_mesh())


def within_mesh_of(tree: Any) -> AbstractContextManager:
    """A context with the explicit mesh of the arrays in `tree`, if no mesh is set.

    Values that start from constants then know the mesh, and `vmap` can shard them.
    """
    if not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    mesh = mesh_of([v for v in jax.tree.leaves(tree) if isinstance(v, jax.Array)])
    return jax.sharding.use_abstract_mesh(mesh) if mesh.explicit_axes else nullcontext()


def laid_out_by_xla(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with the axes of an explicit mesh made automatic inside.

    On explicit axes JAX refuses to index a shared array by a sharded batch of indices.
    """
    mesh = mesh_of(args)
    if not mesh.explicit_axes:
        return function(*args)
    automatic: Any = jax.sharding.auto_axes(function, out_sharding=jax.P())
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic(*args)


def partitionable() -> bool:
    """Whether XLA might split the program being traced over devices on its own."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes


def _axes(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. Some leaf of `start` must depend on the data."""
    return lax.while_loop(condition, lambda s: varying(body(s), s), varying(start))


def repeat(times: Any, body: Callable[[Any, T], T], start: T) -> T:
    """`lax.fori_loop` from zero. `times` or some leaf of `start` must depend on the data."""
    traced = isinstance(times, jax.core.Tracer)
    zero = varying(jnp.zeros_like(times), times, start) if traced else 0
    return lax.fori_loop(
        zero, times, lambda i, s: varying(body(i, s), s), varying(start, times)
    )


def when(condition: Bool[Array, ""], function: Callable[[T], T], value: T) -> T:
    """`function(value)` if `condition` holds, or else `value`. Not differentiable.

    XLA copies the buffers that pass through a `cond`, but runs a loop in place. And under
    `vmap` a loop is skipped when no lane needs it, and shares what the lanes share. XLA
    may hoist work that does not depend on `value`, and so do that regardless.
    """
    pending = jnp.asarray(condition)
    return while_loop(
        lambda s: s[0], lambda s: (~s[0], function(s[1])), (pending, value)
    )[1]


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` over branches that take no arguments."""
    return switch(jnp.asarray(condition, jnp.int32), [if_false, if_true])


def scan(
    body: Callable[[T, Any], tuple[T, Any]],
    start: T,
    xs: Any,
    *data: Any,
    reverse: bool = False,
) -> tuple[T, Any]:
    """`lax.scan`. `start`, `xs` or the further `data` must hold what `body` varies with."""

    def step(state: T, x: Any) -> tuple[T, Any]:
        new, output = body(state, x)
        return varying(new, state), output

    return lax.scan(step, varying(start, xs, data), xs, reverse=reverse)


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch` over branches that take no arguments."""
    return lax.switch(index, [lambda f=f: varying(f(), index) for f in branches])
