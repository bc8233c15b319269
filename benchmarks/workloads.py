"""The benchmark's problems, and the check that every answer must pass."""

import numpy as np

# An answer counts when its KKT violation is under this.
ACCURATE = 1e-8


def matrix(rng, m, n, correlation=0.0):
    """A Gaussian matrix whose neighbouring columns have the given correlation."""
    A = rng.normal(size=(m, n))
    if correlation:
        for j in range(1, n):
            A[:, j] = correlation * A[:, j - 1] + np.sqrt(1 - correlation**2) * A[:, j]
    return A / np.sqrt(m)


def measurements(rng, A, spikes, fraction):
    """±1 spikes measured with noise 0.01, and that `fraction` of their `lam_max`."""
    x = np.zeros(A.shape[1])
    x[rng.choice(len(x), spikes, replace=False)] = rng.choice([-1.0, 1.0], spikes)
    y = A @ x + 0.01 * rng.normal(size=len(A))
    return y, fraction * np.abs(y @ A).max()


def batch(rng, matrices, spikes, fraction):
    """One problem for each matrix, as arrays `Y` and `lams`."""
    problems = [measurements(rng, A, spikes, fraction) for A in matrices]
    return tuple(map(np.array, zip(*problems, strict=True)))


def patches(rng, count):
    """8×8 patches of a photograph, less their means, and 256 overcomplete DCT atoms."""
    import pywt

    image = pywt.data.camera() / 255
    corners = rng.integers(0, len(image) - 8, (4 * count, 2))
    Y = np.stack([image[i : i + 8, j : j + 8].ravel() for i, j in corners])
    Y -= Y.mean(axis=1, keepdims=True)
    waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves), Y[Y.any(axis=1)][:count]


def spectra(rng, m, n):
    """Centred absorbances of mixtures at neighbouring wavelengths, and a concentration."""
    grid, amounts = np.linspace(0, 1, n), rng.uniform(size=(m, 12))
    centres, widths = rng.uniform(size=(12, 1)), rng.uniform(0.02, 0.2, (12, 1))
    A = amounts @ np.exp(-(((grid - centres) / widths) ** 2)) + 1e-3 * rng.normal(
        size=(m, n)
    )
    y = amounts[:, :3] @ [1, -1, 0.5] + 0.01 * rng.normal(size=m)
    return A - A.mean(axis=0), y - y.mean()


def table(name):
    """A table that scikit-learn ships, with products of its columns, standardised."""
    from sklearn import datasets, preprocessing

    A, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    A = preprocessing.PolynomialFeatures(2, include_bias=False).fit_transform(A)
    return preprocessing.scale(A), y - y.mean()


def documents(rng, m, n, words=80):
    """The TF-IDF matrix of documents whose words follow Zipf's law, and a target."""
    import scipy.sparse
    from sklearn.feature_extraction.text import TfidfTransformer

    frequencies = 1 / np.arange(1, n + 1)
    columns = rng.choice(n, m * words, p=frequencies / frequencies.sum())
    entries = np.ones(m * words), (np.repeat(np.arange(m), words), columns)
    A = TfidfTransformer().fit_transform(scipy.sparse.csr_matrix(entries, shape=(m, n)))
    x = np.zeros(n)
    x[rng.choice(n // 20, 40, replace=False)] = 3 * rng.normal(size=40)
    return A, A @ x + 0.1 * rng.normal(size=m)


def unrolled_fista(A, Y, lams, steps=300):
    """A batch by plain FISTA, which `jax.grad` differentiates step by step."""
    import jax
    import jax.numpy as jnp

    rate = 1 / jax.lax.stop_gradient(jnp.linalg.eigvalsh(A @ A.T)[-1])

    def step(carry, k):
        X, ahead = carry
        moved = ahead + rate * (Y - ahead @ A.T) @ A
        new = jnp.sign(moved) * jnp.maximum(jnp.abs(moved) - rate * lams[:, None], 0)
        return (new, new + k / (k + 3) * (new - X)), None

    start = jnp.zeros((len(Y), A.shape[1]), A.dtype)
    return jax.lax.scan(step, (start, start), jnp.arange(steps, dtype=A.dtype))[0][0]


def violation(A, y, lam, x):
    """The largest KKT violation over ‖column‖·‖y‖."""
    A, y, x = (np.asarray(v, np.float64) for v in (A, y, x))
    x = np.where(np.abs(x) < 1e-14, 0, x)  # LARS leaves round-off where a column left
    correlation = (y - A @ x) @ A
    excess = np.where(
        x == 0, np.abs(correlation) - lam, np.abs(correlation - lam * np.sign(x))
    )
    norms = np.linalg.norm(A, axis=0)
    return max((excess[norms > 0] / norms[norms > 0]).max() / np.linalg.norm(y), 0)
