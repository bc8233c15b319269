"""Image recovery beside 300 steps of FISTA, its gradient, and its peak memory.

The image is PyWavelets' `camera`, in float32 with x64 off, and it is sparse in the db4
wavelets. Name cases to run only those. `memory` solves and differentiates one of 512×512.
"""

import resource
import sys

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pywt.data
from timing import measure

import jaxhomotopy as jh
from jaxhomotopy.operators import DCT, Fourier, Wavelet

LAM, SHARE = 0.005, 0.3


def picture(side):
    step = 512 // side
    blocks = pywt.data.camera().reshape(side, step, side, step)
    return (blocks.mean(axis=(1, 3)) / 255).astype("f4")


def sampled(frequencies):
    """A random mask that keeps `SHARE` of the frequencies, and more of the low ones."""
    radius = np.hypot(*np.meshgrid(frequencies, frequencies))
    scores = np.random.default_rng(0).random(radius.shape) * radius
    return scores < np.quantile(scores, SHARE)


def cosine_samples(W):
    """A user's own operator, which computes in float32."""
    rows, C = np.flatnonzero(sampled(np.arange(W.in_shape[0]))), DCT(W.in_shape)
    return lx.FunctionLinearOperator(
        lambda x: C.mv(W.T.mv(x))[rows], jnp.zeros(W.in_size())
    )


def fourier_samples(W, real):
    return Fourier(sampled(np.fft.fftfreq(W.in_shape[0])), real=real) @ W.T


CASES = {
    "dct": (cosine_samples, None),
    "real": (lambda W: fourier_samples(W, True), None),
    "real-float32": (lambda W: fourier_samples(W, True), jnp.float32),
    "complex": (lambda W: fourier_samples(W, False), None),
    "complex-float32": (lambda W: fourier_samples(W, False), jnp.float32),
}


def posed(name, side):
    """The operator, the measurements, the true coefficients and the solver."""
    (build, work_dtype), W = CASES[name], Wavelet((side, side), "db4", 4)
    A = build(W)
    truth = W.mv(picture(side)).astype(A.in_structure().dtype)

    def solve(y, lam):
        return jh.lasso(A, y, lam, work_dtype=work_dtype).x

    return A, A.mv(truth), truth, solve


def fista(A, y, lam):
    """Beck and Teboulle's method. These operators have a norm of 1."""

    def step(_, state):
        x, ahead, t = state
        residual, transpose = jax.vjp(lambda x: A.mv(x) - y, ahead)
        v = ahead - transpose(residual.conj())[0].conj()
        new = v * jnp.maximum(1 - lam / jnp.maximum(abs(v), lam), 0)
        following = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return new, new + (t - 1) / following * (new - x), following

    zero = jnp.zeros(A.in_size(), A.in_structure().dtype)
    return jax.lax.fori_loop(0, 300, step, (zero, zero, 1.0))[0]


def gradient_of(solve, truth):
    return jax.jit(jax.grad(lambda *v: jnp.sum(abs(solve(*v) - truth) ** 2), (0, 1)))


def row(name):
    A, y, truth, solve = posed(name, 256)
    programs = (
        jax.jit(lambda *v: fista(A, *v)),
        jax.jit(solve),
        gradient_of(solve, truth),
    )
    peer, ours, both = (measure(lambda f=f: f(y, LAM), 0) for f in programs)
    error = jnp.linalg.norm(peer.result - ours.result) / jnp.linalg.norm(ours.result)
    return (
        f"| {name} | {np.count_nonzero(ours.result):,} | {peer.seconds:.2f} | {error:.0e} "
        f"| {ours.seconds / peer.seconds:.2f} | {both.seconds / ours.seconds:.2f} "
        f"| {ours.compile_seconds:.0f} |"
    )


def memory():
    _, y, truth, solve = posed("real", 512)
    program = gradient_of(solve, truth).lower(y, LAM).compile()
    jax.block_until_ready(program(y, LAM))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30
    buffers = program.memory_analysis().temp_size_in_bytes / 2**30
    return (
        f"512×512 with its gradient: buffers {buffers:.2f} GiB, process {peak:.2f} GiB"
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        print(memory())
    else:
        print(
            "| Case | Nonzeros | FISTA, s | Its error | Solve over FISTA "
            "| Solve and gradient over solve | Compile, s |\n" + "|---" * 7 + "|"
        )
        for name in sys.argv[1:] or CASES:
            print(row(name), flush=True)
