"""From the user's `coupling` to pairs of nodes, and colours that one `jvp` can seed together."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Colouring(NamedTuple):
    colours: np.ndarray  # no two nodes of one colour interact with the same node
    pairs: list[np.ndarray]  # arrays (2, pairs) of a row's node and a column's node


def colour(coupling: np.ndarray, count: int) -> Colouring:
    is_integer = isinstance(coupling, np.ndarray) and coupling.dtype.kind in "iu"
    if is_integer and coupling.ndim == 0 and coupling >= 0:
        return _banded(min(int(coupling), count - 1), count)
    if not is_integer or coupling.ndim != 2 or coupling.shape[1] != 2:
        raise ValueError("coupling is a bandwidth of 0 or more, or an integer array (edges, 2).")
    if coupling.size and (coupling.min() < 0 or coupling.max() >= count):
        raise ValueError(
            f"coupling names nodes from {coupling.min()} to {coupling.max()}, but the state has "
            f"the nodes 0 to {count - 1}."
        )
    edges = scipy.sparse.csr_array((np.ones(len(coupling), bool), coupling.T), (count, count))
    graph = edges + edges.T + scipy.sparse.eye_array(count, dtype=bool)
    return Colouring(_greedy((graph @ graph).tocsr()), [np.stack(graph.nonzero())])


def _banded(bandwidth: int, count: int) -> Colouring:
    nodes = np.arange(count)
    offsets = range(-bandwidth, bandwidth + 1)
    rows = [nodes[max(-offset, 0) : count - max(offset, 0)] for offset in offsets]
    pairs = [np.stack([own, own + offset]) for own, offset in zip(rows, offsets, strict=True)]
    # Apart, the three diagonals of a chain assemble by slices. More would only compile longer.
    pairs = pairs if bandwidth <= 1 else [np.concatenate(pairs, axis=1)]
    return Colouring(nodes % len(offsets), pairs)


def _greedy(conflicts: scipy.sparse.csr_array) -> np.ndarray:
    colours = np.full(conflicts.shape[0], -1)
    for node, neighbours in enumerate(np.split(conflicts.indices, conflicts.indptr[1:-1])):
        taken = set(colours[neighbours].tolist())
        colours[node] = next(c for c in range(len(taken) + 1) if c not in taken)
    return colours
