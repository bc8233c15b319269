"""Learn a dictionary on two processes, and check it against one process.

Each process holds half of the batch. `jax.shard_map` solves and differentiates each half
where it lies, and only the dictionary's gradient crosses between them, over loopback.
"""

import argparse
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding

import jaxhomotopy as jh


def train(steps):
    """Train on all the devices there are, and return the loss at each step."""
    rng = np.random.default_rng(0)
    codes = rng.normal(size=(256, 32)) * (rng.random((256, 32)) < 0.1)
    signals = (codes @ rng.normal(size=(32, 16))).astype("f4")
    D = rng.normal(size=(16, 32)).astype("f4")

    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (AxisType.Auto,))
    rows = NamedSharding(mesh, jax.P("batch"))
    Y = jax.make_array_from_callback(signals.shape, rows, lambda part: signals[part])
    optimizer = optax.adam(0.05)

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), jax.P("batch")), out_specs=jax.P())
    def loss(D, Y):
        D = D / jnp.linalg.norm(D, axis=0, keepdims=True)
        X = jax.vmap(lambda y: jh.lasso(D, y, 0.5, throw=False).x)(Y)
        return jax.lax.pmean(jnp.mean((X @ D.T - Y) ** 2), "batch")

    @jax.jit
    def fit(D, Y):
        def step(carry, _):
            D, state = carry
            value, gradient = jax.value_and_grad(loss)(D, Y)
            updates, state = optimizer.update(gradient, state)
            return (optax.apply_updates(D, updates), state), value

        return jax.lax.scan(step, (D, optimizer.init(D)), length=steps)[1]

    return np.asarray(fit(D, Y).addressable_data(0))


def train_on_two_processes(steps):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--steps", str(steps), "--worker", address]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE) for rank in "01"
    ]
    outputs = [worker.communicate()[0] for worker in workers]
    if any(worker.returncode for worker in workers):
        sys.exit("A worker failed.")
    return np.array(outputs[0].splitlines()[-1].split(), float)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=30)
parser.add_argument("--quick", action="store_const", dest="steps", const=5)
parser.add_argument("--out", default="data_parallel.png")
parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
args = parser.parse_args()

if args.worker:
    address, rank = args.worker
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    print(*train(args.steps))
else:
    two, one = train_on_two_processes(args.steps), train(args.steps)
    print(f"Loss {one[0]:.5f} -> {one[-1]:.5f} on one process, {two[-1]:.5f} on two.")
    print(f"Largest relative difference: {np.abs(two / one - 1).max():.1e}")
    np.testing.assert_allclose(two, one, rtol=1e-3)
    plt.plot(one, label="one process")
    plt.plot(two, "o", label="two processes")
    plt.gca().set(xlabel="step", ylabel="mean squared error")
    plt.legend()
    plt.savefig(args.out, dpi=110)
