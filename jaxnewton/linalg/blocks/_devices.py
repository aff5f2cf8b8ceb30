"""Keep a matrix spread over the devices that the state is sharded over.

XLA's partitioner would serve a gather from a sharded array by giving every device all of it. Here
the shards go round a ring, and each device takes what it needs from the one that is passing.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ..._types import PyTree


class Ring:
    """The devices of a mesh, in one line."""

    def __init__(self, mesh: jax.sharding.Mesh) -> None:
        self.mesh, self.axes = mesh, mesh.axis_names

    def spread(self, array: Array) -> Array:
        sharding = NamedSharding(self.mesh, PartitionSpec(self.axes))
        return lax.with_sharding_constraint(array, sharding)

    def padded(self, array: Array, fill: int = 0) -> Array:
        """The array spread over the devices, padded to shards of equal length."""
        margins = [(0, -len(array) % self.mesh.size)] + [(0, 0)] * (array.ndim - 1)
        return self.spread(jnp.pad(array, margins, constant_values=fill))

    def on_each(self, function: Callable[..., Array], shards: PyTree, whole: PyTree) -> Array:
        """`function(shards, whole)` on each device. The results are the shards of one array."""
        split, same = PartitionSpec(self.axes), PartitionSpec()
        mapped = jax.shard_map(
            function, mesh=self.mesh, in_specs=(split, same), out_specs=split, check_vma=False
        )
        return mapped(shards, whole)

    def start(self, shard: Array, turns: Array | int = 0) -> Array:
        """Where the shard that a device has after so many turns begins in the whole array."""
        return (lax.axis_index(self.axes) + turns) % self.mesh.size * len(shard)

    def go_round(
        self, visit: Callable[[PyTree, PyTree, Array], PyTree], shards: PyTree, total: PyTree
    ) -> PyTree:
        """Within `on_each`: `total = visit(total, shards, turns)` for the shards of each device."""
        count = self.mesh.size
        backwards = [(i, (i - 1) % count) for i in range(count)]

        def turn(turns: Array, state: PyTree) -> PyTree:
            total, shards = state
            return visit(total, shards, turns), lax.ppermute(shards, self.axes, backwards)

        return lax.fori_loop(jnp.int32(0), jnp.int32(count), turn, (total, shards))[0]


def if_sharded(
    like: Array, spread: Callable[..., PyTree], plain: Callable[..., PyTree], *arguments: PyTree
) -> PyTree:
    """`spread(ring, *arguments)` if `like` comes from a sharded state, else `plain(*arguments)`."""
    mesh = jax.typeof(like).sharding.mesh
    if mesh.empty or mesh.size == 1 or set(mesh.axis_types) != {AxisType.Auto}:
        return plain(*arguments)

    @jax.custom_batching.custom_vmap
    def call(*arguments: PyTree) -> PyTree:
        return spread(Ring(mesh), *arguments)

    # In a batch of problems it is the batch that is sharded.
    @call.def_vmap
    def call_for_each(_: int, batched: PyTree, *arguments: PyTree) -> PyTree:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        result = jax.vmap(plain, axes)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return call(*arguments)
