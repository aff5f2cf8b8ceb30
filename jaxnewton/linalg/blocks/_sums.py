"""Many short sums of uneven length, as gathers. A scatter would be several times slower."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..._types import PyTree
from ...kernels import Listed, on_device
from ...xla import kept_call
from ._devices import Ring, if_sharded
from ._small import row_sums

# What it costs to start a row, and to add a further row to its target, in units of one term.
_ROW_COST, _SPILL_COST = 1, 5


class Bins(eqx.Module):
    """A table in which row i has the terms of target i. Those that do not fit get further rows."""

    count: int = eqx.field(static=True)
    spill: Array  # the target of each further row

    def total(self, rows: Array) -> Array:
        """From the sum of each row to that of each target."""
        if not len(self.spill):
            return rows
        return Listed(self.spill).add(rows[: self.count], rows[self.count :])

    def spread(self, values: Array) -> Array:
        """From a value for each target to one for each row."""
        return jnp.concatenate([values, take(values, self.spill)]) if len(self.spill) else values


class Table:
    """The cheapest `Bins` for sums of these lengths, and the `places` of the terms in it."""

    def __init__(self, lengths: np.ndarray) -> None:
        count, width = len(lengths), _best_width(lengths)
        spills = np.maximum(lengths - 1, 0) // width
        targets = np.arange(count, dtype=np.int32)
        further = np.repeat(targets, spills)
        # XLA would gather the blocks of a table that the devices cannot share evenly.
        further = np.pad(further, (0, -(count + len(further)) % jax.device_count()))
        self.bins, self.shape = Bins(count, on_device(further)), (count + len(further), width)
        if self.shape[0] * width >= 2**31:
            raise ValueError("The matrix has too many entries for indices of 32 bits.")
        own = np.minimum(lengths, width)
        starts = np.column_stack([targets, count + np.cumsum(spills) - spills]) * width
        self.places = ranges(starts.ravel(), np.column_stack([own, lengths - own]).ravel())

    def holding(self, indices: np.ndarray) -> Array:
        """The table with an index for each term, and -1 as padding."""
        table = np.full(self.shape, -1, np.int32)
        table.ravel()[self.places] = indices
        return on_device(table)


def _best_width(lengths: np.ndarray) -> int:
    distinct, repeats = np.unique(lengths.clip(1), return_counts=True)
    widths = np.union1d(distinct, np.arange(1, 33))
    spills = (distinct - 1) // widths[:, None] @ repeats
    cost = (len(lengths) + spills) * (widths + _ROW_COST) + _SPILL_COST * spills
    # Any spill at all costs a copy of the result, and more code.
    return int(widths[np.argmin(np.where(spills, 1.1, 1) * cost)])


class Sums(eqx.Module):
    """For each target, a sum of blocks, or of products of two."""

    bins: Bins
    left: Array
    right: Array | None

    @classmethod
    def plan(
        cls, count: int, targets: np.ndarray, left: np.ndarray, right: np.ndarray | None = None
    ) -> "Sums":
        # To change the format of a sparse matrix is to sort in linear time.
        pointers = np.arange(len(targets) + 1, dtype=np.int32)
        entries = np.ones(len(targets), bool), targets, pointers
        by_target = scipy.sparse.csr_array(entries, shape=(len(targets), count)).tocsc()
        table, order = Table(np.diff(by_target.indptr)), by_target.indices
        second = None if right is None else table.holding(right[order])
        return cls(table.bins, table.holding(left[order]), second)

    def __call__(self, left: Array | Sequence[Array], right: Array | None = None) -> Array:
        """Several arrays on the left count as one. Their last two axes are those of a block."""
        parts = list(left) if isinstance(left, Sequence) else [left]
        return if_sharded(parts[0], _round_a_ring, _on_one_device, self, parts, right)


def _on_one_device(sums: Sums, parts: list[Array], right: Array | None) -> Array:
    left = jnp.concatenate(list(map(_blocks, parts)))
    if right is None:
        return sums.bins.total(_row_sums(left, sums.left, None, None))
    # XLA would fuse the factors into the gathers, and so compute each again for every product that
    # it is in.
    return sums.bins.total(kept_call(_row_sums, left, sums.left, right, sums.right))


def _round_a_ring(ring: Ring, sums: Sums, parts: list[Array], right: Array | None) -> Array:
    """The sums over several devices.

    None holds more than a shard of the result, or of the larger factor.
    """
    count, tables = sums.bins.count, (sums.left, sums.right)
    if right is not None and sums.right is not None and len(right) > len(parts[0]):
        swapped = Sums(sums.bins, jnp.where(sums.left < 0, -1, sums.right), sums.left)
        return _round_a_ring(ring, swapped, [right.mT], parts[0].mT).mT
    sizes = [math.prod(part.shape[:-2]) for part in parts]
    starts = np.cumsum([0, *sizes]).tolist()

    def on_shards(shards: PyTree, right: Array | None) -> Array:
        parts, head, tail, spill = shards
        left, others = jax.tree.map(lambda *rows: jnp.concatenate(rows), head, tail)

        def gather(total: Array, passing: list[Array], turns: Array) -> Array:
            for part, size, before in zip(passing, sizes, starts, strict=False):
                own = left - before - ring.start(part, turns)
                own = jnp.where((own < len(part)) & (left >= 0) & (left < before + size), own, -1)
                total += _row_sums(part, own, right, others)
            return total

        def scatter(total: Array, passing: tuple[Array, Array], _: Array) -> Array:
            own = passing[0] - ring.start(total)
            return total.at[own].add(passing[1], mode="drop", wrap_negative_indices=False)

        block = parts[0].shape[-2], (parts[0] if right is None else right).shape[-1]
        rows = jnp.zeros((len(left), *block), parts[0].dtype)
        rows = ring.go_round(gather, list(map(_blocks, parts)), rows)
        total, further = jnp.split(rows, [len(head[0])])
        return ring.go_round(scatter, (spill, further), total) if len(spill) else total

    head = jax.tree.map(lambda table: ring.padded(table[:count], -1), tables)
    tail = jax.tree.map(lambda table: ring.padded(table[count:], -1), tables)
    shards = list(map(ring.padded, parts)), head, tail, ring.padded(sums.bins.spill)
    return ring.spread(ring.on_each(on_shards, shards, right)[:count])


def _row_sums(left: Array, first: Array, right: Array | None, second: Array | None) -> Array:
    terms = jnp.where((first >= 0)[..., None, None], take(left, first), 0)
    return row_sums(terms, None if right is None or second is None else take(right, second))


def _blocks(array: Array) -> Array:
    return array.reshape(-1, *array.shape[-2:])


def take(array: Array, indices: Array) -> Array:
    """Gather rows. The padding index −1 gives the first."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, one after another."""
    result = np.repeat((starts - (np.cumsum(lengths) - lengths)).astype(np.int32), lengths)
    result += np.arange(len(result), dtype=np.int32)
    return result
