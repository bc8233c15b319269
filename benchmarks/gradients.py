"""The gradient in `A` through a batch, beside other differentiable solvers."""

import cvxpy
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxhomotopy as jh


def exact_gradient(A, Y, X, probe):
    """The gradient of `Σ probe·x` in closed form, given the solutions."""
    total = np.zeros_like(A)
    for y, x in zip(Y, X, strict=True):
        on, adjoint = x != 0, np.zeros_like(x)
        adjoint[on] = np.linalg.solve(A[:, on].T @ A[:, on], probe[on])
        total += np.outer(y - A @ x, adjoint) - np.outer(A @ adjoint, x)
    return total


def ours(A, Y, lams):
    return jax.vmap(lambda y, lam: jh.lasso(A, y, lam).x)(Y, lams)


def by_jaxopt(A, Y, lams):
    solver = jaxopt.ProximalGradient(
        lambda x, A, y: jnp.sum((A @ x - y) ** 2) / 2,
        jaxopt.prox.prox_lasso,
        tol=1e-6,
        maxiter=10**4,
    )
    start = jnp.zeros(A.shape[1], A.dtype)
    return jax.vmap(lambda y, lam: solver.run(start, lam, A, y).params)(Y, lams)


def by_cvxpylayers(m, n):
    A, y, lam = (
        cvxpy.Parameter((m, n)),
        cvxpy.Parameter(m),
        cvxpy.Parameter(nonneg=True),
    )
    x = cvxpy.Variable(n)
    objective = cvxpy.sum_squares(A @ x - y) / 2 + lam * cvxpy.norm1(x)
    problem = cvxpy.Problem(cvxpy.Minimize(objective))
    layer = CvxpyLayer(problem, [A, y, lam], [x], solver="MOREAU")
    return lambda A, Y, lams: layer(A, Y, lams)[0]


def gradient(solve, A, Y, lams, probe):
    """A call that returns the gradient of `Σ probe·x` in `A`."""
    compiled = jax.jit(
        jax.grad(lambda A, *data: jnp.sum(solve(A, *data) @ probe.astype(A.dtype)))
    )
    return lambda: compiled(A, Y, lams)
