"""Time `equality` and `generalized_lasso` against CVXPY with Clarabel.

CVXPY's time is that of Clarabel alone, without the time that it takes to build a problem.
Name a side, such as 45, to time only the denoising of a square image of that size.
"""

import sys

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse
from timing import measure

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)


def clarabel(A, y, lam, D=None, constraints=lambda x: []):
    """The optimal objective, and the least of two of Clarabel's own times."""
    x = cp.Variable(A.shape[1])
    objective = cp.sum_squares(A @ x - y) / 2
    if lam:
        objective += lam * cp.norm1(x if D is None else D @ x)
    problem, seconds = cp.Problem(cp.Minimize(objective), constraints(x)), np.inf
    for _ in range(2):
        problem.solve(cp.CLARABEL, warm_start=False)
        seconds = min(seconds, problem.solver_stats.solve_time)
    return problem.value, seconds


def report(name, ours, objective, peer, lanes=1):
    np.testing.assert_allclose(objective, peer[0], rtol=1e-5)
    seconds = ours.seconds / lanes
    print(
        f"{name:44} {np.mean(ours.result.steps):7.1f} {1e3 * seconds:9.4f}"
        f" {1e3 * peer[1]:11.2f} {peer[1] / seconds:8.3g} {ours.compile_seconds:9.1f}",
        flush=True,
    )


def lasso_objective(A, y, lam, x, D=None):
    x = np.asarray(x)
    return np.sum((A @ x - y) ** 2) / 2 + lam * np.abs(x if D is None else D @ x).sum()


def unmixing(rng, bands=200, members=12, pixels=256 * 256):
    A = 1 + np.cumsum(rng.normal(size=(bands, members)), axis=0) / 30
    Y = rng.dirichlet(np.full(members, 0.2), pixels) @ A.T
    Y = jax.device_put(Y + 0.01 * rng.normal(size=Y.shape))
    options = {"positive": True, "equality": (np.ones(members), 1)}
    solve = jax.jit(jax.vmap(lambda y: jh.lasso(A, y, 0.0, **options)))
    ours, some = measure(lambda: solve(Y)), np.asarray(Y[:10])
    peers = [clarabel(A, y, 0, None, lambda x: [x >= 0, cp.sum(x) == 1]) for y in some]
    objectives = [
        lasso_objective(A, y, 0, ours.result.x[i]) for i, y in enumerate(some)
    ]
    name = f"Unmixing {bands}×{members}, a pixel of {pixels}"
    report(name, ours, np.mean(objectives), np.mean(peers, axis=0), pixels)


def zero_sums(rng, m=128, n=512, p=4):
    A, C = rng.normal(size=(m, n)) / m**0.5, np.kron(np.eye(p), np.ones(n // p))
    x = np.where(rng.uniform(size=n) < 0.05, rng.normal(size=n), 0)
    y = A @ x + 0.01 * rng.normal(size=m)
    lam = 0.05 * np.abs(y @ A).max()
    peer = clarabel(A, y, lam, None, lambda x: [C @ x == 0])
    ours = measure(lambda: jh.lasso(A, y, lam, equality=(C, 0)), 0.3)
    name = f"{p} zero sums, {m}×{n}"
    report(name, ours, lasso_objective(A, y, lam, ours.result.x), peer)
    ours = measure(lambda: jh.lasso_path(A, y, lam_min=lam, equality=(C, 0)), 0.3)
    x = ours.result.evaluate(lam)
    report(f"{name}, path against one solve", ours, lasso_objective(A, y, lam, x), peer)


def total_variation(rng, side, rows=None):
    """Denoise an image of a few rectangles, or recover it from `rows` random sums."""
    eye, image = scipy.sparse.eye_array(side).tocsr(), np.zeros((side, side))
    for _ in range(5):
        (top, bottom), (left, right) = np.sort(rng.integers(0, side, (2, 2)))
        image[top:bottom, left:right] += rng.uniform(0.5, 1)
    line = eye[1:] - eye[:-1]
    D = scipy.sparse.vstack(
        [scipy.sparse.kron(eye, line), scipy.sparse.kron(line, eye)]
    )
    if rows is None:
        A, lam, name = scipy.sparse.eye_array(side**2).tocsr(), 0.1, "denoising"
    else:
        A, lam = rng.normal(size=(rows, side**2)) / rows**0.5, 0.05
        name = f"from {rows} dense rows"
    y = A @ image.ravel() + 0.1 * rng.normal(size=A.shape[0])
    ours = measure(lambda: jh.generalized_lasso(A, y, D, lam), 0.3)
    objective = lasso_objective(A, y, lam, ours.result.x, D)
    report(f"Grid {side}×{side}, {name}", ours, objective, clarabel(A, y, lam, D))


def analysis(rng, m=48, n=64, p=96):
    A, D = rng.normal(size=(m, n)) / m**0.5, rng.normal(size=(p, n)) / n**0.5
    y = rng.normal(size=m)
    ours = measure(lambda: jh.generalized_lasso(A, y, D, 0.2), 0.3)
    objective = lasso_objective(A, y, 0.2, ours.result.x, D)
    report(f"Dense D {p}×{n}, A {m}×{n}", ours, objective, clarabel(A, y, 0.2, D))


def main():
    rng = np.random.default_rng(0)
    print(f"{'':44}   steps   ours ms Clarabel ms    ratio compile s")
    if len(sys.argv) > 1:
        total_variation(rng, int(sys.argv[1]))
        return
    unmixing(rng)
    zero_sums(rng)
    analysis(rng)
    total_variation(rng, 16, 128)
    total_variation(rng, 16)


if __name__ == "__main__":
    main()
