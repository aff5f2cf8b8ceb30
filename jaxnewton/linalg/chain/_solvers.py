"""Solvers of linear cost for matrices that are block tridiagonal in some order."""

import dataclasses
from typing import ClassVar

import equinox as eqx
from jax import Array

from .._interface import Factors, LinearMap, LinearSolver, Operator, Plan
from .._pattern import Pattern
from . import _natural, _pivoted
from ._band import WIDEST_ENTRYWISE
from ._cholesky import cholesky, cyclic_cholesky
from ._layout import Layout, band_layout
from ._reduction import reduce_cyclically

_WIDEST_BLOCK = 256


class BlockTridiagonal(LinearSolver):
    """Pivoted elimination along a chain, one block after another. The choice for a CPU."""

    def plan(self, pattern: Pattern) -> Plan:
        return ChainPlan(_layout(pattern), sequential=True)


class CyclicReduction(LinearSolver):
    """Orthogonal cyclic reduction of a chain, of logarithmic depth. The choice for a GPU."""

    def plan(self, pattern: Pattern) -> Plan:
        return ChainPlan(_layout(pattern), sequential=False)


class ChainPlan(Plan):
    by_entry: ClassVar[bool] = True

    layout: Layout
    sequential: bool = eqx.field(static=True)
    pivots: bool = eqx.field(static=True, default=True)

    def lean(self) -> Plan:
        is_narrow = self.sequential and self.layout.width <= WIDEST_ENTRYWISE
        return dataclasses.replace(self, pivots=False) if is_narrow else self

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        band = self.layout.assemble(operator.entries)
        band = band.transposed() if transpose else band
        if not self.sequential:
            return self._factors(reduce_cyclically(band))
        if band.width > WIDEST_ENTRYWISE:
            return self._factors(_pivoted.eliminate(band))
        if self.pivots:
            return self._factors(_natural.eliminate_or_pivot(band))
        solve, stable = _natural.eliminate(band)
        return self._factors(solve)._replace(too_lean=~stable)

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        band = self.layout.assemble(operator.entries).symmetrised(self.layout.to_blocks(shift))
        solve, definite = (cholesky if self.sequential else cyclic_cholesky)(band)
        return self._factors(solve), definite

    def _factors(self, solve: LinearMap) -> Factors:
        layout = self.layout
        return Factors(lambda rhs: layout.from_blocks(solve(layout.to_blocks(rhs))))


def _layout(pattern: Pattern) -> Layout:
    layout = band_layout(pattern, _WIDEST_BLOCK)
    if layout is None:
        raise ValueError(
            f"The problem is not a chain: its blocks would hold more than {_WIDEST_BLOCK} "
            "unknowns. Use SparseLU() or Krylov(), or leave linear_solver at its default."
        )
    return layout
