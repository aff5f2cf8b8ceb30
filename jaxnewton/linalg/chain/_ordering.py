"""An order of the nodes along a chain."""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph


def chain_order(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Breadth first through one component after another, each from one of its ends.

    SciPy's reverse Cuthill–McKee may start in the middle of a chain, which doubles the bandwidth.
    """
    size = graph.shape[0]
    count, component = csgraph.connected_components(graph, directed=False)
    order = np.argsort(component, kind="stable")
    ends = np.cumsum(np.bincount(component, minlength=count)) - 1
    for _ in range(2):
        # One more node, joined to the last node found in each component, starts all searches.
        indices = np.concatenate([graph.indices, order[ends]]).astype(np.int32)
        pointers = np.append(graph.indptr, len(indices)).astype(np.int32)
        rooted = scipy.sparse.csr_array((np.ones(len(indices)), indices, pointers), (size + 1,) * 2)
        order = csgraph.breadth_first_order(rooted, size, return_predecessors=False)[1:]
        order = order[np.argsort(component[order], kind="stable")]
    return order
