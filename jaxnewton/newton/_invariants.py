"""Derivatives of a solution that may be one of many.

Springs or a slice choose one way in which it moves. That is right for whatever is the same all
along the valley of solutions, under a change that keeps the valley level. All else becomes NaN.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..drivers import detached, each, full_precision, is_eager
from ..system import Assembly, Domain, Points, Symmetric
from ._implicit import Inputs, equation_at, final_energy, for_derivatives, moving, with_derivatives
from ._screen import screened
from ._solution import End
from ._valley import Pinned, Valley


def concluded(
    inputs: Inputs,
    end: End,
    energy: Assembly | None,
    is_minimum: bool = False,
    is_rough: bool = False,
) -> tuple[Points, Array | None]:
    """The point where a run ended, and its energy. Both have derivatives."""
    if is_eager() or not (is_minimum or isinstance(inputs.system, Symmetric)):
        x = shown = with_derivatives(inputs, end, is_rough)
    else:
        x, shown = _in_a_valley(
            inputs, end, is_minimum=is_minimum, is_gradient=energy is not None, is_rough=is_rough
        )
    return shown, final_energy(energy, inputs, x, end)


@eqx.filter_custom_jvp
def _in_a_valley(inputs: Inputs, end: End, **_: bool) -> tuple[Points, Points]:
    """For functions that are known to be invariant, and for the user's."""
    return end.x, end.x


@_in_a_valley.def_jvp
def _in_a_valley_jvp(
    primals: Any, tangents: Any, is_minimum: bool, is_gradient: bool, is_rough: bool
) -> Any:
    (inputs, end), variation = primals, tangents[0]
    varied, constant = moving(inputs, variation)
    parameters, unravel = ravel_pytree(varied)

    with full_precision():
        still, end = detached((inputs, end))
        valley, tilts = _survey(still, end, variation, is_minimum, is_gradient)

        def solution(parameters: Array) -> Points:
            own = eqx.combine(unravel(_unless_tilting(parameters, *tilts)), constant)
            return with_derivatives(_pinned(own, valley) if is_minimum else own, end, is_rough)

        x, change = jax.jvp(solution, (parameters,), (ravel_pytree(variation)[0],))
        shown = _unless_along(still.system.plain().domain, end, valley, change)
    return (x, x), (change, shown)


def _pinned(inputs: Inputs, valley: Valley) -> Inputs:
    plan = Pinned(inputs.system.plan, valley.springs)
    return inputs._replace(system=dataclasses.replace(inputs.system, plan=plan))


def _survey(
    inputs: Inputs, end: End, variation: Inputs, is_minimum: bool, is_gradient: bool
) -> tuple[Valley, tuple[Array, Array]]:
    (system, _, args), x = inputs, end.x
    rhs, matrix, _ = system.linearize(x, args)
    valley, operator = (
        Valley.at(system, x, args, rhs, matrix),
        for_derivatives(system, x, args, matrix),
    )
    if is_minimum:
        valley = valley.searched(system, rhs, matrix, end.converged)
    plan = Pinned(system.plan, valley.springs) if is_minimum else system.plan
    factors = [plan.factor(operator, own) for own in (False, True)[: 2 - is_gradient]]

    def solves(pair: Array) -> Array:
        if is_gradient:
            return each(factors[0].solve, pair)
        return jnp.stack([own.solve(row) for own, row in zip(factors, pair, strict=True)])

    varied, constant = moving(inputs, variation)
    parameters, unravel = ravel_pytree(varied)

    def equation(c: Array, parameters: Array) -> Array:
        return equation_at(eqx.combine(unravel(parameters), constant), x, c)

    rates, noise = valley.tilts(equation, parameters, system.domain, solves, end.converged)
    for own in factors:
        noise = own.release(noise)
    return valley, detached((rates, noise))


@jax.custom_jvp
def _unless_tilting(parameters: Array, rates: Array, noise: Array) -> Array:
    return parameters


@_unless_tilting.defjvp
def _unless_tilting_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Reverse mode cannot know which parameters will change together, and so tests each."""

    def forward(change: Array, rates: Array, noise: Array) -> Array:
        tilts = ~(abs(rates) <= noise) & (change != 0)
        rate = jnp.where(tilts, rates, 0) @ change
        allowed = (tilts.astype(noise.dtype) * noise) @ abs(change)
        return jnp.broadcast_to(~(abs(rate.real) <= allowed), change.shape)

    def reverse(_: Array, rates: Array, noise: Array) -> Array:
        return ~(abs(rates) <= noise)

    change = screened(tangents[0], *primals[1:], forward=forward, reverse=reverse)
    return _unless_tilting(*primals), change


def _unless_along(domain: Domain, end: End, valley: Valley, change: Points) -> Points:
    """Forward mode cannot know which function will follow. It trusts only a declared symmetry."""
    small = np.finfo(domain.dtype).eps ** (1 / 3)

    def flat(parts: Any) -> Array:
        return jnp.concatenate([own.ravel() for own in parts])

    def by_field(vector: Array) -> Array:
        return flat(map(jnp.full, map(np.shape, end.x), map(jnp.max, domain.split(vector))))

    def forward(_: Array, ways: Array, is_loose: Array, floor: Array) -> Array:
        return is_loose

    def reverse(cotangent: Array, ways: Array, is_loose: Array, floor: Array) -> Array:
        """The gradient of the energy itself is round-off, and has no direction."""
        varies = ~(abs(ways[1:] @ cotangent) <= small * ways[0] @ abs(cotangent)).all()
        return jnp.broadcast_to(varies & (abs(cotangent) > floor).any(), cotangent.shape)

    ways = jnp.concatenate([valley.found[:1], valley.directions])
    ways = jax.vmap(lambda c: flat(domain.tangent(end.x, c)))(jnp.where(end.converged, ways, 0))
    units = by_field(valley.units)
    floor = by_field(valley.imbalance * domain.masked(valley.rows))
    data = ways.at[0].set(units), ~(abs(ways[0]) <= small * units), floor
    shown = screened(flat(change), *data, forward=forward, reverse=reverse)
    return ravel_pytree(change)[1](shown)
