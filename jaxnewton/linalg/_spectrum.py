"""The lower end of the spectrum of a sparse symmetric matrix."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .sparse import shifted_definite

_LARGEST_DENSE = 200


def lowest_eigenvalues(matrix: scipy.sparse.csc_array, count: int) -> np.ndarray:
    """Lanczos on the inverse, shifted to just below the spectrum."""
    n = matrix.shape[0]
    if n <= max(_LARGEST_DENSE, 2 * count):
        return np.linalg.eigvalsh(matrix.toarray())[:count]
    bound = abs(matrix).sum(axis=1).max()
    if bound == 0:
        return np.zeros(count)
    # Gershgorin's bound is too far below: seen from there, the lowest eigenvalues all look alike.
    # Bisect the exponent of the distance, and test each shift for definiteness.
    factor = shifted_definite(matrix)
    low, high = -52, 1
    best = factor(bound * 2.0**high)
    while high - low > 1:
        middle = (low + high) // 2
        if (factors := factor(bound * 2.0**middle)) is None:
            low = middle
        else:
            high, best = middle, factors
    inverse = LinearOperator((n, n), best.solve, dtype=float)
    start = np.random.default_rng(0).standard_normal(n)
    shift = -bound * 2.0**high
    return np.sort(eigsh(matrix, count, sigma=shift, OPinv=inverse, v0=start)[0])
