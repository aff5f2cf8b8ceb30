"""Krylov methods on an assembled matrix, preconditioned by multigrid."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._types import Flag
from ...drivers import Static, closure_piece, piece, xp
from .._interface import Factors, LinearMap, Operator, Plan, as_tree
from .._pattern import Pattern
from ..blocks import Assembler, BlockMatrix, plan_assembly
from ._hierarchy import plan_hierarchy
from ._methods import LinearSystem, row_units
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
        return self.set_up(operator, transpose)[0]

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        factors, found = self.set_up(operator, shift=shift)
        return factors, ~found.refuted

    def preconditioner(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        factors, found = self.approximate(operator, shift)
        return factors, ~found.refuted

    def approximate(self, operator: Operator, shift: Array) -> tuple[Factors, "SetUp"]:
        """Multigrid with no iteration around it, for the matrix's symmetric part plus the shift."""
        cycle, found = _cycle(self, operator.entries, as_tree(operator.constants), shift)
        matrix = dataclasses.replace(self.assembler.empty, blocks=found.blocks)
        return Factors(cycle, times=functools.partial(_times, matrix)), found

    def set_up(
        self, operator: Operator, transpose: bool = False, shift: Array | None = None
    ) -> tuple[Factors, "SetUp"]:
        """Set multigrid up for the matrix; or given a shift, for its symmetric part plus that."""
        constants = as_tree(operator.constants)
        solve, found = _multigrid(self, operator.entries, constants, Static(transpose), shift)

        def within(rhs: Array, error: Array | float) -> Array:
            return solve(rhs, xp.asarray(error, rhs.dtype))

        return Factors(lambda rhs: within(rhs, 0), inexact=within), found

    def iteration(
        self, matrix: BlockMatrix, constants: Sequence[Array | None] | None, definite: bool = False
    ) -> "Iteration":
        # Float32 is worth its risk only with another solver behind it, and proves no definiteness.
        single = not (definite or self.persists)
        own = precondition(self.assembler, self.hierarchies, matrix, constants, definite, single)
        ones = matrix.is_free.astype(matrix.blocks[0, 0].dtype)
        return Iteration(self, matrix, own, row_units(matrix.times(ones, absolute=True)), definite)


class SetUp(NamedTuple):
    blocks: dict[tuple[int, int], Array]  # of the assembled matrix
    # Whether positive definiteness was shown, and whether it was refuted. Both may be false.
    shown: Flag = None
    refuted: Flag = None


@closure_piece
def _multigrid(
    plan: MultigridPlan,
    entries: Sequence[Array],
    constants: Callable[[], Sequence[Array | None] | None],
    transpose: Static,
    shift: Array | None,
) -> tuple[Callable[..., Array], tuple[Array, Array], SetUp]:
    if shift is None:
        matrix = plan.assembler.assemble(entries, transpose.value)
    else:
        matrix = plan.assembler.symmetrised(entries, shift)
    iteration = plan.iteration(matrix, constants(), definite=shift is not None)
    found = SetUp(matrix.blocks, *(iteration.curvature() if iteration.definite else ()))

    @jax.jit  # traced once for all calls
    def solve(rhs: Array, error: Array) -> Array:
        if iteration.definite:  # a matrix that is not fails at once
            rhs = jnp.where(found.refuted, jnp.nan, rhs)
        return iteration.solve(rhs, error).x

    return solve, (iteration.weights, iteration.weights[0]), found


@closure_piece
def _cycle(
    plan: MultigridPlan,
    entries: Sequence[Array],
    constants: Callable[[], Sequence[Array | None] | None],
    shift: Array,
) -> tuple[LinearMap, list[Array], SetUp]:
    matrix = plan.assembler.symmetrised(entries, shift)
    single = not plan.persists
    own = precondition(plan.assembler, plan.hierarchies, matrix, constants(), True, single)
    found = SetUp(matrix.blocks, refuted=~(own.sound & own.has_diagonal))
    return jax.jit(own.strong), [shift], found


@piece
def _times(matrix: BlockMatrix, vector: Array) -> Array:
    return matrix.times(vector)


def plan_multigrid(pattern: Pattern, limits: Limits, persists: bool) -> MultigridPlan:
    assembler, slots = plan_assembly(pattern)
    widths = [mask.shape[1] for mask in pattern.free]
    return MultigridPlan(assembler, list(map(plan_hierarchy, slots, widths)), limits, persists)


class Iteration(NamedTuple):
    plan: MultigridPlan
    matrix: BlockMatrix
    preconditioner: Preconditioner
    weights: Array
    definite: bool

    def solve(self, rhs: Array, error: Array | float = 0) -> Result:
        """Up to three attempts: a looser one if allowed, then multigrid, then block Jacobi.

        A loose residual means a small error only if the preconditioner is good. So the first
        attempt gets one cycle.
        """
        limits, persists = self.plan.limits, self.plan.persists
        rtol, most = limits.tolerance(rhs.dtype), limits.max_restarts
        rtols = jnp.array([error, rtol, rtol], rhs.dtype)
        cycles = jnp.array([1, min(most, _MOST_MULTIGRID_CYCLES), most], jnp.int32)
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
        """Test for definiteness. Returns whether it was shown, and whether it was refuted."""

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            equation = self._equation(state[0] == 0)
            return state[0] + 1, *probe_curvature(equation, self.matrix.is_free, self.plan.limits)

        refuted = ~(self.preconditioner.sound & self.preconditioner.has_diagonal)
        return lax.while_loop(
            lambda state: (state[0] < 1 + self.plan.persists) & ~state[1] & ~state[2],
            attempt,
            (jnp.int32(0), jnp.array(False), refuted),
        )[1:]

    def _equation(self, is_strong: Array) -> LinearSystem:
        matrix, (strong, weak, *_) = self.matrix, self.preconditioner
        return LinearSystem(
            matrix.times,
            functools.partial(lax.cond, is_strong, strong, weak) if self.plan.persists else strong,
            self.weights,
            lambda x: (matrix.times(x), matrix.times(abs(x), absolute=True)),
        )
