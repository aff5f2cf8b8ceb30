"""Multigrid, with a sparse direct solver that takes over where it fails."""

from typing import ClassVar

import numpy as np
from jax import Array

from .._types import Flag
from ..drivers import when, xp
from ._interface import Factors, Operator, Plan
from ._pattern import Pattern
from .iterative import Limits, MultigridPlan, plan_multigrid
from .sparse import HostFactors, HostPlan, SparseDirect

# At this pace, multigrid is given up after its first 20 iterations unless they gain two digits.
_LIMITS = Limits(rtol=None, restart=20, max_restarts=5)


class HybridPlan(Plan):
    uses_host: ClassVar[bool] = True

    multigrid: MultigridPlan
    direct: HostPlan

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        first, found = self.multigrid.set_up(operator, transpose)
        return _backed(first, self.direct.on_host(found.blocks), np.True_)

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        first, (blocks, shown, refuted) = self.multigrid.set_up(operator, shift=shift)
        direct, is_open = self.direct.on_host(blocks, definite=True), ~shown & ~refuted
        definite = shown | when(is_open, lambda: direct.succeed(is_open), np.False_)
        return _backed(first, direct, definite), definite

    def preconditioner(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        first, found = self.multigrid.approximate(operator, shift)
        direct = self.direct.on_host(found.blocks, definite=True)
        factors = first._replace(solve=lambda rhs: direct.solve(rhs, True), release=direct.release)
        return factors._replace(inexact=lambda rhs, _: first.solve(rhs)), ~found.refuted


def plan_hybrid(pattern: Pattern) -> HybridPlan:
    multigrid = plan_multigrid(pattern, _LIMITS, persists=False)
    return HybridPlan(multigrid, SparseDirect().plan_with(pattern, multigrid.assembler))


def _backed(first: Factors, direct: HostFactors, worthwhile: Flag) -> Factors:
    """Factors that solve by `first`, and by `direct` if that gives NaN and it is `worthwhile`."""

    def within(rhs: Array, error: Array | float) -> Array:
        x = first.within(rhs, error)
        failed = worthwhile & xp.isnan(x).any()
        return when(failed, lambda: direct.solve(rhs, failed), x)

    return Factors(lambda rhs: within(rhs, 0), direct.release, within)
