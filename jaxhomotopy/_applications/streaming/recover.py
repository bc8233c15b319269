"""Recovery of a whole recording, in one `scan`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike

from ..._jax.compile import jit
from ..._jax.control import scan
from ..._problems.inputs import as_array, cast, working_dtype
from ..._status import raise_on_failure
from .bases import Basis
from .prior import Reweighting
from .recovery import Recovery
from .stream import Stream


def recover(
    Phi: ArrayLike,
    Y: ArrayLike,
    basis: Basis | ArrayLike,
    *,
    window: int,
    noise: ArrayLike,
    dynamics: ArrayLike | None = None,
    dynamics_weight: ArrayLike = 0.5,
    initial: ArrayLike | None = None,
    overlap: int = 0,
    threshold: ArrayLike = 0.01,
    reweighting: Reweighting = "paper",
    beta: ArrayLike = 1.0,
    rounds: int = 5,
    predictor: bool = True,
    work_dtype: DTypeLike | None = None,
    capacity: int | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Recovery:
    r"""Recover a signal from measurements $y_t = \Phi_t x_t + e_t$ of its blocks.

    For each block, this solves for the coefficients $\alpha$ of the latest P blocks,

    $$\min_\alpha\; \sum_i w_i |\alpha_i| + \sum_t \tfrac12 \|\Phi_t x_t - y_t\|^2
    + \tfrac\lambda2 \|x_t - F_t x_{t-1}\|^2, \qquad x = \Psi\alpha,$$

    and commits the oldest. The last estimate $\hat\alpha$ is the warm start, and sets
    the weights $w_i = \tau / (\beta|\hat\alpha_i| + 1)$. See Asif and Romberg, "Sparse
    recovery of streaming signals using ℓ1-homotopy", whose settings are the defaults.

    The result is differentiable in all the arrays and scalars.

    Args:
        Phi: The measurement matrices, of shape (T, M, N + overlap), or one for all.
        Y: The measurements, of shape (T, M).
        basis: A [`Basis`][jaxhomotopy.bases.Basis] with blocks of N samples, or its
            matrix of atoms.
        window: P, the number of blocks solved together.
        noise: σ, the standard deviation of each measurement's noise. It may be 0.
        dynamics: The N×N matrix `F` that predicts a block from the one before; or T of
            them, the first for block 0; or T - 1, the first for block 1.
        dynamics_weight: λ.
        initial: The frame before block 0, if it is known. It needs `dynamics`.
        overlap: The number of samples before its block that each `Phi` also measures.
        threshold: Sets $\tau = \max(\text{threshold} \cdot \|A^\top y\|_\infty,
            \sigma\sqrt{\log n})$, for a window with matrix $A$ and $n$ coefficients.
        reweighting: The rule for β, in terms of the number of significant coefficients,
            $k = \|\hat\alpha\|_1^2 / \|\hat\alpha\|_2^2$. `"paper"` is $\beta = M / k$,
            which suits samples of order 1. `"relative"` is recommended: it works alike
            in any units, and gains several dB with `dynamics`. It is
            $\beta = (E / k)^4 \, k / \|\hat\alpha\|_1$, where a block has $E = M$
            equations, or $M + N$ with `dynamics`.
        beta: A factor of β. 0 turns reweighting off.
        rounds: The number of reweighted solves for each block of the first window.
        predictor: Whether cheap first-order steps improve the warm start, which leaves
            the homotopy less to do. It changes the work, not the result.
        work_dtype: The precision of the solves, as for [`lasso`][jaxhomotopy.lasso].
        capacity: The most nonzeros in a window. By default there is room for its rank.
        max_steps: The most homotopy steps of one solve.
        throw: Whether a failure raises. If not, it is reported in `status`, measurements
            that are not finite are left out, and the recovery goes on.

    Returns:
        The T blocks, aligned with `Y`.

    Example:
        ```python
        import numpy as np
        import jaxhomotopy as jh

        x = np.sin(0.3 * np.arange(8 * 32)).reshape(8, 32)
        Phi = np.random.default_rng(0).choice([-0.25, 0.25], (8, 16, 32))
        Y = np.einsum("tmn,tn->tm", Phi, x)
        result = jh.streaming.recover(Phi, Y, jh.bases.lot(32), window=4, noise=0.0)
        print(result.x.shape)  # (8, 32)
        ```
    """
    given = [as_array("Phi", Phi), as_array("Y", Y)]
    # Like Python numbers in JAX, lists take the precision of the other data.
    typed = zip((Phi, Y), given, strict=True)
    dtype = working_dtype(
        *(a.dtype for v, a in typed if not isinstance(v, list | tuple))
    )
    Phi, Y = (cast(array, dtype) for array in given)
    _check_recording(Phi.shape, Y.shape)
    basis = basis if isinstance(basis, Basis) else Basis(basis)
    F = None if dynamics is None else cast(as_array("dynamics", dynamics), dtype)
    F = None if F is None else _aligned(F, len(Y), basis.block_size, initial)
    stream = Stream(
        _like_one(Phi),
        basis,
        window=window,
        noise=noise,
        dynamics=None if F is None else _like_one(F),
        dynamics_weight=dynamics_weight,
        initial=initial,
        overlap=overlap,
        threshold=threshold,
        reweighting=reweighting,
        beta=beta,
        rounds=rounds,
        predictor=predictor,
        work_dtype=work_dtype,
        capacity=capacity,
        max_steps=max_steps,
        throw=throw,
    )
    result = _recover(stream, Y, Phi, F)
    return raise_on_failure(result, result.status, throw)


@jit
def _recover(stream: Stream, Y: Array, Phi: Array, F: Array | None) -> Recovery:
    precision = stream._options.precision

    def whole(*args: Any) -> Recovery:
        stream, Y, *matrices = precision.widen(args)
        # The band of a matrix that serves every block is formed once, in the work dtype.
        shared = [v if v is not None and v.ndim == 2 else None for v in matrices]
        each = [v if s is None else None for v, s in zip(matrices, shared, strict=True)]
        model = stream._model.with_matrices(*shared)
        stream = eqx.tree_at(lambda stream: stream._model, stream, model)
        window, committed = scan(
            lambda window, block: stream._step(window, *block),
            stream._window,
            (Y, *each),
            model,
        )
        return jax.tree.map(
            lambda early, late: jnp.concatenate([early, late])[stream.delay :],
            committed,
            stream._at(window).flush(),
        )

    return precision.run(whole, stream, Y, Phi, F)


def _like_one(matrices: Array) -> Array:
    """Zeros in the shape of one block's matrix."""
    return jnp.zeros(matrices.shape[-2:], matrices.dtype)


def _check_recording(Phi: tuple[int, ...], Y: tuple[int, ...]) -> None:
    if len(Phi) not in (2, 3):
        raise ValueError(
            "`Phi` must have shape (T, M, N), or (M, N) for one matrix that measures "
            f"every block, but its shape is {Phi}."
        )
    T = Phi[0] if len(Phi) == 3 else "T"
    if len(Y) != 2 or Y[1] != Phi[-2] or T not in ("T", Y[0]):
        raise ValueError(
            f"`Y` must have shape ({T}, {Phi[-2]}) to match `Phi` of shape {Phi}, but its "
            f"shape is {Y}. Pass one row for each block, and batch with `jax.vmap`."
        )


def _aligned(F: Array, T: int, N: int, initial: Any) -> Array:
    """`F` for all blocks, or one for each."""
    if F.shape == (T - 1, N, N) and initial is None:
        return jnp.pad(F, ((1, 0), (0, 0), (0, 0)))  # nothing precedes block 0
    if F.shape not in ((N, N), (T, N, N)):
        raise ValueError(
            f"`dynamics` must have shape {(N, N)} or {(T, N, N)}, or {(T - 1, N, N)} if "
            f"there is no `initial`, but its shape is {F.shape}."
        )
    return F
