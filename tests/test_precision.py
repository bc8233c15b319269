"""Float64 work inside a float32 program, under every transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhomotopy as jh

rng = np.random.default_rng(0)
# Float32 arithmetic cannot tell these two columns apart.
A = np.c_[np.ones(50), 1e4 + rng.normal(size=50)].astype("f4")
y = (A[:, 1] - 1e4 + rng.normal(size=50)).astype("f4")
Y = np.stack([y] * 8)
EXPECTED = np.linalg.lstsq(A.astype(float), y.astype(float))[0]


def fit(A, y):
    return jh.lasso(A, y, 0.0, throw=False).x


batch = jax.vmap(fit, (None, 0))


def scanned(s):
    return jax.lax.scan(lambda _, y: (None, fit(s * A, y)), None, Y[:2])[1][0]


TRANSFORMS = {
    "eager": lambda: fit(A, y),
    "vmap of jit": lambda: jax.vmap(jax.jit(fit), (None, 0))(A, Y)[0],
    "vmap of vmap": lambda: jax.jit(jax.vmap(batch, (None, 0)))(A, Y[None])[0, 0],
    "export": lambda: jax.export.export(jax.jit(fit))(A, y).call(A, y),
    "jvp": lambda: jax.jvp(lambda y: fit(A, y), (y,), (y,))[1],
    "grad of jit": lambda: jax.jacrev(jax.jit(lambda s: fit(A, s * y)))(1.0),
    "grad of vmap": lambda: jax.jit(jax.jacrev(lambda s: batch(A, s * Y)[0]))(1.0),
    "grad of checkpoint": lambda: jax.jit(
        jax.jacrev(jax.checkpoint(lambda s: fit(A, s * y)))
    )(1.0),
    "jvp of jvp of scan": lambda: jax.jit(jax.jacfwd(jax.jacfwd(scanned)))(1.0) / 2,
    "grad of grad of scan": lambda: jax.jit(jax.jacrev(jax.jacrev(scanned)))(1.0) / 2,
    "hessian": lambda: jax.jit(jax.hessian(lambda s: fit(s * A, y)))(1.0) / 2,
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.filterwarnings("error")
def test_float32_data_get_the_float64_answer(name):
    with jax.enable_x64(False):
        x = TRANSFORMS[name]()
    assert x.dtype == jnp.float32
    # A derivative in `s * A` is a float32 sum over `A`, which cancels four digits.
    second = "scan" in name or name == "hessian"
    np.testing.assert_allclose(x, EXPECTED, rtol=1e-2 if second else 1e-5)
