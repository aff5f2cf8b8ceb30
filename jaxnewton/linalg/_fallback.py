"""Multigrid, with a direct solver behind it."""

import jax.numpy as jnp
from jax import Array, lax

from ._interface import Factors, Operator, Plan
from ._pattern import Pattern
from .iterative import Limits, MultigridPlan, plan_multigrid
from .sparse import HostFactors, HostPlan, SparseDirect

# At this pace, multigrid is given up after its first 20 iterations unless they gain two digits.
_LIMITS = Limits(rtol=None, restart=20, max_restarts=5)


class FallbackPlan(Plan):
    multigrid: MultigridPlan
    direct: HostPlan

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        matrix = self.multigrid.assembler.assemble(operator.entries, transpose)
        iteration = self.multigrid.iteration(matrix, operator)
        return _backed(iteration.factors(), self.direct.on_host(matrix), jnp.array(True))

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        matrix = self.multigrid.assembler.symmetrised(operator.entries, shift)
        iteration = self.multigrid.iteration(matrix, operator, definite=True)
        direct = self.direct.on_host(matrix, definite=True)
        shown, refuted = iteration.curvature()
        is_open = ~shown & ~refuted
        definite = shown | lax.cond(is_open, lambda: direct.succeed(is_open), lambda: is_open)
        return _backed(iteration.factors(definite), direct, definite), definite


def plan_fallback(pattern: Pattern) -> FallbackPlan:
    multigrid = plan_multigrid(pattern, _LIMITS, persists=False)
    return FallbackPlan(multigrid, SparseDirect().plan_with(pattern, multigrid.assembler))


def _backed(first: Factors, direct: HostFactors, worthwhile: Array) -> Factors:
    def within(rhs: Array, error: Array | float) -> Array:
        x = first.within(rhs, error)
        failed = worthwhile & jnp.isnan(x).any()
        return lax.cond(failed, lambda: direct.solve(rhs, failed), lambda: x)

    return Factors(lambda rhs: within(rhs, 0), direct.release, within)
