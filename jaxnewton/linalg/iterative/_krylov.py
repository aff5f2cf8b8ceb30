"""Matrix-free GMRES, all on the device."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax import Array

from .._interface import Factors, LinearMap, LinearSolver, Operator, Plan
from .._pattern import Pattern


class Krylov(LinearSolver):
    """Restarted GMRES on `jvp`s, for GPUs, large plain residuals and sharded problems.

    `preconditioner(x, r, args)` takes a residual to an approximate step; `r` and the result are
    shaped like `x`. The default is block Jacobi, or nothing for a plain residual without
    `coupling`. `rtol` defaults to 1e-10, or 1e-5 in float32.
    """

    preconditioner: Callable[[Any, Any, Any], Any] | None = None
    rtol: float | None = eqx.field(default=None, static=True, kw_only=True)
    restart: int = eqx.field(default=40, static=True, kw_only=True)
    max_restarts: int = eqx.field(default=500, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if min(self.restart, self.max_restarts) < 1 or not (self.rtol is None or 0 < self.rtol < 1):
            raise ValueError("Krylov needs 0 < rtol < 1, restart ≥ 1 and max_restarts ≥ 1.")

    def plan(self, pattern: Pattern) -> Plan:
        return _KrylovPlan(self.rtol, self.restart, self.max_restarts)


class _KrylovPlan(Plan):
    matrix_free: ClassVar[bool] = True
    rtol: float | None = eqx.field(static=True)
    restart: int = eqx.field(static=True)
    max_restarts: int = eqx.field(static=True)

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        apply = operator.apply
        precondition = operator.preconditioner or _block_jacobi(operator.diagonal())
        if transpose:
            apply, precondition = _transposed(apply), _transposed(precondition)
        return Factors(lambda rhs: self._solve(apply, precondition, rhs))

    def _solve(self, apply: LinearMap, precondition: LinearMap, rhs: Array) -> Array:
        rtol = self.rtol or (1e-10 if rhs.dtype == np.float64 else 1e-5)
        # Lineax has absolute thresholds, so both the vector and the matrix are scaled to size one.
        rhs, rhs_size = _normalized(precondition(rhs))
        _, matrix_size = _normalized(precondition(apply(rhs)))

        def matrix(vector: Array) -> Array:
            return precondition(apply(vector)) / matrix_size

        gmres = lx.GMRES(rtol, rtol, max_steps=self.max_restarts + 1, restart=self.restart)
        linear = lx.FunctionLinearOperator(matrix, jax.ShapeDtypeStruct(rhs.shape, rhs.dtype))
        # Calling the solver directly lets the kernels inside `apply` stay undifferentiated.
        solution, _, _ = gmres.compute(linear, jnp.where(jnp.isfinite(rhs), rhs, 0), {})
        round_off = jnp.finfo(rhs.dtype).eps * abs(solution).max()
        allowed = jnp.minimum(100 * jnp.maximum(rtol, round_off), max(rtol, 0.01))
        solved = (abs(matrix(solution) - rhs) <= allowed).all()  # false for NaN, which max may drop
        return jnp.where(solved, solution * (rhs_size / matrix_size), jnp.nan)


def _normalized(vector: Array) -> tuple[Array, Array]:
    size = abs(vector).max()
    size = jnp.where(size > 0, size, 1)
    return vector / size, size


def _transposed(linear: LinearMap) -> LinearMap:
    return lambda vector: jax.vjp(linear, jnp.zeros_like(vector))[1](vector)[0]


def _block_jacobi(diagonal: Sequence[Array] | None) -> LinearMap:
    if diagonal is None:
        return lambda vector: vector
    inverses = []
    for blocks in diagonal:
        identity = jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None]
        # Unknowns that are fixed, and the multipliers of a saddle point, have zero rows here.
        empty = (blocks == 0).all(axis=2, keepdims=True)
        inverse = jnp.linalg.inv(jnp.where(empty, identity, blocks))
        inverses.append(
            jnp.where(jnp.isfinite(inverse).all((1, 2), keepdims=True), inverse, identity)
        )

    def precondition(vector: Array) -> Array:
        parts = jnp.split(vector, np.cumsum([m.shape[0] * m.shape[1] for m in inverses])[:-1])
        return jnp.concatenate(
            [
                jnp.sum(inverse * part.reshape(len(inverse), 1, -1), axis=2).ravel()
                for inverse, part in zip(inverses, parts, strict=True)
            ]
        )

    return precondition
