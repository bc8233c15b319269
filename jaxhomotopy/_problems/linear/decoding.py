"""ℓ1 decoding, which is least-absolute-deviations regression, and the receiver's loop."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from ..._engine.simplex.decode import decode, guessed_signs, predict
from ..._engine.simplex.program import Decoder, Pairs
from ..._engine.simplex.solve import Vertex, attach
from ..._engine.sizes import Limits
from ..._jax.arrays import count, divide, finite, norm, positions
from ..._jax.batching import batchable
from ..._jax.control import while_loop
from ..._jax.precision import Precision
from ..._jax.static import whole_number
from ..._status import Status, raise_on_failure
from ..inputs import as_flag, as_system, with_a_row
from ..solution import Solution
from .data import (
    System,
    median_size,
    pivot_limits,
    resized,
    run,
    start_vector,
)
from .solutions import DecodingSolution, Reception


def l1_decode(
    A: ArrayLike,
    y: ArrayLike,
    *,
    init: ArrayLike | Solution | None = None,
    predictor: bool = True,
    capacity: int | None = None,
    max_steps: int | None = None,
    work_dtype: DTypeLike | None = None,
    throw: bool = True,
) -> DecodingSolution:
    r"""Decode `y = Ax + e` for a sparse `e`: exact least-absolute-deviations regression.

    $$\min_x\; \|Ax - y\|_1$$

    The solution is differentiable in `A` and `y`. The method is the parametric self-dual
    simplex method, of which Algorithm 3 in Asif and Romberg, "Dynamic updating for ℓ1
    minimization", is a special case. The size of a gross error does not affect the fit.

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
        work_dtype: The precision of the work. By default float64, whatever the data's.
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
    sizes = pivot_limits(A.shape, A.dtype, capacity, max_steps, 50, 4 * len(y))
    solution = run(
        _l1_decode,
        Precision.of(dtype, work_dtype),
        (A, y, x, earlier),
        predictor=as_flag("predictor", predictor),
        data_eps=float(jnp.finfo(dtype).eps),
        sizes=sizes,
    )
    return raise_on_failure(solution, solution.status, as_flag("throw", throw))


def l1_receive(
    A: ArrayLike,
    y: ArrayLike,
    *,
    start: int | None = None,
    block: int = 1,
    capacity: int | None = None,
    max_steps: int | None = None,
    work_dtype: DTypeLike | None = None,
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
    reception = run(
        _l1_receive,
        Precision.of(A.dtype, work_dtype),
        (A, y, *schedule),
        data_eps=float(jnp.finfo(A.dtype).eps),
        sizes=pivot_limits(A.shape, A.dtype, capacity, max_steps, 50, 4 * len(y)),
    )
    return raise_on_failure(reception, reception.status, as_flag("throw", throw))


def decoder(system: System) -> tuple[Decoder, Float[Array, ""]]:
    """The scaled program, and a `unit`: its `x` is in units of `system.scales * unit`."""
    norms = jnp.linalg.norm(lax.stop_gradient(system.A), axis=1)
    scales = divide(1, norms, otherwise=1)
    # The median keeps the fit near 1. The floor keeps the gross errors' squares finite.
    floor = system.unit * jnp.finfo(norms.dtype).tiny ** 0.4
    unit = jnp.maximum(median_size(system.y, system.y != 0), floor)
    widths = jnp.pad(norms, (system.scales.size, 0))
    matrix, b = system.A * scales[:, None], system.y / unit * scales
    return Decoder(matrix, b, widths, jnp.array(False)), unit


def _prefix(program: Decoder, length: Int[Array, ""]) -> Decoder:
    taken = positions(program.widths.size) < program.n + length
    rows = taken[program.n :]
    return Decoder(
        jnp.where(rows[:, None], program.matrix, 0),
        jnp.where(rows, program.b, 0),
        jnp.where(taken, program.widths, 0),
        program.orthonormal,
    )


def _vanishing(
    program: Decoder, point: Pairs, signs: Array, data_eps: float
) -> tuple[Bool[Array, " m"], Bool[Array, ""]]:
    """The mask of the residuals that vanish, and whether the message is recovered."""
    n, tol = program.n, program.tol
    r, real = jnp.abs(point.primal[n:]), program.widths[n:] > 0
    size, columns = program.sizes(point)[0], count(program.real_columns)
    # A residual holds the round-off of the work, and the rounding of the entries that
    # predict it: its own, and one for each column. Those are the size of the fit.
    share = divide(columns.astype(r.dtype), count(real).astype(r.dtype))
    entries = norm(program.apply(point.primal[:n])) * jnp.sqrt(share)
    roundoff = tol.vanishing * size
    threshold = jnp.maximum(
        roundoff, tol.rounding * data_eps * jnp.minimum(size, entries)
    )

    def within(threshold: Array) -> Array:
        return real & ((signs[n:] == 0) | (r <= threshold))

    # True zeros stand apart from the errors. Small noise has more residuals just above.
    zeros, surplus = (
        within(tol.lenience * threshold),
        count(within(threshold)) - columns,
    )
    above = count(within(tol.lenience**2 * threshold) & ~zeros)
    if not tol.trusts_dependence:
        # Float32's round-off comes so near real noise that lenience could span it all.
        above += count(zeros & ~within(threshold))
    recovered = (surplus > 0) & (surplus >= above)
    return jnp.where(recovered, zeros, within(roundoff)), recovered


def _fields(
    system: System,
    program: Decoder,
    unit: Array,
    vertex: Vertex,
    data_eps: float,
    sizes: Limits,
    m: int,
) -> tuple:
    """The fields of a `DecodingSolution`, in the units of the data."""
    n, widths = program.n, program.widths[program.n :]
    kkt, status = system.verdict(vertex.kkt, vertex.status)
    solved, point = status == Status.success, finite(vertex.point)
    vanishes, recovered = _vanishing(
        lax.stop_gradient(program), point, vertex.signs, data_eps
    )
    point = point._replace(primal=jnp.where(jnp.pad(vanishes, (n, 0)), 0, point.primal))
    point = attach(program, point, vertex.signs, solved, sizes.capacity)
    x = point.primal[:n] * (system.scales * unit)
    error = point.primal[n:] * (jnp.where(widths > 0, widths, 1) * unit)
    dual = divide(point.dual[n:], widths, otherwise=jnp.sign(error))
    basis = vertex.signs.astype(jnp.int8)[: n + m]
    return x, dual[:m], vertex.steps, kkt, status, error[:m], recovered & solved, basis


def _l1_decode(
    A: Array,
    y: Array,
    x: Array | None,
    earlier: tuple[Array, Array] | None,
    predictor: bool,
    data_eps: float,
    sizes: Limits,
) -> DecodingSolution:
    system = System.of(*with_a_row(A, y))
    program, unit = decoder(system)

    def one(program: Decoder, x: Array | None, earlier: tuple | None) -> Vertex:
        if x is None:
            x = predict(program)[0] if predictor else jnp.zeros(program.n, A.dtype)
        if earlier is None:
            signs = guessed_signs(program, x)
            return decode(program, x, signs, None, sizes, data_eps)
        v = earlier[1] * program.widths[program.n :]
        return decode(program, x, earlier[0].astype(x.dtype), v, sizes, data_eps)

    x = None if x is None else system.scaled(x / unit)
    vertex = batchable(one)(*lax.stop_gradient((program, x, earlier)))
    return DecodingSolution(
        *_fields(system, program, unit, vertex, data_eps, sizes, A.shape[0])
    )


class _Receiver(NamedTuple):
    vertex: Vertex
    length: Int[Array, ""]
    done: Bool[Array, ""]


def _receive(
    program: Decoder, start: Array, block: Array, *, data_eps: float, sizes: Limits
) -> _Receiver:
    n, m = program.n, program.b.size

    def update(receiver: _Receiver) -> _Receiver:
        last, length = receiver.vertex, jnp.minimum(receiver.length + block, m)
        taken = _prefix(program, length)
        x, v = last.point.primal[:n], last.point.dual[n:]
        vertex = decode(taken, x, last.signs, v, sizes, data_eps)
        _, recovered = _vanishing(taken, vertex.point, vertex.signs, data_eps)
        done = recovered | (length == m) | (vertex.status != Status.success)
        return _Receiver(vertex._replace(steps=last.steps + vertex.steps), length, done)

    zeros = jnp.zeros_like(program.widths)
    signs = guessed_signs(_prefix(program, start), zeros[:n])
    nothing = Vertex.start(Pairs(zeros, zeros), signs)
    receiver = _Receiver(nothing, start - block, jnp.zeros((), bool))
    return while_loop(lambda receiver: ~receiver.done, update, receiver)


def _l1_receive(
    A: Array, y: Array, start: Array, block: Array, data_eps: float, sizes: Limits
) -> Reception:
    system, m = System.of(*with_a_row(A, y)), A.shape[0]
    program, unit = decoder(system)
    schedule = jnp.int32(start), jnp.maximum(jnp.int32(block), 1)
    receive = batchable(partial(_receive, data_eps=data_eps, sizes=sizes))
    vertex, length, _ = receive(lax.stop_gradient(program), *schedule)
    fields = _fields(system, _prefix(program, length), unit, vertex, data_eps, sizes, m)
    return Reception(*fields, length=jnp.minimum(length, m))
