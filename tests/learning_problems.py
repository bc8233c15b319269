"""Criteria on seeded data, all of one shape."""

import jax
import numpy as np
from problems import padded

import jaxhomotopy as jh

SHAPE = 40, 20
SIGMA = 0.5
KINDS = ["HeldOut", "KFold", "LeaveOneOut", "SURE"]


def regression(seed, rows=None):
    """Training and validation rows: correlated columns, and often fewer rows."""
    rng = np.random.default_rng(seed)
    rows, n = rows or rng.choice([15, 25, SHAPE[0]]), SHAPE[1]
    A = rng.normal(size=(2 * rows, n)) + rng.uniform() * rng.normal(size=(2 * rows, 1))
    x = rng.normal(size=n) * (np.arange(n) < rng.integers(1, 9))
    y = A @ x + SIGMA * rng.normal(size=2 * rows)
    return A[:rows], y[:rows], A[rows:], y[rows:]


def criterion_of(kind, data, dtype=np.float64, sigma=SIGMA, **options):
    A, y = padded(*data[:2], dtype, SHAPE)
    extra = {
        "HeldOut": padded(*data[2:], dtype, SHAPE),
        "SURE": (sigma, jax.random.key(1)),
    }
    return getattr(jh.criteria, kind)(A, y, *extra.get(kind, ()), **options)
