"""Full precision for the products inside a function that someone else wrote.

`jax.default_matmul_precision` acts when a product is traced. A Lineax operator traces its
function once, when it is built, so its products would stay at an accelerator's default of
two or three digits. Here they are rewritten in the traced program.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

_PRODUCTS = lax.dot_general_p, lax.conv_general_dilated_p


def at_full_precision(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, in which each product that asks for no precision has the highest."""
    with jax.default_matmul_precision("highest"):
        program = jax.make_jaxpr(function)(x)
    return jaxpr_as_fun(_raised(program))(x)[0]


def _raised(part: Any) -> Any:
    """A part of a program, rewritten. One with no such product keeps JAX's caches valid."""
    if isinstance(part, Jaxpr):
        equations = _raised(part.eqns)
        return part if equations is part.eqns else part.replace(eqns=equations)
    if isinstance(part, ClosedJaxpr):
        inner = _raised(part.jaxpr)
        return part if inner is part.jaxpr else ClosedJaxpr(inner, part.consts)
    if isinstance(part, JaxprEqn):
        params = {name: _raised(value) for name, value in part.params.items()}
        if part.primitive in _PRODUCTS and params["precision"] is None:
            params["precision"] = (lax.Precision.HIGHEST,) * 2
        same = all(params[name] is value for name, value in part.params.items())
        return part if same else part.replace(params=params)
    if type(part) in (list, tuple):
        items = type(part)(map(_raised, part))
        return part if all(a is b for a, b in zip(items, part, strict=True)) else items
    return part
