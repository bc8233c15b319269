"""Run by `test_scale.py` in a process of its own, which has four CPU devices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from problems import M, N, violation

import jaxhomotopy as jh

jax.config.update("jax_num_cpu_devices", 4)
rng = np.random.default_rng(0)
A, Y = rng.normal(size=(M, N)).astype("f4"), rng.normal(size=(32, M)).astype("f4")
automatic = jax.make_mesh((4,), ("b",), (AxisType.Auto,))
explicit = jax.make_mesh((4,), ("b",), (AxisType.Explicit,))
whole, split = jax.P(), jax.P("b")


def solve(A, Y):
    return jax.vmap(lambda y: jh.lasso(A, y, 3.0).x)(Y)


def with_gradient(solve, **options):
    def loss(A, Y):
        X = solve(A, Y)
        return jnp.sum(X**2) / 2, X

    return jax.jit(jax.grad(loss, has_aux=True), **options)


def check(function, *arguments):
    compiled = function.lower(*arguments).compile()
    assert not any(op in compiled.as_text() for op in ("all-gather", "all-to-all"))
    gradient, X = compiled(*arguments)
    assert X.addressable_data(0).shape == (8, N)
    expected = 0
    for y, x in zip(Y, np.asarray(X), strict=True):
        assert violation(A, y, 3.0, x) < 1e-5
        on, adjoint = x != 0, np.zeros(N)
        adjoint[on] = np.linalg.solve(A[:, on].T @ A[:, on], x[on])
        expected += np.outer(y - A @ x, adjoint) - np.outer(A @ adjoint, x)
    np.testing.assert_allclose(gradient, expected, atol=1e-4)


mapped = jax.shard_map(solve, mesh=automatic, in_specs=(whole, split), out_specs=split)
check(with_gradient(mapped), A, Y)
layout = NamedSharding(automatic, whole), NamedSharding(automatic, split)
check(with_gradient(solve, in_shardings=layout), A, Y)
check(with_gradient(solve), A, jax.device_put(Y, layout[1]))
with jax.set_mesh(explicit):
    check(with_gradient(solve), A, jax.device_put(Y, split))


def every_solver(A, y):
    """Tracing suffices to show that each loop's types hold inside `shard_map`."""
    state = jh.OnlineLasso(A, y, 1.0).add(A[0], y[0])
    return sum(
        jnp.sum(x)
        for x in (
            jh.lasso_path(A, y).evaluate(1.0),
            jh.basis_pursuit(A, y).x,
            jh.reweighted_lasso(A, y, 1.0).x,
            jh.track(A, y[None], 1.0).x,
            jh.leave_one_out(A, y, 1.0).residuals,
            state.solution.x,
            jh.dantzig(A, y, 1.0).x,
            jh.dantzig_path(A, y).evaluate(1.0),
            jh.l1_decode(A[:, :5], y).x,
            jh.robust_decode(A[:, :5], y, 1.0).x,
            jh.streaming.recover(
                A, jnp.stack([y, y]), jh.bases.dct(N), window=2, noise=0.1
            ).x,
            jh.criteria.KFold(A, y, folds=2)(1.0),
        )
    )


per_shard = jax.vmap(jax.grad(every_solver, 1), (None, 0))
mapped = jax.shard_map(
    per_shard, mesh=automatic, in_specs=(whole, split), out_specs=split
)
assert jax.eval_shape(mapped, A, Y).shape == Y.shape


def sequences(y):
    """These scan, concatenate and index what the lanes share, which explicit axes resist."""
    states = (jh.OnlineLasso(A, y, 1.0, buffer=size) for size in (None, M + 1))
    options = {"window": 2, "noise": 0.1}
    return [
        *(state.add(A[0], y[1]).remove(A[0], y[0]).solution for state in states),
        jh.track(A, jnp.stack([y, 2 * y]), 1.0),
        jh.reweighted_lasso(A, y, 1.0),
        jh.streaming.recover(A, jnp.stack([y, y]), jh.bases.lot(N), **options),
    ]


with jax.set_mesh(explicit):
    results = jax.jit(jax.vmap(sequences))(jax.device_put(Y[:4], split))
for result in results:
    assert np.all(result.success) and len(result.x.addressable_data(0)) == 1
gram, buffered, frames = (np.asarray(result.x)[3] for result in results[:3])
for x in (gram, buffered):
    assert violation(A, np.r_[Y[3, 1], Y[3, 1:]], 1.0, x) < 1e-5
assert violation(A, 2 * Y[3], 1.0, frames[1]) < 1e-5


def slopes(function):
    return jax.jit(jax.grad(lambda Y: jax.vmap(function)(Y).sum()))


def sweep(y):
    """An inner batch, which is not split, must leave the mesh to the outer one."""
    return jax.vmap(lambda lam: jh.lasso(A, y, lam).x)(jnp.array([2.0, 3.0]))


# The lasso and its path take the mesh from their input.
sharded = jax.device_put(Y, NamedSharding(explicit, split))
X = jax.jit(solve)(A, sharded)
assert (
    len(X.addressable_data(0)) == 8 and violation(A, Y[9], 3.0, np.asarray(X)[9]) < 1e-5
)
on_path = slopes(lambda y: jh.lasso_path(A, y).evaluate(1.0))
assert on_path.lower(sharded).out_info.shape == Y.shape
with jax.set_mesh(explicit):
    for function in (
        lambda y: jh.dantzig_path(A, y).evaluate(1.0),
        lambda y: jh.criteria.KFold(A, y, folds=2)(1.0),
    ):
        assert slopes(function).trace(sharded).out_info.shape == Y.shape
    gradient = np.asarray(slopes(sweep)(sharded))
supports = [A[:, x != 0] for x in np.asarray(sweep(Y[9]))]
expected = sum(np.linalg.pinv(columns).sum(0) for columns in supports)
np.testing.assert_allclose(gradient[9], expected, atol=1e-5)
