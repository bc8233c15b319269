"""Derivatives for a table whose rows are costly, and of which a caller reads few.

Left to itself, reverse mode would visit every row, although most have a cotangent of zero.
JAX has no public way to give a linear map its own transpose and keep it differentiable,
but `custom_linear_solve` comes close. The product `v = J·u` solves

    [ I  0] [u]   [u]
    [-J  I] [v] = [0],

and both that solve and its transpose are ours to write. The plain product with `J` is
run only for derivatives of higher order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .arrays import count, entry, largest, positions
from .control import cond, repeat, scan
from .tangents import slope, with_tangent

T = TypeVar("T")
D = TypeVar("D")


def with_row_tangents(
    table: T,
    function: Callable[[D, Any], T],
    data: D,
    rows: Any,
    used: Bool[Array, " rows"],
) -> T:
    """`table`, whose row `i` has the derivatives of `function(data, rows[i])` in `data`.

    Rows that are not `used` have none. `function` must close over no traced array, and
    compute in the dtype of `data`.
    """
    arguments = data, lax.stop_gradient(rows), used
    return with_tangent(table, arguments, partial(_tangent, function))


def _tangent(function: Callable, table: Any, arguments: tuple, change: tuple) -> Any:
    data, rows, used = arguments
    flat, unravel = ravel_pytree(change[0])
    first, unravel_row = ravel_pytree(
        jax.tree.map(lambda v: jnp.zeros(v.shape[1:], flat.dtype), table)
    )
    shape = used.size, first.size

    def push(i: Array, u: Array) -> Array:
        row = jax.tree.map(lambda v: entry(v, i), rows)
        return ravel_pytree(slope(lambda d: function(d, row), data, unravel(u)))[0]

    def split(both: Array) -> tuple[Array, Array]:
        return both[: flat.size], both[flat.size :].reshape(shape)

    def product(both: Array) -> Array:
        u, v = split(both)

        @jax.checkpoint
        def one(i: Array, u: Array) -> Array:
            # Under `vmap` both branches run, and an unused row may hold anything.
            i, due = jnp.where(entry(used, i), i, 0), entry(used, i)
            return cond(due, lambda: push(i, u), lambda: jnp.zeros_like(first))

        _, pushed = scan(lambda _, i: (None, one(i, u)), None, positions(used.size))
        return jnp.concatenate([u, (v - pushed).ravel()])

    def over(which: Array, body: Callable[[Array, Array], Array], start: Array) -> Any:
        todo = largest(which, which.size)
        return repeat(count(which), lambda k, s: body(entry(todo, k), s), start)

    def forward(_: Any, both: Array) -> Array:
        u, v = split(both)
        v = over(used, lambda i, v: v.at[i].add(push(i, u)), v)
        return jnp.concatenate([u, v.ravel()])

    def backward(_: Any, both: Array) -> Array:
        u, v = split(both)

        def pull_back(i: Array, total: Array) -> Array:
            return total + jax.linear_transpose(partial(push, i), u)(entry(v, i))[0]

        read = used & jnp.any(v != 0, axis=1)
        return jnp.concatenate([over(read, pull_back, u), v.ravel()])

    given = jnp.pad(flat, (0, used.size * first.size))
    _, pushed = split(lax.custom_linear_solve(product, given, forward, backward))
    tangents = jax.vmap(unravel_row)(pushed)
    return jax.tree.map(lambda t, v: t.astype(v.dtype), tangents, table)
