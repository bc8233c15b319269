"""The engine against the NumPy homotopy that the manual shows, knot for knot."""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from problems import M, N, draws, gaussian, largest_lam, tall

import jaxhomotopy as jh
from jaxhomotopy._engine.homotopy.factor import factorize
from jaxhomotopy._engine.homotopy.loop import follow, move
from jaxhomotopy._engine.homotopy.state import Homotopy, State
from jaxhomotopy._problems.inputs import as_design
from jaxhomotopy._problems.posed import pose

PAGE = (Path(__file__).parent.parent / "docs/textbook.md").read_text(encoding="utf-8")
textbook = {}
exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], textbook)


def test_the_regularisation_path():
    for _, A, y in draws(tall, np.float64, 10):
        lams, X = zip(*textbook["regularisation_path"](A[:, :16], y), strict=True)
        path = jh.lasso_path(A, y)
        np.testing.assert_allclose(path.lams[: path.num_knots], lams, atol=1e-11)
        padded = np.pad(lams, (0, N - len(lams)))
        np.testing.assert_allclose(
            path.evaluate(padded)[: len(lams), :16], X, atol=1e-10
        )


class Log(NamedTuple):
    problem: object
    knots: jax.Array

    def observe(self, state, end, event):
        after = move(self.problem, state, end, event)
        knot = jnp.append(after.point.x, after.theta)
        return self._replace(knots=self.knots.at[state.steps].set(knot)), event


@jax.jit
def engine_knots(A, y, lam, x, dual):
    problem = pose(*as_design(A, y), lam).problem()
    active, _ = factorize(problem, jnp.nonzero(x, size=M, fill_value=N)[0].astype("i4"))
    point, log = problem.at(x), Log(problem, jnp.zeros((100, N + 1)))
    homotopy = Homotopy.from_dual(problem, point, dual)
    return follow(problem, homotopy, State.start(problem, point, active), 100, log)[
        1
    ].knots


def test_a_warm_start():
    for rng, A, y in draws(gaussian, np.float64, 10):
        lam = np.full(N, 0.1 * largest_lam(A, y))
        old = jh.lasso(A, y, lam)
        new = (
            A + 0.02 * rng.normal(size=A.shape),
            y + 0.2 * rng.normal(size=M),
            0.8 * lam,
        )
        start = np.asarray(old.x), np.asarray(old.dual)
        expected = [
            np.append(x, theta) for theta, x in textbook["warm_start"](*new, *start)
        ]
        assert jh.lasso(*new, init=old).steps == len(expected) > 3
        np.testing.assert_allclose(
            engine_knots(*new, *start)[: len(expected)], expected, atol=1e-10
        )
