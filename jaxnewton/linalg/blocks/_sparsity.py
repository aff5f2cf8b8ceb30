"""The places of a sparse matrix's blocks. The blocks themselves are an array (slots, p, q)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ._small import products, row_sums
from ._sums import Bins, Sums, Table, ranges, take


class Sparsity(eqx.Module):
    """A table of slots, with a row for each node. Slots that are padding hold blocks of zeros."""

    bins: Bins
    columns: Array

    @property
    def rows(self) -> Array:
        """The node of each row of the table."""
        return self.bins.spread(jnp.arange(self.bins.count, dtype=np.int32))

    def times(self, blocks: Array, x: Array) -> Array:
        """The product with x of shape (nodes, q)."""
        gathered = take(x, self.columns)[..., None]
        return self.bins.total(row_sums(self._table(blocks), gathered))[..., 0]

    def sums(self, blocks: Array) -> Array:
        """The sum of each node's blocks."""
        return self.bins.total(row_sums(self._table(blocks)))

    def diagonal(self, blocks: Array) -> Array:
        chosen = (self.columns == self.rows[:, None]).reshape(-1, 1, 1)
        return self.sums(jnp.where(chosen, blocks, 0))

    def placed(self, own: Array, columns: Array | None = None) -> Array:
        """The matrix with one block for each node, in these columns or on the diagonal."""
        columns = self.rows if columns is None else self.bins.spread(columns)
        chosen = (self.columns == columns[:, None]) & (self.columns >= 0)
        blocks = jnp.where(chosen[..., None, None], self.bins.spread(own)[:, None], 0)
        return blocks.reshape(-1, *own.shape[1:])

    def scaled(self, own: Array, blocks: Array) -> Array:
        """Each block, with that of its node multiplied from the left."""
        return products(self.bins.spread(own)[:, None], self._table(blocks)).reshape(blocks.shape)

    def dense(self, blocks: Array, columns: int) -> Array:
        """The matrix as an array, given the number of its columns of blocks."""
        rows, (p, q) = self.bins.count, blocks.shape[1:]
        matrix = jnp.zeros((rows, columns, p, q), blocks.dtype)
        matrix = matrix.at[self.rows[:, None], self.columns].add(self._table(blocks))
        return matrix.swapaxes(1, 2).reshape(rows * p, columns * q)

    def _table(self, blocks: Array) -> Array:
        return blocks.reshape(*self.columns.shape, *blocks.shape[1:])


class Slots:
    """What the host knows of a matrix: the graph of its blocks, and the slot of each."""

    def __init__(self, graph: scipy.sparse.csr_array, table: Table | None = None) -> None:
        graph.sort_indices()
        self.graph = graph
        self.places = np.arange(graph.nnz, dtype=np.int32) if table is None else table.places
        self.count = graph.nnz if table is None else table.shape[0] * table.shape[1]

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.graph.shape[0], dtype=np.int32), np.diff(self.graph.indptr))

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The slots of these blocks, or -1."""
        if not len(rows):
            return np.zeros(0, np.int32)
        entries = self.places + 1, self.graph.indices, self.graph.indptr
        return scipy.sparse.csr_array(entries, self.graph.shape)[rows, columns] - 1


def plan_sparsity(graph: scipy.sparse.csr_array) -> tuple[Sparsity, Slots]:
    table = Table(np.diff(graph.indptr))
    slots = Slots(graph, table)
    return Sparsity(table.bins, table.holding(graph.indices)), slots


def plan_product(left: Slots, right: Slots, result: Slots) -> Sums:
    middle = left.graph.indices
    lengths = np.diff(right.graph.indptr)[middle]
    second = ranges(right.graph.indptr[middle], lengths)
    targets = result.find(np.repeat(left.rows, lengths), right.graph.indices[second])
    return Sums.plan(result.count, targets, np.repeat(left.places, lengths), right.places[second])


def plan_transpose(source: Slots, result: Slots) -> Sums:
    """Moves each block to its mirrored place. It leaves the blocks themselves to be transposed."""
    return Sums.plan(result.count, result.places, source.find(result.graph.indices, result.rows))
