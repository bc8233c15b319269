"""Recovery from a live source, one block at a time."""

from functools import partial
from typing import Any, get_args

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike

from ..._jax.compile import jit
from ..._jax.precision import Precision
from ..._jax.static import require_memory, whole_number
from ..._problems.banded import BandedOptions
from ..._problems.inputs import as_array, as_flag, as_scalar, cast, working_dtype
from ..._status import Status, raise_on_failure
from .bases import Basis
from .model import Model, Settings
from .prior import Reweighting
from .recovery import Recovery
from .window import Window, advance


class Stream(eqx.Module):
    """[`recover`][jaxhomotopy.streaming.recover] for a live source.

    A stream is an immutable pytree of fixed shape. It can be the carry of a `scan`, and
    `eqx.tree_serialise_leaves` saves it. Its output lags its input by `delay` blocks.

    The arguments are those of `recover`, with these differences.

    Args:
        Phi: The measurement matrix of blocks that bring none of their own, of shape
            (M, N + overlap). It sets the stream's sizes, and the dtype of its state and
            its results.
        dynamics: The N×N matrix `F` of blocks that bring none of their own.

    Example:
        ```python
        import numpy as np
        import jaxhomotopy as jh

        Phi = np.random.default_rng(0).choice([-0.25, 0.25], (16, 32))
        stream = jh.streaming.Stream(Phi, jh.bases.dct(32), window=2, noise=0.0)
        for level in (1.0, 2.0, 3.0):
            stream, block = stream.push(Phi @ np.full(32, level))
            if block.ready:
                print(block.x.mean().round(1))  # 1.0, then 2.0
        print(stream.flush().x.mean().round(1))  # 3.0
        ```
    """

    _model: Model
    _window: Window
    _reweighting: Reweighting = eqx.field(static=True)
    _rounds: int = eqx.field(static=True)
    _options: BandedOptions = eqx.field(static=True)
    _throw: bool = eqx.field(static=True)

    def __init__(
        self,
        Phi: ArrayLike,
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
    ):
        basis = basis if isinstance(basis, Basis) else Basis(basis)
        N, P = basis.block_size, whole_number("window", window)
        Phi = _as_sensing(Phi, N, whole_number("overlap", overlap, least=0))
        dtype = Phi.dtype
        if dynamics is not None:
            dynamics = _shaped("dynamics", dynamics, (N, N), dtype)
        if initial is not None:
            if dynamics is None:
                raise ValueError(
                    "`initial` is the frame that the dynamic model starts from, so it "
                    "needs `dynamics`."
                )
            initial = _shaped("initial", initial, (N,), dtype)
        self._throw = as_flag("throw", throw)
        scalars = Settings(noise, threshold, beta, dynamics_weight)  # pyright: ignore
        rows, C = len(Phi) + (0 if dynamics is None else N), basis.num_atoms
        precision = Precision.of(dtype, work_dtype)
        require_memory(
            2 * P * rows * C * basis.span * precision.work.itemsize, "window"
        )
        if not isinstance(reweighting, str) or reweighting not in get_args(Reweighting):
            raise ValueError(
                f"`reweighting` must be 'paper' or 'relative', not {reweighting!r}. To "
                "turn reweighting off, pass `beta=0`."
            )
        self._reweighting = reweighting
        self._rounds = whole_number("rounds", rounds)
        self._options = BandedOptions.of(
            (P * rows, P * C),
            precision,
            as_flag("predictor", predictor),
            capacity,
            max_steps,
        )
        self._model, self._window = _start(
            jax.tree.map(lambda atoms: cast(atoms, dtype), basis),
            _checked(scalars, dtype, self._throw),
            Phi,
            dynamics,
            initial,
            P,
        )

    @property
    def delay(self) -> int:
        """The number of blocks between a push and its samples: `window - 1`."""
        return self._window.steps.shape[-1] - 1

    @property
    def status(self) -> Status:
        """The status of the block pushed last, without waiting for it to come out."""
        return jax.tree.map(lambda codes: codes[..., -1], self._window.status)

    def push(
        self,
        y: ArrayLike,
        Phi: ArrayLike | None = None,
        *,
        dynamics: ArrayLike | None = None,
    ) -> tuple["Stream", Recovery]:
        """Take in one block, and commit the one that came `delay` blocks before it.

        Args:
            y: The block's M measurements.
            Phi: Its measurement matrix, if that is not the stream's.
            dynamics: The matrix that predicts it from the block before, if that is not
                the stream's.

        Returns:
            The new stream and the committed block. The first `delay` blocks are zero
            and not `ready`.
        """
        model = self._model
        shape, dtype = model.sensing.matrix.shape, model.sensing.matrix.dtype
        if len(shape) != 2:
            raise ValueError("This is a batch of streams. Push to it under `jax.vmap`.")
        if Phi is not None:
            Phi = _shaped("Phi", Phi, shape, dtype)
        if dynamics is not None:
            if model.dynamics is None:
                raise ValueError(
                    "This stream has no dynamic model. Give `dynamics` to `Stream` too."
                )
            dynamics = _shaped("dynamics", dynamics, model.dynamics.matrix.shape, dtype)
        y = _shaped("y", y, shape[:1], dtype)
        window, block, status = _push(self, y, Phi, dynamics)
        # Under `jit` a check is dropped with its value, and callers may keep only one.
        block, filled = raise_on_failure((block, window.filled), status, self._throw)
        return self._at(window._replace(filled=filled)), block

    def flush(self) -> Recovery:
        """The last `delay` blocks, as they stand. The stream can go on afterwards.

        If fewer have been pushed, the first of these are zero and not `ready`.
        """
        return _flush(self._model, self._window)

    def _at(self, window: Window) -> "Stream":
        return eqx.tree_at(lambda stream: stream._window, self, window)

    def _step(
        self, window: Window, y: Array, Phi: Array | None, F: Array | None
    ) -> tuple[Window, Recovery]:
        """One block. Only for a widened stream, in `precision.run`."""
        model = self._model.with_matrices(Phi, F)
        window = advance(
            model, window, y, self._reweighting, self._rounds, self._options
        )
        return window, jax.tree.map(lambda leaf: leaf[0], window.blocks(model, 0, 1))


@partial(jit, static_argnames="P")
def _start(
    basis: Basis, settings: Settings, Phi: Array, F: Any, initial: Any, P: int
) -> tuple[Model, Window]:
    model = Model.of(basis, settings, Phi, F, initial)
    return model, Window.empty(model, P)


@jit
def _push(
    stream: Stream, y: Array, Phi: Array | None, F: Array | None
) -> tuple[Window, Recovery, Status]:
    precision = stream._options.precision

    def step(*args: Any) -> tuple[Window, Recovery]:
        stream, *block = precision.widen(args)
        return stream._step(stream._window, *block)

    window, block = precision.run(step, stream, y, Phi, F)
    return window, block, stream._at(window).status


@jit
def _flush(model: Model, window: Window) -> Recovery:
    return window.blocks(model, 1, window.steps.size)


def _as_sensing(Phi: Any, N: int, overlap: int) -> Array:
    Phi = as_array("Phi", Phi)
    if Phi.ndim != 2 or len(Phi) == 0 or Phi.shape[1] != N + overlap:
        raise ValueError(
            f"A block's `Phi` must have shape (M, {N + overlap}), with M at least 1, "
            f"since the basis has blocks of {N} samples and `overlap` is {overlap}. But "
            f"its shape is {Phi.shape}."
        )
    return cast(Phi, working_dtype(Phi.dtype))


def _shaped(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    value = as_array(name, value)
    if value.shape != shape:
        raise ValueError(
            f"For one block, `{name}` must have shape {shape}, but its shape is "
            f"{value.shape}. Batch channels with `jax.vmap`."
        )
    return cast(value, dtype)


def _checked(given: Settings, dtype: Any, throw: bool) -> Settings:
    """The settings as scalars. A known bad value is named; `Status` cannot say which."""
    values = {k: as_scalar(k, value, dtype) for k, value in given._asdict().items()}
    for name, value in values.items():
        known = not isinstance(value, jax.core.Tracer)
        if throw and known and not 0 <= np.asarray(value) < np.inf:
            raise eqx.EquinoxRuntimeError(
                f"`{name}` is negative, NaN or inf. Pass a finite value that is at "
                "least 0; to learn it, optimise its logarithm."
            )
    return Settings(**values)
