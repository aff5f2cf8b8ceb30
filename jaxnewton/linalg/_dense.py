"""LU with partial pivoting of the whole matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from ._interface import Factors, LinearSolver, Operator, Plan, row_weights
from ._pattern import Pattern


class DenseLU(LinearSolver):
    """Dense LU: cubic time and quadratic memory."""

    def plan(self, pattern: Pattern) -> Plan:
        places = [
            (jnp.asarray(pattern.unknowns(s.rows)), jnp.asarray(pattern.unknowns(s.columns)))
            for s in pattern.stencils
        ]
        return _DensePlan(None if pattern.full else places, jnp.asarray(np.invert(pattern.is_free)))


class _DensePlan(Plan):
    places: list[tuple[Array, Array]] | None
    held: Array

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        matrix = jnp.diag(self.held.astype(operator.entries[0].dtype))
        if self.places is None:
            matrix += operator.entries[0][0]
        else:
            for (rows, columns), values in zip(self.places, operator.entries, strict=True):
                matrix = matrix.at[rows[:, :, None], columns[:, None, :]].add(values)
        matrix = matrix.T if transpose else matrix
        weights = row_weights(matrix)
        lu = lu_factor(weights[:, None] * matrix)
        return Factors(lambda rhs: lu_solve(lu, weights * rhs))
