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
    adjoints = np.zeros_like(X)
    for adjoint, on in zip(adjoints, X != 0, strict=True):
        columns = A[:, on]
        adjoint[on] = np.linalg.solve(columns.T @ columns, probe[on])
    return (Y - X @ A.T).T @ adjoints - (A @ adjoints.T) @ X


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
    """A call that computes `Σ probe·x`, and returns its gradient in `A`."""

    def value(A, Y, lams):
        return jnp.sum(solve(A, Y, lams) @ probe)

    compiled = jax.jit(jax.value_and_grad(value))
    return lambda: compiled(A, Y, lams)[1]
