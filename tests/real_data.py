"""Seeded data of the kinds that people really have: raw, correlated and badly scaled.

Each generator returns `(A, y)` with `ROWS` rows and at most `COLUMNS` columns, none of
them constant. `with_ones` puts a column of ones in front.
"""

import numpy as np

RAW_SHAPE = ROWS, COLUMNS = 96, 40


def with_ones(A):
    return np.c_[np.ones(len(A)), A]


def years(rng):
    """A calendar year and its square, dummy variables, incomes, and an offset in `y`."""
    year, group = rng.integers(2005, 2025, ROWS), rng.integers(0, 5, ROWS)
    income, age = rng.lognormal(10, 1, ROWS), rng.integers(18, 80, ROWS)
    A = np.c_[year, year**2, np.eye(5)[group], income, age, age**2, age**3]
    y = 0.3 * (year - 2015) + group + 1e-5 * income + 0.02 * age + rng.normal(size=ROWS)
    return A, y + rng.choice([0, 1e5])


def trips(rng):
    """Unix times of a start and an end, where only their difference matters."""
    start = 1.55e9 + rng.uniform(0, 86400 * rng.choice([1, 30, 700]), ROWS)
    distance = rng.exponential(3, ROWS)
    duration = 200 * distance + rng.exponential(400, ROWS)
    y = 3 + 1.8 * distance + 0.005 * duration + rng.normal(size=ROWS)
    return np.c_[start, start + duration, distance], y


def spectra(rng):
    """Absorbances at neighbouring wavelengths: a few broad peaks on a common baseline."""
    grid, centres = np.linspace(0, 1, COLUMNS - 1), rng.uniform(0, 1, (6, 1))
    amounts = rng.uniform(0.9, 1.1, (ROWS, 6))
    A = 2 + amounts @ np.exp(-(((grid[None] - centres) / 0.25) ** 2))
    A += 10 ** rng.uniform(-5, -3) * rng.normal(size=A.shape)
    return A, 80 + 30 * amounts[:, 0] + 0.1 * rng.normal(size=ROWS)


def library(rng):
    """The monomials of two variables up to degree 6, as used to identify dynamics."""
    t = np.sort(rng.uniform(0, 6, ROWS))
    u, v = 8 * np.sin(t) + rng.normal(size=ROWS), 25 + 10 * np.cos(1.7 * t)
    A = np.stack([u**i * v**j for i in range(7) for j in range(7 - i) if i + j], axis=1)
    return A, 28 * u - u * v + 0.1 * rng.normal(size=ROWS)


def hinges(rng):
    """The basis of piecewise linear trends, and a random walk to fit."""
    i, knots = np.arange(ROWS), np.linspace(0, ROWS - 2, COLUMNS - 1).round()
    return np.maximum(i[:, None] - knots[None], 0), 100 + np.cumsum(
        8 * rng.normal(size=ROWS)
    )


def mixtures(rng):
    """Unmixing, with a heavy last row that makes the abundances sum to one."""
    members, weight = rng.uniform(size=(ROWS - 1, 8)), 10.0 ** rng.integers(3, 5)
    y = members[:, :4] @ rng.dirichlet(np.ones(4)) + 0.01 * rng.normal(size=ROWS - 1)
    return np.vstack([members, np.full(8, weight)]), np.r_[y, weight]


def waves(rng):
    """Random Fourier features of one variable, which are nearly dependent."""
    u = np.linspace(0, 1, ROWS)
    A = np.sin(
        8 * u[:, None] * rng.normal(size=(1, 30)) + rng.uniform(0, 6.28, (1, 30))
    )
    return A, np.sin(12 * u) + 0.05 * rng.normal(size=ROWS)


RAW = [years, trips, spectra, library, hinges, mixtures, waves]


def raw_draws(kind, dtype, count, ones=False):
    """`count` problems of one kind, padded with zero columns, each with its generator."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        A, y = kind(rng)
        A = with_ones(A) if ones else A
        yield (
            rng,
            np.pad(A, ((0, 0), (0, COLUMNS - A.shape[1]))).astype(dtype),
            y.astype(dtype),
        )


def raw_lams(A, y):
    """Weights from a nearly empty model down to nearly none, on the scale of the noise."""
    A, y = (np.asarray(v, float) - np.mean(v, axis=0, dtype=float) for v in (A, y))
    correlations = np.abs(y @ A)
    typical = np.exp(np.mean(np.log(correlations[correlations > 1e-9 * y.std()])))
    return [
        0.5 * correlations.max(),
        *(share * typical for share in (1e-1, 1e-3, 1e-5)),
    ]


def with_fill_values(rng, y, fill, count=5):
    """`y` with a few entries replaced by a marker for missing values, and their places."""
    places = rng.choice(len(y), count, replace=False)
    return np.where(np.isin(np.arange(len(y)), places), fill, y).astype(y.dtype), places
