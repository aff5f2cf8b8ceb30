"""What changes when a matrix passes through a singular one. In SciPy, on the host."""

import functools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .sparse import negative_eigenvalues


class Signature:
    """Each part is computed when it is first asked for."""

    def __init__(self, matrix: Any, eps: float) -> None:
        self.matrix, self._eps = scipy.sparse.csc_array(matrix, dtype=float), eps

    @functools.cached_property
    def scaling(self) -> np.ndarray:
        """What scales rows and columns alike to about size one."""
        sizes = abs(self.matrix).sum(axis=0) + abs(self.matrix).sum(axis=1)
        return np.where(sizes > 0, sizes, 1) ** -0.5

    @functools.cached_property
    def is_symmetric(self) -> bool:
        scaled = self._scaled(self.scaling)
        return bool(abs(scaled - scaled.T).sum(axis=0).max(initial=0) <= self._eps**0.6)

    @functools.cached_property
    def negative(self) -> int:
        """The number of negative eigenvalues of the symmetric part."""
        return self.below(0)

    def below(self, level: float) -> int:
        """The number of eigenvalues below a level, once the matrix is scaled."""
        scaled = self._scaled(self.scaling)
        identity = scipy.sparse.eye_array(scaled.shape[0])
        for margin in (0, self._eps, 1000 * self._eps):  # a zero pivot has no sign
            shifted = (scaled + scaled.T) / 2 + (margin - level) * identity
            if (count := negative_eigenvalues(shifted.tocsc())) is not None:
                return count
        raise np.linalg.LinAlgError("The matrix has no symmetric factorisation.")

    @property
    def multipliers(self) -> int:
        """How many unknowns enter only linearly. Each accounts for one negative eigenvalue."""
        linear = np.flatnonzero(self.matrix.diagonal() == 0)
        among = abs(self.matrix[:, linear][linear]).sum(axis=0)
        return int(np.count_nonzero((among == 0) & (abs(self.matrix[:, linear]).sum(axis=0) > 0)))

    @functools.cached_property
    def sign(self) -> int:
        """That of the determinant, or 1 if it is zero."""
        if self.is_symmetric:
            return (-1) ** self.negative
        if (factors := _factor(self._scaled(self.scaling))) is None:
            return 1
        swaps = _transpositions(factors.perm_r) + _transpositions(factors.perm_c)
        return (-1) ** int(swaps + (factors.U.diagonal() < 0).sum())

    def least(self, scaling: np.ndarray) -> tuple[float, np.ndarray]:
        """The least singular value with this scaling, and its vector. Exact only if it is small."""
        scaled = self._scaled(scaling)
        factors = _factor(scaled) or _factor(scaled + 16 * self._eps * _identity(scaled))
        vector = np.random.default_rng(0).standard_normal(len(scaling))
        for transpose in "TNTNTN" if factors else "":
            vector = factors.solve(vector / np.linalg.norm(vector), transpose)
        return float(1 / np.linalg.norm(vector)), scaling * vector / abs(vector).max()

    def _scaled(self, scaling: np.ndarray) -> Any:
        return (self.matrix * scaling[:, None] * scaling[None]).tocsc()


def _identity(matrix: Any) -> Any:
    return scipy.sparse.eye_array(matrix.shape[0], format="csc")


def _factor(matrix: Any) -> Any:
    try:
        return splu(matrix)
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None


def _transpositions(order: np.ndarray) -> int:
    n = len(order)
    links = scipy.sparse.csr_array((np.ones(n, bool), order, np.arange(n + 1)), (n, n))
    return n - csgraph.connected_components(links, directed=False)[0]
