"""Updates against solving again: `python benchmarks/updates.py [row] [loo] [drift]`."""

import argparse
import warnings

import jax
import numpy as np
from sklearn.linear_model import Lasso, lars_path
from timing import measure
from workloads import ACCURATE, violation

import jaxhomotopy as jh

jax.config.update("jax_enable_x64", True)


def problem(m, n, spikes, noise, scale):
    rng = np.random.default_rng(0)
    x = np.zeros(n)
    x[rng.choice(n, spikes, replace=False)] = rng.choice([-1, 1], spikes)
    A = scale * rng.normal(size=(m, n))
    return A, A @ x + noise * rng.normal(size=m)


@jax.jit
def add_rows(state, B, w):
    def step(state, row):
        state = state.add(*row)
        return state, state.solution

    return jax.lax.scan(step, state, (B, w))


def refit(model, lam, A, y, start):
    model.coef_, model.alpha = start.copy(), lam / len(y)
    return model.fit(A, y).coef_.copy()


def new_row(m=512, n=1024, rows=128, every=4):
    """One new row in a `scan`. The peers are timed on every fourth of the same rows."""
    import celer

    A, y = problem(m + rows, n, m // 5, 0.01, m**-0.5)
    lam = 0.1 * np.abs(A[:m].T @ y[:m]).max()
    state = jh.OnlineLasso(A[:m], y[:m], lam)
    ours = measure(lambda: add_rows(state, A[m:], y[m:]), 3)
    _, solutions = ours.result
    X = np.vstack([state.solution.x, solutions.x])
    worst = max(violation(A[: m + t], y[: m + t], lam, x) for t, x in enumerate(X))
    assert worst < ACCURATE
    print(
        f"One new row at {m}×{n}: {1e3 * ours.seconds / rows:.2f} ms, "
        f"{solutions.steps.mean():.1f} steps, KKT {worst:.0e}, "
        f"compiled in {ours.compile_seconds:.1f} s"
    )
    heights = range(m + 1, m + rows + 1, every)
    systems = [(np.asfortranarray(A[:h]), y[:h], X[h - m - 1]) for h in heights]
    for name, estimator, options in [
        ("scikit-learn", Lasso, {"copy_X": False, "max_iter": 10**5}),
        ("celer", celer.Lasso, {}),
    ]:
        # Each peer gets the loosest tolerance at which its answers count.
        for tol in 10.0 ** -np.arange(5, 15):
            model = estimator(fit_intercept=False, warm_start=True, tol=tol, **options)

            def run(model=model):
                return [refit(model, lam, *system) for system in systems]

            fits = zip(systems, run(), strict=True)
            if max(violation(*system[:2], lam, x) for system, x in fits) < ACCURATE:
                break
        else:
            print(f"  {name} did not reach {ACCURATE}")
            continue
        seconds = measure(run).seconds / len(systems)
        ratio = ours.seconds / rows / seconds
        print(f"  {name}, tol {tol:.0e}: {1e3 * seconds:.2f} ms, ratio {ratio:.2f}")


def leave_one_out(m=200, n=500, every=10):
    """All `m` residuals. `lars_path` is timed on every tenth row."""
    A, y = problem(m, n, 20, 0.01, m**-0.5)
    for share in (0.1, 0.01):
        lam = share * np.abs(A.T @ y).max()

        def brute_force(lam=lam):
            residuals = []
            for i in range(0, m, every):
                rest = np.delete(A, i, 0), np.delete(y, i)
                x = lars_path(
                    *rest, alpha_min=lam / m, method="lasso", return_path=False
                )
                residuals.append(y[i] - A[i] @ x[2])
            return residuals

        ours = measure(lambda lam=lam: jh.leave_one_out(A, y, lam))
        theirs = measure(brute_force)
        np.testing.assert_allclose(
            ours.result.residuals[::every], theirs.result, atol=1e-4
        )
        print(
            f"Leave-one-out at {m}×{n}, lam {share}: {1e3 * ours.seconds:.0f} ms, "
            f"{ours.result.steps.mean():.1f} steps a row, compiled in "
            f"{ours.compile_seconds:.1f} s; lars_path {every * theirs.seconds:.2f} s, "
            f"{every * theirs.seconds / ours.seconds:.0f} times as long"
        )


@jax.jit
def slide(state, new, old):
    def step(state, rows):
        state = state.add(*rows[0]).remove(*rows[1])
        return state, state.solution

    return jax.lax.scan(step, state, (new, old))[1]


def drift(slides=100_000, window=64, n=40, lam=6.0):
    """Slide a window, with one row 10,000 times the rest, and check on its own rows."""
    for dtype in (np.float64, np.float32):
        A, y = (v.astype(dtype) for v in problem(window + slides, n, 8, 1.0, 1.0))
        A[1000] *= 1e4
        y[1000] *= 1e4
        state = jh.OnlineLasso(A[:window], y[:window], lam, throw=False)
        solutions = slide(state, (A[window:], y[window:]), (A[:slides], y[:slides]))
        errors = [
            violation(A[t : t + window], y[t : t + window], lam, x)
            for t, x in enumerate(np.asarray(solutions.x), 1)
        ]
        print(
            f"{slides} slides in {dtype.__name__}: {solutions.success.sum()} certified; "
            f"KKT on the window at most {max(errors[: 1000 - window]):.0e} before the "
            f"large row, {max(errors[1000 - window : 1000]):.0e} with it and "
            f"{max(errors[1000:]):.0e} after; last reported {solutions.kkt[-1]:.0e}"
        )


if __name__ == "__main__":
    parts = {"row": new_row, "loo": leave_one_out, "drift": drift}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    warnings.filterwarnings("ignore", "Objective did not converge")
    for part in parser.parse_args().parts or parts:
        parts[part]()
