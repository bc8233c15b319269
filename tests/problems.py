"""Seeded problems, and checks that share no code with the package.

Compilation dominates the run time of the tests. So generators return problems of at
most `SHAPE`, and `padded` brings them to exactly that with inert zeros.
"""

from contextlib import contextmanager

import jax.monitoring
import numpy as np

SHAPE = M, N = 24, 40
ORDINARY = {np.float64: 1e-12, np.float32: 1e-5}
HARD = {np.float64: 1e-8, np.float32: 1e-4}


def padded(A, y, dtype=np.float64, shape=SHAPE):
    A, y = np.asarray(A, dtype), np.asarray(y, dtype)
    rows, columns = shape[0] - A.shape[0], shape[1] - A.shape[1]
    return np.pad(A, ((0, rows), (0, columns))), np.pad(y, (0, rows))


def violation(A, y, lam, x, l2=0.0, positive=False):
    """The largest KKT violation over ‖column‖·‖y‖, computed in float64."""
    A, y, lam, x = (np.asarray(v, np.float64) for v in (A, y, lam, x))
    assert np.isfinite(x).all() and not (positive and (x < 0).any())
    correlation = A.T @ (y - A @ x) - l2 * x
    pull = correlation if positive else np.abs(correlation)
    excess = np.where(
        x == 0, np.maximum(pull - lam, 0), np.abs(correlation - np.copysign(lam, x))
    )
    unit = np.linalg.norm(A, axis=0) * np.linalg.norm(y)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(excess == 0, 0, excess / unit).max()


@contextmanager
def compilations():
    """A list that gains an entry for each program that JAX compiles."""
    compiled = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def largest_lam(A, y):
    return float(np.abs(np.asarray(A, np.float64).T @ y).max())


def spikes(rng, n, k):
    x = np.zeros(n)
    x[rng.choice(n, k, replace=False)] = rng.choice([-1.0, 1.0], k)
    return x


def _measured(rng, A, noise=0.05):
    m, n = A.shape
    return A, A @ spikes(rng, n, min(4, n)) + noise * rng.normal(size=m)


def gaussian(rng, m=M, n=N):
    return _measured(rng, rng.normal(size=(m, n)) / np.sqrt(m))


def tall(rng):
    return gaussian(rng, M, 16)


def _shape(rng):
    return rng.choice([3, 6, 12, M]), rng.choice([8, 20, N])


def binary(rng):
    m, n = _shape(rng)
    return rng.integers(0, 2, (m, n)), rng.integers(-3, 4, m)


def signs(rng):
    m, n = _shape(rng)
    return rng.choice([-1, 1], (m, n)), rng.integers(-3, 4, m)


def two_bases(rng):
    pair = np.array([[1, 1], [1, -1]])
    hadamard = np.kron(np.kron(pair, pair), np.kron(pair, pair))
    return np.hstack([np.eye(16), hadamard / 4]), rng.integers(-2, 3, 16)


def twin_blocks(rng):
    A, y = gaussian(rng, M // 2, N // 2)
    return np.kron(np.eye(2), A), np.tile(y, 2)


def copies(rng):
    A, y = gaussian(rng, M, N // 2)
    return np.hstack(
        [A, A[:, rng.integers(0, 8, N // 2)] * rng.choice([-1, 1], N // 2)]
    ), y


def averages(rng):
    A, y = gaussian(rng, 16, N // 2)
    first, second = rng.integers(0, N // 2, (2, N // 2))
    return np.hstack([A, (A[:, first] + A[:, second]) / 2]), y


def near_copies(rng):
    A, y = gaussian(rng, 16, N // 2)
    return np.hstack(
        [A, A + 10.0 ** rng.uniform(-12, -2) * rng.normal(size=A.shape)]
    ), y


def dummies(rng):
    factors = [np.eye(k)[rng.integers(0, k, M)] for k in (2, 3, 4, 5)]
    return np.hstack([np.ones((M, 1)), *factors]), rng.integers(0, 5, M)


def low_rank(rng):
    rank = rng.integers(1, 10)
    return rng.normal(size=(M, rank)) @ rng.normal(size=(rank, N)), rng.normal(size=M)


def mixed_units(rng):
    A, y = gaussian(rng)
    return A * 10.0 ** rng.uniform(-4, 4, N), y * 10.0 ** rng.uniform(-6, 6)


def overcomplete_dct(rng):
    m = rng.choice([8, 16, M])
    return _measured(
        rng, np.cos(np.pi * np.outer(np.arange(m) + 0.5, np.arange(N)) / N)
    )


def blur(rng):
    distance = np.linspace(0, 1, M)[:, None] - np.linspace(0, 1, N)
    return _measured(rng, np.exp(-((distance / rng.uniform(0.05, 0.2)) ** 2)), 0.01)


def polynomial(rng):
    t = rng.uniform(0, rng.choice([1, 3, 10]), M)
    return np.vander(t, 10, increasing=True), np.sin(t) + 0.05 * rng.normal(size=M)


# Every solve of these must succeed.
DEGENERATE = [
    gaussian,
    tall,
    binary,
    signs,
    two_bases,
    twin_blocks,
    copies,
    averages,
    dummies,
    low_rank,
    mixed_units,
]
# At a small `lam` these can exceed the precision, and must then say so.
COHERENT = [near_copies, overcomplete_dct, blur, polynomial]


def draws(kind, dtype, count):
    """`count` padded problems of one kind, each with its generator."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        yield rng, *padded(*kind(rng), dtype)
