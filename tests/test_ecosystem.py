"""Good manners beside other libraries, and under JAX's debugging flags.

Most of these tests only trace, which costs little.
"""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optax
import pytest
from jax import lax

import jaxhomotopy as jh

RNG = np.random.default_rng(0)
A, y = RNG.normal(size=(8, 6)).astype("f4"), RNG.normal(size=8).astype("f4")


def test_every_product_of_an_operator_has_full_precision():
    def correlation(A):
        def product(x):
            x = jnp.convolve(x, A[0, :3], "same")
            return lax.cond(A[0, 0] > 0, jax.jit(jnp.matmul), lambda A, x: A @ -x, A, x)

        operator = lx.FunctionLinearOperator(product, jnp.zeros(6, "f4"))
        return jh.lam_max(operator, y, throw=False)

    text = jax.jit(correlation).trace(A).lower(lowering_platforms=("cuda",)).as_text()
    for name in ("stablehlo.dot_general", "stablehlo.convolution"):
        products = [line for line in text.splitlines() if name in line]
        assert products and all("HIGHEST" in line for line in products)


def bowl(lam):
    return 1 + (jnp.log(lam) - 1) ** 2


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.fromage(0.2),  # steps in proportion to its parameters
        optax.lookahead(optax.adam(0.2), 3, 0.5),  # keeps two copies of them
        optax.contrib.sophia(0.1),  # differentiates the function again
    ],
    ids=["fromage", "lookahead", "sophia"],
)
def test_unusual_optimisers_descend(optimizer):
    result = jh.tune(bowl, 1.0, optimizer=optimizer, steps=60)
    assert result.lam == pytest.approx(np.e, rel=0.02)


def test_an_optimiser_that_needs_more_is_refused():
    with pytest.raises(TypeError, match="`optimizer` could not"):
        jh.tune(bowl, 1.0, optimizer=optax.contrib.dpsgd(0.1, 1.0, 0.0, 0))


def test_tune_under_debugging_flags():
    with jax.numpy_dtype_promotion("strict"), jax.debug_infs(), jax.debug_nans():
        assert jh.tune(bowl, steps=2).lam == pytest.approx(np.e, rel=0.01)


def test_no_tracer_leaks():
    # JAX takes minutes to explain a leak, so a failure here looks like a hang.
    solve = jax.vmap(lambda y: jh.lasso(A[:, :2], y, 0.3, predictor=False).x)
    with jax.checking_leaks():
        jax.eval_shape(solve, np.stack([y, y]))


def test_a_wrapped_parameter_is_traced():
    class Parameter:  # as in Flax's NNX
        def __init__(self, value):
            self.value = value

        def __jax_array__(self):
            return self.value

    def solve(A, lam):
        return jh.lasso(Parameter(A), y, Parameter(lam), predictor=False).x

    assert jax.eval_shape(solve, A, y[0]).shape == (6,)


def test_an_empty_batch_may_throw():
    solve = jax.vmap(lambda y: jh.lasso(A, y, 0.3, predictor=False).x)
    assert jax.eval_shape(solve, np.zeros((0, 8), "f4")).shape == (0, 6)


def test_no_private_name_of_a_dependency_is_used():
    private = re.compile(r"\b(jax|lax|eqx|equinox|optax|Status)(\.\w+)*\._[a-z]")
    for file in Path(jh.__file__).parent.rglob("*.py"):
        assert not private.search(file.read_text(encoding="utf-8")), file
