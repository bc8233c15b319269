"""How results print: what a reader wants to know, on a line or two."""

import dataclasses
from collections import Counter
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np

from .._status import members


def has_values(result: Any) -> bool:
    """Whether every leaf is an array with values: not a tracer, a shape or an axis."""
    paths = jax.tree.leaves_with_path(result, is_leaf=lambda leaf: leaf is None)
    # An option that was left out is a private field that holds `None`.
    private = [str(path[-1]).startswith("._") if path else False for path, _ in paths]
    leaves = (
        v for (_, v), p in zip(paths, private, strict=True) if not (p and v is None)
    )
    return all(
        eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )


def span(values: Any, style: str = "") -> str:
    """A value, or the range of a batch of them."""
    values = np.asarray(values)
    if values.size == 0:
        return "none"
    least, most = format(values.min(), style), format(values.max(), style)
    return least if least == most else f"{least}..{most}"


def summary(result: Any, shown: tuple[str, ...], **facts: str) -> str:
    """`result`'s status, then `facts`, then its public fields other than `shown`."""
    codes = np.asarray(jax.tree.leaves(result.status)[0])
    counts = Counter(members()[code] for code in np.sort(codes, axis=None))
    if codes.ndim:
        tally = (f"{count} {name}" for (name, _), count in counts.items())
        parts = [f"batch={codes.shape}", *tally]
    else:
        parts = [name for name, _ in counts]
    facts |= {"steps": span(result.steps), "kkt": span(result.kkt, ".1e")}
    for field in dataclasses.fields(result):
        if field.name not in (*shown, *facts, "status") and field.name[0] != "_":
            facts[field.name] = brief(getattr(result, field.name))
    parts += [f"{name}={fact}" for name, fact in facts.items()]
    remedies = [message for _, message in counts if message]
    return "\n  ".join([f"{type(result).__name__}({', '.join(parts)})", *remedies])


def outline(result: Any) -> str:
    """The shapes of `result`'s public fields, for when it has no values."""
    names = (f.name for f in dataclasses.fields(result) if f.name[0] != "_")
    parts = (f"{name}={eqx.tree_pformat(getattr(result, name))}" for name in names)
    return f"{type(result).__name__}({', '.join(parts)})"


def brief(value: Any) -> str:
    """A scalar's value; otherwise its dtype and shape, as in `float32[3]`."""
    if not eqx.is_array(value):
        return eqx.tree_pformat(value)
    if value.ndim == 0:
        return format(value.item(), ".4g" if value.dtype.kind in "fc" else "")
    return f"{value.dtype}[{','.join(map(str, value.shape))}]"
