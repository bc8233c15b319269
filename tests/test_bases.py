import sys

import jax
import numpy as np
import pytest
import pywt
import scipy.fft

from jaxhomotopy import bases


@pytest.mark.parametrize("blocks", [1, 2, 3])
@pytest.mark.parametrize(
    "basis",
    [bases.lot(32), bases.lot(7), bases.dct(32), bases.wavelet(32, "db4", levels=5)],
    ids=["lot", "odd lot", "dct", "wavelet"],
)
def test_orthonormal(basis, blocks):
    identity = np.eye(blocks * basis.block_size)
    atoms = np.asarray(jax.jit(jax.vmap(basis.synthesis))(identity))
    np.testing.assert_allclose(atoms @ atoms.T, identity, atol=1e-13)
    analysed = jax.jit(jax.vmap(basis.analysis))(atoms)
    np.testing.assert_allclose(analysed, identity, atol=1e-13)


@pytest.mark.parametrize(
    "basis, span",
    [(bases.lot(8, overlap), 1 + (overlap > 0)) for overlap in (0, 1, 4, 7)]
    + [
        (bases.wavelet(N, name, levels, periodic=False), span)
        for N, name, levels, span in [
            (256, "db4", 5, 2),
            (16, "db4", 4, 7),
            (8, "haar", 3, 1),
            (8, "db2", 0, 1),
        ]
    ],
)
def test_overlapping_atoms_are_orthonormal_to_all_their_shifts(basis, span):
    atoms, N = basis.atoms, basis.block_size
    assert atoms.shape == (span * N, N) and basis.span == span
    for k in range(span):
        products = atoms[k * N :].T @ atoms[: (span - k) * N]
        np.testing.assert_allclose(products, np.eye(N) * (k == 0), atol=1e-13)


def test_a_lot_without_overlap_is_the_dct_iv():
    expected = scipy.fft.dct(np.eye(8), type=4, norm="ortho")
    np.testing.assert_allclose(bases.lot(8, overlap=0).atoms, expected, atol=1e-14)


def test_overlapping_wavelets_are_pywavelets_of_the_whole_signal(rng):
    x = rng.normal(size=(4, 32))
    ours = np.split(bases.wavelet(32, "db4", 2, periodic=False).analysis(x), [8, 16], 1)
    # PyWavelets centres its filters, which moves the scales by 9 and by 3 samples.
    theirs = pywt.wavedec(np.roll(x.ravel(), -9), "db4", "periodization", 2)
    for found, expected, lag in zip(ours, theirs, (0, 0, 3), strict=True):
        np.testing.assert_allclose(found.ravel(), np.roll(expected, lag), atol=1e-13)


def test_dct_is_scipys(rng, dtype):
    x = rng.normal(size=(3, 32)).astype(dtype)
    coefficients = bases.dct(32).analysis(x)
    assert coefficients.dtype == dtype
    expected = scipy.fft.dct(x, norm="ortho")
    np.testing.assert_allclose(coefficients, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name, levels", [("db4", 5), ("haar", 6), ("sym6", 2)])
def test_wavelets_are_pywavelets(rng, name, levels):
    x = rng.normal(size=(3, 64))
    expected = np.hstack(pywt.wavedec(x, name, "periodization", levels))
    coefficients = bases.wavelet(64, name, levels=levels).analysis(x)
    np.testing.assert_allclose(coefficients, expected, atol=1e-13)


def test_a_tone_is_sparser_in_the_lot():
    x = np.cos(0.7 * np.arange(5 * 64)).reshape(5, 64)

    def tail(basis):
        return np.sort(np.asarray(basis.analysis(x))[1] ** 2)[:-8].sum()

    assert tail(bases.lot(64)) < tail(bases.dct(64)) / 100


def test_own_atoms_may_be_redundant_and_overlap_in_part(rng):
    atoms, alpha = rng.normal(size=(6, 5)), rng.normal(size=(3, 5))
    basis, expected = bases.Basis(atoms, block_size=4), np.zeros(12)
    for t in range(3):
        expected[(4 * t + np.arange(6)) % 12] += atoms @ alpha[t]
    np.testing.assert_allclose(basis.synthesis(alpha), expected.reshape(3, 4))
    x = rng.normal(size=(3, 4))
    assert np.vdot(basis.analysis(x), alpha) == pytest.approx(np.vdot(x, expected))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: bases.lot(0), "`N` must be at least 1"),
        (lambda: bases.lot(8, overlap=9), "`overlap` must be at most `N`, 8"),
        (lambda: bases.lot(8, overlap=-1), "`overlap` must be at least 0"),
        (lambda: bases.wavelet(48, "db4", levels=5), r"multiple of 2\*\*levels = 32"),
        (lambda: bases.wavelet(32, "bior2.2"), "not orthogonal"),
        (lambda: bases.Basis(np.ones(4)), "`atoms` must be a matrix"),
        (lambda: bases.dct(8).analysis(np.ones(12)), r"`x` must have shape \(T, 8\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_missing_pywavelets_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match=r"jaxhomotopy\[wavelets\]"):
        bases.wavelet(32)
