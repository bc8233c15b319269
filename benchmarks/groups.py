"""Groups, several tasks and complex data, beside their peers, in float64.

Each peer is timed at the loosest of its tolerances that passes the KKT check, and marked
with its violation if none does. Give the first letters of cases to run only those.
"""

import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import skglm
import spgl1
from group_workloads import problem, sizes, violation
from peers import ADELIE, HERE, TOLERANCES
from sklearn.linear_model import MultiTaskLasso
from timing import measure
from workloads import ACCURATE

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)
logging.getLogger("spgl1").setLevel(logging.ERROR)
SECONDS = 0.2
CASES = {
    "groups of 5, 100×1000": dict(m=100, n=1000, active=5, share=0.1, size=5),
    "groups of 10, 500×5000": dict(m=500, n=5000, active=10, share=0.1, size=10),
    "groups of 10, 500×5000, correlated": dict(
        m=500, n=5000, active=20, share=0.03, size=10, correlation=0.8
    ),
    "groups of 5, 5000×500": dict(
        m=5000, n=500, active=20, share=0.02, size=5, correlation=0.5
    ),
    "tasks 5, 100×1000": dict(m=100, n=1000, active=15, share=0.1, tasks=5),
    "tasks 20, 300×5000, correlated": dict(
        m=300, n=5000, active=40, share=0.05, tasks=20, correlation=0.8
    ),
    "complex 128×512": dict(m=128, n=512, active=20, share=0.02, imaginary=True),
    "complex 500×4000": dict(m=500, n=4000, active=60, share=0.02, imaginary=True),
}


def ours(A, y, lam, size):
    A, y, labels = *jax.device_put((A, y)), np.arange(A.shape[1]) // size
    if size > 1:
        return lambda: jh.group_lasso(A, y, lam, labels).x
    return lambda: (jh.lasso if y.ndim == 1 else jh.multitask_lasso)(A, y, lam).x


def peers(A, y, lam, size, x):
    """For each peer's name, its solver as a function of the tolerance."""
    if np.iscomplexobj(A):
        # It takes the constrained form, so it is given the ℓ1 norm of the solution.
        def by_spgl1(tol):
            options = {"iscomplex": True, "iter_lim": 2000, "ls_tol": 0, "bp_tol": 0}
            return spgl1.spgl1(A, y, tau=np.abs(x).sum(), opt_tol=tol, **options)[0]

        return {"spgl1": by_spgl1}
    A, options = np.asfortranarray(A), {"alpha": lam / len(A), "fit_intercept": False}
    if y.ndim == 1:
        return {
            "skglm": lambda tol: (
                skglm.GroupLasso(size, tol=tol, **options).fit(A, y).coef_
            )
        }

    def fitted(kind, **more):
        return lambda tol: kind(tol=tol, **options, **more).fit(A, y).coef_.T

    return {
        "skglm": fitted(skglm.MultiTaskLasso),
        "MultiTaskLasso": fitted(MultiTaskLasso, max_iter=10**5, copy_X=False),
    }


def timed_peers(data, x):
    """Each peer's name, seconds and solution."""
    for name, solve in peers(*data, x).items():
        for tol in TOLERANCES:
            if violation(*data, solve(tol)) < ACCURATE:
                break
        timing = measure(lambda solve=solve, tol=tol: solve(tol), SECONDS)
        yield name, timing.seconds, timing.result
    if ADELIE.exists() and not np.iscomplexobj(x):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "problem.npz"
            np.savez(file, **dict(zip(("A", "y", "lam", "size"), data, strict=True)))
            subprocess.run([ADELIE, HERE / "adelie_groups.py", file], check=True)
            with np.load(file) as found:
                yield "adelie", float(found["seconds"]), found["x"]


if __name__ == "__main__":
    print(
        "| Case | Active groups | Ours, ms | KKT | Ours over each peer |\n"
        + "|---" * 5
        + "|"
    )
    for case, options in CASES.items():
        if not case.startswith(tuple(sys.argv[1:]) or ""):
            continue
        data = *problem(**options), options.get("size", 1)
        x, seconds, _ = measure(ours(*data), SECONDS)
        x, ratios = np.asarray(x), []
        for name, theirs, found in timed_peers(data, x):
            error = violation(*data, found)
            note = f" (KKT {error:.0e})" if error >= ACCURATE else ""
            ratios.append(f"{name} {seconds / theirs:.2f}{note}")
        print(
            f"| {case} | {np.count_nonzero(sizes(x, data[3]))} | {1e3 * seconds:.1f} "
            f"| {violation(*data, x):.0e} | {', '.join(ratios)} |",
            flush=True,
        )
