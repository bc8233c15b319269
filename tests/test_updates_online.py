"""`OnlineLasso` and `adapt_lam`, against the KKT conditions on the rows themselves."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    COHERENT,
    DEGENERATE,
    HARD,
    ORDINARY,
    M,
    N,
    draws,
    gaussian,
    largest_lam,
    spikes,
    violation,
)

import jaxhomotopy as jh

A, y = gaussian(np.random.default_rng(1))
LAM = 0.1 * largest_lam(A, y)
BUFFER = 32
memories = pytest.mark.parametrize("buffer", [None, BUFFER], ids=["gram", "buffer"])


def empty(lam=LAM, dtype=np.float64, **options):
    return jh.OnlineLasso(np.zeros((0, N), dtype), np.zeros(0, dtype), lam, **options)


def assert_solves(state, A, y, tolerance=1e-12, **options):
    assert state.solution.success
    assert violation(A, y, state.lam, state.solution.x, **options) <= tolerance


def stream(rng, length, dtype=np.float64):
    B = rng.normal(size=(length, N))
    return B.astype(dtype), (B @ spikes(rng, N, 5) + rng.normal(size=length)).astype(
        dtype
    )


@pytest.mark.parametrize("kind", DEGENERATE + COHERENT)
def test_every_update_is_optimal_on_hard_designs(kind, dtype):
    for rng, A, y in draws(kind, dtype, 2):
        lam = rng.choice([0.3, 1e-2, 1e-4]) * largest_lam(A, y)
        state, held = empty(lam, dtype, throw=False), np.zeros(M, bool)
        certified = 0
        for i in [*range(M), *rng.permutation(M)]:
            state = (state.remove if held[i] else state.add)(A[i], y[i])
            held[i] = ~held[i]
            if kind in DEGENERATE or state.success:
                assert_solves(state, A[held], y[held], HARD[dtype])
                certified += 1
        assert certified >= 2 * M - 4
        assert state.count == 0 and state.success and not state.solution.x.any()


@memories
def test_blocks_repeats_and_lam_equal_a_cold_solve(buffer):
    state = jh.OnlineLasso(A, y, LAM, buffer=buffer)
    assert_solves(state, A, y)
    state = state.add(A[0], y[0]).add(A[0], y[0], lam=1e-5)
    rows = [*range(M), 0, 0]
    assert_solves(state, A[rows], y[rows])
    assert state.count == M + 2 and state.solution.support.sum() == M
    state = state.remove(A[3], y[3])  # while as many columns as rows are active
    rows.remove(3)
    assert_solves(state, A[rows], y[rows])
    state = state.with_lam(LAM).remove(A[:3], y[:3]).add(A[1:4], y[1:4])
    rows = [*range(M), 0]
    cold = jh.lasso(
        A * np.sqrt(np.bincount(rows))[:, None], y * np.sqrt(np.bincount(rows)), LAM
    )
    np.testing.assert_allclose(state.solution.x, cold.x, atol=1e-12)
    assert state.count == M + 1


def test_forgetting_never_takes_a_newer_copy_for_a_row_of_unknown_age():
    rng = np.random.default_rng(0)
    B, w = np.tile(A[:8], (140, 1)), np.tile(y[:8], 140)
    B[-2], w[-2] = rng.normal(size=N), 5.0  # the one row that does not repeat
    state = jh.OnlineLasso(B, w, LAM, forget=0.999, throw=False)
    assert state.remove(B[0], w[0]).status == jh.Status.unknown_row
    gains = np.delete(np.sqrt(0.999) ** np.arange(len(w))[::-1], -2)
    rest = gains[:, None] * np.delete(B, -2, 0), gains * np.delete(w, -2)
    assert_solves(state.remove(B[-2], w[-2]), *rest, 1e-10)


def test_a_buffer_refuses_to_remove_a_row_with_another_weight():
    state = empty(buffer=BUFFER).add(A[0], y[0], sample_weight=2.0)
    for weight in (1.0, 3.0):
        refused = state.remove(A[0], y[0], sample_weight=weight, throw=False)
        assert refused.status == jh.Status.unknown_row and refused.count == 1
    assert state.remove(A[0], y[0], sample_weight=2.0).count == 0


@memories
def test_forgetting_weighs_rows_by_age(buffer):
    state = jh.OnlineLasso(A, y, LAM / 4, forget=0.9, buffer=buffer)
    state = (
        state.add(A[:3], y[:3]).add(0 * A[0], 0).remove(A[5], y[5]).remove(A[1], y[1])
    )
    gains = np.sqrt(0.9) ** np.arange(M + 3)[::-1]
    gains[[1, 5]] = 0  # of two equal rows, the older goes
    rows = [*range(M), 0, 1, 2]
    assert_solves(state, gains[:, None] * A[rows], gains * y[rows])
    assert state.count == M + 1


def test_ridge_positivity_and_weights_for_each_column(rng):
    B, w = stream(rng, 60)
    lam = np.r_[0, 0, np.inf, rng.uniform(0.5, 2, N - 3)]
    for forget in (1.0, 0.95):
        state = empty(lam, l2=0.3, positive=True, forget=forget)
        for i in range(60):
            if i == 40:
                state = state.with_lam(np.where(state.solution.support, np.inf, lam))
            state = state.add(B[i], w[i])
            gains = np.sqrt(forget) ** np.arange(i + 1)[::-1]
            seen = gains[:, None] * B[: i + 1], gains * w[: i + 1]
            assert_solves(state, *seen, l2=0.3, positive=True)


def test_the_transitions_of_garrigues_and_el_ghaoui(rng):
    """Section 4.1: typically under 5 for each row after the 100th. This is narrower."""
    B, w = stream(rng, 150)
    state, transitions = empty(), []
    for i in range(150):
        state = state.add(B[i], w[i], lam=0.1 * (i + 1))
        transitions.append(state.solution.steps - 1)
    assert 0 < np.mean(transitions[100:]) < 3


@pytest.mark.slow
def test_the_steps_of_asif_and_romberg(rng):
    """Table II of "Dynamic updating": a cold path, and one new row, at 512×1024."""
    m, n, rows = 512, 1024, 16
    cold, new = np.zeros((3, 4)), np.zeros((3, 4))
    for trial in range(3):
        x = rng.permutation(
            np.r_[rng.choice([-1.0, 1.0], m // 5), np.zeros(n - m // 5)]
        )
        B = rng.normal(size=(m + rows, n)) / np.sqrt(m)
        w = B @ x + 0.01 * rng.normal(size=m + rows)
        for j, share in enumerate([0.5, 0.1, 0.05, 0.01]):
            lam = share * largest_lam(B[:m], w[:m])
            state = jh.OnlineLasso(B[:m], w[:m], lam, buffer=m + 1, capacity=256)
            steps = [state.add(B[i], w[i]).solution.steps for i in range(m, m + rows)]
            cold[trial, j], new[trial, j] = state.solution.steps, np.mean(steps)
    # About two standard errors of so few trials.
    np.testing.assert_allclose(cold.mean(axis=0), [42, 155, 162, 235], atol=20)
    np.testing.assert_allclose(new.mean(axis=0), [2.4, 4.3, 5.6, 8.3], rtol=0.35)


def slide(B, w, window):
    """Each state of a sliding window, with the rows that it holds."""
    state = empty(4.0, B.dtype, throw=False)
    for t in range(len(w)):
        state = state.add(B[t], w[t])
        if t >= window:
            state = state.remove(B[t - window], w[t - window])
            yield t, state, B[t + 1 - window : t + 1], w[t + 1 - window : t + 1]


@pytest.mark.parametrize("window", [20, 60])
def test_a_sliding_window_does_not_drift(rng, dtype, window):
    B, w = stream(rng, 300, dtype)
    B[100], w[100] = 1e4 * B[100], 1e4 * w[100]
    for t, state, *rows in slide(B, w, window):
        assert_solves(
            state, *rows, (HARD if 100 <= t < 100 + window else ORDINARY)[dtype]
        )


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e5, 1e6, 1e8])
def test_a_state_that_cannot_certify_says_so(rng, size):
    B, w = stream(rng, 80, np.float32)
    B[10], w[10] = size * B[10], size * w[10]
    for t, state, *rows in slide(B, w, 60):
        if state.success or (size < 1e6 and t < 70):  # pairs hold 14 digits
            assert_solves(state, *rows, HARD[np.float32])
        if size >= 1e6 and t >= 70:
            assert state.status == jh.Status.precision_lost


def test_an_emptied_state_is_as_new():
    state = empty(dtype=np.float32, throw=False).add(1e9 * A[0], 1e9 * y[0])
    state = state.add(A[1], y[1]).remove(1e9 * A[0], 1e9 * y[0])
    assert state.status == jh.Status.precision_lost
    state = state.remove(A[1], y[1]).add(A[2], y[2])
    assert_solves(state, A[2:3], y[2:3], ORDINARY[np.float32])


def assert_refused(state, update, status):
    refused = update(state, throw=False)
    assert refused.status == status and not refused.solution.success
    restored = eqx.tree_at(lambda s: s.solution.status, refused, state.status)
    assert eqx.tree_equal(restored, state)
    with pytest.raises(
        eqx.EquinoxRuntimeError, match=jh.Status[status][:20].split("(")[0]
    ):
        update(state)
    return refused


@memories
def test_a_bad_update_leaves_the_state_as_it_was(rng, buffer):
    state, S = jh.OnlineLasso(A, y, LAM, buffer=buffer), jh.Status
    spoilt = np.where(np.arange(N) == 3, np.nan, A[0])
    for method, arguments, status in [
        (jh.OnlineLasso.add, (spoilt, 1.0), S.nonfinite_row),
        (jh.OnlineLasso.add, (A[0], np.inf), S.nonfinite_row),
        (jh.OnlineLasso.add, (1e200 * A[0], 1.0), S.nonfinite_row),
        (jh.OnlineLasso.add, (A[:3], [1.0, np.nan, 1.0]), S.nonfinite_row),
        (jh.OnlineLasso.remove, (spoilt, 1.0), S.nonfinite_row),
        (jh.OnlineLasso.remove, (1.01 * A[0], 1.01 * y[0]), S.unknown_row),
        (jh.OnlineLasso.remove, (1e-3 * rng.normal(size=N), 0.0), S.unknown_row),
        (jh.OnlineLasso.remove, (A[[0, 1, 0]], y[[0, 1, 0]]), S.unknown_row),
        (jh.OnlineLasso.with_lam, (-1.0,), S.invalid_lam),
        (jh.adapt_lam, (spoilt, 1.0), S.nonfinite_row),
    ]:
        refused = assert_refused(
            state, lambda s, f=method, a=arguments, **k: f(s, *a, **k), status
        )
        assert_solves(refused.remove(A[0], y[0]), A[1:], y[1:])
    assert_refused(
        state, lambda s, **k: jh.adapt_lam(s, A[0], 1, rate=-1, **k), S.invalid_rate
    )
    assert_refused(
        empty(buffer=buffer), lambda s, **k: s.remove(A[0], 1, **k), S.unknown_row
    )
    # A row that was computed again, and differs in its last digit, is no fault.
    assert_solves(state.remove(np.nextafter(A[0], 9), y[0]), A[1:], y[1:])


def test_a_full_buffer_refuses_rows():
    state = jh.OnlineLasso(A, y, LAM, buffer=BUFFER).add(A[:3], y[:3]).add(A[:3], y[:3])
    assert_refused(
        state, lambda s, **k: s.add(A[:3], y[:3], **k), jh.Status.buffer_full
    )


def test_wide_states_hold_no_gram_matrix():
    n = 100_000
    state = jax.eval_shape(lambda: jh.OnlineLasso(jnp.zeros((3, n)), jnp.zeros(3), 1.0))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 256 * n


def test_faults_of_shape_and_setting_are_named():
    state = empty()
    with pytest.raises(ValueError, match=r"`b` must be a row of shape \(40,\)"):
        state.add(A[0, 1:], 1.0)
    with pytest.raises(ValueError, match=r"`w` must have shape \(3,\)"):
        state.remove(A[:3], 1.0)
    with pytest.raises(ValueError, match="`buffer` must be at least 24"):
        jh.OnlineLasso(A, y, LAM, buffer=5)
    with pytest.raises(eqx.EquinoxRuntimeError, match="`forget`"):
        empty(forget=1.5)
    assert jh.OnlineLasso(A, np.nan * y, LAM, throw=False).status == (
        jh.Status.nonfinite_measurements
    )
    assert state.add(np.zeros((0, N)), []).count == 0


@memories
@pytest.mark.slow
def test_derivatives_in_a_batch_with_a_bad_neighbour(rng, buffer):
    B, w = stream(rng, 30)
    probe, start = rng.normal(size=N), empty(buffer=buffer, throw=False)

    def streamed(B, w, lam, forget):
        state = eqx.tree_at(lambda s: s.forget, start, forget)
        # Eight more rows make the Gram memory sum its queue on the way.
        rows = jnp.concatenate([B, B[:8]]), jnp.concatenate([w, w[:8]])
        rows = (B, w) if buffer else rows
        state, _ = jax.lax.scan(
            lambda s, row: (s.add(*row, lam=lam), None), state, rows
        )
        return probe @ state.solution.x, state.solution.x

    def closed_form(B, w, lam, forget):
        rows = np.arange(30 if buffer else 38) % 30
        columns, gains = B[rows][:, x != 0], forget ** np.arange(rows.size)[::-1, None]
        rhs = (gains * columns).T @ w[rows] - lam * np.sign(x[x != 0])
        return probe[x != 0] @ jnp.linalg.solve((gains * columns).T @ columns, rhs)

    batch = np.stack([w, np.where(np.arange(30) == 4, np.nan, w)])
    gradient = jax.grad(streamed, (0, 1, 2, 3), has_aux=True)
    ours, x = jax.jit(jax.vmap(gradient, (None, 0, None, None)))(B, batch, 3.0, 0.98)
    x = np.asarray(x[0])
    theirs = jax.jit(jax.grad(closed_form, (0, 1, 2, 3)))(B, w, 3.0, 0.98)
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a[0], b, rtol=1e-8, atol=1e-10)
        assert np.isfinite(a[1]).all() and a[1].any()


def test_adapt_lam_takes_the_corrected_closed_form_step(rng):
    B, w = stream(rng, 61)
    state = empty(12.0)
    for i in range(60):
        state = state.add(B[i], w[i])
    x = np.asarray(state.solution.x)
    columns, b = B[:60, x != 0], B[60, x != 0]
    motion = np.linalg.solve(columns.T @ columns, np.sign(x[x != 0]))
    factor = np.exp(2 * 0.01 * 12.0 * (b @ motion) * (B[60] @ x - w[60]))
    state = jh.adapt_lam(state, B[60], w[60])
    np.testing.assert_allclose(state.lam, 12.0 * 61 / 60 * factor, rtol=1e-12)
    assert abs(factor - 1) > 1e-4
    assert_solves(state, B, w)


@pytest.mark.parametrize("lam", [1e4, 1e-4])
def test_adapt_lam_leaves_both_ends(rng, lam):
    B, w = stream(rng, 3000)
    state = empty(lam)
    for i in range(200):
        state = jh.adapt_lam(state, B[i], w[i])

    def error(state):
        return np.mean((B[200:] @ state.solution.x - w[200:]) ** 2)

    best = min(error(state.with_lam(lam)) for lam in np.geomspace(1, 100, 20))
    assert error(state) <= 1.1 * best


def test_a_checkpoint_opens_and_goes_on(tmp_path):
    rows = np.array([[1, 0, 2], [0, 1, 1], [2, 1, 0], [1, -1, 1]], np.float32)
    values = np.array([3, 1, 2, 2], np.float32)
    like = jh.OnlineLasso(rows[:0], values[:0], 0.0)
    # Written from `OnlineLasso(rows, values, 0.5, forget=0.9)`.
    stored = Path(__file__).parent / "checkpoints" / "online.eqx"
    eqx.tree_serialise_leaves(
        tmp_path / "copy", eqx.tree_deserialise_leaves(stored, like)
    )
    state = eqx.tree_deserialise_leaves(tmp_path / "copy", like)
    gains = np.sqrt(0.9) ** np.arange(4)[::-1]
    assert state.count == 4 and state.lam == 0.5
    assert_solves(state, gains[:, None] * rows, gains * values, 1e-6)
    gains[1] = 0
    state = state.remove(rows[1], values[1])
    assert_solves(state, gains[:, None] * rows, gains * values, 1e-6)
