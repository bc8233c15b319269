"""HiGHS's answers to the linear programs, and checks that their tests share."""

from decimal import Decimal, localcontext

import jax
import jax.numpy as jnp
import numpy as np
from reference import WIDE, optimum
from scipy.optimize import linprog

OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def _doubles(*values):
    return (np.asarray(value, np.float64) for value in values)


def highs_dantzig(A, y, lam):
    """The least ‖x‖₁, with the residual as a variable so that AᵀA is never formed."""
    A, y, lam = _doubles(A, y, lam)
    norms, size = np.linalg.norm(A, axis=0), np.linalg.norm(y)
    kept = (norms > 0) & np.isfinite(lam)
    if size == 0 or not kept.any():
        return 0.0
    lam, norms = np.broadcast_to(lam, kept.shape)[kept], norms[kept]
    A, (m, n) = A[:, kept] / norms, (len(y), len(norms))
    constraints = np.hstack([np.zeros((n, 2 * n)), A.T])
    result = linprog(
        np.r_[np.tile(np.median(norms) / norms, 2), np.zeros(m)],
        np.vstack([constraints, -constraints]),
        np.tile(lam / norms / size, 2),
        np.hstack([A, -A, np.eye(m)]),
        y / size,
        [(0, None)] * (2 * n) + [(None, None)] * m,
        options=OPTIONS,
    )
    assert result.success, result.message
    return result.fun * size / np.median(norms)


def highs_decode(A, y):
    """The least ‖Ax - y‖₁, from the dual program."""
    A, y = _doubles(A, y)
    norms, size = np.linalg.norm(A, axis=0), np.abs(y).max() or 1
    A = A / np.where(norms > 0, norms, 1)
    rows = np.linalg.norm(A, axis=1)
    rows = np.where(rows > 0, rows, 1)  # HiGHS would drop the entries of a tiny row
    result = linprog(
        -y / size / rows,
        A_eq=A.T / rows[None],
        b_eq=np.zeros(len(norms)),
        bounds=np.c_[-rows, rows],
        options=OPTIONS,
    )
    assert result.success, result.message
    return -result.fun * size


def infeasibility(A, y, lam, x):
    """How far `x` breaks the Dantzig selector's constraints, over ‖column‖·‖y‖."""
    A, y, lam, x = _doubles(A, y, lam, x)
    excess = np.maximum(np.abs(A.T @ (y - A @ x)) - lam, 0)
    unit = np.linalg.norm(A, axis=0) * np.linalg.norm(y)
    return (excess / np.where(unit > 0, unit, 1)).max()


def deviation(A, y, x):
    """‖Ax - y‖₁."""
    A, y, x = _doubles(A, y, x)
    return np.abs(A @ x - y).sum()


def check_derivatives(function, arguments, rng, step=1e-6):
    """Compare forward, reverse and second derivatives with central differences."""
    along = tuple(
        rng.normal(size=np.shape(a)) * (np.asarray(a) != 0) for a in arguments
    )

    @jax.jit
    def derivatives(*arguments):
        def total(*arguments):
            return sum(jnp.sin(v).sum() for v in jax.tree.leaves(function(*arguments)))

        both = jax.value_and_grad(total, range(len(arguments)))
        (value, gradient), (forward, second) = jax.jvp(both, arguments, along)
        return value, forward, _inner(gradient, along), _inner(second, along)

    _, forward, reverse, second = derivatives(*arguments)
    above, below = (
        derivatives(*(a + h * d for a, d in zip(arguments, along, strict=True)))
        for h in (step, -step)
    )
    assert abs(forward) > 1e-3 and abs(second) > 1e-3
    np.testing.assert_allclose(forward, (above[0] - below[0]) / (2 * step), rtol=1e-5)
    np.testing.assert_allclose(reverse, forward, rtol=1e-9)
    np.testing.assert_allclose(second, (above[1] - below[1]) / (2 * step), rtol=1e-5)


def _inner(left, right):
    return sum(jnp.vdot(a, b) for a, b in zip(left, right, strict=True))


def check_bad_neighbour(solver, A, y):
    """A NaN in one lane of a batch stays there, in values and in shared gradients."""

    def total(A, Y):
        solutions = jax.vmap(lambda y: solver(A, y))(Y)
        return jnp.sum(solutions.x**2), solutions

    run = jax.jit(jax.grad(total, (0, 1), has_aux=True))
    (dA, dY), clean = run(A, np.stack([y, y]))
    (spoiled_dA, spoiled_dY), spoiled = run(A, np.stack([y, y * np.nan]))
    assert clean.success.all() and spoiled.success.tolist() == [True, False]
    np.testing.assert_array_equal(spoiled.x, [clean.x[0], 0 * clean.x[0]])
    np.testing.assert_array_equal(spoiled_dY, [dY[0], 0 * y])
    np.testing.assert_allclose(2 * spoiled_dA, dA, rtol=1e-4, atol=1e-5)
    assert dA.any() and dA.dtype == A.dtype


def spoiled(array, value):
    array = np.array(array)
    array.flat[3] = value
    return array


def exact_decode(A, y):
    """The least ‖Ax - y‖₁ on raw columns, which HiGHS gets as an orthonormal basis."""
    return (
        highs_decode(span(A), y - span(A) @ (y @ span(A))) if A.any() else abs(y).sum()
    )


def span(A, dependence=1e-16):
    """An orthonormal basis of the columns, by Gram-Schmidt in extended precision."""
    Q = np.zeros((len(A), 0), WIDE)
    for column in np.asarray(A, WIDE).T:
        rest = column - Q @ (column @ Q)
        rest -= Q @ (rest @ Q)
        if rest @ rest > dependence**2 * (column @ column):
            Q = np.c_[Q, rest / np.sqrt(rest @ rest)]
    return Q


def kept_columns(A, solution):
    """The columns that a decoding uses. The rest must depend on them, up to rounding."""
    if A.dtype != np.float32:
        return A
    kept, real = np.asarray(solution.basis)[: A.shape[1]] != 0, A.any(axis=0)
    wide = A[A.any(axis=1)][:, real].astype(float)
    for axis in (0, 1):
        wide = wide / np.linalg.norm(wide, axis=axis, keepdims=True)
    used, rest = wide[:, kept[real]], wide[:, ~kept[real]]
    shares = np.linalg.lstsq(used, rest)[0]
    terms = np.linalg.norm(rest, axis=0) + np.linalg.norm(used, axis=0) @ abs(shares)
    assert (np.linalg.norm(rest - used @ shares, axis=0) <= 2.0**-24 * terms).all()
    return A * kept[None]


def beyond_rounding(A):
    """The directions of the span that are too strong to be the rounding of float32."""
    if A.dtype != np.float32:
        return A
    A = A[:, A.any(axis=0)].astype(float)
    U, values, _ = np.linalg.svd(A / np.linalg.norm(A, axis=0), full_matrices=False)
    return U[:, values > 2.0**-23] if values[-1] <= 2.0**-23 else A


def huber(residual, lam):
    noise = np.clip(residual, -lam, lam)
    return noise @ (residual - noise / 2)


def exact_huber(A, y, lam):
    """The least Huber loss, from the reference lasso with free columns for the message."""
    Q = span(A)
    weights = np.r_[np.zeros(Q.shape[1]), np.full(len(y), lam)]
    return optimum(np.c_[Q, np.eye(len(y))], y - Q @ (y @ Q), weights).objective


def exact_dantzig(A, y, lam, basis):
    """The least ‖x‖₁, by the dual simplex method in 80 digits; NaN if it is not found.

    HiGHS cannot resolve `AᵀA` for raw columns. The search starts from a `basis`, but a
    vertex that is primal and dual feasible is optimal, wherever it came from.
    """
    with localcontext(prec=80):
        A, y, lam, basis = map(_exact, (A, y, lam, basis))
        n, slack, zero = A.shape[1], 1 + Decimal("1e-9"), Decimal("1e-40")
        signs, tight = basis[:n], basis[n:]
        for _ in range(2 * n):
            x, v = _vertex(A, y, lam, signs, tight)
            r, g = (y - A @ x) @ A, (A @ v) @ A
            if (abs(g) > slack).any():
                break
            excess = np.r_[-signs * x, np.where(tight == 0, abs(r) - lam, 0)]
            worst = np.argmax(excess)
            if excess[worst] <= zero:
                closed = abs(x).sum() <= slack * (y @ (A @ v) - (lam * abs(v)).sum())
                return float(abs(x).sum()) if closed else np.nan

            # Move the dual off the violated limit, until it meets another.
            rows, columns = np.flatnonzero(tight), np.flatnonzero(signs)
            dv, target = 0 * v, 0 * v
            if worst < n:
                target[worst], signs[worst] = -signs[worst], Decimal(0)
            else:
                dv[worst - n] = tight[worst - n] = Decimal(1).copy_sign(r[worst - n])
            target -= (A @ dv) @ A
            dv[rows] = _eliminate(A[:, columns].T @ A[:, rows], target[columns])
            dg = (A @ dv) @ A
            sides = _exact(np.sign(dg.astype(float)))
            steps = [
                ((sides[j] - g[j]) / dg[j], j)
                for j in range(n)
                if abs(dg[j]) > zero and not signs[j]
            ]
            steps += [(-v[i] / dv[i], n + i) for i in rows if tight[i] * dv[i] < -zero]
            blocker = min(steps)[1]
            basis[blocker] = sides[blocker] if blocker < n else Decimal(0)
        return np.nan


def basis_excess(A, y, lam, basis):
    """By how much the exact vertex of a `basis` exceeds each of its constraints."""
    with localcontext(prec=80):
        A, y, lam, basis = map(_exact, (A, y, lam, basis))
        x, _ = _vertex(A, y, lam, *basis.reshape(2, -1))
        return (abs((y - A @ x) @ A) - lam).astype(float)


_exact = np.vectorize(lambda v: Decimal(float(v)), otypes=[object])


def _vertex(A, y, lam, signs, tight):
    rows, columns = np.flatnonzero(tight), np.flatnonzero(signs)
    x, v, block = 0 * signs, 0 * signs, A[:, rows].T @ A[:, columns]
    x[columns] = _eliminate(block, (y @ A - lam * tight)[rows])
    v[rows] = _eliminate(block.T, signs[columns])
    return x, v


def _eliminate(matrix, rhs):
    rows = np.c_[matrix, rhs]
    for i in range(len(rows)):
        best = i + np.argmax(abs(rows[i:, i]))
        rows[[i, best]] = rows[[best, i]]
        pivot = rows[i] / rows[i, i]
        rows -= rows[:, [i]] * pivot
        rows[i] = pivot
    return rows[:, -1]


def pinball(A, y, lam, tau, x, b=0.0, weight=1.0):
    """The quantile lasso's objective, in extended precision."""
    A, y, lam, x, b = (np.asarray(v, WIDE) for v in (A, y, lam, x, b))
    r = y - A @ x - b
    loss = np.sum(weight * np.maximum(tau * r, (tau - 1) * r))
    return float(loss + np.sum(np.where(x == 0, 0, lam) * abs(x)))


def highs_quantile(A, y, lam, tau, intercept=False, weight=1.0):
    """The least objective of the quantile lasso, from the dual program.

    HiGHS cannot resolve raw columns. So it gets an orthonormal basis of the unpenalised
    ones, and of the others and of `y` only the part outside their span.
    """
    weight = np.broadcast_to(weight, len(y)).astype(float)
    lam = np.r_[np.zeros(int(intercept)), np.broadcast_to(lam, A.shape[1])]
    A = np.c_[np.ones((len(y), int(intercept))), A]
    A, y, weight = (v[weight > 0] for v in (A, y, weight))
    Q, penalised = span(A[:, lam == 0], 1e-14), (lam > 0) & (lam < np.inf)
    B, y = (np.float64(v - Q @ (Q.T @ v)) for v in (A[:, penalised], y))
    norms, size = np.linalg.norm(B, axis=0), np.abs(y).max() or 1
    B, lam = (v[..., norms > 0] for v in (B, lam[penalised]))
    B, lam = B / norms[None, norms > 0], lam / norms[norms > 0]
    result = linprog(
        -y / size,
        np.vstack([B.T, -B.T]),
        np.tile(lam, 2),
        np.float64(Q.T),
        np.zeros(Q.shape[1]),
        np.c_[(tau - 1) * weight, tau * weight],
        options=OPTIONS,
    )
    assert result.success, result.message
    return -result.fun * size
