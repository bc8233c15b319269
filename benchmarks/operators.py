"""Time `jh.operators`, forward and adjoint, beside PyWavelets and SciPy in float64.

Ours are timed inside a compiled loop, which is where a solver calls them.
"""

import jax
import numpy as np
import pywt
import scipy.fft
import scipy.signal
from timing import measure

from jaxhomotopy.operators import DCT, Convolution, Fourier, Wavelet

jax.config.update("jax_enable_x64", True)
REPEATS, SECONDS = 20, 0.1


@jax.jit
def repeated(A, x):
    return jax.lax.fori_loop(0, REPEATS, lambda _, x: A.mv(x), x)


def cases(shape, rng):
    """Each operator, and the same product by a peer."""
    mask = rng.random(shape) < 0.25
    yield (
        "db4 wavelet",
        Wavelet(shape, "db4", 4),
        lambda x: pywt.wavedecn(x, "db4", "periodization", 4),
    )
    yield "DCT", DCT(shape), lambda x: scipy.fft.dctn(x, norm="ortho")
    yield (
        "masked Fourier",
        Fourier(mask),
        lambda x: mask * scipy.fft.fftn(x, norm="ortho"),
    )
    for taps in (25, 225):
        kernel = rng.dirichlet(np.ones(taps))
        kernel = kernel.reshape((round(taps ** (1 / len(shape))),) * len(shape))
        yield (
            f"convolution, {taps} taps",
            Convolution(kernel, shape),
            lambda x, kernel=kernel: scipy.signal.convolve(x, kernel, "same"),
        )


def compare(name, A, peer, rng):
    x = rng.normal(size=A.in_shape).astype(A.in_structure().dtype)
    theirs = measure(lambda: peer(x), SECONDS).seconds
    forward, adjoint = (
        measure(lambda B=B: repeated(B, x.ravel()), SECONDS).seconds / REPEATS
        for B in (A, A.H)
    )
    print(
        f"| {name} | {'×'.join(map(str, x.shape))} | {1e3 * forward:.2f} | "
        f"{1e3 * adjoint:.2f} | {forward / theirs:.2f} |"
    )


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    print("| Operator | Shape | Forward, ms | Adjoint, ms | Forward over the peer's |")
    print("|---|---|---|---|---|")
    for shape in ((256, 256), (65_536,)):
        for case in cases(shape, rng):
            compare(*case, rng)
