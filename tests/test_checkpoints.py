"""`save` and `load`."""

import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from reference import shortfall

import jaxhomotopy as jh

STORED = Path(__file__).parent / "checkpoints"
A = np.array([[1, 0, 2], [0, 1, 1], [2, 1, 0], [1, -1, 1]], np.float32)
y = np.array([3, 1, 2, 2], np.float32)
KEY = jax.random.key(0)
OPTIONS = {"intercept": True, "upper": 0.3, "l2": 0.25}


def saved(thing):
    file = io.BytesIO()
    jh.save(file, thing)
    return file.getvalue()


def loaded(content, like=None):
    return jh.load(io.BytesIO(content), like)


def assert_equal(ours, theirs):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    assert eqx.tree_equal(ours, theirs, rtol=1e-6, atol=1e-7)


def online(**options):
    return jh.OnlineLasso(A, y, 0.125, forget=0.75, **OPTIONS, **options)


def stream():
    Phi = np.sin(np.arange(18, dtype=np.float32) ** 2).reshape(3, 6)
    options = {"dynamics": np.eye(4), "initial": y, "overlap": 2, "rounds": 2}
    return jh.streaming.Stream(Phi, jh.bases.lot(4), window=2, noise=0.01, **options)


def coder():
    options = {"l2": 0.5, "lower": [0, -1, -np.inf], "capacity": 2, "throw": False}
    return jh.nn.SparseCoder(4, 3, dictionary=A, work_dtype=jnp.float32, **options)


def learned(key=KEY):
    network = eqx.nn.MLP(3, 3, 2, 1, key=key, dtype=jnp.float32)
    return jh.nn.LearnedWeights(network, np.float32(0.1), given="estimate", rounds=2)


def test_a_stored_online_state_goes_on():
    # Written from `online()`.
    state = jh.load(STORED / "online.v2.jh").remove(A[1], y[1])
    weights = 0.75 ** np.arange(4)[::-1] * [1, 0, 1, 1]
    x, b = np.asarray(state.solution.x), state.solution.intercept
    assert shortfall(A, y, 0.125, x, b, sample_weight=weights, **OPTIONS) < 1e-8
    assert state.count == 3 and x.max() == np.float32(0.3)
    assert_equal(state.solution.x, online().remove(A[1], y[1]).solution.x)


@pytest.mark.parametrize("buffer", [None, 6])
def test_a_batch_of_states_loads_without_a_template(buffer):
    state = (
        online() if buffer is None else jh.OnlineLasso(A[:0], y[:0], 1, buffer=buffer)
    )
    batch = jax.tree.map(lambda v: jnp.stack([v, v]), state)
    for like in (None, batch):
        restored = loaded(saved(batch), like)
        assert jax.tree.map(jnp.shape, restored) == jax.tree.map(jnp.shape, batch)
        assert_equal(eqx.tree_at(lambda s: s._factor, restored, batch._factor), batch)


def test_a_stream_and_a_batch_of_them_load_without_a_template():
    # Written from `stream().push(y[:3])[0]`.
    stored, new = jh.load(STORED / "stream.v2.jh"), stream()
    assert_equal(stored._model, new._model)
    assert jax.tree.structure(stored) == jax.tree.structure(new)
    ours, theirs = (s.push(y[1:])[1] for s in (stored, new.push(y[:3])[0]))
    assert ours.ready and ours.x.any()
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    batch = jax.tree.map(lambda v: jnp.stack([v, v]), stored)
    assert_equal(loaded(saved((batch, ours))), (batch, ours))


def test_layers_keep_their_options():
    assert_equal(jh.load(STORED / "sparse_coder.v2.jh"), coder())
    assert_equal(loaded(saved(coder())), coder())
    like = learned(jax.random.key(1))
    assert_equal(loaded(saved(learned()), like), learned())
    stored = jh.load(STORED / "learned_weights.v2.jh", like)
    assert not eqx.tree_equal(stored, like) and stored.rounds == 2
    with pytest.raises(ValueError, match=r"holds a MLP.*Pass `like`"):
        loaded(saved(learned()))


def test_a_training_run_loads_with_a_template():
    def run(seed):
        layers = coder(), learned(jax.random.key(seed))
        moments = optax.adam(0.1).init(eqx.filter(layers, eqx.is_array))
        moments = jax.tree.map(lambda v: v + seed, moments)
        return {"layers": layers, "moments": moments, "step": seed}

    assert_equal(loaded(saved(run(3)), run(4)), run(3))


def test_plain_containers_need_no_template():
    failed = jh.Solution(*map(jnp.asarray, (y, y, 1, 0.0)), jh.Status.kkt_failed)
    thing = {
        "z": [failed, None, "text"],
        "a": (np.arange(3), jnp.ones(2, jnp.bfloat16)),
    }
    restored = loaded(saved({"key": KEY, **thing}))
    assert restored.pop("key") == KEY and eqx.tree_equal(restored, thing)
    assert restored["z"][0].status == jh.Status.kkt_failed


def test_released_files_open_with_a_template():
    file, like = STORED / "online.eqx", jh.OnlineLasso(A[:0], y[:0], 0.0)
    assert_equal(jh.load(file, like), eqx.tree_deserialise_leaves(file, like))
    with pytest.raises(ValueError, match="bare arrays"):
        jh.load(file)
    with pytest.raises(ValueError, match="`like` has 26 arrays, but the file has 22"):
        jh.load(file, online())
    with pytest.raises(ValueError, match="truncated or damaged"):
        loaded(file.read_bytes()[:-1], like)
    with jax.enable_x64(False), pytest.raises(ValueError, match="x64 is off"):
        jh.load(STORED / "sparse_coder.eqx", coder())


def rewritten(content, **changes):
    old, file = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(file, "w") as new:
        new.writestr(
            "header.json", json.dumps(json.loads(old.read("header.json")) | changes)
        )
    return file.getvalue()


def test_bad_files_are_named():
    content, archive = saved(coder()), io.BytesIO()
    np.savez(archive, A=A)
    unlisted = {"kind": "object", "class": "Path", "options": {}, "children": {}}
    for bad, message in [
        *((content[:end], "truncated") for end in range(0, len(content), 53)),
        (content.replace(b"0.5", b"0.7"), "damaged"),
        (rewritten(content), "damaged"),
        (pickle.dumps(A), "not a checkpoint"),
        (archive.getvalue(), "not a checkpoint"),
        (rewritten(content, version=3), "version 3.*Upgrade"),
        (rewritten(content, tree=unlisted), "cannot build"),
    ]:
        with pytest.raises(ValueError, match=message):
            loaded(bad)
    content = saved(jnp.ones(2, jnp.float64))
    with jax.enable_x64(False), pytest.raises(ValueError, match="x64 is off"):
        loaded(content)


def test_a_template_that_differs_is_named():
    content = saved({"layer": coder()})
    wider = eqx.tree_at(lambda c: c.atoms, coder(), jnp.ones((5, 3), jnp.float32))
    for like, message in [
        ({"layer": wider}, r"`like.layer.atoms` is float32\[5, 3\].*float32\[4, 3\]"),
        ({"layer": jh.nn.SparseCoder(4, 3, dictionary=A)}, "l2=0.0.*l2=0.5"),
        ({"layer": learned()}, "LearnedWeights.*SparseCoder"),
        ({"other": coder()}, "'other'.*'layer'"),
    ]:
        with pytest.raises(ValueError, match=message):
            loaded(content, like)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "file"
    jh.save(str(path), [1])
    with pytest.raises(TypeError, match=r"`thing\[0\]` is a set"):
        jh.save(path, [{2}])
    with pytest.raises(TypeError, match="has no values"):
        jax.jit(lambda x: jh.save(path, x))(y)
    with pytest.raises(TypeError, match="first argument"):
        jh.save(coder(), "file")

    def full(_):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", full)
        jh.save(path, [2])
    assert jh.load(path) == [1] and list(tmp_path.iterdir()) == [path]
    jh.save(path, [3])
    assert jh.load(path) == [3]
