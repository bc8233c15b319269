"""One face for all of Optax's optimisers, whatever they expect of their parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ..._jax.arrays import finite
from .objective import Penalty

# The longest step and the longest journey, in the logarithm. Longer ones would leap
# over every knot into the flat region, or overflow.
_LONGEST_STEP, _FURTHEST = 2.0, 30.0


class Descent(NamedTuple):
    """An optimiser's state, and the logarithmic `shift` to which it has come.

    The shift starts at zero, where optimisers that step in proportion to their
    parameters, such as Adafactor, LAMB and Fromage, would stand still. So every
    optimiser sees ones beside it, which have no gradient and never move.
    """

    shift: Penalty
    slow: Penalty | None  # the second copy that Lookahead keeps
    state: Any

    @classmethod
    def start(cls, optimizer: Any, like: Penalty) -> "Descent":
        """The state at a shift of zero."""
        shift = jax.tree.map(jnp.zeros_like, like)
        both = cls(shift, shift, None)
        nodes = jax.tree.leaves(
            jax.eval_shape(optimizer.init, both._parameters), is_leaf=_looks_ahead
        )
        new = both if any(map(_looks_ahead, nodes)) else both._replace(slow=None)
        return new._replace(state=optimizer.init(new._parameters))

    @property
    def _parameters(self) -> Any:
        if self.slow is None:
            return _beside(1, self.shift)
        return optax.LookaheadParams(_beside(1, self.shift), _beside(1, self.slow))

    def stepped(
        self,
        optimizer: Any,
        function: Callable[[Penalty], Array],
        value: Array,
        gradient: Penalty,
    ) -> "Descent":
        """One step, given the `value` and the `gradient` of `function` at the shift."""

        # A line search refuses every keyword that its `value_fn` does not take.
        def of_parameters(parameters: Penalty, obj_fn: Any = None) -> Array:
            return function(jax.tree.map(_shift_of, parameters, self.shift))

        gradient = _beside(0, gradient)
        update: Any = optax.with_extra_args_support(optimizer).update
        # What line searches, Polyak's steps and second-order methods ask for.
        extras = {"value": value, "grad": gradient}
        extras |= {"value_fn": of_parameters, "obj_fn": of_parameters}
        try:
            with jax.numpy_dtype_promotion("standard"):  # Optax mixes counts with rates
                updates, state = update(
                    gradient, self.state, self._parameters, **extras
                )
            fast, slow = (updates, None) if self.slow is None else updates
            shift, slow = jax.tree.map(_moved, (self.shift, self.slow), (fast, slow))
        except (IndexError, TypeError, ValueError) as error:
            raise TypeError(
                f"`optimizer` could not take a step ({error}). It must work from one "
                "gradient, the value and the function, which `optax.contrib.sam` and "
                "`optax.contrib.dpsgd` do not. Pass another, such as `optax.adam(0.1)`."
            ) from error
        # With x64 on, some optimisers widen the float32 state that they began with.
        return Descent(shift, slow, jax.tree.map(_like, state, self.state))


def _looks_ahead(state: Any) -> bool:
    return isinstance(state, optax.LookaheadState)


def _beside(constant: int, tree: Penalty) -> Any:
    return jax.tree.map(
        lambda v: jnp.pad(v.ravel(), (0, v.size), constant_values=constant), tree
    )


def _shift_of(padded: Array, like: Array) -> Array:
    return padded[: like.size].reshape(like.shape).astype(like.dtype)


def _moved(shift: Array, update: Array) -> Array:
    step = jnp.clip(finite(_shift_of(update, shift)), -_LONGEST_STEP, _LONGEST_STEP)
    return jnp.clip(shift + step, -_FURTHEST, _FURTHEST)


def _like(new: Any, old: Any) -> Any:
    return new.astype(old.dtype) if eqx.is_inexact_array(new) else new
