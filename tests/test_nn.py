"""The layers: long float32 training runs, failed samples and checkpoints."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import violation
from reference import optimum

from jaxhomotopy import Status
from jaxhomotopy.nn import LearnedWeights, SparseCoder

M, N, BATCH = 8, 12, 8
KEY = jax.random.key(0)
CHECKPOINTS = Path(__file__).parent / "checkpoints"
A = np.float32(np.random.default_rng(0).normal(size=(M, N)) / M**0.5)
OPTIMIZER = optax.adam(0.01)
TRACES = []


def signals(rng, size=BATCH):
    """Only the first four columns are ever used, which weights can learn."""
    x = rng.normal(size=(size, N)) * (np.arange(N) < 4)
    return np.float32(x), np.float32(x @ A.T + 0.05 * rng.normal(size=(size, M)))


def assert_same(a, b):
    for u, v in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(u, v)


@eqx.filter_jit
def coder_step(coder, state, x, y, init):
    TRACES.append(None)

    def loss(coder):
        solution = jax.vmap(coder.solve)(y, init)
        # Denoising, which stays learnable when two atoms are forced to be equal.
        errors = jax.vmap(coder.decode)(solution.x) - x @ A.T
        return jnp.sum(jnp.where(solution.success[:, None], errors, 0) ** 2), solution

    (value, solution), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(coder)
    updates, state = OPTIMIZER.update(gradient, state)
    return eqx.apply_updates(coder, updates), state, value, gradient, solution


def new_run(seed=0):
    key = jax.random.key(seed)
    coder = SparseCoder(M, N, 0.3, key=key, throw=False, dtype=np.float32)
    return coder, OPTIMIZER.init(coder)


@pytest.mark.slow
def test_2000_float32_steps_with_equal_atoms_compile_once(rng):
    (coder, state), losses, init = new_run(), [], np.zeros((BATCH, N), np.float32)
    for step in range(2000):
        if step % 10 == 0:  # equal, and then nearly so as the gradients part them
            coder = jax.tree.map(lambda v: v.at[..., 1].set(v[..., 0]), coder)
        coder, state, loss, _, solution = coder_step(coder, state, *signals(rng), init)
        assert np.asarray(solution.success).all()
        init = np.asarray(solution.x)
        losses.append(loss)
    assert len(TRACES) == 1 and np.isfinite(losses).all()
    assert np.mean(losses[-100:]) < 0.5 * np.mean(losses[:10])
    assert coder.atoms.dtype == np.float32 and (coder.lam > 0).all()
    np.testing.assert_allclose(np.linalg.norm(coder.dictionary, axis=0), 1, rtol=1e-6)


def test_a_checkpoint_resumes_to_the_same_result(tmp_path):
    def train(run, steps):
        for step in steps:
            batch = signals(np.random.default_rng(step))
            run = coder_step(*run, *batch, np.zeros((BATCH, N), np.float32))[:2]
        return run

    halfway = train(new_run(), range(20))
    eqx.tree_serialise_leaves(tmp_path / "run.eqx", halfway)
    restored = eqx.tree_deserialise_leaves(tmp_path / "run.eqx", new_run(seed=1))
    assert_same(train(restored, range(20, 40)), train(halfway, range(20, 40)))


def test_a_failed_signal_adds_nothing_to_the_gradient(rng):
    x, y = signals(rng)
    gradients = []
    for filler in 0, np.nan, np.inf:
        y[2] = filler
        *_, gradient, solution = coder_step(*new_run(), x, y, np.zeros_like(x))
        assert solution.success.sum() == BATCH - (filler != 0)
        gradients.append(gradient)
    assert np.any(gradients[0].atoms) and np.any(gradients[0].log_lam)
    assert_same(gradients[1:], [gradients[0]] * 2)


@pytest.mark.slow
def test_the_unsupervised_loss_follows_the_envelope_theorem(rng):
    coder, y = SparseCoder(M, N, 0.2, key=KEY, throw=False), np.float64(signals(rng)[1])
    y[0] = np.nan

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def total(coder):
        return jax.vmap(coder.loss)(y).sum()

    value, gradient = total(coder)
    x, D = np.stack([coder(signal) for signal in y[1:]]), np.asarray(coder.dictionary)
    residuals = x @ D.T - y[1:]
    assert value == pytest.approx(np.sum(residuals**2) / 2 + 0.2 * np.abs(x).sum())
    pull = residuals.T @ x
    np.testing.assert_allclose(
        gradient.atoms, pull - D * np.sum(D * pull, 0), atol=1e-9
    )
    assert not np.any(gradient.log_lam)


def test_bounds_hold_and_are_no_leaves(rng):
    box = {"lower": np.r_[0.1, np.full(N - 1, -0.2)], "upper": 0.3}
    y = signals(rng)[1][0]
    with jax.enable_x64(False):
        coder = SparseCoder(M, N, 0.05, dictionary=A, **box)
        layer = LearnedWeights(lambda y: 0.0, 0.05, **box)
        assert len(jax.tree.leaves(coder)) == 2  # so no optimiser can move them
        D = coder.dictionary
        for x in coder(y), layer(D, y):
            np.testing.assert_allclose(
                x, np.float64(optimum(D, y, 0.05, **box).x), atol=1e-6
            )
            assert np.isin(x, np.float32([-0.2, 0.3])).any()
    with pytest.raises(ValueError, match="`work_dtype` is float32"):
        SparseCoder(M, N, key=KEY, work_dtype=np.float32)(y)


class Normalising(eqx.Module):
    """A network that gives NaN when its input is zero."""

    linear: eqx.nn.Linear

    def __call__(self, y, estimate):
        return self.linear(jnp.concatenate([y / jnp.linalg.norm(y), jnp.abs(estimate)]))


@pytest.mark.slow
def test_learned_weights_beat_every_scalar_and_skip_failed_samples(rng):
    linear = jax.tree.map(jnp.zeros_like, eqx.nn.Linear(M + N, N, dtype="f4", key=KEY))

    def plain(lam):
        options = {"given": "both", "rounds": 2, "throw": False}
        return LearnedWeights(Normalising(linear), np.float32(lam), **options)

    @eqx.filter_jit
    def step(layer, state, x, y):
        def loss(layer):
            solution = jax.vmap(layer.solve, (None, 0))(A, y)
            return jnp.sum((solution.x - x) ** 2), solution

        (value, solution), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(
            layer
        )
        updates, state = OPTIMIZER.update(gradient, state)
        return eqx.apply_updates(layer, updates), state, value, gradient, solution

    layer, held_out = plain(0.05), [signals(rng) for _ in range(10)]
    state = OPTIMIZER.init(layer)
    for _ in range(200):
        layer, state, *_ = step(layer, state, *signals(rng))

    def error(layer):
        return sum(step(layer, state, *batch)[2] for batch in held_out)

    assert error(layer) < 0.5 * min(error(plain(v)) for v in np.geomspace(1e-3, 1, 12))

    x, y = signals(rng)
    y[0], y[1] = np.nan, 0
    *_, gradient, solution = step(layer, state, x, y)
    first, second = (jax.tree.map(lambda v, i=i: v[i], solution.status) for i in (0, 1))
    assert first == Status.nonfinite_measurements and second == Status.invalid_lam
    assert solution.success[2:].all() and np.any(gradient.network.linear.weight)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_stored_checkpoints_open():
    y, ramp = np.cos(np.arange(M)), np.linspace(-1, 1, N)
    atoms = np.sin(np.arange(M * N).reshape(M, N) ** 2)
    D = atoms / np.linalg.norm(atoms, axis=0)

    like = SparseCoder(M, N, key=KEY)
    coder = eqx.tree_deserialise_leaves(CHECKPOINTS / "sparse_coder.eqx", like)
    np.testing.assert_allclose(coder.dictionary, D)
    assert violation(D, y, np.exp(ramp - 2), coder(y)) < 1e-12

    like = LearnedWeights(eqx.nn.Linear(N, N, key=KEY), given="estimate")
    layer = eqx.tree_deserialise_leaves(CHECKPOINTS / "learned_weights.eqx", like)
    lam = 0.25 * np.exp(ramp - ramp**2)
    np.testing.assert_allclose(layer.weights(y, ramp**2), lam)
    assert violation(D, y, lam, layer(D, y, estimate=ramp**2)) < 1e-12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SparseCoder(M, N), "`key`"),
        (lambda: SparseCoder(M, N, 0.0, key=KEY), "positive"),
        (lambda: SparseCoder(M, N, key=KEY, l2=-1), "`l2`"),
        (lambda: SparseCoder(M, N, key=KEY, lower=1, upper=0), "above `upper`"),
        (lambda: SparseCoder(M, N, key=KEY, lower=[0, 1]), "`lower` must be"),
        (lambda: SparseCoder(M, N, key=KEY, work_dtype=int), "`work_dtype`"),
        (lambda: jax.jit(lambda v: LearnedWeights(abs, upper=v))(1.0), "is fixed"),
        (lambda: SparseCoder(M, N, dictionary=A.T), "transposing"),
        (lambda: SparseCoder(M, N, dictionary=A * np.nan), "`dictionary` holds NaN"),
        (lambda: SparseCoder(M, N, key=KEY)(np.ones((2, M))), "jax.vmap"),
        (lambda: SparseCoder(M, N, key=KEY)(np.full(M, np.nan)), "NaN or inf"),
        (lambda: LearnedWeights(jnp.abs)(A, np.ones(M)), "`network` must return"),
        (lambda: LearnedWeights(jnp.abs, given="x"), "`given`"),
        (lambda: LearnedWeights(jnp.abs, rounds=2), "`rounds`"),
        (lambda: LearnedWeights(jnp.abs)(A, A[:, 0], estimate=A[0]), "`estimate`"),
        (lambda: SparseCoder(M, N, key=KEY).decode(np.ones((5, N))), "`jax.vmap`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        call()
