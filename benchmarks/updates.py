"""Updates against solving again: name any of `row`, `track`, `loo` and `drift`."""

import argparse
import warnings
from functools import partial

import jax
import numpy as np
import pywt.data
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


def compare_refits(systems, seconds, **options):
    """Time warm-started peers on each `(lam, A, y, start)`, against our `seconds`.

    The options are for scikit-learn.
    """
    import celer

    for name, estimator in [
        ("scikit-learn", partial(Lasso, copy_X=False, max_iter=10**5, **options)),
        ("celer", celer.Lasso),
    ]:
        # Each peer gets the loosest tolerance at which its answers count.
        for tol in 10.0 ** -np.arange(5, 15):
            model = estimator(fit_intercept=False, warm_start=True, tol=tol)
            if all(
                violation(A, y, lam, refit(model, lam, A, y, start)) < ACCURATE
                for lam, A, y, start in systems
            ):
                break
        else:
            print(f"  {name} did not reach {ACCURATE}")
            continue
        timing = measure(lambda m=model: [refit(m, *s) for s in systems], budget=0.3)
        theirs = timing.seconds / len(systems)
        print(
            f"  {name}, tol {tol:.0e}: {1e3 * theirs:.2f} ms, "
            f"{theirs / seconds:.2f} times ours",
            flush=True,
        )


def new_row(m=512, n=1024, rows=128, every=4):
    """One new row in a `scan`. The peers are timed on every fourth of the same rows."""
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
    systems = [(lam, np.asfortranarray(A[:h]), y[:h], X[h - m - 1]) for h in heights]
    compare_refits(systems, ours.seconds / rows)


def sequences(frames=256):
    """Coefficients that change as in Table I of "Dynamic updating", and `lam/lam_max`."""
    rng = np.random.default_rng(0)
    spikes = np.zeros((frames, 1024))
    spikes[:, :102] = rng.choice([-1, 1], 102) + rng.normal(0, 0.07, (frames, 102))
    # A new spike comes with each frame, and the last one goes.
    spikes[range(frames), rng.integers(102, 1024, frames)] = rng.normal(size=frames)
    yield "Spikes", spikes, 0.1
    yield "Spikes", spikes, 0.01
    image = pywt.data.camera().reshape(256, 2, 256, 2).mean((1, 3))
    yield "Image slices", np.hstack(pywt.wavedec(image.T, "haar")), 0.005


def tracking(every=16):
    """One frame of `track`. The peers are timed on every 16th of the same frames."""
    for name, signals, share in sequences():
        frames, n = signals.shape
        A, noise = problem(n // 2, n, 0, 0.01, (n // 2) ** -0.5)
        Y = signals @ A.T + noise
        lam = share * np.abs(Y @ A).max(axis=1, keepdims=True)
        ours = measure(partial(jh.track, A, Y, lam))
        X, seconds = np.asarray(ours.result.x), ours.seconds / frames
        batch = measure(partial(jax.vmap(partial(jh.lasso, A)), Y, lam[:, 0]))
        A = np.asfortranarray(A)
        sampled = range(1, frames, every)
        assert all(violation(A, Y[t], lam[t, 0], X[t]) < ACCURATE for t in sampled)
        print(
            f"{name} at {len(A)}×{n}, lam {share}: {1e3 * seconds:.2f} ms and "
            f"{ours.result.steps[1:].mean():.1f} steps a frame, compiled in "
            f"{ours.compile_seconds:.1f} s; as one batch, "
            f"{1e3 * batch.seconds / frames:.2f} ms a frame"
        )
        systems = [(lam[t, 0], A, Y[t], X[t - 1]) for t in sampled]
        compare_refits(systems, seconds, precompute=A.T @ A)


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
    parts = {"row": new_row, "track": tracking, "loo": leave_one_out, "drift": drift}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    warnings.filterwarnings("ignore", "Objective did not converge")
    for part in parser.parse_args().parts or parts:
        parts[part]()
