"""LU with partial pivoting, or Cholesky factors, of the whole matrix."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve

from ..kernels import Listed, on_device, on_one_cpu
from ._interface import Factors, LinearMap, LinearSolver, Operator, Plan, row_weights
from ._pattern import Pattern

_Routine = Callable[[Any, Any], Any]  # of a matrix or its factors, and a right-hand side
_SMALLEST_ALONE = 48  # a loop over smaller matrices would cost more than they do


class DenseLU(LinearSolver):
    """Dense LU: cubic time and quadratic memory."""

    def plan(self, pattern: Pattern) -> Plan:
        places = [
            (on_device(pattern.unknowns(s.rows)), on_device(pattern.unknowns(s.columns)))
            for s in pattern.stencils
        ]
        return _DensePlan(None if pattern.full else places, on_device(np.invert(pattern.is_free)))


class _DensePlan(Plan):
    places: list[tuple[Array, Array]] | None
    held: Array

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        matrix = self._assemble(operator)
        return Factors(pivoted_lu(matrix.T if transpose else matrix))

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        solve, definite = cholesky(self._assemble(operator) + jnp.diag(shift))
        return Factors(solve), definite

    def _assemble(self, operator: Operator) -> Array:
        matrix = jnp.diag(self.held.astype(operator.entries[0].dtype))
        if self.places is None:
            return matrix + operator.entries[0][0]
        for (rows, columns), values in zip(self.places, operator.entries, strict=True):
            places = rows[:, :, None].astype(int) * len(matrix) + columns[:, None, :]
            flat = Listed(places.ravel()).add(matrix.ravel(), values.ravel())
            matrix = flat.reshape(matrix.shape)
        return matrix


def pivoted_lu(matrix: Array) -> LinearMap:
    weights, guard = row_weights(matrix), _guard_for(matrix)
    lu = guard(lambda own, _: lu_factor(own))(weights[:, None] * matrix, None)
    return lambda rhs: guard(lu_solve)(lu, weights * rhs)


def cholesky(matrix: Array) -> tuple[LinearMap, Array]:
    """The solve with the symmetric part, and whether that is positive definite."""
    guard = _guard_for(matrix)
    lower = guard(lambda own, _: jnp.linalg.cholesky(own, symmetrize_input=True))(matrix, None)
    solve = guard(lambda own, rhs: cho_solve((own, True), rhs))
    return functools.partial(solve, lower), jnp.isfinite(lower).all()


def _guard_for(matrix: Array) -> Callable[[_Routine], _Routine]:
    """jaxlib 0.10 hands a batch to its threads and waits. Two such calls at once can deadlock."""
    return (
        _one_by_one if on_one_cpu() and len(matrix) >= _SMALLEST_ALONE else lambda routine: routine
    )


def _one_by_one(routine: _Routine) -> _Routine:
    """Under `vmap`, a loop over the matrices. Right-hand sides that share one stay together."""

    @jax.custom_batching.custom_vmap
    def call(matrix: Any, rhs: Any) -> Any:
        return routine(matrix, rhs)

    @call.def_vmap
    def for_each(_: int, batched: Any, *operands: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(batched[0])):
            mapped, shared = eqx.partition(operands, tuple(batched))
            result = lax.map(lambda own: call(*eqx.combine(own, shared)), mapped)
        else:
            result = _one_by_one(jax.vmap(routine, (None, 0)))(*operands)
        return result, jax.tree.map(lambda _: True, result)

    return call
