"""A problem with its parameter λ as one more unknown, and a plane as one more equation.

    G(ξ, λ) = 0,        ⟨normal, (ξ, λ) − anchor⟩ = 0.

The plane lies in the surrounding space, so that it serves every manifold, and so that its normal
is a tangent carried from the last point by projection. The loop solves this as it does any system.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..geometry import Euclidean
from ..kernels import Staged, on_device, stage
from ..linalg import Border, Eliminated, Factors, LinearMap, Operator, Plan
from ..system import NO_FACTORS, Flat, Points, Prepared, Problem, System, prepare


class Plane(NamedTuple):
    """The args of an extended system. Each part has the fields of x, and then λ."""

    normal: Any
    anchor: Any


class _Bordered(NamedTuple):
    inner: Operator
    times: LinearMap  # of the inner matrix
    border: Border


class _BorderedPlan(Plan):
    inner: Plan

    @property
    def iterative(self) -> bool:  # type: ignore[override]
        return self.inner.iterative

    def factor(self, operator: Any, transpose: bool = False) -> Factors:
        inner = self.inner.factor(operator.inner)
        eliminated = Eliminated.of(operator.border, inner.solve, operator.times)
        return Factors(lambda rhs: jnp.append(*eliminated.solve(rhs[:-1], rhs[-1:])), inner.release)

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        raise TypeError("An extended system has no energy.")


class Extended(System):
    inner: System = eqx.field(kw_only=True)
    args_at: Staged = eqx.field(kw_only=True)  # from λ to the numbers of the inner args

    def residual(self, x: Points, xi: Points, args: Any) -> Array:
        inner = self.inner.residual(x[:-1], xi[:-1], self.args_at(xi[-1][0]))
        return jnp.append(inner, _height(args, xi))

    def linearize(self, x: Points, args: Any) -> tuple[Array, Any, Array]:
        inner, y, parameter = self.inner, x[:-1], x[-1][0]
        numbers = self.args_at(parameter)
        rhs, operator, complete = inner.linearize(y, numbers)
        column = jax.jvp(
            lambda own: inner.plain().residual(y, y, self.args_at(own)),
            (parameter,),
            (jnp.ones_like(parameter),),
        )[1]
        row = jax.vjp(functools.partial(inner.plain().tangent, y), rhs)[1](args.normal[:-1])[0]
        border = Border(column[None], inner.masked(row)[None], args.normal[-1][None])
        times = functools.partial(inner.product, y, numbers, operator)
        return jnp.append(rhs, _height(args, x)), _Bordered(operator, times, border), complete

    def product(self, x: Points, args: Any, operator: Any, vector: Array) -> Array:
        return _with_border(operator.times, operator.border, vector)

    def bound(self, operator: Any, sizes: Array) -> Array:
        inner = functools.partial(self.inner.bound, operator.inner)
        return _with_border(inner, Border(*map(abs, operator.border)), sizes)

    def connection(self, x: Points, args: Any) -> Array:
        return jnp.pad(self.inner.connection(x[:-1], self.args_at(x[-1][0])), (0, 1))

    def is_linear(self, x: Points, args: Any) -> Array:
        return self.inner.is_linear(x[:-1], self.args_at(x[-1][0]))

    def plain(self) -> System:
        return dataclasses.replace(super().plain(), inner=self.inner.plain())  # type: ignore[call-arg]


def _height(plane: Plane, x: Points) -> Array:
    return sum(jnp.vdot(n, y - a) for n, a, y in zip(*plane, x, strict=True))  # type: ignore[return-value]


def _with_border(inner: LinearMap, border: Border, vector: Array) -> Array:
    x, y = vector[:-1], vector[-1:]
    return jnp.append(inner(x) + y @ border.columns, border.rows @ x + border.corner @ y)


_LINE = Problem(lambda x, e, _: x * e, Euclidean())


def extend(prepared: Prepared, args: Callable[[Any], Any]) -> Flat:
    """The extended system. `prepared` holds `args` of some parameter."""
    inner = prepared.system

    def numbers(parameter: Array) -> list[Any]:
        pairs = zip(prepared.arguments.numbers_of(args(parameter)), prepared.args, strict=True)
        return [
            jnp.asarray(own, like.dtype) if eqx.is_inexact_array(like) else own
            for own, like in pairs
        ]

    fields = [
        *inner.fields,
        *prepare(_LINE, np.zeros((), inner.dtype), None, NO_FACTORS).system.fields,
    ]
    return Flat(
        Extended(
            jax.tree.structure([0] * len(fields)),
            inner.dtype,
            fields,
            [*inner.free, on_device(np.ones((1, 1), bool))],
            inner.assembly,
            _BorderedPlan(inner.plan),
            style=inner.style,
            inner=inner,
            args_at=stage(numbers, jax.ShapeDtypeStruct((), inner.dtype)),
        )
    )
