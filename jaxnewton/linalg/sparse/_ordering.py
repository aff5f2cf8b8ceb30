"""An order of the nodes with little fill."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu


def minimum_degree_order(graph: scipy.sparse.csr_array) -> np.ndarray:
    """SuperLU's multiple minimum degree, which SciPy offers only as part of a factorisation."""
    degrees = np.diff(graph.indptr)
    dominant = scipy.sparse.diags_array(degrees + 2.0) - graph.astype(float)
    factors = spilu(
        dominant.tocsc(),
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)
