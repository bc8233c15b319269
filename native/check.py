"""Check the C++: its format, its warnings, and its behaviour under the sanitizers.

The handlers are called directly, on degenerate and non-finite input. Whatever they are
given they must return, and what they call solved on valid input must be a solution.
"""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from compile import HERE, compile_library, compiler

from jaxhomotopy._engine.predictors.native import Layout
from jaxhomotopy._jax import ffi

STRICT = "-Wall -Wextra -Werror -O1 -g -D_GLIBCXX_ASSERTIONS"
SANITIZERS = (
    "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
)
# So that small problems prune their working sets too.
SMALL_SETS = "-DLARGEST_WORKING_SET=16"
SHAPES = [(1, 1), (1, 7), (7, 1), (5, 17), (33, 6), (30, 90), (8, 120), (1030, 13)]
BAD = [np.nan, np.inf, -np.inf, 0.0, -1.0, 1e300, -1e300, 1e-300, 5e-324]
LANES = 19

call = jax.jit(
    lambda name, operands, shape, settings: ffi.call(
        name, operands, shape, dict(settings)
    ),
    static_argnums=(0, 2, 3),
)


def design(rng, m, n):
    """A matrix that is generic, tied, repeated, of low rank, badly scaled or zero."""
    A = rng.normal(size=(m, n))
    return [
        A,
        np.sign(A),
        A[:, rng.integers(0, n // 2 + 1, n)],
        A[:, :2] @ rng.normal(size=(min(n, 2), n)),
        A * 10.0 ** rng.uniform(-8, 8, n),
        A * (rng.random(n) < 0.5),
    ][rng.integers(6)]


def spoiled(rng, operands):
    """The operands, with bad values in a few entries of one, or in all of them."""
    victim = rng.choice([i for i, v in enumerate(operands) if v.dtype.kind == "f"])
    hit = rng.random(operands[victim].shape) < rng.choice([0.02, 0.3, 1])
    bad = np.where(hit, rng.choice(BAD, hit.shape), operands[victim])
    bad = bad.astype(operands[victim].dtype)
    return [bad if i == victim else v for i, v in enumerate(operands)]


def stored(rng, A, layout):
    """The matrices that a handler will see, and their five operands."""
    if layout != Layout.SPARSE:
        empty = [np.zeros((1, 0), dtype) for dtype in ("i4", "i4", "f8", "f8")]
        if layout == Layout.ROWS and rng.integers(2):
            narrow = A.astype(np.float32)
            return narrow.astype(float), [narrow, *empty]
        return A, [[A.mT @ A, A, A.mT][layout], *empty]
    count, m, n = A.shape
    A = A * (rng.random(A.shape) < rng.choice([0, 0.1, 0.5, 0.5, 1]))
    # The padding is out of range, and would spoil any sum that read it.
    values = np.full((count, 1, m * n + 1), np.nan)
    rows = np.full((count, m * n + 1), m, np.int32)
    for i, matrix in enumerate(A):
        j, k = np.nonzero(matrix.T)
        values[i, 0, : k.size], rows[i, : k.size] = matrix[k, j], k
    starts = np.pad((A != 0).sum(1).cumsum(1), ((0, 0), (1, 0))).astype(np.int32)
    u = rng.random((count, m))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    means = (u[:, None] @ A)[:, 0] * (m > 1) * rng.integers(2)
    return A - u[..., None] * means[:, None], [values, rows, starts, u, means]


def trial(rng, m, n, layout, shared, capacity, chained):
    """Solve one batch, then spoil it. Returns the number of lanes solved."""
    A = np.array([design(rng, m, n) for _ in range(1 if shared else LANES)])
    A, matrix = stored(rng, A, layout)
    own = 1 if chained else LANES
    y, G = rng.integers(-3, 4, (own, m)).astype(float), A.mT @ A
    b, norms = (y[:, None] @ A)[:, 0], np.linalg.norm(A, axis=1)
    weights = rng.choice([0, 0.01, 0.1, 0.1, 1, np.inf], (own, n))
    weights = weights * np.geomspace(10 if chained else 1, 1, LANES)[:, None]
    lower = rng.choice([-np.inf, -np.inf, -0.5, 0, 0.25], (own, n))
    upper = np.maximum(lower, rng.choice([np.inf, np.inf, 0.5, 0, -0.25], (own, n)))
    ridge = rng.choice([0, 0, 0.1], (LANES, 1)) * np.ones(n)
    units = 1 / np.where(norms > 0, norms, np.inf)
    target, scale = b if layout == Layout.GRAM else y, np.linalg.norm(y, axis=1)
    operands = [*matrix, target, weights, lower, upper, ridge, units, scale]
    settings = ("layout", layout), ("capacity", capacity)
    limited = (*settings, ("steps", 20 * n + 100), ("chained", chained))

    x, condition = map(np.asarray, call("lasso", operands, (LANES, n), limited))
    solved = ~np.isnan(condition)
    assert ((lower <= x) & (x <= upper))[solved].all()
    assert (((lower < x) & (x < upper) & (x != 0)).sum(1) <= capacity).all()
    correlation = b - (G @ x[..., None])[..., 0] - ridge * x
    above = np.where(x < upper, np.where(x < 0, -weights, weights), np.inf)
    below = np.where(x > lower, np.where(x > 0, weights, -weights), -np.inf)
    excess = np.maximum(correlation - above, below - correlation) * units
    terms = scale + np.abs(x * (norms + ridge * units)).sum(1)
    assert not (excess > 1e-9 * terms[:, None])[solved].any()

    support = rng.random((LANES, n)) < rng.random((LANES, 1))
    for _ in range(4):
        jax.block_until_ready(
            call("lasso", spoiled(rng, operands), (LANES, n), limited)
        )
        if layout != Layout.SPARSE and not chained:
            bad = spoiled(rng, [matrix[0], ridge, b])
            arguments = [*bad[:2], support, bad[2]]
            jax.block_until_ready(call("support", arguments, (LANES, n), settings))
    if layout == Layout.SPARSE:
        operands[2] = operands[2] + rng.choice([-1, 1], operands[2].shape).astype("i4")
        try:
            jax.block_until_ready(call("lasso", operands, (LANES, n), limited))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            assert "do not fit" in str(error)
        else:
            raise AssertionError("Indices out of range were accepted.")
    return solved.sum()


def stress(library):
    jax.config.update("jax_enable_x64", True)
    ffi.LIBRARY = library
    with ffi.enabled(True):
        assert ffi.is_active(), ffi.status()
    rng, solved = np.random.default_rng(0), []
    for (m, n), layout, shared in itertools.product(SHAPES, Layout, (True, False)):
        capacity = int(rng.choice([n, n // 2 + 1] if shared else [1, min(m, n), n]))
        with np.errstate(invalid="ignore", over="ignore"):
            for chained in (False, True)[: 1 + (shared and layout != Layout.GRAM)]:
                options = layout, shared, capacity, chained
                solved += [trial(rng, m, n, *options) for _ in range(3)]
    print(f"Solved {sum(solved)} of {LANES * len(solved)} valid lanes, with no fault.")
    assert sum(solved) > LANES * len(solved) / 2


def main():
    sources = [*HERE.glob("*.h"), *HERE.glob("*.cc")]
    formatter = Path(sys.executable).with_name("clang-format")
    subprocess.run([formatter, "--dry-run", "--Werror", *sources], check=True)
    # Python is not instrumented, so the runtimes must be loaded ahead of it.
    runtimes = [
        subprocess.check_output(
            [*compiler(), f"-print-file-name={name}"], text=True
        ).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "sanitized.so")
        compile_library(library, *STRICT.split(), *SANITIZERS.split(), SMALL_SETS)
        command = [sys.executable, __file__, library]
        subprocess.run(command, env=os.environ | environment, check=True)


if __name__ == "__main__":
    stress(Path(sys.argv[1])) if len(sys.argv) > 1 else main()
