"""Krylov methods on an assembled matrix, preconditioned by multigrid."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._interface import Factors, Operator, Plan
from .._pattern import Pattern
from ..blocks import Assembler, Matrix, plan_assembly
from ._hierarchy import plan_hierarchy
from ._methods import Equation, row_units
from ._preconditioner import Hierarchies, Preconditioner, precondition
from ._restarts import Limits, Result, probe_curvature, solve_checked

_MOST_MULTIGRID_CYCLES = 25


class MultigridPlan(Plan):
    iterative: ClassVar[bool] = True
    assembler: Assembler
    hierarchies: Hierarchies
    limits: Limits = eqx.field(static=True)
    # Whether to go on with block Jacobi where multigrid fails.
    persists: bool = eqx.field(static=True)

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        matrix = self.assembler.assemble(operator.entries, transpose)
        return self.iteration(matrix, operator).factors()

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        matrix = self.assembler.symmetrised(operator.entries, shift)
        iteration = self.iteration(matrix, operator, definite=True)
        definite = ~iteration.curvature()[1]
        return iteration.factors(definite), definite

    def iteration(self, matrix: Matrix, operator: Operator, definite: bool = False) -> "Iteration":
        # Float32 is worth its risk only with another solver behind it, and proves no definiteness.
        single, constants = not (definite or self.persists), operator.constants()
        own = precondition(self.assembler, self.hierarchies, matrix, constants, definite, single)
        ones = matrix.is_free.astype(operator.entries[0].dtype)
        return Iteration(self, matrix, own, row_units(matrix.times(ones, absolute=True)), definite)


def plan_multigrid(pattern: Pattern, limits: Limits, persists: bool) -> MultigridPlan:
    assembler, slots = plan_assembly(pattern)
    widths = [mask.shape[1] for mask in pattern.free]
    return MultigridPlan(assembler, list(map(plan_hierarchy, slots, widths)), limits, persists)


class Iteration(NamedTuple):
    plan: MultigridPlan
    matrix: Matrix
    preconditioner: Preconditioner
    weights: Array
    definite: bool

    def factors(self, usable: Array | bool = True) -> Factors:
        """Unless they are usable, each solve fails at once."""
        traced_once = jax.jit(lambda rhs, error: self.solve(rhs, error).x)

        def within(rhs: Array, error: Array | float) -> Array:
            return traced_once(jnp.where(usable, rhs, jnp.nan), jnp.asarray(error, rhs.dtype))

        return Factors(lambda rhs: within(rhs, 0), inexact=within)

    def solve(self, rhs: Array, error: Array | float = 0) -> Result:
        """Up to three attempts: a looser one if allowed, then multigrid, then block Jacobi.

        A loose residual means a small error only if the preconditioner is good. So the first
        attempt gets one cycle.
        """
        limits, persists = self.plan.limits, self.plan.persists
        rtol, most = limits.tolerance(rhs.dtype), limits.max_restarts
        rtols = jnp.array([error, rtol, rtol], rhs.dtype)
        cycles = jnp.array([1, min(most, _MOST_MULTIGRID_CYCLES), most])
        method = limits.method(self.definite)

        def attempt(state: tuple[Array, Result]) -> tuple[Array, Result]:
            k = state[0]
            return k + 1, solve_checked(self._equation(k < 2), method, rhs, rtols[k], cycles[k])

        first = jnp.where(error > rtol, 0, 1)
        if not persists:
            first = jnp.where(self.preconditioner.has_diagonal, first, 2)
        return lax.while_loop(
            lambda state: (state[0] < 2 + persists) & jnp.isnan(state[1].x).any(),
            attempt,
            (first, Result(jnp.full_like(rhs, jnp.nan), rhs, rhs, jnp.int32(0))),
        )[1]

    def curvature(self) -> tuple[Array, Array]:
        """Whether the matrix was shown to be positive definite, and whether not to be."""

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            equation = self._equation(state[0] == 0)
            return state[0] + 1, *probe_curvature(equation, self.matrix.is_free, self.plan.limits)

        refuted = ~(self.preconditioner.sound & self.preconditioner.has_diagonal)
        return lax.while_loop(
            lambda state: (state[0] < 1 + self.plan.persists) & ~state[1] & ~state[2],
            attempt,
            (jnp.int32(0), jnp.array(False), refuted),
        )[1:]

    def _equation(self, is_strong: Array) -> Equation:
        matrix, (strong, weak, *_) = self.matrix, self.preconditioner
        return Equation(
            matrix.times,
            functools.partial(lax.cond, is_strong, strong, weak) if self.plan.persists else strong,
            self.weights,
            lambda x: (matrix.times(x), matrix.times(abs(x), absolute=True)),
        )
