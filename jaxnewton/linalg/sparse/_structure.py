"""The pattern of a matrix as host libraries want it, with all that they have learnt about it."""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.tree_util import PyTreeDef

from ..._types import Numeric
from ..blocks import BlockMatrix

Blocks = Sequence[np.ndarray]  # those of a `BlockMatrix`, sorted by their pairs of groups
_DIGEST_LENGTH = 8


class Packing(NamedTuple):
    """How the tables of a `BlockMatrix` lie in one array, since a callback pays for each argument.

    The array begins with a digest of all the rest.
    """

    tree: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, empty: BlockMatrix) -> tuple["Packing", np.ndarray]:
        arrays, tree = jax.tree.flatten(empty)
        packing = cls(tree, tuple((array.shape, array.dtype) for array in arrays))
        entries = np.concatenate([np.asarray(array, np.int32).ravel() for array in arrays])
        digest = hashlib.sha256(repr(packing).encode() + entries.tobytes()).digest()
        return packing, np.append(np.frombuffer(digest, np.int32), entries)

    def unpack(self, tables: Numeric) -> BlockMatrix:
        sizes = [_DIGEST_LENGTH, *(math.prod(shape) for shape, _ in self.leaves)]
        pairs = zip(np.split(np.asarray(tables), np.cumsum(sizes))[1:-1], self.leaves, strict=True)
        return self.tree.unflatten(a.reshape(shape).astype(dtype) for a, (shape, dtype) in pairs)


def fingerprint(tables: Numeric) -> bytes:
    return np.asarray(tables)[:_DIGEST_LENGTH].tobytes()


class Structure:
    """Compressed columns of the free unknowns. The pattern is symmetric, with a full diagonal."""

    def __init__(self, matrix: BlockMatrix) -> None:
        free = [np.asarray(mask) for mask in matrix.free]
        is_free = np.concatenate([mask.ravel() for mask in free])
        self.unknowns = np.flatnonzero(is_free)
        widths = np.concatenate([np.full(*mask.shape) for mask in free])
        self.nodes = np.repeat(np.arange(len(widths)), widths)[is_free]
        flat = np.where(is_free, np.cumsum(is_free, dtype=np.int32) - 1, np.int32(-1))
        parts = np.split(flat, np.cumsum([mask.size for mask in free])[:-1])
        numbers = [part.reshape(mask.shape) for part, mask in zip(parts, free, strict=True)]

        rows, columns = [], []
        for (g, h), sparsity in sorted(matrix.sparsity.items()):
            own = np.append(np.arange(sparsity.bins.count), np.asarray(sparsity.bins.spill))
            others = np.asarray(sparsity.columns)
            down = np.where(others[..., None] < 0, -1, numbers[g][own][:, None])
            down, across = np.broadcast_arrays(down[..., None], numbers[h][others][:, :, None])
            rows.append(down.ravel())
            columns.append(across.ravel())
        i, j = np.concatenate(rows), np.concatenate(columns)
        kept = np.flatnonzero((i >= 0) & (j >= 0))
        # In place of its value, each entry has the place where that is found.
        self._sources = scipy.sparse.csc_array((kept, (i[kept], j[kept])), (is_free.sum(),) * 2)
        self._analyses: dict[Any, Any] = {}

    def values(self, blocks: Blocks) -> np.ndarray:
        """A copy, in the order of the columns."""
        parts = [np.asarray(own).ravel() for own in blocks]
        return (np.concatenate(parts) if len(parts) > 1 else parts[0])[self._sources.data]

    def scaled(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """In float64."""
        result = rows[self._sources.indices]
        result *= values
        result *= np.repeat(columns, np.diff(self._sources.indptr))
        return result

    def holding(self, values: np.ndarray) -> scipy.sparse.csc_array:
        pattern = self._sources
        return scipy.sparse.csc_array((values, pattern.indices, pattern.indptr), pattern.shape)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        pointers = self._sources.indptr
        return np.repeat(np.arange(len(pointers) - 1, dtype=np.int32), np.diff(pointers))

    @functools.cached_property
    def mirror(self) -> np.ndarray:
        """For each entry, the number of the one across the diagonal."""
        return self.holding(np.arange(self._sources.nnz)).tocsr().data

    @functools.cached_property
    def lower(self) -> np.ndarray:
        return np.flatnonzero(self._sources.indices >= self.columns)

    @functools.cached_property
    def upper(self) -> np.ndarray:
        """The mirror images of `lower`."""
        return self.mirror[self.lower]

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self._sources.indices == self.columns)

    def once(self, name: Hashable, analyse: Callable[[], Any]) -> Any:
        """The result of `analyse()`, computed only once for this pattern and name."""
        if name not in self._analyses:
            self._analyses[name] = analyse()
        return self._analyses[name]
