"""LU with partial pivoting, or Cholesky factors, of the whole matrix."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve

from ..drivers import is_eager, xp
from ..kernels import Listed, on_device
from ..xla import one_by_one
from . import _lapack
from ._interface import BuiltInSolver, Factors, LinearMap, Operator, Plan, row_weights
from ._pattern import Pattern


class DenseLU(BuiltInSolver):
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
        solve, definite = cholesky(self._assemble(operator) + xp.diag(shift))
        return Factors(solve), definite

    def _assemble(self, operator: Operator) -> Array:
        matrix = xp.diag(xp.asarray(self.held, operator.entries[0].dtype))
        if self.places is None:
            return matrix + operator.entries[0][0]
        for (rows, columns), values in zip(self.places, operator.entries, strict=True):
            rows, columns = xp.asarray(rows, int), xp.asarray(columns, int)
            places = rows[:, :, None] * len(matrix) + columns[:, None]
            flat = Listed(places.ravel()).add(matrix.ravel(), values.ravel())
            matrix = flat.reshape(matrix.shape)
        return matrix


def pivoted_lu(matrix: Array) -> LinearMap:
    if is_eager():
        return _lapack.lu(matrix)
    weights, order = row_weights(matrix), len(matrix)
    lu = one_by_one(lambda own, _: lu_factor(own), order)(weights[:, None] * matrix, None)
    return lambda rhs: one_by_one(lu_solve, order)(lu, weights * rhs)


def cholesky(matrix: Array) -> tuple[LinearMap, Array]:
    """Factor the symmetric part. Returns its solve, and whether it is positive definite."""
    if is_eager():
        return _lapack.cholesky(matrix)
    order = len(matrix)
    factor = one_by_one(lambda own, _: jnp.linalg.cholesky(own, symmetrize_input=True), order)
    lower, solve = factor(matrix, None), one_by_one(lambda c, b: cho_solve((c, True), b), order)
    return functools.partial(solve, lower), jnp.isfinite(lower).all()
