"""The sizes of the buffers, and every constant that changes speed but no answer."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Int

from .._jax.batching import LOCKSTEP_BYTES
from .._jax.static import require_memory, whole_number

if TYPE_CHECKING:
    from .designs.base import Design

# Default capacities stop here: beyond, the factor alone takes hundreds of megabytes.
LARGEST_DEFAULT = 4096
# A ridge term lets the support outgrow the rank, by default up to this size.
LARGEST_WITH_RIDGE = 2048

# A guessed support gets this many Newton steps. Those that settle do so within three.
NEWTON_STEPS = 3
# A result that fails its certificate is factored and solved again, this often in all.
ATTEMPTS = 4
# An update runs in a stage that leaves it this many empty slots, a few updates' worth.
SPARE_SLOTS = 8
# Beyond this many rows, rank-one updates of a factor cost more than factoring again.
MOST_ROWS = 64

# Dense products, above all Gram matrices, run about this many times as fast for each
# entry as sparse ones. So a sparse design holds at most that many numbers as dense columns.
DENSE_GAIN = 32

# Fewer problems than this gain nothing from matrix products.
SMALLEST_BATCH = 8
# A batch shares the whole Hessian up to this many entries, about the size of a cache.
LARGEST_SHARED_HESSIAN = 2**21
# Once a program's buffers pass this size, the C library maps them anew for each call,
# and the page faults cost more than the arithmetic. A batch is cut to stay within it.
CHUNK_BYTES = 2**25
# For the same reason, one solve makes a float64 copy of a float32 matrix only up to this
# many entries. It widens a larger one in blocks that fit a core's own cache.
LARGEST_WIDENED, WIDENED_BLOCK = CHUNK_BYTES // 32, 2**15

# Weights below this share of the largest correlation leave shrinkage with a dense
# iterate for thousands of steps. The path is then the faster way.
SMALLEST_WEIGHT = 5e-4
# FISTA's weights start high and fall by this factor a step, to keep the iterate sparse.
CONTINUATION = 0.65
# The KKT violation, over a typical weight, at which FISTA has most likely found the
# support, and at which its iterate is still a better start than zero.
SETTLED, USEFUL = 0.01, 0.5
# Past this many steps of FISTA, the path from zero would have been cheaper.
FISTA_STEPS = 500
# A working set holds the rank, which bounds the support, or at least this many columns:
# products with fewer cost no less. It pays once the design is this many times as wide.
SMALLEST_WORKING_SET, WORKING_SET_GAIN = 128, 3

# A trend's interior-point guess takes 10 to 50 steps; after this many it is stuck. Each
# goes this share of the way to the boundary, as is usual for Mehrotra's method.
INTERIOR_STEPS, BOUNDARY_SHARE = 100, 0.99
# Near round-off, the guess ends once this many steps in a row leave this share of the gap.
STAGNANT_STEPS, STAGNATION = 4, 0.75
# A certified trend gets this many more rounds to lose the knots that gain nothing.
TIDYING_ROUNDS = 8
# Rounds that only halve pieces too long for their round-off do not lower a trend's
# objective. No signal can be halved more often than this.
STALLED_ROUNDS = 32
# Iterative refinement that has not settled after this many solves is not converging.
REFINEMENTS = 8

# The native predictor adds one column at a time. Where the support may pass this size,
# shrinkage and one blocked factorisation are faster.
LARGEST_NATIVE = 2048
# On a sparse design it serves every default, since JAX has no fast sparse Gram matrix.
LARGEST_NATIVE_SPARSE = LARGEST_DEFAULT
# The largest support that it factors for a derivative.
NATIVE_SLOTS = 256
# It gives a problem one thread. At twice this rank FISTA, which uses them all, needs
# little more work.
NATIVE_RANK = 512
# On working sets a lane takes about this many products with the design, and the Gram
# matrix takes one for each column. Beyond the largest, its rows are in no cache.
COLUMNS_PER_LANE, LARGEST_NATIVE_GRAM = 8, 2048

# ADMM factors a matrix of the design's rank, which beyond this outweighs the solves.
ADMM_RANK = 1024
# Over-relaxation, at the top of the range 1.5 to 1.8 that Boyd et al. report as fastest.
ADMM_RELAXATION = 1.8
# With unit columns, the best ADMM penalty is near this multiple of √(lam / lam_max).
ADMM_PENALTY = 2.5
# The signs are compared after each burst of iterations. The batch stops once this share
# of the lanes still changes, since Newton steps then finish them for less.
ADMM_BURST, ADMM_UNSETTLED, ADMM_BURSTS = 4, 0.3, 50

# A guess only penalises `Cx - d`. For the native predictor the rows are this many times
# as heavy as a column, which leaves a shortfall of about its inverse square. For the
# first-order ones a row has this norm among unit columns, near that of the design itself.
HEAVY_ROWS, LIGHT_ROWS = 100.0, 4.0

# The generalised lasso factors dense matrices, and its time grows as the cube of their
# size. At these numbers of columns and of rows of `D`, a solve takes tens of seconds.
GENERALIZED_COLUMNS, GENERALIZED_ROWS = 2048, 8192
# Its first or second proximal round is right on all but nearly singular faces.
PROXIMAL_ROUNDS = 16
# Its guess takes stages of this many ADMM iterations, each cheaper than a homotopy step.
# Between stages the ADMM penalty changes by at most this factor.
SPLIT_STAGES, SPLIT_ITERATIONS, SPLIT_GROWTH = 4, 30, 10

# A streaming window's working set costs as much as a few homotopy steps, so this many
# columns that violate their conditions are left to the homotopy.
WINDOW_VIOLATORS = 2
# Most windows need two to four working sets. One that needs more than this is cycling
# through a support too large for them.
WINDOW_ROUNDS = 8

# A vertex that fails its certificate is factored and solved again, this often in all.
# After a third of the attempts it pivots with care, and after half from an empty basis.
SIMPLEX_ATTEMPTS = 6
# Reweighted least squares starts a cold decoding. Each round costs a few dozen pivots,
# and takes residuals for zero below a threshold that falls by this factor.
IRLS_ROUNDS, IRLS_DECAY = 12, 0.6
# There a residual counts as at most this many of the last round's mean, which few but
# gross errors exceed. The ridge lets float32 factor the Hessian of dependent columns.
IRLS_GROWTH, IRLS_RIDGE = 8, 1e-5
# Up to this many rows, robust decoding lets every row be in error by default. Beyond,
# half of them may be: the active set stores a vector of length m for each.
ALL_ROWS_IN_ERROR = 1024

# An operator's active columns are held up to this many numbers, and otherwise reached
# through products, so that its solvers' memory is linear in the problem.
LARGEST_ATOMS = 2**24
# The homotopy takes a product for each nonzero, and the iterative solver a few hundred
# in all. So `lasso` gives the second an operator's supports beyond this size.
LARGEST_EXACT = 512
# The iterative solver's proposal ends at this mean KKT violation over a typical weight,
# or after this many steps on one working set, or this many sets.
PROPOSED, PROPOSAL_STEPS, PROPOSAL_ROUNDS = 1e-4, 300, 12
# A working set may lack columns, so it is left once the violation has fallen this far.
ROUND_GAIN = 30
# Its damping starts at the inverse of this rate. The rate grows by the first factor when
# a damped problem is solved, and also by the second while each takes one plain step.
FIRST_RATE, RATE_GROWTH, RATE_LEAP = 1e4, 5.0, 200.0
# A damped problem that takes more Newton steps than this is given more damping.
INNER_STEPS = 12
# A Newton step cuts the residual of its linear system by this factor.
FORCING = 1e-4
# An operator's products are dear, so its first steps are looser. A problem that they do not
# finish is badly conditioned, and there a loose step sends the wrong groups in and out.
LOOSE_FORCING, LOOSE_STEPS = 0.03, 12
# It takes at most this many products. A derivative has no later step to correct it.
NEWTON_PRODUCTS, DERIVATIVE_PRODUCTS = 500, 10_000
# Most problems take under ten Newton steps, and coherent ones at a small `lam` a hundred.
ITERATIVE_STEPS = 500


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Limits:
    """The static sizes of a solve.

    A step costs in proportion to the square of the capacity, used or not. So the loop
    runs in the first of the `stages` that holds its support, and moves up if need be.
    Likewise a known support is factored in the first of the `blocks` that holds it.
    """

    stages: tuple[int, ...]
    blocks: tuple[int, ...]
    max_steps: int
    lane_bytes: int = 1  # the working memory of one solve

    @property
    def capacity(self) -> int:
        """The largest support."""
        return self.stages[-1]

    @property
    def warm_steps(self) -> int:
        """The steps that a warm start may take. By default a cold path fits in the rest."""
        return min(self.max_steps, max(12 * self.capacity + 50, self.max_steps // 2))

    def after_guess(self) -> "Limits":
        """Fewer sizes to compile, where the loop runs only if Newton steps have failed."""
        smaller = self.stages[:-1][-1:] if self.capacity > 512 else ()
        blocks = self.blocks[:-1][:2] or self.blocks
        return dataclasses.replace(
            self, stages=(*smaller, self.capacity), blocks=blocks
        )

    def for_updates(self) -> "Limits":
        """A tight first stage, since a few steps cost less than filling the buffers."""
        if len(self.stages) == 1 or self.blocks[0] >= self.stages[0]:
            return self
        return dataclasses.replace(self, stages=(self.blocks[0], *self.stages))


def limits(
    shape: tuple[int, int],
    dtype: DTypeLike,
    capacity: int | None = None,
    max_steps: int | None = None,
    *,
    ridge: bool = False,
    bounded: bool = False,
    holds_atoms: Callable[[int], bool] = lambda slots: True,
) -> Limits:
    """Fill in the defaults. The flags say whether `l2` and bounds were given."""
    m, n = shape
    rank = min(m, n)
    if capacity is None:
        capacity = min(rank, LARGEST_DEFAULT)
        if ridge:
            capacity = max(capacity, LARGEST_WITH_RIDGE)
    capacity = min(whole_number("capacity", capacity), n if ridge else rank)
    if max_steps is None:
        # Degenerate problems have been seen to take 4.3 steps for each slot. Under
        # bounds every column can pass through the slots, on its way to a bound.
        max_steps = 20 * (n if bounded else capacity) + 100
    # The factor and the atoms, each with its working copies.
    length = capacity + (m if holds_atoms(capacity) else 0)
    lane_bytes = 4 * capacity * length * jnp.dtype(dtype).itemsize
    require_memory(lane_bytes, "capacity")
    max_steps = whole_number("max_steps", max_steps, least=0)
    return Limits(
        _stages(rank, capacity),
        _blocks(rank, capacity),
        min(max_steps, 2**30),
        lane_bytes,
    )


def generalized_limits(
    shape: tuple[int, int], p: int, capacity: int | None, max_steps: int | None
) -> Limits:
    """The limits of the dual of a generalised lasso, whose `D` has `p` rows."""
    m, n = shape
    if n > GENERALIZED_COLUMNS or p > GENERALIZED_ROWS:
        raise ValueError(
            f"`D` is {p}×{n}, but `generalized_lasso` factors dense matrices, and takes at "
            f"most {GENERALIZED_ROWS} rows and {GENERALIZED_COLUMNS} columns. For "
            "differences along a line, call `trend_filter`. Otherwise split the problem "
            "into patches and batch them with `jax.vmap`, or use a sparse conic solver."
        )
    # `A` and `D` each have a scaled copy, a product, and an SVD with its workspace.
    # The start factors the Gram matrix of the rows of `D`.
    lane_bytes = 8 * (6 * (m + n + p) * n + 2 * p * p)
    require_memory(lane_bytes, "the number of rows of `A`")
    dual = limits((n, p), jnp.float64, capacity, max_steps, bounded=True).after_guess()
    return dataclasses.replace(dual, lane_bytes=dual.lane_bytes + lane_bytes)


def _stages(rank: int, capacity: int) -> tuple[int, ...]:
    # Each stage is compiled, so there are at most three and small problems get one.
    first = min(max(rank // 2, 32), 256)
    if 2 * first > capacity + 1 or capacity <= 64:
        return (capacity,)
    if capacity <= 4 * first:
        return first, capacity
    return first, round((first * capacity) ** 0.5), capacity


def _blocks(rank: int, capacity: int) -> tuple[int, ...]:
    # Sparse recovery works up to about half the rank, so the sizes crowd below that.
    if rank > 128:
        sizes = [min(max(rank // 3, 24), 176), min(rank // 2, 1024)]
    else:
        sizes = [max(3 * rank // 8, 24)]
    while 6 * sizes[-1] < capacity:  # a ridge term lets the support take any size
        sizes.append(4 * sizes[-1])
    return (*(size for size in sizes if 3 * size < 2 * capacity), capacity)


def smallest(sizes: tuple[int, ...], needed: Int[Array, ""]) -> Int[Array, ""]:
    """The position of the first size that holds `needed`, or else of the last."""
    return sum(((needed > size).astype(jnp.int32) for size in sizes[:-1]), 0 * needed)


def updates_per_inverse(capacity: int) -> int:
    """The pivots between inversions of a simplex basis, which then cost less than they."""
    return 2 * capacity + 64


def chunk_size(shape: tuple[int, int], slots: int, accelerator: bool = False) -> int:
    """How many lanes to treat together. Each holds about 14 vectors or 6 blocks."""
    words = (LOCKSTEP_BYTES if accelerator else CHUNK_BYTES) // 8
    return max(words // max(14 * max(shape), 6 * slots**2), SMALLEST_BATCH)


def window_limits(sizes: Limits, rank: int) -> Limits:
    """The limits of a streaming window, whose stages start earlier than the others'.

    Reweighting keeps a window far sparser than its rank, and each block factors its
    support anew.
    """
    if rank <= 128:
        return sizes
    early = (min(rank // 5, 96), min(rank // 2, 192), 320, 1024)
    early = (size for size in early if 3 * size < 2 * sizes.capacity)
    return dataclasses.replace(sizes, stages=(*early, sizes.capacity))


def window_working_set(shape: tuple[int, int]) -> int:
    """About the size of a window's support. Larger sets spend more on their Gram matrix."""
    rank = min(shape)
    return min(max(min(rank // 2, 128), rank // 6, 64), shape[1])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Budget:
    """The limits of the iterative solver, which has no buffer for `capacity` to size."""

    capacity: int | None
    max_steps: int

    @classmethod
    def of(cls, capacity: int | None, max_steps: int | None) -> "Budget":
        """Check a caller's limits, and fill in the defaults."""
        steps = ITERATIVE_STEPS if max_steps is None else max_steps
        return cls(
            None if capacity is None else whole_number("capacity", capacity),
            min(whole_number("max_steps", steps, least=0), 2**30),
        )


def largest_exact(design: "Design") -> int:
    """The largest support that `lasso` gives to the homotopy first."""
    return LARGEST_EXACT if design.storage.sparse is None else LARGEST_NATIVE_SPARSE


def working_sets(n: int) -> tuple[int, ...]:
    """The sizes of a proposal's working sets, out of `n` columns. Each is compiled."""
    return tuple(size for size in (128, 512, 2048) if WORKING_SET_GAIN * size <= n)


def factor_sizes(design: "Design", n: int) -> tuple[int, ...]:
    """The numbers of free columns, out of `n`, for which a Newton system is factored."""
    largest = min(n, LARGEST_WITH_RIDGE * n // design.task.shape[1])
    sizes = (128, 384, 1024) if design.has_columns else ()
    return (*(size for size in sizes if 3 * size < 2 * largest), largest)


def products_per_factor(design: "Design", slots: int) -> int:
    """How many products with the Hessian cost as much as a factor with so many slots.

    A design without columns takes one more for each free column, to find their Gram matrix.
    """
    if not design.has_columns:
        return slots**3 // (DENSE_GAIN**2 * sum(design.shape))
    # A small factor costs less than compiling another loop is worth.
    return slots // 4 if design.task.shape[0] * slots > 2**14 else 0
