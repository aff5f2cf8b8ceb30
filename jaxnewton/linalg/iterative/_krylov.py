"""Matrix-free GMRES, all on the device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._interface import Factors, LinearMap, LinearSolver, Operator, Plan, structureless
from .._pattern import Pattern
from ._methods import Equation, conjugate_gradients, gmres
from ._restarts import Method, solve_checked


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
        return _KrylovPlan(jnp.asarray(pattern.is_free), self.rtol, self.restart, self.max_restarts)


class _KrylovPlan(Plan):
    matrix_free: ClassVar[bool] = True
    iterative: ClassVar[bool] = True
    free: Array
    rtol: float | None = eqx.field(static=True)
    restart: int = eqx.field(static=True)
    max_restarts: int = eqx.field(static=True)

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        apply, diagonal = operator.apply, None
        precondition = operator.preconditioner
        if precondition is None and (diagonal := operator.diagonal()) is not None:
            precondition = _block_jacobi(diagonal)
        if transpose:
            apply, precondition = _transposed(apply), precondition and _transposed(precondition)
        method = functools.partial(gmres, most=self.restart)
        return self._factors(lambda dtype: self._equation(apply, precondition, dtype), method)

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        precondition = None
        if (diagonal := operator.diagonal()) is not None:
            parts = jnp.split(shift, np.cumsum([m.shape[0] * m.shape[1] for m in diagonal])[:-1])
            precondition = _block_jacobi(
                [
                    m + jax.vmap(jnp.diag)(s.reshape(len(m), -1))
                    for m, s in zip(diagonal, parts, strict=True)
                ]
            )
        equation = self._equation(
            lambda v: operator.apply(v) + shift * v, precondition, shift.dtype
        )
        method = functools.partial(conjugate_gradients, most=self.restart * self.max_restarts)
        probe = self.free * structureless(len(shift), shift.dtype) / jnp.sqrt(equation.weights)
        probe /= jnp.maximum(equation.norm(probe), jnp.finfo(shift.dtype).tiny)
        goal = jnp.asarray(jnp.finfo(shift.dtype).eps ** 0.5)
        definite = equation.norm(method(equation, probe, goal).residual) <= goal
        return self._factors(lambda _: equation, method), definite

    def _factors(self, equation: Callable[[Any], Equation], method: Method) -> Factors:
        def solve(rhs: Array) -> Array:
            rtol = self.rtol or (1e-10 if rhs.dtype == np.float64 else 1e-5)
            return solve_checked(equation(rhs.dtype), method, rhs, rtol, self.max_restarts).x

        return Factors(solve)

    def _equation(self, apply: LinearMap, precondition: LinearMap | None, dtype: Any) -> Equation:
        def measure(x: Array) -> tuple[Array, Array]:
            # With random signs, the terms of a row do not cancel.
            def product(seed: Array) -> Array:
                return apply(jnp.where(seed == 0, x, x * structureless(len(x), dtype, seed)))

            products = lax.map(product, jnp.arange(4))
            return products[0], abs(products).max(axis=0)

        sizes = measure(self.free.astype(dtype))[1]
        weights = jnp.where(jnp.isfinite(sizes), 1 / jnp.where(sizes == 0, 1, sizes), jnp.nan)
        return Equation(apply, precondition or (lambda r: weights * r), weights, measure)


def _transposed(linear: LinearMap) -> LinearMap:
    return lambda vector: jax.vjp(linear, jnp.zeros_like(vector))[1](vector)[0]


def _block_jacobi(diagonal: Sequence[Array]) -> LinearMap:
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
