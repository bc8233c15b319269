"""What `jax.vmap` does to the solvers.

Batching a loop directly makes every lane take as many steps as the slowest, and gives
each the largest buffers that any could need. So what the lanes share is done as matrix
products, and the rest a few lanes at a time: on a CPU one, and on an accelerator as many
as fit in a fixed amount of memory.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int

from .arrays import count, entry, largest
from .control import mesh_of, partitionable, repeat, varying
from .ffi import native_or_portable
from .seal import kept
from .static import require_memory

T = TypeVar("T")

# The working memory of the lanes that an accelerator runs side by side.
LOCKSTEP_BYTES = 2**28


class Lanes(NamedTuple):
    """A batch of argument tuples. `batched` marks the leaves that have a lane axis.

    `width` is how many lanes of a whole solve run side by side, and `None` on a CPU.
    """

    args: tuple[Any, ...]
    batched: tuple[Any, ...]
    width: int | None = None

    @classmethod
    def single(cls, *args: Any) -> "Lanes":
        """Arguments of which none has a lane axis."""
        return cls(args, jax.tree.map(lambda _: False, args))

    @property
    def varying(self) -> list[Array]:
        """The leaves that have a lane axis."""
        leaves = zip(jax.tree.leaves(self.args), self._flags, strict=True)
        return [leaf for leaf, batched in leaves if batched]

    @property
    def size(self) -> int:
        """The number of lanes."""
        return self.varying[0].shape[0]

    @property
    def layout(self) -> Any:
        """The explicit mesh axes over which the lanes are split, or `None`."""
        layouts = (jax.typeof(leaf).sharding.spec[0] for leaf in self.varying)
        return next((layout for layout in layouts if layout is not None), None)

    @property
    def first(self) -> tuple[Any, ...]:
        """The arguments of the first lane, for the sake of what all lanes share."""
        return self.replaced([leaf[0] for leaf in self.varying]).args

    @property
    def _flags(self) -> list[bool]:
        return jax.tree.leaves(self.batched)

    def shares(self, where: Callable[..., Any]) -> bool:
        """Whether all lanes share the part of the arguments that `where` picks."""
        return not any(jax.tree.leaves(where(*self.batched)))

    def replaced(self, varying: list[Array]) -> "Lanes":
        """The same shared leaves beside other varying ones."""
        (leaves, tree), new = jax.tree.flatten(self.args), iter(varying)
        leaves = [
            next(new) if b else a for a, b in zip(leaves, self._flags, strict=True)
        ]
        return self._replace(args=jax.tree.unflatten(tree, leaves))

    def extended(self, *values: Any) -> "Lanes":
        """Append arguments that have a lane axis."""
        flags = jax.tree.map(lambda _: True, values)
        return Lanes((*self.args, *values), (*self.batched, *flags), self.width)

    def leading(self, count: int) -> "Lanes":
        """Keep the first `count` arguments."""
        return self._replace(args=self.args[:count], batched=self.batched[:count])

    def native_or_portable(
        self, native: Callable[["Lanes"], T], portable: Callable[["Lanes"], T], like: T
    ) -> T:
        """`ffi.native_or_portable`, for functions of a batch."""
        batched, width = self.batched, self.width
        native = native if width is None else portable
        return native_or_portable(
            lambda *args: native(Lanes(args, batched, width)),
            lambda *args: portable(Lanes(args, batched, width)),
            like,
            *self.args,
        )

    def together(self, function: Callable[..., T]) -> T:
        """Apply `function` to all lanes at once."""
        return jax.vmap(lambda v: function(*self.replaced(v).args))(self.varying)

    def in_turn(self, function: Callable[..., T]) -> T:
        """Apply `function` to one lane after another, or to `width` lanes at a time."""
        if self.width is not None:
            return self.in_chunks(lambda lanes: lanes.together(function), self.width)
        return lax.map(lambda v: function(*self.replaced(v).args), self.varying)

    def in_chunks(self, function: Callable[["Lanes"], T], most: int) -> T:
        """Apply a function of a batch to equal chunks of at most `most` lanes."""
        chunks = math.ceil(self.size / max(most, 1))
        if chunks <= 1:
            return function(self)
        length = math.ceil(self.size / chunks)

        def split(leaf: Array) -> Array:
            padding = [(0, chunks * length - self.size)] + [(0, 0)] * (leaf.ndim - 1)
            return jnp.pad(leaf, padding, "edge").reshape(
                chunks, length, *leaf.shape[1:]
            )

        def join(leaf: Array) -> Array:
            return leaf.reshape(-1, *leaf.shape[2:])[: self.size]

        pieces = [split(leaf) for leaf in self.varying]
        return jax.tree.map(join, lax.map(lambda v: function(self.replaced(v)), pieces))

    def redo(
        self, function: Callable[..., T], results: T, which: Bool[Array, " b"]
    ) -> T:
        """Replace `results` in `which` lanes, in turn.

        `function` gets a lane's arguments and its present result.
        """
        if self.width is not None:
            return self.redo_in_groups(function, results, which, self.width)
        todo = largest(which, self.size)

        def redo_one(i: Int[Array, ""], results: T) -> T:
            lane = entry(todo, i)
            return _put(results, lane, function(*self.extended(results)._at(lane).args))

        return repeat(count(which), redo_one, results)

    def redo_in_groups(
        self,
        function: Callable[..., T],
        results: T,
        which: Bool[Array, " b"],
        most: int,
    ) -> T:
        """Like `redo`, but with up to `most` lanes together."""
        length = math.ceil(self.size / math.ceil(self.size / most))
        padding = (0, -self.size % length)
        todo = jnp.pad(largest(which, self.size), padding, constant_values=self.size)

        def redo_group(i: Int[Array, ""], results: T) -> T:
            group = entry(todo.reshape(-1, length), i)
            return _put(
                results, group, self.extended(results)._at(group).together(function)
            )

        return repeat((count(which) + length - 1) // length, redo_group, results)

    def _at(self, index: Int[Array, "..."]) -> "Lanes":
        return self.replaced([entry(leaf, index) for leaf in self.varying])


def _put(results: T, index: Int[Array, "..."], new: T) -> T:
    def put(every: Array, some: Array) -> Array:
        return every.at[index].set(some, mode="drop", wrap_negative_indices=False)

    return jax.tree.map(put, results, new)


def batchable(
    function: Callable[..., T],
    shared: Callable[[Lanes], T] | None = None,
    lane_bytes: int = 1,
) -> Callable[..., T]:
    """`function`, which `vmap` turns into `shared`, or by default applies in turn.

    `function` must take all its arrays as arguments, and is not differentiable.
    `lane_bytes` is its working memory.
    """
    wrapped = custom_vmap(function)

    def on_device(lanes: Lanes) -> T:
        if shared is None or lanes.size <= 1:
            return lanes.in_turn(function)
        return shared(lanes)

    def by_platform(lanes: Lanes) -> T:
        known = isinstance(lanes.size, int)  # an exported program may leave it open
        batched = lanes.batched  # the program keeps `cpu`, which must hold no tracer

        def cpu(*args: Any) -> T:
            these = Lanes(args, batched)
            return _by_device(on_device, these) if known else these.in_turn(function)

        def accelerator(*args: Any) -> T:
            these = Lanes(args, batched, max(LOCKSTEP_BYTES // lane_bytes, 1))
            return _by_device(on_device, these) if known else these.together(function)

        # On a CPU an outer `vmap` loops over whole batches.
        return lax.platform_dependent(
            *lanes.args, cpu=batchable(cpu), default=accelerator
        )

    @wrapped.def_vmap
    def rule(_: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        results = by_shard(by_platform, Lanes(args, tuple(batched)))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(results))
        if isinstance(size, int):
            require_memory(size, "the batch size", "capacity", "max_steps")
        return results, jax.tree.map(lambda _: True, results)

    def call(*args: Any) -> T:
        # Results that start from constants must know the data's mesh to be batched on it.
        with jax.sharding.use_abstract_mesh(mesh_of(args)):
            return kept(wrapped(*varying(args)))

    return call


def by_shard(function: Callable[[Lanes], T], lanes: Lanes) -> T:
    """Let each device solve its own lanes, if their type shows a mesh."""
    mesh = mesh_of(lanes.varying)
    if mesh.empty or mesh.manual_axes:
        return function(lanes)
    # Explicit axes say how the lanes are laid out. Automatic ones leave it to us.
    axes = lanes.layout
    if (
        axes is None
        and lanes.size % math.prod(mesh.shape[a] for a in mesh.auto_axes) == 0
    ):
        axes = mesh.auto_axes or None
    batched = lanes.batched

    def local(*args: Any) -> T:
        return function(Lanes(args, batched))

    if axes is None and mesh.explicit_axes:  # an outer `vmap` may yet be split on them
        return batchable(local)(*lanes.args)
    specs = jax.tree.map(lambda b: jax.P(axes) if b else jax.P(), batched)
    return jax.shard_map(
        local, mesh=mesh, in_specs=specs, out_specs=jax.P(axes), check_vma=False
    )(*lanes.args)


def _by_device(function: Callable[[Lanes], T], lanes: Lanes) -> T:
    """Give `function` one block of lanes for each device.

    `jax.jit(..., in_shardings=...)` leaves no trace in types. Looping over the whole
    batch would make XLA gather it, whereas blocks side by side stay where they are.
    """
    devices = jax.device_count()
    if not partitionable() or lanes.size % devices:
        return function(lanes)
    blocks = [leaf.reshape(devices, -1, *leaf.shape[1:]) for leaf in lanes.varying]
    results = jax.vmap(lambda block: function(lanes.replaced(block)))(blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)
