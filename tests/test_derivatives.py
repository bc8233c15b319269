"""Derivatives against closed forms on the support, and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import COHERENT, DEGENERATE, N, draws, gaussian, largest_lam

import jaxhomotopy as jh

A, y = gaussian(np.random.default_rng(1))
LAM = 0.1 * largest_lam(A, y)
PROBE = np.random.default_rng(2).normal(size=N)


def assert_trees_close(ours, theirs, tolerance=1e-8):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def closed_form(x):
    """The lasso's solution on the support of `x`, in plain JAX."""
    support = np.flatnonzero(x)

    def solve(A, y, lam, l2=0.0):
        columns, lam = A[:, support], jnp.broadcast_to(lam, (N,))[support]
        hessian = columns.T @ columns + l2 * jnp.eye(support.size)
        values = jnp.linalg.solve(hessian, columns.T @ y - lam * np.sign(x)[support])
        return jnp.zeros(N).at[support].set(values)

    return solve


def directions(*primals):
    rng = np.random.default_rng(3)
    return tuple(rng.normal(size=np.shape(p)) for p in primals)


def assert_matches_differences(function, *primals):
    """Check the gradient, and the Hessian along one direction, of a scalar function."""
    tangents, h = directions(*primals), 1e-6
    both = jax.value_and_grad(function, tuple(range(len(primals))))
    with_slopes = jax.jit(lambda *p: jax.jvp(both, p, tangents))

    def shifted(step):
        return with_slopes(
            *(p + step * t for p, t in zip(primals, tangents, strict=True))
        )

    (_, gradient), slopes = shifted(0)
    differences = jax.tree.map(
        lambda a, b: (a - b) / (2 * h), shifted(h)[0], shifted(-h)[0]
    )
    assert_trees_close(slopes, differences, 1e-5)
    assert_trees_close(sum(map(np.vdot, gradient, tangents)), slopes[0])
    assert all(np.abs(g).max() > 1e-6 for g in gradient)


def test_first_and_second_derivatives_equal_the_closed_form():
    primals = A, y, np.full(N, LAM), 0.05
    tangents = directions(*primals)

    def ours(A, y, lam, l2):
        return jh.lasso(A, y, lam, l2=l2).x

    def derivatives(solve):
        gradient = jax.grad(lambda *p: jnp.sin(solve(*p)) @ PROBE, (0, 1, 2, 3))

        def slope(*p):
            return jax.jvp(solve, p, tangents)[1]

        def along(*p):
            return sum(map(jnp.vdot, gradient(*p), tangents))

        return (
            jax.jvp(slope, primals, tangents),
            jax.jvp(gradient, primals, tangents),
            jax.grad(along, (0, 1, 2, 3))(*primals),
        )

    x = np.asarray(ours(*primals))
    run = jax.jit(derivatives, static_argnums=0)
    assert_trees_close(run(ours), run(closed_form(x)))


@pytest.mark.slow
def test_jacobians_and_hessian_vanish_off_the_support():
    def ours(y, lam=LAM):
        return jh.lasso(A, y, lam).x

    x = np.asarray(ours(y))
    expected = jax.jacfwd(closed_form(x), 1)(A, y, LAM)
    forward, reverse = jax.jit(lambda y: (jax.jacfwd(ours)(y), jax.jacrev(ours)(y)))(y)
    for jacobian in (forward, reverse):
        assert_trees_close(jacobian, expected)
        assert not np.asarray(jacobian)[x == 0].any()
    hessian = jax.jit(jax.hessian(lambda y: jnp.sum(ours(y) ** 2)))(y)
    assert_trees_close(hessian, 2 * expected.T @ expected)


def test_gradients_are_finite_on_hard_inputs(dtype):
    @jax.jit
    @jax.grad
    def gradient(data):
        solution = jh.lasso(*data)
        return (solution.x + solution.dual) @ PROBE.astype(dtype)

    for kind in DEGENERATE + COHERENT:
        for rng, A, y in draws(kind, dtype, 5):
            lam = largest_lam(A, y) * rng.choice([0.05, np.inf], N).astype(dtype)
            assert all(np.isfinite(g).all() for g in gradient((A, y, lam)))
    lam = np.ones(N, dtype)
    for data in [(A, 0 * y, lam), (0 * A, y, lam), (A, y, 2 * largest_lam(A, y) * lam)]:
        gradients = jax.grad(lambda d: jh.lasso(*d).x.sum())(data)
        assert all(g.dtype == dtype and not g.any() for g in gradients)


def test_gram_form_and_dual():
    def loss(A, y, lam):
        solution = jh.lasso_gram(A.T @ A, A.T @ y, lam)
        return jnp.sin(solution.x + solution.dual) @ PROBE

    assert_matches_differences(loss, A, y, LAM)


@pytest.mark.parametrize(
    "solver, bound", [(jh.basis_pursuit, 0.3), (jh.constrained_lasso, 3.0)]
)
@pytest.mark.slow
def test_constrained_forms(solver, bound):
    assert_matches_differences(lambda *p: jnp.sin(solver(*p).x) @ PROBE, A, y, bound)


@pytest.mark.slow
def test_path_queries():
    def loss(A, y, weights, lam, residual, norm):
        path = jh.lasso_path(A, y, weights=weights, lam_min=0.01)
        chosen = path.lam_for(residual=residual) + path.lam_for(norm=norm) ** 2
        knots = path.lam_for(nonzeros=5) + path.lams[:3].sum()
        return jnp.sin(path.evaluate(lam)) @ PROBE + chosen + knots

    assert_matches_differences(loss, A, y, np.linspace(1, 2, N), LAM, 0.6, 2.0)


def test_lam_max():
    free = np.arange(N) < 3
    assert_matches_differences(
        lambda A, y, w: jh.lam_max(A, y, weights=jnp.where(free, 0, w)), A, y, 1.5
    )


def test_two_derivatives_through_a_scan_of_warm_starts():
    def loss(y, lam):
        def step(x, lam):
            x = jh.lasso(A, y, lam, init=x).x
            return x, jnp.sin(x) @ PROBE

        return jax.lax.scan(step, jnp.zeros(N), lam * np.array([2.0, 1.0, 0.5]))[
            1
        ].sum()

    assert_matches_differences(loss, y, LAM)


def test_a_failure_raises_under_jit_of_grad():
    gradient = jax.jit(jax.grad(lambda lam: jh.lasso(A, y, lam).x.sum()))
    with pytest.raises(Exception, match="`lam`.* is negative"):
        gradient(-1.0).block_until_ready()
