import functools
import pathlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhomotopy as jh
from jaxhomotopy.streaming import Stream, recover

T, M, N, P = 24, 10, 16, 3
NOISE = 0.01
LOT = jh.bases.lot(N)
SHIFT = np.roll(np.eye(N), -1, axis=0)
CHECKPOINT = pathlib.Path(__file__).parent / "checkpoints" / "stream.eqx"


@functools.cache
def recording(width=N):
    """A signal with one LOT atom a block, its matrices and its noisy measurements."""
    rng = np.random.default_rng(0)
    alpha = np.eye(N)[rng.integers(0, N, T + 1)] * rng.uniform(2, 4, (T + 1, 1))
    x = np.array(LOT.synthesis(alpha)).ravel()
    Phi = rng.normal(size=(T, M, width)) / np.sqrt(M)
    seen = np.array([x[end - width : end] for end in N * np.arange(2, T + 2)])
    Y = np.einsum("tmn,tn->tm", Phi, seen) + NOISE * rng.normal(size=(T, M))
    return x[N:].reshape(T, N), Phi, Y


def run(Phi, Y, **options):
    return recover(Phi, Y, LOT, **{"window": P, "noise": NOISE, **options})


def ser(x, estimate):
    return 10 * np.log10(np.sum(x**2) / np.sum((x - estimate) ** 2))


def lasso(A, y, weights):
    """Coordinate descent, then the exact solution on its support."""
    x, G, c = np.zeros(A.shape[1]), A.T @ A, A.T @ y
    for _ in range(20_000):
        excess = np.abs(c - G @ x) - weights
        for j in np.flatnonzero((x != 0) | (excess > 0)):
            pull = c[j] - G[j] @ x + G[j, j] * x[j]
            x[j] = np.sign(pull) * max(abs(pull) - weights[j], 0) / G[j, j]
        exact, on = np.zeros_like(x), x != 0
        exact[on] = np.linalg.lstsq(G[on][:, on], (c - weights * np.sign(x))[on])[0]
        within = np.abs(c - G @ exact) <= weights * (1 + 1e-9)
        if within.all() and (np.sign(exact) == np.sign(x)).all():
            return exact
    raise AssertionError("The reference did not converge.")


def reference(Phi, Y, atoms, F=None, initial=None, weight=0.5, rule="paper"):
    """The paper's method on one dense system for the whole recording."""
    T, C, lead = len(Y), atoms.shape[1], P + 2  # `lead` blocks precede the recording
    Psi = np.zeros(((lead + T + 2) * N, (lead + T) * C))
    for t in range(lead + T):
        Psi[t * N : t * N + len(atoms), t * C : (t + 1) * C] = atoms

    def samples(t, width=N):
        return Psi[(lead + t + 1) * N - width : (lead + t + 1) * N]

    def rows(t):
        yield Phi[t] @ samples(t, Phi.shape[2]), Y[t]
        if F is not None and t > 0:
            yield weight**0.5 * (samples(t) - F[t] @ samples(t - 1)), np.zeros(N)
        elif initial is not None:
            yield weight**0.5 * samples(0), weight**0.5 * F[0] @ initial

    alpha = np.zeros(Psi.shape[1])
    for t in range(T):
        system = [part for s in range(max(t - P + 1, 0), t + 1) for part in rows(s)]
        A, y = (np.concatenate(parts) for parts in zip(*system, strict=True))
        start, stop = (lead + t + 1 - P) * C, (lead + t + 1) * C
        A, y = A[:, start:stop], y - A[:, :start] @ alpha[:start]
        tau = max(0.01 * np.abs(A.T @ y).max(), NOISE * np.log(P * C) ** 0.5)
        if F is not None:
            last = initial if t == 0 and initial is not None else samples(t - 1) @ alpha
            guess = atoms.T @ F[t] @ last
            alpha[stop - C : stop] = guess * (
                np.abs(guess) > tau / np.log(P * C) ** 0.5
            )
        for _ in range(5 if t < P else 1):
            size = np.abs(alpha[start:stop])
            beta = M * (size @ size) / size.sum() ** 2 if size.any() else 0
            if rule == "relative" and size.any():
                k = size.sum() ** 2 / (size @ size)
                beta = ((M + N * (F is not None)) / k) ** 4 * k / size.sum()
            alpha[start:stop] = lasso(A, y, tau / (beta * size + 1))
    return (Psi @ alpha).reshape(-1, N)[lead : lead + T]


def test_matches_the_dense_method(dtype):
    x, Phi, Y = recording()
    result = run(Phi.astype(dtype), Y.astype(dtype))
    assert result.x.dtype == dtype and result.steps.shape == (T,)
    assert result.success.all() and result.ready.all()
    tolerance = 1e-9 if dtype == np.float64 else 1e-6
    rounded = (np.float64(np.asarray(v, dtype)) for v in (Phi, Y, LOT.atoms))
    np.testing.assert_allclose(result.x, reference(*rounded), atol=tolerance)
    np.testing.assert_allclose(
        LOT.synthesis(result.coefficients)[1:], result.x[1:], atol=tolerance
    )
    assert ser(x[1:-1], result.x[1:-1]) > 20


def test_the_predictor_leaves_the_homotopy_few_steps():
    _, Phi, Y = recording()
    guessed, plain = run(Phi, Y), run(Phi, Y, predictor=False)
    np.testing.assert_allclose(guessed.x, plain.x, atol=1e-9)
    assert guessed.steps[P:].mean() < min(3, plain.steps[P:].mean() / 3)


def test_float32_streams_keep_float32_state_and_work_as_asked():
    _, Phi, Y = (np.float32(v) for v in recording())
    with jax.enable_x64(False):
        expected = run(Phi, Y).x[:6]
        for work_dtype, kkt, error in (None, 1e-13, 1e-5), (np.float32, 1e-4, 1e-3):
            stream, blocks = pushed(new_stream(work_dtype=work_dtype), Phi[:8], Y[:8])
            assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(stream))
            assert blocks.success.all() and blocks.kkt.max() < kkt
            np.testing.assert_allclose(blocks.x[P - 1 :], expected, atol=error)


def test_overlapping_measurements_shared_phi_and_no_predictor():
    _, Phi, Y = recording(width=N + 5)
    Phi = np.broadcast_to(Phi[0], Phi.shape)
    result = run(Phi[0], Y[:8], overlap=5, predictor=False)
    np.testing.assert_allclose(result.x, reference(Phi, Y[:8], LOT.atoms), atol=1e-9)


@functools.cache
def drifting():
    """A frame that moves by one sample and by two in turn."""
    rng, basis = np.random.default_rng(1), jh.bases.wavelet(N, "haar", levels=2)
    F = np.array([np.linalg.matrix_power(SHIFT, 1 + t % 2) for t in range(8)])
    frames = [np.repeat([1.0, -2.0, 0.5, 0.5], 4)]
    for step in F:
        frames.append(step @ frames[-1] + 0.01 * rng.normal(size=N))
    Phi = recording()[1][:8]
    return Phi, np.einsum("tmn,tn->tm", Phi, frames[1:]), basis, F, frames[0]


def test_dynamics_match_the_dense_method():
    Phi, Y, basis, F, initial = drifting()
    options = {"window": P, "noise": NOISE, "initial": initial}
    result = recover(Phi, Y, basis, dynamics=F, dynamics_weight=2.0, **options)
    expected = reference(Phi, Y, basis.atoms, F, initial, weight=2.0)
    np.testing.assert_allclose(result.x, expected, atol=1e-9)

    alone = recover(Phi, Y, basis, dynamics=F, dynamics_weight=0.0, **options)
    np.testing.assert_allclose(alone.x, reference(Phi, Y, basis.atoms), atol=1e-9)

    broken = F.copy()
    broken[4, 0, 0] = np.nan
    result = recover(Phi, Y, basis, dynamics=broken, throw=False, **options)
    assert np.flatnonzero(result.status == jh.Status.nonfinite_matrix) == [4]
    assert ser(expected, result.x) > 20


def test_the_relative_rule_is_free_of_units():
    Phi, Y, basis, F, initial = drifting()

    def recovered(unit, weight):
        options = {"window": P, "noise": unit * NOISE, "reweighting": "relative"}
        motion = {"dynamics": F, "dynamics_weight": weight, "initial": unit * initial}
        return recover(Phi, unit * Y, basis, **options, **motion).x / unit

    moving = reference(Phi, Y, basis.atoms, F, initial, rule="relative")
    alone = reference(Phi, Y, basis.atoms, rule="relative")
    for unit in 1e-9, 1.0, 1e9:
        np.testing.assert_allclose(recovered(unit, 0.5), moving, atol=1e-9)
        np.testing.assert_allclose(recovered(unit, 0.0), alone, atol=1e-9)


def test_the_rule_is_saved_with_the_stream(tmp_path):
    stream = new_stream(reweighting="relative")
    jh.save(tmp_path / "stream.jh", stream)
    loaded = jax.tree.structure(jh.load(tmp_path / "stream.jh"))
    assert loaded == jax.tree.structure(stream) != jax.tree.structure(new_stream())


@pytest.mark.slow
def test_dynamics_with_no_first_frame_live_and_recorded():
    Phi, Y, basis, F, _ = drifting()
    expected = reference(Phi, Y, basis.atoms, F)
    result = recover(Phi, Y, basis, window=P, noise=NOISE, dynamics=F[1:])
    np.testing.assert_allclose(result.x, expected, atol=1e-9)

    stream = Stream(Phi[0], basis, window=P, noise=NOISE, dynamics=SHIFT)
    for t in range(8):
        stream, _ = stream.push(Y[t], Phi[t], dynamics=F[t])
    np.testing.assert_allclose(stream.flush().x, expected[-2:], atol=1e-9)


def pushed(stream, Phi, Y):
    blocks = []
    for matrix, y in zip(Phi, Y, strict=True):
        stream, block = stream.push(y, matrix)
        blocks.append(block)
    return stream, jax.tree.map(lambda *leaves: np.stack(leaves), *blocks)


def new_stream(**options):
    return Stream(np.zeros((M, N)), LOT, **{"window": P, "noise": NOISE, **options})


def test_stream_gives_the_same_blocks_after_its_delay():
    _, Phi, Y = recording()
    expected, empty = run(Phi, Y), new_stream()
    stream, blocks = pushed(empty, Phi, Y)
    assert stream.delay == P - 1
    assert blocks.ready.tolist() == [False] * (P - 1) + [True] * (T - P + 1)
    assert not blocks.x[: P - 1].any()
    joined = jax.tree.map(lambda *v: np.concatenate(v)[P - 1 :], blocks, stream.flush())
    np.testing.assert_allclose(joined.x, expected.x, atol=1e-12)
    np.testing.assert_array_equal(joined.steps, expected.steps)
    assert jax.tree.map(jnp.shape, stream) == jax.tree.map(jnp.shape, empty)


@pytest.mark.slow
def test_recording_shorter_than_the_window():
    _, Phi, Y = recording()
    expected = reference(Phi, Y[:1], LOT.atoms)
    np.testing.assert_allclose(run(Phi[:1], Y[:1]).x, expected, atol=1e-9)
    rest = pushed(new_stream(), Phi[:1], Y[:1])[0].flush()
    assert rest.ready.tolist() == [False, True]
    np.testing.assert_allclose(rest.x[1:], expected, atol=1e-9)


def test_checkpoint_resumes_exactly(tmp_path):
    _, Phi, Y = recording()
    stream, _ = pushed(new_stream(), Phi[:5], Y[:5])
    eqx.tree_serialise_leaves(tmp_path / "stream.eqx", stream)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "stream.eqx", new_stream(noise=9.0))
    assert eqx.tree_equal(
        pushed(loaded, Phi[5:], Y[5:]), pushed(stream, Phi[5:], Y[5:])
    )


def test_stored_checkpoint_opens():
    # It was saved after the first 5 blocks of `recording()`.
    _, Phi, Y = recording()
    stream = eqx.tree_deserialise_leaves(CHECKPOINT, new_stream(noise=9.0))
    _, blocks = pushed(stream, Phi[5:9], Y[5:9])
    expected = reference(Phi, Y[:9], LOT.atoms)[3:7]
    np.testing.assert_allclose(blocks.x, expected, atol=1e-9)


@pytest.mark.parametrize("noise", [0.0, NOISE])
def test_silence(dtype, noise):
    x, Phi, Y = (v.astype(dtype) for v in recording())
    silent = run(Phi, 0 * Y, noise=noise)
    assert silent.success.all() and not silent.x.any()

    x[4:16] = 0
    result = run(Phi, np.einsum("tmn,tn->tm", Phi, x), noise=noise)
    assert np.abs(result.x[10:14]).max() < 0.01
    assert ser(x[18:-1], result.x[18:-1]) > 15


@pytest.mark.slow
def test_nan_is_reported_and_the_stream_recovers(dtype):
    x, Phi, Y = (v.astype(dtype) for v in recording())
    Y[6], Phi[9, 2, 3] = np.nan, np.inf
    result = run(Phi, Y, throw=False)
    assert np.flatnonzero(~result.success).tolist() == [6, 9]
    assert (result.status == jh.Status.nonfinite_measurements)[6]
    assert (result.status == jh.Status.nonfinite_matrix)[9]
    assert np.isfinite(result.x).all() and ser(x[12:-1], result.x[12:-1]) > 20
    with pytest.raises(eqx.EquinoxRuntimeError, match="hold NaN"):
        run(Phi, Y)


def test_push_reports_nan_at_once():
    _, Phi, Y = recording()
    with pytest.raises(eqx.EquinoxRuntimeError, match="hold NaN"):
        new_stream().push(np.nan * Y[0], Phi[0])


def test_zero_rows_are_inert():
    _, Phi, Y = recording()
    Phi, Y = Phi.copy(), Y.copy()
    Phi[:, -2:], Y[:, -2:] = 0, 0
    np.testing.assert_allclose(run(Phi, Y).x, run(Phi[:, :-2], Y[:, :-2]).x, atol=1e-9)


def test_failed_solves_are_reported():
    _, Phi, Y = recording()
    result = run(Phi, Y, beta=np.nan, throw=False)
    assert (result.status == jh.Status.invalid_lam).all() and not result.x.any()
    with pytest.raises(eqx.EquinoxRuntimeError, match="`noise` is negative"):
        run(Phi, Y, noise=-1.0)
    result = run(Phi, Y, capacity=2, throw=False)
    assert (result.status == jh.Status.capacity_exceeded).all()


@pytest.mark.slow
def test_gradients_under_vmap_match_differences(rng):
    Phi, Y, basis, _, initial = drifting()
    Ys = np.stack([Y, Y[::-1], Y])
    Ys[2, 3] = np.nan
    probe = rng.normal(size=(8, N))

    def loss(point):
        Y, (threshold, beta, weight) = point
        result = recover(
            Phi,
            Y,
            basis,
            window=P,
            noise=NOISE,
            dynamics=SHIFT,
            dynamics_weight=weight,
            initial=initial,
            threshold=threshold,
            beta=beta,
            throw=False,
        )
        return jnp.vdot(probe, result.x)

    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    point = Ys, np.tile([0.02, 1.5, 0.4], (3, 1))
    _, gradient = both(point)
    assert not gradient[0][2, 3].any() and gradient[1].all()
    moves = [(rng.normal(size=Ys.shape), 0 * point[1])]
    moves += [(np.zeros_like(Ys), np.tile(axis, (3, 1))) for axis in np.eye(3)]
    for move in moves:
        above, below = (
            both(tuple(p + h * m for p, m in zip(point, move, strict=True)))[0]
            for h in (1e-7, -1e-7)
        )
        slope = (gradient[0] * move[0]).sum((1, 2)) + (gradient[1] * move[1]).sum(1)
        np.testing.assert_allclose(slope, (above - below) / 2e-7, rtol=1e-5)


@pytest.mark.slow
def test_a_batch_of_streams_in_a_scan():
    _, Phi, Y = recording()
    Ys = np.stack([Y, -Y], axis=1)
    streams = jax.vmap(lambda noise: new_stream(noise=noise))(np.full(2, NOISE))
    push = jax.vmap(lambda stream, y, Phi: stream.push(y, Phi), (0, 0, None))
    _, blocks = jax.lax.scan(lambda s, block: push(s, *block), streams, (Ys, Phi))
    expected = run(Phi, Y).x[: 1 - P, None] * np.array([[[1], [-1]]])
    np.testing.assert_allclose(blocks.x[P - 1 :], expected, atol=1e-9)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda Phi, Y: run(Phi, Y[1:]), r"`Y` must have shape \(24, 10\)"),
        (lambda Phi, Y: run(Phi[0], Y.T), r"`Y` must have shape \(T, 10\)"),
        (lambda Phi, Y: run(Phi[0, 0], Y), r"`Phi` must have shape \(T, M, N\)"),
        (lambda Phi, Y: run(Phi[..., 1:], Y), r"`Phi` must have shape \(M, 16\)"),
        (lambda Phi, Y: run(Phi, Y, overlap=4), r"`Phi` must have shape \(M, 20\)"),
        (lambda Phi, Y: run(Phi, Y, dynamics=np.eye(3)), r"shape \(16, 16\)"),
        (lambda Phi, Y: run(Phi, Y, dynamics=[SHIFT] * 2), r"or \(24, 16, 16\)"),
        (lambda Phi, Y: run(Phi, Y, initial=np.ones(N)), "needs `dynamics`"),
        (lambda Phi, Y: run(Phi, Y, window=0), "`window` must be at least 1"),
        (lambda Phi, Y: run(Phi, Y, reweighting=None), "'paper' or 'relative'"),
        (lambda Phi, Y: run(Phi, Y, noise=[1, 2]), "`noise` must be a scalar"),
        (lambda Phi, Y: new_stream().push(Y), r"`y` must have shape \(10,\)"),
        (lambda Phi, Y: new_stream().push(Y[0], Phi), r"shape \(10, 16\)"),
        (lambda Phi, Y: new_stream().push(Y[0], dynamics=SHIFT), "no dynamic model"),
    ],
)
def test_refusals_give_the_expected_sizes(call, message):
    with pytest.raises(ValueError, match=message):
        call(*recording()[1:])
