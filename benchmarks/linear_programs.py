"""Time the Dantzig selector and ℓ1 decoding against HiGHS, cold and for one new row."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from timing import measure

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)


def highs_dantzig(A, y, lam):
    """The least ‖x‖₁. With the residual as a variable, HiGHS never meets AᵀA."""
    m, n = A.shape
    equations = np.block(
        [
            [A, -A, np.eye(m), np.zeros((m, n))],
            [np.zeros((n, 2 * n)), A.T, -np.eye(n)],
        ]
    )
    cost = np.r_[np.ones(2 * n), np.zeros(m + n)]
    bounds = [(0, None)] * (2 * n) + [(None, None)] * m + [(-lam, lam)] * n
    rhs = np.r_[y, np.zeros(n)]
    return linprog(cost, A_eq=equations, b_eq=rhs, bounds=bounds).fun


def highs_decode(A, y):
    """The least ‖Ax - y‖₁, from the dual program, which has only n constraints."""
    return -linprog(-y, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1)).fun


def compare(name, solver, objective, highs, A, y, *args):
    """Solve cold, and from the solution whose last row was still zero."""
    peer = measure(lambda: highs(A, y, *args), budget=0.5)
    A, y = jnp.asarray(A), jnp.asarray(y)
    cold = measure(lambda: solver(A, y, *args), budget=0.5)
    before = solver(A.at[-1].set(0), y.at[-1].set(0), *args)
    warm = measure(lambda: solver(A, y, *args, init=before), budget=0.5)
    for start, ours in (("cold", cold), ("one new row", warm)):
        np.testing.assert_allclose(objective(ours.result), peer.result, rtol=1e-8)
        print(
            f"{name:32} {start:12} {int(ours.result.steps):5} {1e3 * ours.seconds:8.1f}"
            f" {1e3 * peer.seconds:9.0f} {peer.seconds / ours.seconds:6.1f}"
            f" {ours.compile_seconds:10.1f}"
        )


def main():
    rng = np.random.default_rng(0)
    print(f"{'':45} steps  ours ms  HiGHS ms  ratio  compile s")

    A = rng.normal(size=(128, 512)) / 128**0.5
    x = rng.permutation(np.r_[rng.choice([-1.0, 1.0], 25), np.zeros(487)])
    y = A @ x + 0.01 * rng.normal(size=128)
    for share in (0.1, 0.01):
        lam = share * np.abs(A.T @ y).max()
        name = f"Dantzig 128×512, {share} lam_max"
        compare(name, jh.dantzig, lambda s: np.abs(s.x).sum(), highs_dantzig, A, y, lam)

    A = rng.normal(size=(512, 128))
    for errors in (100, 300):
        e = rng.permutation(np.r_[10 * rng.normal(size=errors), np.zeros(512 - errors)])
        y = A @ rng.normal(size=128) + e
        name = f"Decoding 512×128, {errors} errors"
        compare(name, jh.l1_decode, lambda s: np.abs(s.error).sum(), highs_decode, A, y)


if __name__ == "__main__":
    main()
