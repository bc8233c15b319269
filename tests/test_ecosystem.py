"""Good manners beside other libraries, and under JAX's debugging flags.

Most of these tests only trace, which costs little.
"""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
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
