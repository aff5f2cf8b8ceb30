"""A factorisation that is scaled before, refined after, and replaced if its residual is wrong."""

import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import rslab
import scipy.sparse

from ..._types import Numeric
from ._backends import Backend, Factorisation, FactorJob
from ._structure import Structure

_EPS = float(np.finfo(np.float64).eps)
# Backward errors: refinement aims for the first, and a solve with more than the second has failed.
_AIM, _WORST = 32 * _EPS, 1e4 * _EPS
_MOST_REFINEMENTS = 6
_MOST_SCALINGS = 8
_SYMMETRIC = 1000  # eps: what assembly may leave between an entry and its mirror image
_DOMINANT = 2  # no entry of a definite matrix is larger, once powers of two have scaled it


class _Scaled(NamedTuple):
    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    symmetric: bool  # whether the matrix is, before scaling and after


class Checked:
    """Tries one backend after another. It works in float64, whatever the matrix is given in."""

    # Whether a solve that passes gains from refinement.
    _refines: ClassVar[bool] = True

    def __init__(
        self, backends: Sequence[Backend], structure: Structure, values: np.ndarray
    ) -> None:
        self._structure, self._backends, self._untried = structure, backends, list(backends)
        self._values = values
        self._factors: Factorisation = None
        if (scaled := self._scaled(float(np.finfo(values.dtype).eps))) is None:
            self._untried = []
            return
        self._matrix = structure.holding(scaled.values)
        _, self._left, self._right, self._symmetric = scaled

    def is_of(self, backends: Sequence[Backend], structure: Structure, values: np.ndarray) -> bool:
        """Whether these arguments would make the same factors."""
        is_alike = structure is self._structure and backends == self._backends
        return is_alike and np.array_equal(values, self._values)

    @functools.cached_property
    def _sizes(self) -> scipy.sparse.csc_array:
        return self._structure.holding(abs(self._matrix.data))

    def _terms(self, x: np.ndarray) -> np.ndarray:
        """For each row of the product with x, the size of its terms."""
        return self._sizes @ abs(x)

    def _by_diagonal(self) -> _Scaled:
        structure = self._structure
        scale = _power_of_two(abs(self._values[structure.diagonal].astype(np.float64)) ** -0.5)
        return _Scaled(structure.scaled(self._values, scale, scale), scale, scale, symmetric=True)

    def _scaled(self, eps: float) -> _Scaled | None:
        """With rows and columns of size one; or None if one is zero or not finite."""
        structure = self._structure
        if self._values[structure.diagonal].all():  # which is the quick way for a stiffness matrix
            scaled = self._by_diagonal()
            if scaled.values.min() >= -_DOMINANT and scaled.values.max() <= _DOMINANT:
                skew = scaled.values[structure.lower]
                skew -= scaled.values[structure.upper]
                if max(skew.max(), -skew.min()) <= _SYMMETRIC * eps:
                    return scaled
            del scaled
        return self._by_largest(eps)

    def _by_largest(self, eps: float) -> _Scaled | None:
        matrix = self._structure.holding(self._values.astype(np.float64, copy=False))
        values, rows = matrix.data, matrix.indices

        def largest(sizes: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(sizes, matrix.indptr[:-1])

        sizes, mirrored = abs(values), values[self._structure.mirror]
        in_column = largest(sizes)
        symmetric = (largest(abs(values - mirrored)) <= _SYMMETRIC * eps * in_column).all()
        in_row = in_column if symmetric else largest(abs(mirrored))
        if not (np.isfinite(in_column).all() and in_row.all() and in_column.all()):
            return None
        if not symmetric:
            left = _power_of_two(1 / in_row)
            right = _power_of_two(1 / largest(sizes * left[rows]))
            return _Scaled(self._structure.scaled(values, left, right), left, right, False)
        # Ruiz's iteration, which halves the exponent of every row's size in each round.
        scale, size = np.ones_like(in_row), in_row
        for _ in range(_MOST_SCALINGS):
            scale = scale * _power_of_two(size**-0.5)
            size = largest(sizes * scale[rows]) * scale
            if size.min() >= 1 / 16:
                break
        return _Scaled(self._structure.scaled(values, scale, scale), scale, scale, True)

    def factor(self, interrupt: rslab.Interrupt) -> bool:
        """Whether there are factors, or a backend can still make them."""
        while self._factors is None and self._untried:
            job = FactorJob(self._matrix, self._structure, self._symmetric, interrupt)
            self._factors = self._untried[0](job)
            del self._untried[0]
        return self._factors is not None

    def solve(self, rhs: np.ndarray, interrupt: rslab.Interrupt) -> np.ndarray:
        """NaN if no backend finds a solution."""
        unknowns, result = self._structure.unknowns, np.zeros_like(rhs)
        while self.factor(interrupt):
            own = self._left * rhs[unknowns]
            size = _power_of_two(abs(own).max() or 1.0)
            if (x := self._refined(own / size)) is not None:
                result[unknowns] = self._right * x * size
                return result
            if not self._untried:
                break
            self._factors = None
        return np.full_like(rhs, np.nan)

    def _refined(self, rhs: np.ndarray) -> np.ndarray | None:
        """Refine until each row is solved to the round-off of its own terms, or no longer gains."""
        x, residual, error = np.zeros_like(rhs), rhs, np.inf
        for _ in range(1 + _MOST_REFINEMENTS):
            x = x + self._factors.solve(residual)
            residual, terms = rhs - self._matrix @ x, self._terms(x) + abs(rhs)
            before, error = error, (abs(residual) / np.where(terms > 0, terms, 1)).max()
            # A row whose terms should all be zero is never solved in its own units.
            passes = abs(residual).max() <= _WORST * terms.max() < np.inf
            if not error > _AIM or (passes and (error > before / 2 or not self._refines)):
                break
        # With perturbed pivots a singular matrix gives an x so large that it excuses any residual.
        if getattr(self._factors, "n_perturbed", 0):
            passes &= abs(residual).max() <= _EPS**0.5 * abs(rhs).max()
        return x if passes else None


class Definite(Checked):
    """Factors of a symmetric matrix, which are made only if it is positive definite."""

    _refines = False  # such factors are stable in any scaling

    def _terms(self, x: np.ndarray) -> np.ndarray:
        return abs(x)  # those on the diagonal, which is about one

    def _scaled(self, eps: float) -> _Scaled | None:
        is_positive = (self._values[self._structure.diagonal] > 0).all()
        return self._by_diagonal() if is_positive and np.isfinite(self._values).all() else None


def _power_of_two(values: Numeric) -> Numeric:
    """The nearest powers of two. Scaling by them adds no round-off."""
    return np.ldexp(0.5, np.frexp(values * 2**0.5)[1])
