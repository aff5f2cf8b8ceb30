"""Many short sums of uneven length, as gathers. A scatter would be several times slower."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ...kernels import Listed
from ._small import row_sums

# What it costs to start a row, and to add a further row to its target, in units of one term.
_ROW_COST, _SPILL_COST = 2, 8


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
        self.bins = Bins(count, jnp.asarray(np.repeat(targets, spills)))
        self.shape = count + int(spills.sum()), width
        if self.shape[0] * width >= 2**31:
            raise ValueError("The matrix has too many entries for indices of 32 bits.")
        own = np.minimum(lengths, width)
        starts = np.column_stack([targets, count + np.cumsum(spills) - spills]) * width
        self.places = ranges(starts.ravel(), np.column_stack([own, lengths - own]).ravel())

    def holding(self, indices: np.ndarray) -> Array:
        """The table with an index for each term, and -1 as padding."""
        table = np.full(self.shape, -1, np.int32)
        table.ravel()[self.places] = indices
        return jnp.asarray(table)


def _best_width(lengths: np.ndarray) -> int:
    distinct, repeats = np.unique(lengths.clip(1), return_counts=True)
    widths = np.union1d(distinct, np.arange(1, 33))
    spills = (distinct - 1) // widths[:, None] @ repeats
    cost = (len(lengths) + spills) * (widths + _ROW_COST) + _SPILL_COST * spills
    # Any spill at all costs a copy of the result, and more code.
    return int(widths[np.argmin(np.where(spills, 1.3, 1) * cost)])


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

    def __call__(self, left: Array, right: Array | None = None) -> Array:
        terms = jnp.where((self.left >= 0)[..., None, None], take(left, self.left), 0)
        if right is None or self.right is None:
            return self.bins.total(row_sums(terms))
        return self.bins.total(row_sums(terms, take(right, self.right)))


def take(array: Array, indices: Array) -> Array:
    """Padding gives the first entry."""
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, one after another."""
    result = np.repeat((starts - (np.cumsum(lengths) - lengths)).astype(np.int32), lengths)
    result += np.arange(len(result), dtype=np.int32)
    return result
