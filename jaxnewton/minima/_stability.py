"""Whether a critical point is a minimum."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..linalg import lowest_eigenvalues
from ..system import Problem, linearize


class Stability(NamedTuple):
    kind: str  # "minimum", "saddle", or "degenerate" if the lowest eigenvalue is round-off
    eigenvalues: np.ndarray

    @property
    def is_minimum(self) -> bool:
        return self.kind == "minimum"


def stability(problem: Problem, x: Any, args: Any = None, *, count: int = 3) -> Stability:
    """Classify the critical point x by the `count` lowest eigenvalues of the Newton matrix.

    The cost is linear on chains. A maximum counts as a saddle, and so does every solution of a
    problem with multipliers among its unknowns. It runs in SciPy, and so not under `jit`.
    """
    if not isinstance(count, int) or count < 1:
        raise ValueError(f"count must be a positive integer, but is {count!r}.")
    matrix = linearize(problem, x, args).matrix
    eps = float(np.finfo(matrix.dtype).eps)
    if matrix.shape[0] == 0:
        return Stability("minimum", np.zeros(0))
    matrix = scipy.sparse.csc_array(
        matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix), dtype=np.float64
    )
    size = abs(matrix).sum(axis=1).max()
    if not np.isfinite(size):
        raise ValueError("The Newton matrix is not finite at x. Run check to see why.")
    if abs(matrix - matrix.T).max() > eps**0.6 * size:
        raise ValueError(
            "The Newton matrix is not symmetric, so x is not a critical point of an energy. "
            "Forces without an energy have no minima or saddles."
        )
    eigenvalues = lowest_eigenvalues((matrix + matrix.T) / 2, count)
    if abs(eigenvalues[0]) <= 16 * eps * size:
        return Stability("degenerate", eigenvalues)
    return Stability("minimum" if eigenvalues[0] > 0 else "saddle", eigenvalues)
