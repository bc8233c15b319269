"""ℓ1 decoding, which is least-absolute-deviations regression, and the receiver's loop."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._engine.simplex.program import Decoder, Pairs
from ..._engine.simplex.solve import Vertex, attach, solve
from ..._engine.sizes import Limits
from ..._jax.arrays import count, divide, dot, finite, norm, positions, scatter
from ..._jax.batching import batchable
from ..._jax.control import repeat, varying, while_loop
from ..._jax.static import whole_number
from ..._status import Status, raise_on_failure
from ..inputs import as_flag, as_system
from ..solution import Solution
from .data import System, as_dense, pivot_limits, resized, start_vector
from .solutions import DecodingSolution, Reception

# The rounds of reweighted least squares that choose where a cold solve starts.
_ROUNDS = 12
# The test of recovery is strict, against false alarms. Once it has passed, residuals up
# to this many times its threshold are also taken for the round-off of a true zero.
_LENIENCE = 16


def l1_decode(
    A: ArrayLike,
    y: ArrayLike,
    *,
    init: ArrayLike | Solution | None = None,
    predictor: bool = True,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> DecodingSolution:
    r"""Decode `y = Ax + e` for a sparse `e`: exact least-absolute-deviations regression.

    $$\min_x\; \|Ax - y\|_1$$

    The solution is differentiable in `A` and `y`. The method is the primal-dual homotopy
    of Asif and Romberg, "Dynamic updating for ℓ1 minimization".

    Args:
        A: An m×n coding matrix, of any rank.
        y: The m entries received.
        init: A warm start: the solution of a related problem with the same columns, or
            any vector. New rows may be appended, or may replace rows of zeros.
        predictor: Whether a cold solve starts from a reweighted least-squares guess.
            Without it the solver starts from zero.
        capacity: The most rows interpolated at once. It must reach the rank of `A`. By
            default `min(m, n)`, up to 4096.
        max_steps: The most homotopy steps. By default `50 * capacity + 4 * m + 200`.
        throw: Whether a failure raises. If not, it is reported in `status`, and that
            problem's derivatives are zero.

    Returns:
        The message `x`, the `error`, whether the message was `recovered`, and the
        certificate.

    Example:
        ```python
        import jaxhomotopy as jh

        solution = jh.l1_decode([[1.0], [2.0], [3.0], [1.0]], [2.0, 4.0, 6.0, 9.0])
        print(solution.x, solution.error)  # [2.] [0. 0. 0. 7.]
        ```
    """
    A, y = as_system(A, y)
    (m, n), dtype = A.shape, A.dtype
    x = start_vector(init, A)
    earlier = None
    if isinstance(init, DecodingSolution):
        earlier = (
            resized("init.basis", init.basis, n + max(m, 1), jnp.int8, fill=1),
            resized("init.dual", init.dual, max(m, 1), dtype),
        )
    sizes = pivot_limits(A, capacity, max_steps, 50, 4 * len(y))
    solution = _l1_decode(A, y, x, earlier, as_flag("predictor", predictor), sizes)
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


def l1_receive(
    A: ArrayLike,
    y: ArrayLike,
    *,
    start: int | None = None,
    block: int = 1,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Reception:
    """Take the entries of a codeword in order, until the message is recovered.

    Each decoding is an update of the last. If the entries run out, the result decodes
    them all and `recovered` is false, which is not a failure. The other arguments are
    those of [`l1_decode`][jaxhomotopy.l1_decode]; `max_steps` applies to each update.

    Args:
        start: How many entries the first decoding takes. By default `n`.
        block: How many entries each update adds.

    Returns:
        The last decoding, the `length` that it took, and the `steps` of all updates.

    Example:
        ```python
        import jaxhomotopy as jh

        reception = jh.l1_receive([[1.0], [2.0], [3.0], [1.0]], [7.0, 4.0, 6.0, 2.0])
        print(reception.x, reception.length)  # [2.] 3
        ```
    """
    A, y = as_system(A, y)
    start = A.shape[1] if start is None else whole_number("start", start, least=0)
    schedule = (min(size, A.shape[0]) for size in (start, whole_number("block", block)))
    reception = _l1_receive(
        A, y, *schedule, pivot_limits(A, capacity, max_steps, 50, 4 * len(y))
    )
    return raise_on_failure(reception, reception.status, as_flag("throw", throw))


def _decoder(system: System) -> Decoder:
    """The scaled program, whose `x` is in units of `system.scales * system.unit`."""
    norms = jnp.linalg.norm(lax.stop_gradient(system.A), axis=1)
    scales = divide(1, norms, otherwise=1)
    widths = jnp.pad(norms, (system.scales.size, 0))
    return Decoder(
        system.A * scales[:, None],
        system.y * (scales / system.unit),
        widths,
        jnp.array(False),
    )


def _prefix(program: Decoder, length: Int[Array, ""]) -> Decoder:
    taken = positions(program.widths.size) < program.n + length
    rows = taken[program.n :]
    return Decoder(
        jnp.where(rows[:, None], program.matrix, 0),
        jnp.where(rows, program.b, 0),
        jnp.where(taken, program.widths, 0),
        program.orthonormal,
    )


def _real_columns(program: Decoder) -> Bool[Array, " n"]:
    return jnp.any(program.matrix != 0, axis=0)


def _predict(program: Decoder) -> Float[Array, " n"]:
    """A guess at `x`. It only decides how many steps remain."""
    K, widths = program.matrix.astype(jnp.float32), program.widths[program.n :]
    identity = jnp.eye(program.n, dtype=K.dtype)

    def reweighted(round: Array, x: Array) -> Array:
        r = program.b - program.apply(x)
        # Residuals below this count as zero. It shrinks from their mean.
        floor = (
            jnp.sum(widths * jnp.abs(r))
            / jnp.sum(widths)
            * 0.6 ** jnp.asarray(round, r.dtype)
        )
        weights = widths * floor / jnp.maximum(jnp.abs(r), floor)
        hessian = dot(K.T * weights.astype(K.dtype)[None, :], K)
        hessian += identity * (1e-5 * jnp.diagonal(hessian) + 1e-30)[None, :]
        pull = program.correlate(weights * r).astype(K.dtype)
        factor = lax.linalg.cholesky(hessian, symmetrize_input=False)
        return x + finite(cho_solve((factor, True), pull))

    zeros = jnp.zeros(program.n, widths.dtype)
    return repeat(_ROUNDS, reweighted, varying(zeros, program))


def _guessed_signs(program: Decoder, x: Array, capacity: int) -> Array:
    """The basis that interpolates the rows which `x` fits best."""
    columns, m = _real_columns(program), program.b.size
    misfit = jnp.abs(program.b - program.apply(x)).astype(jnp.float32)
    misfit = jnp.where(program.widths[program.n :] > 0, finite(misfit), jnp.inf)
    best, rows = lax.top_k(-misfit, capacity)
    tight = scatter((positions(capacity) < count(columns)) & (best > -jnp.inf), rows, m)
    return jnp.concatenate([columns, ~tight]).astype(x.dtype)


def _resume(
    program: Decoder, x: Array, signs: Array, v: Array | None, sizes: Limits
) -> Vertex:
    """Solve from a basis, with the signs of the rows outside it brought up to date."""
    near = program.at(x, jnp.zeros_like(program.b) if v is None else v)
    clear = jnp.abs(near.primal) > _LENIENCE * program.tol.vanishing * norm(x)
    signs = jnp.where((signs != 0) & clear, jnp.sign(near.primal), signs)
    return solve(program, signs, finite(near), sizes, resumed=v is not None)


def _vanishing(program: Decoder, point: Pairs, signs: Array) -> tuple[Array, Array]:
    """The mask of the residuals that vanish, and whether the message is recovered."""
    n = program.n
    r, real = jnp.abs(point.primal[n:]), program.widths[n:] > 0
    threshold = program.tol.vanishing * program.sizes(point)[0]

    def within(threshold: Array) -> Array:
        return real & ((signs[n:] == 0) | (r <= threshold))

    recovered = count(within(threshold)) > count(_real_columns(program))
    return within(jnp.where(recovered, _LENIENCE * threshold, threshold)), recovered


def _fields(
    system: System, program: Decoder, vertex: Vertex, sizes: Limits, m: int
) -> tuple:
    """The fields of a `DecodingSolution`, in the units of the data."""
    n, widths = program.n, program.widths[program.n :]
    kkt, status = system.verdict(vertex.kkt, vertex.status)
    solved, point = status == Status.success, finite(vertex.point)
    vanishes, recovered = _vanishing(lax.stop_gradient(program), point, vertex.signs)
    point = point._replace(primal=jnp.where(jnp.pad(vanishes, (n, 0)), 0, point.primal))
    point = attach(program, point, vertex.signs, solved, sizes.capacity)
    x = point.primal[:n] * (system.scales * system.unit)
    error = point.primal[n:] * (jnp.where(widths > 0, widths, 1) * system.unit)
    dual = divide(point.dual[n:], widths, otherwise=jnp.sign(error))
    basis = vertex.signs.astype(jnp.int8)[: n + m]
    return x, dual[:m], vertex.steps, kkt, status, error[:m], recovered & solved, basis


@partial(jax.jit, static_argnames=("predictor", "sizes"))
def _l1_decode(
    A: Array,
    y: Array,
    x: Array | None,
    earlier: tuple[Array, Array] | None,
    predictor: bool,
    sizes: Limits,
) -> DecodingSolution:
    system = System.of(*as_dense(A, y))
    program = _decoder(system)

    def one(program: Decoder, x: Array | None, earlier: tuple | None) -> Vertex:
        if x is None:
            x = _predict(program) if predictor else jnp.zeros(program.n, A.dtype)
        if earlier is None:
            signs = _guessed_signs(program, x, sizes.capacity)
            return _resume(program, x, signs, None, sizes)
        v = earlier[1] * program.widths[program.n :]
        return _resume(program, x, earlier[0].astype(x.dtype), v, sizes)

    x = None if x is None else system.scaled(x / system.unit)
    vertex = batchable(one)(*lax.stop_gradient((program, x, earlier)))
    return DecodingSolution(*_fields(system, program, vertex, sizes, A.shape[0]))


class _Receiver(NamedTuple):
    vertex: Vertex
    length: Int[Array, ""]
    done: Bool[Array, ""]


def _receive(
    program: Decoder, start: Array, block: Array, *, sizes: Limits
) -> _Receiver:
    n, m = program.n, program.b.size

    def update(receiver: _Receiver) -> _Receiver:
        last, length = receiver.vertex, jnp.minimum(receiver.length + block, m)
        taken = _prefix(program, length)
        x, v = last.point.primal[:n], last.point.dual[n:]
        vertex = _resume(taken, x, last.signs, v, sizes)
        _, recovered = _vanishing(taken, vertex.point, vertex.signs)
        done = recovered | (length == m) | (vertex.status != Status.success)
        return _Receiver(vertex._replace(steps=last.steps + vertex.steps), length, done)

    zeros = jnp.zeros_like(program.widths)
    signs = _guessed_signs(_prefix(program, start), zeros[:n], sizes.capacity)
    nothing = Vertex(Pairs(zeros, zeros), signs, 0 * start, zeros[0], Status.success)
    receiver = _Receiver(nothing, start - block, jnp.zeros((), bool))
    return while_loop(lambda receiver: ~receiver.done, update, receiver)


@partial(jax.jit, static_argnames="sizes")
def _l1_receive(A: Array, y: Array, start: Any, block: Any, sizes: Limits) -> Reception:
    system, m = System.of(*as_dense(A, y)), A.shape[0]
    program = _decoder(system)
    schedule = jnp.int32(start), jnp.maximum(jnp.int32(block), 1)
    receive = batchable(partial(_receive, sizes=sizes))
    vertex, length, _ = receive(lax.stop_gradient(program), *schedule)
    fields = _fields(system, _prefix(program, length), vertex, sizes, m)
    return Reception(*fields, length=jnp.minimum(length, m))
