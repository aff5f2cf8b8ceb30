"""A factorisation that is scaled before, refined after, and replaced if its residual is wrong."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import rslab

from ..blocks import Matrix
from ._backends import Backend, Task
from ._structure import Structure

_EPS = float(np.finfo(np.float64).eps)
# Backward errors: refinement aims for the first, and a solve with more than the second has failed.
_AIM, _WORST = 32 * _EPS, 1e4 * _EPS
_MOST_REFINEMENTS = 6
_MOST_SCALINGS = 8


class Checked:
    """Tries one backend after another. It works in float64, whatever the matrix is given in."""

    def __init__(self, given: Matrix, structure: Structure, backends: Sequence[Backend]) -> None:
        self._structure, self._untried = structure, list(backends)
        self._factors: Any = None
        matrix = structure.filled(given)
        values, rows, columns = matrix.data, matrix.indices, structure.columns

        def largest(sizes: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(sizes, matrix.indptr[:-1])

        sizes, mirrored = abs(values), values[structure.mirror]
        in_column = largest(sizes)
        round_off = 1000 * np.finfo(given.blocks[0, 0].dtype).eps * in_column
        self._symmetric = bool((largest(abs(values - mirrored)) <= round_off).all())
        in_row = in_column if self._symmetric else largest(abs(mirrored))
        if not (np.isfinite(in_column).all() and in_row.all() and in_column.all()):
            self._untried = []
            return
        if self._symmetric:
            # Ruiz's iteration, which halves the exponent of every row's size in each round.
            left, size = np.ones_like(in_row), in_row
            for _ in range(_MOST_SCALINGS):
                left = left * _power_of_two(size**-0.5)
                size = largest(sizes * left[rows]) * left
                if size.min() >= 1 / 16:
                    break
            right = left
        else:
            left = _power_of_two(1 / in_row)
            right = _power_of_two(1 / largest(sizes * left[rows]))
        self._left, self._right = left, right
        values *= left[rows]
        values *= right[columns]
        self._matrix, self._sizes = matrix, structure.holding(np.abs(values, out=sizes))

    def factor(self, interrupt: rslab.Interrupt) -> bool:
        """Whether there are factors, or a backend can still make them."""
        while self._factors is None and self._untried:
            task = Task(self._matrix, self._structure, self._symmetric, interrupt)
            self._factors = self._untried[0](task)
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
            residual, terms = rhs - self._matrix @ x, self._sizes @ abs(x) + abs(rhs)
            before, error = error, (abs(residual) / np.where(terms > 0, terms, 1)).max()
            # A row whose terms should all be zero is never solved in its own units.
            passes = abs(residual).max() <= _WORST * terms.max() < np.inf
            if not error > _AIM or (passes and error > before / 2):
                break
        # With perturbed pivots a singular matrix gives an x so large that it excuses any residual.
        if getattr(self._factors, "n_perturbed", 0):
            passes &= abs(residual).max() <= _EPS**0.5 * abs(rhs).max()
        return x if passes else None


def _power_of_two(values: Any) -> Any:
    """About these values. To scale by them adds no round-off."""
    return np.ldexp(0.5, np.frexp(values * 2**0.5)[1])
