"""Derivatives of a solution, by the implicit function theorem.

Around the computed solution x̄, the exact one is R_x̄(B c), where c solves G(R_x̄(B c)) = 0. Holding
x̄ constant makes this an equation in a vector space, and derivatives of every order follow from it.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import PyTree
from ..drivers import full_precision, is_eager
from ..linalg import LinearMap, Operator
from ..system import Assembly, Matrix, Points, System, energy_at
from ._regular import nearby_matrix, solved_if_regular
from ._solution import End


class Inputs(NamedTuple):
    """All that a solution depends on. Of `x0`, only the fixed values matter."""

    system: System
    x0: Points
    args: list[Array]


def with_derivatives(inputs: Inputs, end: End, is_rough: bool = False) -> Points:
    """The point where a run ended, with its derivatives. Those of a failed run are zero.

    It `is_rough` if a tolerance may have ended the run short of round-off.
    """
    return end.x if is_eager() else _solution(inputs, end.x, end.converged, is_rough=is_rough)


@eqx.filter_custom_jvp
def _solution(inputs: Inputs, solution: Points, converged: Array, is_rough: bool) -> Points:
    return solution


@_solution.def_jvp
def _solution_jvp(primals: PyTree, tangents: PyTree, is_rough: bool) -> tuple[Points, Points]:
    inputs, solution, converged = primals
    varied, constant = moving(inputs, tangents[0])

    def exact(varied: Inputs) -> Points:
        inputs = eqx.combine(_where_converged(converged, varied), constant)
        c = _root(inputs, solution, is_rough=is_rough)
        return _where_converged(converged, _point(inputs, solution, c))

    with full_precision():
        _, derivative = jax.jvp(exact, (varied,), (tangents[0],))
    return _solution(*primals, is_rough=is_rough), derivative


def moving(inputs: Inputs, variation: Inputs) -> tuple[Inputs, Inputs]:
    """The leaves that have a tangent, and the others."""
    mask = jax.tree.map(lambda _, t: t is not None, inputs, variation, is_leaf=lambda a: a is None)
    return eqx.partition(inputs, mask)


def final_energy(energy: Assembly | None, inputs: Inputs, x: Points, end: End) -> Array | None:
    """The energy at x, which is the end of a run with its derivatives."""
    if energy is None:
        return None
    if is_eager():
        return energy_at(inputs.system.domain, energy, x, inputs.args)
    return _energy((inputs.system, energy, x, inputs.args), end.converged)


@eqx.filter_custom_jvp
def _energy(place: PyTree, converged: Array) -> Array:
    return energy_at(place[0].domain, *place[1:])


@_energy.def_jvp
def _energy_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Differentiate the energy without kernels, which have no derivatives."""
    place, converged = primals

    def plain(place: PyTree) -> Array:
        system, *rest = _where_converged(converged, place)
        return _where_converged(converged, energy_at(system.plain().domain, *rest))

    change = eqx.filter_jvp(plain, (place,), (tangents[0],))[1]
    value = _energy(place, converged)
    return value, jnp.zeros_like(value) if change is None else change


def _where_converged(converged: Array, tree: PyTree) -> PyTree:
    """Stop the derivatives after a failure, whose NaN would be summed into a shared gradient."""

    def held(a: Array) -> Array:
        return jnp.where(converged, a, lax.stop_gradient(a)) if eqx.is_inexact_array(a) else a

    return jax.tree.map(held, tree)


def _point(inputs: Inputs, centre: Points, c: Array) -> Points:
    system = inputs.system.plain()
    return system.domain.with_fixed(system.domain.retract(centre, c), inputs.x0)


def equation_at(inputs: Inputs, centre: Points, c: Array) -> Array:
    return inputs.system.plain().residual(centre, _point(inputs, centre, c), inputs.args)


@eqx.filter_custom_jvp
def _root(inputs: Inputs, centre: Points, is_rough: bool) -> Array:
    return inputs.system.domain.zero()


@_root.def_jvp
def _root_jvp(primals: PyTree, tangents: PyTree, is_rough: bool) -> tuple[Array, Array]:
    with full_precision():
        return _root_and_change(primals[0], primals[1], tangents[0], is_rough)


def for_derivatives(system: System, x: Points, args: list[Array], matrix: Matrix) -> Operator:
    """The operator without kernels, since a transposed solve differentiates its action."""
    plain, operator = system.plain().operator(x, args, []), matrix.operator
    if operator.remainder is not None:
        return operator
    return operator._replace(apply=plain.apply, preconditioner=plain.preconditioner)


def _root_and_change(
    inputs: Inputs, centre: Points, variation: Inputs, is_rough: bool
) -> tuple[Array, Array]:
    c = _root(inputs, centre, is_rough=is_rough)
    _, change = eqx.filter_jvp(lambda i: equation_at(i, centre, c), (inputs,), (variation,))
    if change is None:
        return c, jnp.zeros_like(c)
    system, args = lax.stop_gradient((inputs.system, inputs.args))
    rhs, linear, _ = system.linearize(centre, args)
    operator = for_derivatives(system, centre, args, linear)
    error = system.solved(operator, rhs, False) if is_rough else None

    def matrix(vector: Array) -> Array:
        return jax.jvp(lambda c: equation_at(inputs, centre, c), (c,), (vector,))[1]

    def solve(transpose: bool, _: LinearMap, rhs: Array) -> Array:
        nearby = nearby_matrix(system, centre, args, error, transpose)
        return solved_if_regular(system, operator, nearby, rhs, transpose)

    solves = (functools.partial(solve, transpose) for transpose in (False, True))
    return c, lax.custom_linear_solve(matrix, -change, *solves)
