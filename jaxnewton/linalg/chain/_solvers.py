"""Solvers of linear cost for matrices that are block tridiagonal in some order."""

import equinox as eqx
from jax import Array

from .._interface import Factors, LinearMap, LinearSolver, Operator, Plan
from .._pattern import Pattern
from ._band import Layout, band_layout
from ._cholesky import cholesky, cyclic_cholesky
from ._elimination import eliminate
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
    layout: Layout
    sequential: bool = eqx.field(static=True)

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        band = self.layout.assemble(operator.entries)
        method = eliminate if self.sequential else reduce_cyclically
        return self._factors(method(band.transposed() if transpose else band))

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
