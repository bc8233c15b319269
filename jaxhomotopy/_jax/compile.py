"""`jax.jit` for the solvers, whose first call is mostly compilation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from .control import within_mesh_of

# A solver is a few hundred small kernels. In JAX 0.10, XLA's older CPU code generator
# compiles each in half the time, and they run as fast. Later releases have only one.
_OPTIONS = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)

with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()


def jit(function: Callable, **options: Any) -> Callable:
    """`jax.jit(function, **options)`, which compiles faster outside all transforms.

    JAX takes compiler options only from the outermost `jit`.
    """
    nested = jax.jit(function, **options)
    outermost = jax.jit(function, **options, compiler_options=_OPTIONS)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if get_opaque_trace_state() == _UNTRACED:
            return outermost(*args, **keywords)
        with within_mesh_of((args, keywords)):
            return nested(*args, **keywords)

    return call
