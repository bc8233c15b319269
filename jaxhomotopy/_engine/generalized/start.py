"""Where the driver starts on the dual. None of this affects the answer."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import divide, dot, entry, finite, largest, norm, scatter
from ..._jax.control import repeat
from ..._jax.lapack import cholesky, solve_cholesky
from ..sizes import ADMM_RELAXATION, SPLIT_GROWTH, SPLIT_ITERATIONS, SPLIT_STAGES
from ..tolerances import Tolerances
from .unit import Unit


def guess_forces(unit: Unit, tol: Tolerances) -> Float[Array, " p"]:
    """A guess at the forces, by ADMM on the split `z = Dx`.

    See section 6.4.1 of Boyd et al., "Distributed optimization and statistical learning
    via the alternating direction method of multipliers". Between stages, its penalty `rho`
    moves towards `‖u‖ / ‖z‖`, at which the forces and the differences count alike.
    """
    A, y, D, lam = unit[:4]
    gram, rows, correlation = dot(A.T, A), dot(D.T, D), dot(y, A)
    gram += tol.pivot * jnp.eye(len(gram), dtype=gram.dtype)

    def stage(_: Array, carry: tuple) -> tuple:
        *pair, rho = carry
        lower = cholesky(gram + rho * rows)

        def iterate(_: Array, pair: tuple) -> tuple:
            z, u = pair
            x = solve_cholesky(lower, (correlation + dot(rho * z - u, D))[:, None])[
                :, 0
            ]
            free = u + rho * (z + ADMM_RELAXATION * (dot(D, x) - z))
            u = jnp.clip(free, -lam, lam)
            return (free - u) / rho, u

        z, u = repeat(SPLIT_ITERATIONS, iterate, tuple(pair))
        wanted = divide(norm(u), norm(z), jnp.inf)
        return z, u, jnp.clip(wanted, rho / SPLIT_GROWTH, rho * SPLIT_GROWTH)

    zeros = jnp.zeros_like(lam)
    return finite(repeat(SPLIT_STAGES, stage, (zeros, zeros, 1 + zeros[0]))[1])


def nudge(unit: Unit, forces: Array, tol: Tolerances) -> Float[Array, " p"]:
    """A vector that is tiny on some independent rows with forces inside their bounds.

    The driver pins a coefficient only at a bound or at zero, and its free columns must be
    independent. But around a cycle of a graph, all the forces can lie inside their bounds.
    So it solves for the change from `forces - nudge`, and starts at `nudge`.
    """
    p, room = forces.size, jnp.minimum(unit.lam - jnp.abs(forces), 1)
    # Those farthest from their bounds are likeliest to stay free.
    order = largest(room, p)
    rows = jnp.where((order < p)[:, None], entry(unit.D, order), 0)
    lower = cholesky(dot(rows, rows.T) + tol.pivot * jnp.eye(p, dtype=rows.dtype))
    # The pivot of a dependent row is a modest multiple of what was added to the diagonal.
    independent = jnp.diagonal(lower) ** 2 > tol.pivot**0.5
    return tol.pivot * room * scatter(independent.astype(room.dtype), order, p)
