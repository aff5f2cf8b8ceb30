"""The default solver for a pattern."""

from ..kernels import platform
from ._dense import DenseLU
from ._interface import LinearSolver, Plan
from ._pattern import Pattern
from .chain import ChainPlan, band_layout
from .iterative import Krylov
from .sparse import SparseDirect

_MOST_DENSE_UNKNOWNS = 10_000
_WIDEST_CHAIN_BLOCK = 32


class TooLarge(ValueError):
    """A dense matrix would be too large."""


def choose_plan(pattern: Pattern, solver: LinearSolver | None) -> Plan:
    if (
        pattern.full
        and pattern.size > _MOST_DENSE_UNKNOWNS
        and not isinstance(solver, Krylov | DenseLU)
    ):
        raise TooLarge(
            f"The residual is a plain function of {pattern.size:,} unknowns, so its Newton matrix "
            f"would be dense: {8e-9 * pattern.size**2:,.1f} GB. The limit is "
            f"{_MOST_DENSE_UNKNOWNS:,} unknowns. Say which nodes interact with coupling=, write "
            "the residual as Terms or a weak form, or pass linear_solver=Krylov()."
        )
    if solver is not None:
        return solver.plan(pattern)
    if pattern.full:
        return DenseLU().plan(pattern)
    on_cpu = platform() == "cpu"
    if (layout := band_layout(pattern, _WIDEST_CHAIN_BLOCK)) is not None:
        return ChainPlan(layout, sequential=on_cpu)
    return (SparseDirect() if on_cpu else Krylov()).plan(pattern)
