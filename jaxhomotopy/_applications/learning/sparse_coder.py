"""A layer that codes its input in a learnable dictionary."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, DTypeLike, Float, PRNGKeyArray

from ..._jax.arrays import dot
from ..._jax.static import whole_number
from ..._problems.inputs import as_array, as_weights, cast, working_dtype
from ..._problems.solution import Solution
from ..._status import raise_on_failure
from .checks import require_finite
from .layer import Layer, code, log_weights, weights_from
from .options import Options


class SparseCoder(Layer):
    r"""The sparse code of a signal, in a dictionary `D` with atoms of unit norm.

    $$y \mapsto \arg\min_x\; \tfrac12\|Dx - y\|^2 + \sum_i \lambda_i |x_i|
    + \tfrac12 l_2 \|x\|^2$$

    Both `D` and the weights learn from any loss on the code, as in Mairal, Bach and
    Ponce, "Task-driven dictionary learning". The constraints hold by construction, so
    any optimiser will do. The layer takes one signal; batch it with `jax.vmap`.

    Attributes:
        atoms: The first leaf: the dictionary before its columns are normalised.
        log_lam: The second leaf: the logarithm of each atom's weight.

    Example:
        ```python
        import jax
        import jaxhomotopy as jh

        coder = jh.nn.SparseCoder(8, 16, lam=0.1, key=jax.random.key(0))
        print(coder(coder.dictionary[:, 3]).argmax())  # 3
        ```
    """

    atoms: Float[Array, "m n"]
    log_lam: Float[Array, " n"]

    def __init__(
        self,
        in_features: int,
        out_features: int,
        lam: ArrayLike = 0.1,
        *,
        key: PRNGKeyArray | None = None,
        dictionary: ArrayLike | None = None,
        l2: float = 0.0,
        positive: bool = False,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        work_dtype: DTypeLike | None = None,
        capacity: int | None = None,
        max_steps: int | None = None,
        throw: bool = True,
        dtype: DTypeLike | None = None,
    ):
        """The other arguments are those of [`lasso`][jaxhomotopy.lasso].

        Args:
            in_features: The length m of a signal.
            out_features: The number n of atoms.
            lam: The first weights: a scalar, or one for each atom.
            key: Draws a random first dictionary.
            dictionary: An m×n first dictionary, in place of `key`.
            l2: A fixed ridge weight. It bounds the gradients when atoms nearly coincide.
            lower: A fixed lower bound: a scalar, or one for each coefficient. It is no
                leaf, so no optimiser changes it.
            upper: A fixed upper bound, likewise.
            throw: Whether a failed signal raises. If not, its code and its derivatives
                are zero.
            dtype: That of the leaves. By default that of `dictionary`, or JAX's default.
        """
        m = whole_number("in_features", in_features)
        n = whole_number("out_features", out_features)
        options = Options.of(positive, capacity, max_steps, throw, work_dtype)
        super().__init__(l2, lower, upper, options, n)
        if dictionary is not None:
            atoms = as_array("dictionary", dictionary)
            if atoms.shape != (m, n):
                raise ValueError(
                    f"`dictionary` must have shape {(m, n)}, one atom in each column, "
                    f"but its shape is {atoms.shape}. It may need transposing."
                )
            dtype = working_dtype(dtype or atoms.dtype)
            atoms = require_finite("dictionary", cast(atoms, dtype))
        elif key is not None:
            atoms = jax.random.normal(key, (m, n), working_dtype(dtype or float))
        else:
            raise TypeError("Pass `key` for a random dictionary, or a `dictionary`.")
        self.atoms = _normalised(atoms)
        lam = as_weights("lam", lam, n, atoms.dtype)
        self.log_lam = jnp.broadcast_to(log_weights(lam), (n,))

    @property
    def dictionary(self) -> Float[Array, "m n"]:
        """The atoms, as columns of unit norm. An atom of zeros stays so."""
        return _normalised(self.atoms)

    @property
    def lam(self) -> Float[Array, " n"]:
        """The positive weight of each atom."""
        return weights_from(self.log_lam)

    def __call__(
        self,
        y: ArrayLike,
        init: ArrayLike | Solution | None = None,
        *,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, " n"]:
        """The code of one signal.

        Args:
            y: The signal.
            init: A warm start: an earlier code or `Solution`.
            key: Ignored. It lets the layer stand in an `eqx.nn.Sequential`.
        """
        return code(self.solve(y, init))

    def solve(self, y: ArrayLike, init: ArrayLike | Solution | None = None) -> Solution:
        """The code with its certificate, whose `success` can mask a loss."""
        shape = as_array("y", y).shape
        if shape != self.atoms.shape[:1]:
            raise ValueError(
                f"`y` must be one signal of shape {self.atoms.shape[:1]}, but its shape "
                f"is {shape}. Apply the layer to a batch with `jax.vmap`."
            )
        solution = self._lasso(self.dictionary, y, self.lam, init)
        return raise_on_failure(solution, solution.status, self._options.throw)

    def decode(self, x: ArrayLike) -> Float[Array, " m"]:
        """The signal that a code stands for.

        Decode a batch with `jax.vmap`. A matrix is read as one code in each column.
        """
        codes, n = as_array("x", x), self.atoms.shape[1]
        if codes.shape[-2:][:1] != (n,):
            raise ValueError(
                f"`x` must be one code of shape ({n},), but its shape is {codes.shape}. "
                "Decode a batch with `jax.vmap`."
            )
        return dot(self.dictionary, codes)

    def loss(
        self, y: ArrayLike, init: ArrayLike | Solution | None = None
    ) -> Float[Array, ""]:
        """The least value of the objective: the loss of unsupervised learning.

        It is zero for a failed signal. It does not train the weights, which would only
        fall to zero.
        """
        fixed = eqx.tree_at(lambda c: c.log_lam, self, replace_fn=jax.lax.stop_gradient)
        solution = fixed.solve(y, init)
        x, lam = code(solution), fixed.lam
        residual = self.decode(x) - cast(as_array("y", y), x.dtype)
        residual = jnp.where(solution.success, residual, 0)
        return (dot(residual, residual) + self._l2 * dot(x, x)) / 2 + dot(lam, abs(x))


def _normalised(atoms: Float[Array, "m n"]) -> Float[Array, "m n"]:
    squares = jnp.sum(atoms * atoms, axis=0, keepdims=True)
    return atoms / jnp.sqrt(jnp.where(squares == 0, 1, squares))
