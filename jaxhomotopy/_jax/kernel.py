"""A long loop over scalars, compiled as one kernel.

On CPUs XLA runs a loop's body as separate kernels, at about a microsecond a step, unless
it judges the body to be tiny. Then it compiles the whole loop, and a step takes some ten
nanoseconds. The attributes here ask for the second way, and affect nothing but speed.

XLA aborts if such a kernel has an argument that it never reads. So the arguments are
hidden from constant folding, and derivatives, whose arguments JAX chooses, are left to
the ordinary loop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from .seal import unfolded

# XLA may unroll a shorter loop, and then find that it needs only some of its arguments.
_SHORTEST = 64


def as_one_kernel(loop: Callable[[Any], Any], inputs: Any, steps: int) -> Any:
    """`loop(inputs)`, which takes that many `steps` and must need all of its `inputs`."""
    return _marked(loop, inputs) if steps >= _SHORTEST else loop(inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(loop: Callable[[Any], Any], inputs: Any) -> Any:
    outputs = jax.jit(loop)(unfolded(inputs))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


_marked.defjvp(jax.jvp)
