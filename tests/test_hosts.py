"""Programs that need a process of their own: other settings, threads and devices."""

import os
import re
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest

import jaxhomotopy as jh


def run(program, **environment):
    command = [sys.executable, "-c", textwrap.dedent(program)]
    subprocess.run(command, check=True, timeout=300, env=os.environ | environment)


def test_errors_as_nan():
    program = """
        import jax, numpy as np, jaxhomotopy as jh

        solve = jax.jit(lambda lam: jh.lasso(np.eye(2), np.ones(2), lam, predictor=False))
        assert np.isnan(solve(-1.0).x).all() and not solve(-1.0).success
        assert np.array_equal(solve(0.5).x, [0.5, 0.5]) and solve(0.5).success
    """
    run(program, EQX_ON_ERROR="nan")


def test_a_solve_inside_an_x64_block_can_be_batched_outside_it():
    def wide(y):
        with jax.enable_x64(True):
            return jh.lasso(np.eye(2), y.astype("f8"), 0.25).x.astype("f4")

    with jax.enable_x64(False):
        X = jax.vmap(jax.jit(wide))(np.ones((3, 2), "f4"))
    assert X.dtype == np.float32 and (X == 0.75).all()


@pytest.mark.slow
def test_no_batched_lapack_call_is_large_enough_to_use_the_thread_pool():
    # A race makes a poor test of a deadlock, so this reads its cause from the program.
    def loss(A, Y):
        def solutions(y):
            yield jh.lasso(A, y, 0.1, throw=False)
            yield jh.dantzig(A, y, 0.1, throw=False)
            yield jh.l1_decode(A[:, :64], y, throw=False)
            yield jh.robust_decode(A[:, :64], y, 0.1, throw=False)

        return jax.vmap(lambda y: sum(s.x.sum() for s in solutions(y)))(Y).sum()

    data = np.ones((128, 256)), np.ones((256, 128))
    text = jax.jit(jax.grad(loss)).lower(*data).as_text()
    calls = re.findall(
        r"@lapack_.(\w+?)_ffi\(.*? : \(tensor<([\dx]+)xf\d\d>(.*?)\)", text
    )
    assert calls
    for routine, shape, rest in calls:
        *batch, rows, columns = map(int, shape.split("x"))
        depth = int(rest.split("x")[-2]) if routine == "trsm" else columns / 3
        assert np.prod(batch) == 1 or np.prod(batch) * rows * columns * depth < 200_000
