"""Solves with L + N, which the factors or the multigrid of L + s precondition."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ...drivers import choose, is_eager, loop, may_run, when, xp
from ...kernels import probe
from .._interface import Factors, LinearMap, Operator, Plan
from .._shiftable import Shiftable
from ._iterations import conjugate_gradients, gmres
from ._shifts import Measures, Shifts, remainder_of
from ._signature import REACHES_A_DUAL

_ROUGH = 0.05  # the error of a solve that only preconditions
_MOST_ROUGH = 100  # iterations, after which multigrid yields to what is behind it
_NEAR_ENOUGH = 16  # the ratio of a shift to the least that would do

_Attempt = Callable[[Array], tuple[Factors, Array]]


class RemainderPlan(Plan):
    iterative: ClassVar[bool] = True

    local: Shiftable
    shifts: Shifts
    is_dual: Array

    @property
    def uses_host(self) -> bool:  # type: ignore[override]
        return self.local.uses_host

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        remainder, sizes = remainder_of(operator, transpose), self.shifts.at(operator)
        shift = xp.where(sizes.is_negative, -sizes.typical, sizes.typical)
        local = operator._replace(diagonal=operator.diagonal + shift, remainder=None)
        factors = self.local.factor(local, transpose)

        def within(rhs: Array, error: Array | float) -> Array:
            error = xp.maximum(error, _least_error(rhs))

            def apply(vector: Array) -> Array:
                return vector + factors.within(remainder(vector) - shift * vector, error / 10)

            return gmres(apply, factors.within(rhs, error / 10), error)

        return Factors(lambda rhs: within(rhs, 0), factors.release, within)

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        local, sizes = operator._replace(remainder=None), self.shifts.at(operator)
        remainder, diagonal = remainder_of(operator, False), shift + operator.diagonal
        own, factors, may_be = _definite(
            lambda s: self.local.preconditioner(local, shift + s), sizes
        )
        if self.local.saddle is not None and self.local.saddle.has_dual_block:
            may_be &= self._spares_duals(remainder, shift)

        def apply(vector: Array) -> Array:
            if factors.times is None:
                stored = operator.apply(vector) + diagonal * vector
            else:
                stored = factors.times(vector) - own * vector
            return self.shifts.primal(stored + remainder(vector))

        def precondition(residual: Array, count: Any) -> Array:
            if factors.inexact is None:
                return factors.solve(residual)
            step = factors.inexact(residual, _ROUGH)
            return when(count >= _MOST_ROUGH, lambda: factors.solve(residual), step)

        def within(rhs: Array, error: Array | float) -> Array:
            error = xp.maximum(error, _least_error(rhs))

            def solve() -> Array:
                if self.local.saddle is None:
                    return conjugate_gradients(apply, precondition, rhs, error)
                # The first solve meets the dual equations, and the corrections keep them.
                first = factors.solve(rhs)
                left = own * first - remainder(first)
                return first + conjugate_gradients(
                    apply, lambda r, _: factors.solve(r), left, error
                )

            return when(may_be, solve, xp.full_like(rhs, np.nan))

        def confirm() -> Array:
            """Iterations on a vector without structure cannot converge past negative curvature."""
            rhs = xp.sqrt(sizes.units) * self.shifts.primal(probe(shift.shape, shift.dtype, 7))
            return xp.isfinite(within(rhs, _least_error(rhs) ** 0.6)).all()

        return Factors(lambda rhs: within(rhs, 0), factors.release, within, confirm, True), may_be

    def _spares_duals(self, remainder: LinearMap, like: Array) -> Array:
        is_dual = xp.asarray(self.is_dual)
        spares = ~(is_dual & (abs(remainder(probe(like.shape, like.dtype))) > 0)).any()
        if is_eager() and not spares:
            raise ValueError(REACHES_A_DUAL)
        return spares


def _definite(attempt: _Attempt, sizes: Measures) -> tuple[Array, Factors, Array]:
    """A shift s, the factors with it, and whether L + s is definite. If not, neither is L + N."""

    def raised() -> Array:
        def halved(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            factors, holds = attempt(xp.maximum((middle := xp.sqrt(ends[0] * ends[1])) * norm, low))
            return choose(factors.release(holds), (ends[0], middle), (middle, ends[1]))

        low, norm = sizes.typical, sizes.norm()
        least = xp.where(norm > 0, low / norm, 1).min()
        ends = xp.maximum(least, np.finfo(low.dtype).eps), xp.ones_like(least)
        share = loop(lambda ends: ends[1] > _NEAR_ENOUGH * ends[0], halved, ends)[1]
        return xp.maximum(share * norm, low)

    factors, holds = attempt(sizes.typical)
    if not may_run(raised, ~holds):
        return sizes.typical, factors, holds
    shift = when(~factors.release(holds), raised, sizes.typical)
    return shift, *attempt(shift)


def _least_error(like: Array) -> float:
    return float(np.finfo(like.dtype).eps) ** 0.7
