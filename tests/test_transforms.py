"""`jh.operators` against PyWavelets and SciPy, and as Lineax operators."""

import sys

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.signal

import jaxhomotopy as jh
from jaxhomotopy.operators import DCT, Convolution, Fourier, Wavelet

pytestmark = pytest.mark.filterwarnings("ignore:Level value")


def draw(rng, shape, kind=float):
    x = rng.normal(size=shape)
    return x + 1j * rng.normal(size=shape) if kind is complex else x


def check(A, reference, rng, kind=float):
    """`A` is `reference`, and its adjoint and JAX's transpose of it are consistent."""
    x, y = draw(rng, A.in_shape, kind), draw(rng, A.out_size(), kind)

    @jax.jit
    def products(A, x, y):
        return A.mv(x), A.H.mv(y), jax.linear_transpose(A.mv, x)(y.conj())[0]

    forward, adjoint, transposed = products(A, x, y)
    expected = reference(x)
    np.testing.assert_allclose(forward.reshape(A.out_shape), expected, atol=1e-12)
    assert np.vdot(adjoint, x) == pytest.approx(np.vdot(y, expected), abs=1e-10)
    np.testing.assert_allclose(np.conj(transposed).ravel(), adjoint, atol=1e-12)


@pytest.mark.parametrize(
    "shape, name, levels, kind",
    [
        (512, "db4", 4, float),
        (6, "coif3", 1, float),  # a filter that is longer than the signal
        (280, "sym5", 2, complex),
        (5, "db2", 0, float),
        ((16, 16), "haar", 4, float),
        ((160, 24), "db3", 3, complex),
        ((4, 268), "db10", 2, float),
    ],
)
def test_wavelets_are_pywavelets(rng, shape, name, levels, kind):
    def reference(x):
        return pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", levels))[0]

    check(Wavelet(shape, name, levels), reference, rng, kind)


def test_bands_are_in_the_order_of_pywavelets(rng):
    image = rng.normal(size=(16, 24))
    smooth, *details = pywt.wavedec2(image, "db2", "periodization", 2)
    pairs = [
        (Wavelet(image.shape, "db2", 2), image, [smooth, *details[0], *details[1]]),
        (
            Wavelet(24, "db2"),
            image[0],
            pywt.wavedec(image[0], "db2", "periodization", 3),
        ),
    ]
    for W, x, bands in pairs:
        assert W.num_bands == len(bands)
        coefficients = np.asarray(W.mv(x))
        for label, band in enumerate(bands):
            np.testing.assert_allclose(coefficients[W.bands == label], band.ravel())


@pytest.mark.parametrize(
    "shape, kind", [(1, float), (1001, float), (600, complex), ((7, 530), float)]
)
def test_dct_is_scipys(rng, shape, kind):
    check(DCT(shape), lambda x: scipy.fft.dctn(x, norm="ortho"), rng, kind)


@pytest.mark.parametrize("shape", [(9,), (6, 5), (5, 8)])
def test_fourier_is_scipys(rng, shape):
    mask = draw(rng, shape, complex) * (rng.random(shape) < 0.5)

    def measure(x):
        return mask * scipy.fft.fftn(x, norm="ortho")

    check(Fourier(mask), measure, rng, complex)
    stacked = Fourier(mask, real=True)
    check(stacked, lambda x: np.stack([measure(x).real, measure(x).imag]), rng)


@pytest.mark.parametrize("mode", ["same", "full", "valid", "wrap"])
@pytest.mark.parametrize(
    "shape, taps, kind",
    [((23,), (4,), complex), ((101,), (70,), float), ((9, 8), (3, 2), float)]
    + [((13, 17), (12, 9), complex)],
)
def test_convolution_is_scipys(rng, mode, shape, taps, kind):
    kernel = draw(rng, taps, kind)

    def reference(x):
        if mode != "wrap":
            return scipy.signal.convolve(x, kernel, mode)
        tiled = scipy.signal.convolve(np.tile(x, [3] * x.ndim), kernel, "same")
        return tiled[tuple(slice(n, 2 * n) for n in shape)]

    check(Convolution(kernel, shape, mode), reference, rng, kind)


def test_products_promote_as_matrices_do(rng):
    mask, matrix, gains = rng.random(8) < 0.5, draw(rng, (3, 8)), draw(rng, 8)
    F = mask[:, None] * scipy.fft.fft(np.eye(8), norm="ortho")
    W, dense = Wavelet(8, "db2"), np.asarray(jh.bases.wavelet(8, "db2").atoms)
    diagonal = lx.DiagonalLinearOperator(jnp.asarray(gains))
    A = matrix @ (Fourier(mask) @ W.T @ diagonal)
    check(A, lambda x: matrix @ F @ dense @ (gains * x), rng, complex)
    assert not A.widens and (jnp.asarray(matrix) @ W).widens
    # With one of Lineax's own on the left, its rules hold.
    B = lx.MatrixLinearOperator(jnp.asarray(F)) @ W.T.astype(complex)
    np.testing.assert_allclose((2 * B).T.as_matrix(), 2 * (F @ dense).T, atol=1e-14)


def test_sums_multiples_and_a_function_as_a_factor(rng):
    own = lx.FunctionLinearOperator(jnp.cumsum, jnp.zeros(8))
    A = (2j * DCT(8) - Convolution(np.float32([2]), 8) / 3) * 0.5 + np.eye(8)

    def reference(x):
        return 1j * scipy.fft.dct(x, norm="ortho") + 2 * x / 3

    check(A @ own, lambda x: reference(np.cumsum(x)), rng, complex)
    assert A.widens and not (A + own).widens
    with pytest.raises(ValueError, match="same shapes"):
        A + DCT(4)
    with pytest.raises(TypeError, match="by one number"):
        A * A


def test_the_precision_is_that_of_the_data():
    def result(A, dtype):
        return jax.eval_shape(A.mv, jax.ShapeDtypeStruct((8,), dtype)).dtype

    W, single = Wavelet(8), Convolution(np.ones(3, np.float32), 8)
    assert result(W, "f4") == result(DCT(8), "f2") == result(single @ W, "i4") == "f4"
    assert result(single @ W, "f8") == result(W, "i4") == "f8"
    assert result(W.T, "c8") == result(Fourier(np.ones(8, bool)) @ W.T, "f4") == "c8"
    assert result(Fourier(np.ones(8)), "f4") == "c16"
    assert (single @ W).in_structure().dtype == "f4"


def test_lineax_solves_with_them(rng):
    A, y = Convolution([1.0, 4.0, 2j], 6) @ DCT(6), draw(rng, 6, complex)
    x = lx.linear_solve(A, y).value
    np.testing.assert_allclose(A.mv(x), y)


def test_a_wavelet_is_differentiated_inside_shard_map():
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    energy = jax.vmap(jax.grad(lambda x: jnp.sum(Wavelet(8).mv(x) ** 2) / 2))
    spec, X = jax.P("batch"), np.arange(16.0).reshape(2, 8)
    gradient = jax.jit(jax.shard_map(energy, mesh=mesh, in_specs=spec, out_specs=spec))
    np.testing.assert_allclose(gradient(X), X, atol=1e-13)


def test_values_never_recompile():
    traces = []
    product = jax.jit(lambda A: traces.append(A) or A.mv(jnp.ones(8)))
    for k in range(2):
        product(Fourier(np.arange(8) > k) @ Convolution([1.0, k], 8) @ Wavelet(8).T)
    assert len(traces) == 1


def test_the_lasso_and_its_gradients_in_a_kernel_and_a_mask(rng):
    n, lam = 16, 0.3
    kernel, mask, y = draw(rng, 3), rng.random(n), draw(rng, 2 * n)

    def build(kernel, mask):
        return Fourier(mask, real=True) @ Convolution(kernel, n) @ Wavelet(n, "db2").T

    def loss(kernel, mask):
        x = jh.lasso(build(kernel, mask), y, lam).x
        return jnp.sum(x**2), x

    gradients, x = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(kernel, mask)
    support = np.flatnonzero(x)
    assert 0 < len(support) < n

    def closed_form(kernel, mask):
        A = np.asarray(build(kernel, mask).as_matrix())[:, support]
        return np.linalg.solve(A.T @ A, A.T @ y - lam * np.sign(x[support]))

    np.testing.assert_allclose(x[support], closed_form(kernel, mask))
    dk, dm = draw(rng, 3), draw(rng, n)
    up, down = (closed_form(kernel + h * dk, mask + h * dm) for h in (1e-6, -1e-6))
    slope = gradients[0] @ dk + gradients[1] @ dm
    assert slope == pytest.approx((up @ up - down @ down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Wavelet((32, 24), levels=4), r"multiple of 2\*\*levels = 16"),
        (lambda: Wavelet(32, "bior2.2"), "not orthogonal"),
        (lambda: Wavelet(32, "dmey"), "not orthogonal"),
        (lambda: DCT((2, 2, 2)), "one or two axes"),
        (lambda: DCT(0), "`shape` must be at least 1"),
        (lambda: DCT(8).mv(np.ones((2, 8))), r"shape \(8,\), but"),
        (lambda: DCT((4, 8)) @ DCT((8, 4)), "the same shape"),
        (lambda: DCT(8) @ np.ones(8), r"call `A.mv\(x\)`"),
        (lambda: Fourier((8, 8)), "`mask` must be an array"),
        (lambda: Convolution(np.ones(3), (8, 8)), "as many axes"),
        (lambda: Convolution(np.ones(9), 8, "valid"), "no longer than"),
        (lambda: Convolution(np.ones(3), 8, "reflect"), "`mode` must be"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_missing_pywavelets_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match=r"jaxhomotopy\[wavelets\]"):
        Wavelet(32)
