"""What the solvers accept, what they refuse, and what they leave alone."""

import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from problems import M, N, compilations, gaussian, violation

import jaxhomotopy as jh

A = np.random.default_rng(0).integers(0, 2, (M, N)).astype(float)
y = np.random.default_rng(1).integers(-4, 5, M).astype(float)
LAM = np.full(N, 2.0)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "data",
    [
        (A.tolist(), y.tolist(), LAM.tolist()),
        (A.astype(int), y.astype(np.int8), LAM.astype(int)),
        (A.astype(bool), tuple(y), LAM),
        (pd.DataFrame(A), pd.Series(y), pd.Series(LAM)),
        (pd.DataFrame(A).astype({0: bool, 1: "Int64", 2: "f4"}), pd.Series(y), LAM),
        (np.asfortranarray(A), np.repeat(y, 2)[::2], LAM),
        (read_only(A), read_only(y), read_only(LAM)),
        (jnp.asarray(A), list(jnp.asarray(y)), jnp.asarray(LAM)),
        (A.astype(np.float32), y, LAM),
    ],
)
def test_data_as_people_hold_it(data):
    x = jh.lasso(*data).x
    assert x.dtype == np.float64 and x.any()
    assert np.array_equal(x, jh.lasso(A, y, LAM).x)


@pytest.mark.parametrize("narrow", [np.float32, np.float16, jnp.bfloat16])
def test_narrow_floats_are_solved_in_float32(narrow):
    solution = jh.lasso(A.astype(narrow), y.astype(narrow), LAM)
    assert solution.x.dtype == solution.dual.dtype == solution.kkt.dtype == np.float32
    assert violation(A, y, LAM, solution.x) <= 1e-5


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"y": y[1:]}, ValueError, "`y` has 23 entries, but `A` has 24 rows"),
        ({"A": A.T}, ValueError, "transposing"),
        ({"y": y[:, None]}, ValueError, r"`y.ravel\(\)`"),
        ({"A": y}, ValueError, r"`A\[:, None\]`"),
        ({"A": A[None]}, ValueError, "`A` must be a matrix.*`jax.vmap`"),
        ({"A": A[:, :0]}, ValueError, "at least one column"),
        ({"lam": LAM + 1j}, TypeError, "`lam` is complex"),
        ({"A": [[1, 2], [3]]}, TypeError, "`A` is not an array"),
        ({"lam": "auto"}, TypeError, "`lam` must hold numbers"),
        ({"lam": None}, TypeError, "`lam` must hold numbers"),
        ({"lam": LAM[1:]}, ValueError, r"`lam`.*shape \(40,\)"),
        ({"l2": LAM}, ValueError, "`l2` must be a scalar"),
        ({"init": y}, ValueError, r"`init`.*shape \(40,\)"),
        ({"capacity": 0}, ValueError, "`capacity` must be at least 1"),
        ({"capacity": 2.5}, TypeError, "`capacity`.*Python integer"),
        ({"max_steps": -1}, ValueError, "`max_steps` must be at least 0"),
        ({"positive": LAM > 0}, TypeError, "`positive` must be True or False"),
        ({"intercept": 3.0}, TypeError, "Subtract a known intercept"),
        ({"intercept": "False"}, TypeError, "must be True or False"),
    ],
)
def test_faults_of_shape_and_type_raise_at_once(change, error, message):
    with pytest.raises(error, match=message):
        jh.lasso(**{"A": A, "y": y, "lam": LAM, "throw": False} | change)


def spoiled(array, value):
    array = array.copy()
    array.flat[3] = value
    return array


@pytest.mark.parametrize(
    "change, status, message",
    [
        ({"A": spoiled(A, np.nan)}, "nonfinite_matrix", "`A`.*impute"),
        ({"A": spoiled(A, np.inf)}, "nonfinite_matrix", "`A`.*impute"),
        ({"y": spoiled(y, np.nan)}, "nonfinite_measurements", "`y`.*impute"),
        ({"y": spoiled(y, -np.inf)}, "nonfinite_measurements", "`y`.*impute"),
        ({"y": np.ma.masked_equal(y, 0)}, "nonfinite_measurements", "`y`.*impute"),
        ({"lam": spoiled(LAM, -1)}, "invalid_lam", "`lam`.*at least 0"),
        ({"lam": spoiled(LAM, np.nan)}, "invalid_lam", "`lam`.*at least 0"),
        ({"l2": -1.0}, "invalid_l2", "`l2`.*at least 0"),
    ],
)
def test_faults_of_value_are_statuses(change, status, message, dtype):
    arguments = {"A": A, "y": y, "lam": LAM} | change
    arguments |= {name: arguments[name].astype(dtype) for name in ("A", "y")}
    solution = jh.lasso(**arguments, throw=False)
    assert solution.status == getattr(jh.Status, status)
    assert not solution.success and not solution.x.any()
    with pytest.raises(RuntimeError, match=message):
        jh.lasso(**arguments)


def test_limits_that_are_too_small(rng):
    A, y = gaussian(rng)
    options = {"capacity": 4, "max_steps": 8, "predictor": False}
    with pytest.raises(RuntimeError, match="Raise `capacity`"):
        jh.lasso(A, y, 1e-3, **options)
    fits = jh.lasso(np.eye(M, N), np.arange(M), M - 4.5, **options)
    assert fits.support.sum() == 4
    with pytest.raises(RuntimeError, match="Raise `max_steps`"):
        jh.lasso(A, y, 1e-3, max_steps=2, predictor=False)


def test_the_gram_form_refuses_what_is_no_gram_matrix():
    G, c = A.T @ A, A.T @ y
    with pytest.raises(ValueError, match="`G` must be square"):
        jh.lasso_gram(A, y, LAM)
    for wrong in (-G, np.triu(G), G - np.diag(np.diag(G))):
        with pytest.raises(RuntimeError, match="positive semi-definite"):
            jh.lasso_gram(wrong, c, LAM)


def test_new_values_do_not_recompile():
    def run(A, y, lam, l2):
        path = jh.lasso_path(A, y, weights=LAM, lam_min=lam)
        path.evaluate(lam), jh.basis_pursuit(A, y, lam), jh.lam_max(A, y)
        jh.lasso(A, y, lam * LAM, l2=l2)

    run(A, y, 0.5, 0.1)
    with compilations() as compiled:
        run(2 * A, y + 1, 0.25, 0.0)
        run(A.tolist(), y.astype(int), 1, 2)
        run(A, y, np.float32(0.75), np.float64(0.3))
    assert not compiled
    with compilations() as compiled:
        jax.jit(lambda: jnp.zeros(3))()
    assert compiled  # the counter does count


def test_a_fresh_process_with_default_settings_and_no_extras():
    program = """
        import importlib, os, sys
        import equinox, jax, numpy as np, optax

        for extra in ("matplotlib", "sklearn", "pywt", "pandas"):
            sys.modules[extra] = None
        before = dict(jax.config.values), dict(os.environ), np.geterr()
        import jaxhomotopy as jh
        settings = {name: jax.config.values[name] for name in before[0]}
        assert (settings, dict(os.environ), np.geterr()) == before

        A, y = np.array([[1, 2, 3], [1, 3, 1.5]]), np.array([6.0, 6.0])
        x, slope = jax.jvp(lambda lam: jh.lasso(A, y, lam).x, (7.2,), (1.0,))
        assert x.dtype == slope.dtype == np.float32
        np.testing.assert_allclose(x, [0, 1.35, 0.5], rtol=1e-5)
        np.testing.assert_allclose(slope, [0, -1 / 48, -5 / 72], rtol=1e-4)

        for extra in ("plot", "sklearn"):
            try:
                importlib.import_module(f"jaxhomotopy.{extra}")
            except ImportError as error:
                assert f"jaxhomotopy[{extra}]" in str(error)
            else:
                raise AssertionError(extra)
    """
    command = [
        sys.executable,
        "-W",
        "error::UserWarning",
        "-c",
        textwrap.dedent(program),
    ]
    subprocess.run(command, check=True, env=os.environ | {"JAX_ENABLE_X64": "0"})
