"""Float64 work sealed inside a program that runs with `jax_enable_x64` off.

A `with jax.enable_x64(True)` block is not enough. JAX batches, differentiates and lowers
a traced function later, outside the block, and would then round its constants to
float32. So the function becomes one primitive. Each of the primitive's rules turns x64
on, transforms the function, and seals the result again.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Primitive, Var, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, UInt

T = TypeVar("T")

_KEPT = "jaxhomotopy_kept"


class _Sealed(Primitive):
    def is_high(self, *_: Any, **__: Any) -> bool:
        """Newer JAX expands `einsum` and the like late. Here `_lower` does, with x64 on."""
        return False


_sealed = _Sealed("with_x64")
_sealed.multiple_results = True


def sealed(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, traced and transformed with x64 on.

    `function` must take all its traced arrays as arguments. Where x64 is off outside, it
    must return no 64-bit array; `stow` can carry one out.
    """
    with jax.enable_x64(True):
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        inputs = jax.tree.leaves(args)
        outputs = _sealed.bind(*inputs, jaxpr=jaxpr)
    # An input that is merely passed on stays itself, so that `vmap` and `scan` do not
    # make a copy of it for each lane or step.
    given = dict(zip(map(id, jaxpr.jaxpr.invars), inputs, strict=True))
    pairs = zip(jaxpr.jaxpr.outvars, outputs, strict=True)
    leaves = [given.get(id(variable), output) for variable, output in pairs]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def kept(value: T) -> T:
    """`value` as a constant, which a sealed function saves for its derivatives.

    They compute everything else again from the inputs, so mark what a loop has found.
    """
    return jax.tree.map(lambda v: checkpoint_name(v, _KEPT), lax.stop_gradient(value))


def unfolded(tree: T) -> T:
    """`tree`, hidden from XLA's constant folding, which takes seconds on large data."""
    return jax.tree.map(lax.optimization_barrier, tree)


class Stowed(eqx.Module):
    """The bits of a 64-bit array, which pass unharmed through code with x64 off."""

    bits: UInt[Array, "... 2"]
    dtype: Any = eqx.field(static=True)


def stow(tree: Any) -> Any:
    """`tree` with each 64-bit array as a `Stowed`. These have no derivatives."""

    def one(v: Array) -> Any:
        if v.dtype.itemsize != 8:
            return v
        return Stowed(lax.bitcast_convert_type(v, jnp.uint32), v.dtype)

    return jax.tree.map(one, tree)


def unstow(tree: Any) -> Any:
    """The inverse of `stow`, for use inside a sealed function."""

    def is_stowed(v: Any) -> bool:
        return isinstance(v, Stowed)

    def one(v: Any) -> Array:
        return lax.bitcast_convert_type(v.bits, v.dtype) if is_stowed(v) else v

    return jax.tree.map(one, tree, is_leaf=is_stowed)


def _evaluate(*args: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(jaxpr)(*args)


def _lower(context: Any, *args: Any, jaxpr: ClosedJaxpr) -> Any:
    def evaluate(*args: Array) -> list[Array]:
        return _evaluate(*unfolded(args), jaxpr=jaxpr)

    # The sizes that an exported program leaves open are 64-bit inside, too.
    wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    sizes = [stablehlo.convert(wide, size) for size in context.dim_var_values]
    context = context.replace(dim_var_values=sizes)
    with jax.enable_x64(True):
        return mlir.lower_fun(evaluate, multiple_results=True)(context, *args)


def _batch(args: Sequence[Array], axes: Sequence[Any], *, jaxpr: ClosedJaxpr) -> tuple:
    outputs = sealed(jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes)), *args)
    return outputs, [0] * len(outputs)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: ClosedJaxpr
) -> tuple:
    """Two sealed calls: the function, and a linear map that JAX can transpose."""
    moves = [type(tangent) is not ad.Zero for tangent in tangents]
    real = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in jaxpr.out_avals]
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    # What passes between the two calls is then the inputs and the `kept` constants.
    function = jax.checkpoint(jaxpr_as_fun(jaxpr), policy=policy, prevent_cse=False)
    varies: list[bool] = []

    def forward(*primals: Array) -> tuple:
        def of_moving(*moving: Array) -> tuple:
            outputs = function(*_merged(moves, moving, primals))
            return _chosen(real, outputs), outputs

        moving = _chosen(moves, primals)
        _, linear, outputs = jax.linearize(of_moving, *moving, has_aux=True)
        varies[:] = _depend_on_inputs(jax.make_jaxpr(linear)(*moving))
        inputs = set(map(id, primals))
        return outputs, jax.tree.map(
            lambda v: v if id(v) in inputs else stow(v), linear
        )

    outputs, linear = sealed(forward, *primals)
    slopes = sealed(
        lambda linear, *tangents: _chosen(varies, unstow(linear)(*tangents)),
        linear,
        *_chosen(moves, tangents),
    )
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals]
    return outputs, _merged(_merged(real, varies, real), slopes, zeros)


def _transpose(cotangents: Sequence[Any], *args: Any, jaxpr: ClosedJaxpr) -> list:
    linear = [ad.is_undefined_primal(arg) for arg in args]
    used = [type(cotangent) is not ad.Zero for cotangent in cotangents]

    def transposed(fixed: list, cotangents: list) -> Any:
        def function(*moving: Array) -> list[Array]:
            return _chosen(used, jaxpr_as_fun(jaxpr)(*_merged(linear, moving, fixed)))

        like = _chosen(linear, jaxpr.in_avals)
        return jax.linear_transpose(function, *like)(cotangents)

    nothing = [None] * len(args)
    results = sealed(
        transposed, _merged(linear, nothing, args), _chosen(used, cotangents)
    )
    return _merged(linear, results, nothing)


def _chosen(mask: Sequence[bool], values: Sequence[Any]) -> list:
    return [value for value, wanted in zip(values, mask, strict=True) if wanted]


def _merged(mask: Sequence[bool], chosen: Sequence[Any], others: Sequence[Any]) -> list:
    """`others`, with the values of `chosen` in turn where `mask` holds."""
    new = iter(chosen)
    return [next(new) if m else other for m, other in zip(mask, others, strict=True)]


def _depend_on_inputs(closed: ClosedJaxpr) -> list[bool]:
    """For each output of a linear map, whether it can be other than zero."""
    reached = set(closed.jaxpr.invars)
    for equation in closed.jaxpr.eqns:
        if any(isinstance(v, Var) and v in reached for v in equation.invars):
            reached.update(equation.outvars)
    return [isinstance(v, Var) and v in reached for v in closed.jaxpr.outvars]


_sealed.def_impl(_evaluate)
_sealed.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_sealed, _lower)
batching.primitive_batchers[_sealed] = _batch
ad.primitive_jvps[_sealed] = _jvp
ad.primitive_transposes[_sealed] = _transpose
