"""The system of a Lagrangian, of which an active set holds some unknowns at their bounds."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..._types import Numeric, PyTree
from ...drivers import choose, detached, is_own_program, repeat, xp
from ...linalg import Operator
from .._equations import Matrix
from .._field import Points
from .._system import System
from ._box import Box
from ._lagrangian import Sides

_NUDGE = 0.01  # of the size of a field, or of the room between its bounds
_REFINEMENTS = 3
_TIE = 8  # eps of the terms of an equation
_SOFTEST = 1e-3  # of the stiffest unknown of a field


class Place(NamedTuple):
    """Where the multipliers of one constraint are."""

    is_bounds: bool
    number: int  # among the `limits`, or among the fields
    shape: tuple[int, ...] = ()


class Sizes(NamedTuple):
    """For each unknown, in units that make the matrix about one."""

    units: Array  # the size of its field, or for a dual unknown its own
    terms: Array  # the size of its equation's terms
    stiffness: (
        Array  # about the diagonal of the matrix; for a dual unknown, of its Schur complement
    )

    @classmethod
    def at(cls, box: Box, x: Points, rhs: Array, matrix: Matrix) -> "Sizes":
        dual, sizes = xp.asarray(box.is_dual), box.magnitudes(x)
        units = xp.where(dual, abs(box.values(x)), box.spread(xp.where(sizes > 0, sizes, 1)))
        units = xp.where(dual & box.spread(box.curved), 1, units)
        terms = matrix.bound(units)
        forces = xp.where(dual, 0, xp.maximum(terms, abs(rhs)))
        largest = xp.where(forces.max() > 0, forces.max(), 1)
        forces = xp.maximum(forces, box.at_curved_nodes(forces) / 100)
        if box.has_duals:  # a multiplier that is round-off may be all the stiffness of an unknown
            forces = xp.maximum(forces, _SOFTEST * box.spread([f.max() for f in box.split(forces)]))
        stiffness = xp.where(forces > 0, forces, largest) / xp.where(dual, 1, units)
        if not box.has_duals:
            return cls(units, terms, stiffness)
        # With the second summand, a constraint whose gradient vanishes still has a size.
        energy = xp.where(dual, 0, stiffness * units**2).max()
        schur = matrix.bound(xp.where(dual, 0, 1 / xp.sqrt(stiffness))) ** 2 + rhs**2 / energy
        schur = xp.where(schur > 0, schur, xp.where(dual, 0, stiffness).max())
        return cls(units, terms, xp.where(dual, schur, stiffness))


class Measures(NamedTuple):
    """What a start tells of a system. They become its fields."""

    weights: Array
    sizes: Sizes
    yields: Array
    intrusion: Array


class Constrained(System):
    """It is ready to solve once it has `started`."""

    domain: Box
    places: tuple[Place, ...] = eqx.field(static=True, kw_only=True)
    limits: list[tuple[Array, Array]] = eqx.field(kw_only=True)  # of each `Bounds`, by unknown
    has_dual_fields: bool = eqx.field(static=True, kw_only=True)  # whether the user names duals
    is_idle: Array = eqx.field(kw_only=True)  # the multipliers of rows whose nodes are all fixed
    weights: Numeric = eqx.field(default=None, kw_only=True)  # of the multipliers, and 1 elsewhere
    yields: Numeric = eqx.field(default=None, kw_only=True)  # the dual unknowns that enter linearly
    sizes: Any = eqx.field(default=None, kw_only=True)  # at the start
    # For each bound and inequality, by what share of its size the start has violated it.
    intrusion: Numeric = eqx.field(default=None, kw_only=True)

    @property
    def softness(self) -> float:
        """The least by which each constraint yields in the matrix, so that redundant ones can."""
        return float(np.finfo(self.domain.dtype).eps) ** 0.6

    def started(self, x0: Points, args: list[Array]) -> tuple["Constrained", Points, Array]:
        """With its box and its sizes; the start within that; and where `Bounds` cannot hold."""
        box, conflict = detached(self)._box(detached(x0))
        domain = dataclasses.replace(self.domain, lower=box.lower, upper=box.upper)
        system = dataclasses.replace(self, domain=domain)
        measures, x = detached(system).measured(*detached((x0, args)))
        return system.with_measures(measures), x, conflict

    @property
    def measures(self) -> Measures:
        return Measures(self.weights, self.sizes, self.yields, self.intrusion)

    def measured(self, x0: Points, args: list[Array]) -> tuple[Measures, Points]:
        """At x0, once that is within the box. Its multipliers must be zero."""
        box, system = self.domain, self
        if self.weights is not None:
            system = self.with_measures(self.measures._replace(weights=xp.ones_like(self.weights)))
        x = box.clipped(x0)

        def measure(state: Any) -> Any:
            """On a bound, as a logarithm's, the residual may have no value or no slope."""
            x, *_, is_first = state
            rhs, matrix, _ = system.linearize(x, args)
            sizes = Sizes.at(box, x, rhs, matrix)
            again = is_first & ~xp.isfinite(sizes.terms + rhs).all()
            x = choose(again, _off_the_bounds(box, x, sizes.units), x)
            reach = matrix.bound(xp.where(box.is_dual, 0, 1 / sizes.stiffness))
            yields = box.is_multiplier
            if self.has_dual_fields:
                is_dual = xp.asarray(box.is_dual)
                yields = is_dual & (matrix.bound(is_dual.astype(box.dtype)) == 0)
            return (x, sizes, reach, rhs, yields, np.False_), again

        zero = box.zero()
        x, sizes, reach, rhs, yields, _ = repeat(
            measure, (x, Sizes(*[zero] * 3), zero, zero, zero > 0, np.True_)
        )
        clipped = abs(box.values(x) - box.values(x0))
        violated = xp.where(box.bounds[0] == 0, rhs, xp.where(box.bounds[1] == 0, -rhs, 0))
        size = xp.where(box.is_multiplier, sizes.terms, sizes.units)
        intrusion = xp.where(box.is_multiplier, violated, clipped) / xp.where(
            size > 0, size, np.inf
        )
        return Measures(*_weighted(box, sizes, reach, rhs), yields, intrusion), x

    def with_measures(self, measures: Measures) -> "Constrained":
        parts = self.domain.split(measures.weights)

        def reweighted(node: PyTree) -> PyTree:
            if not isinstance(node, Sides):
                return node
            return Sides(node.bounds, parts[node.field].reshape(node.bounds.shape), node.field)

        assembly = jax.tree.map(reweighted, self.assembly, is_leaf=lambda a: isinstance(a, Sides))
        return dataclasses.replace(self, assembly=assembly, **measures._asdict())

    def _box(self, x0: Points) -> tuple[Box, Array]:
        box = self.domain
        (lower, upper), values = self._bounds(), box.values(x0)
        movable = box.masked(xp.ones_like(values)) > 0
        slack = 64 * np.finfo(box.dtype).eps * box.spread(box.magnitudes(x0))
        conflict = (lower > upper) | ~movable & (
            (values < lower - slack) | (values > upper + slack)
        )
        conflict |= xp.isnan(lower) | xp.isnan(upper)
        kept = movable & ~conflict
        bounds = {"lower": xp.where(kept, lower, -np.inf), "upper": xp.where(kept, upper, np.inf)}
        return dataclasses.replace(box, **bounds), conflict

    def _bounds(self) -> tuple[Array, Array]:
        """With their derivatives. Of equal ones, the first counts."""
        lower, upper = self.domain.bounds
        for low, high in (map(xp.asarray, own) for own in self.limits[::-1]):
            lower, upper = xp.where(low < lower, lower, low), xp.where(high > upper, upper, high)
        return lower, upper

    def active_set(self, x: Points, residual: Array) -> Array:
        """The unknowns to hold. `residual` is that without any."""
        is_met = abs(residual) <= self.softness * self.sizes.terms
        return self.domain.pressed(x, residual) | xp.asarray(self.is_idle) & is_met

    def ties(self, x: Points, residual: Array) -> Array:
        """The bounds and inequalities that touch, but whose force is round-off."""
        box, tie = self.domain, _TIE * np.finfo(self.domain.dtype).eps
        (lower, upper), values = box.bounds, box.values(x)
        room = xp.where(box.is_dual, tie * self.sizes.units, 0)
        touches = (xp.minimum(values - lower, upper - values) <= room) & (lower < upper)
        return touches & (abs(residual) <= tie * self.sizes.terms)

    def holding(self, held: Array) -> "Constrained":
        """The smooth system of this active set."""
        box = self.domain.holding(held)
        share = xp.where(held, 1, box.masked(self.softness * self.yields.astype(box.dtype)))
        return dataclasses.replace(
            self, domain=box, diagonal=box.sign * share * self.sizes.stiffness
        )

    def on_bounds(self, x: Points, x0: Points) -> Points:
        """x0, with the bounds in place of what is held at x. They carry its derivatives."""
        box, (lower, upper) = self.domain, self._bounds()
        values = box.values(x)
        bounds = xp.where(values <= lower, lower, xp.where(values >= upper, upper, values))
        return box.with_values(x0, xp.where(box.held, bounds, box.values(x0)))

    def solved(self, operator: Operator, rhs: Array, transpose: bool) -> Array:
        """Refinement takes the softness out."""
        factors, rhs = self.plan.factor(operator, transpose), self.domain.masked(rhs)

        def refine(state: Any) -> Any:
            x, count = state
            x = self.domain.masked(factors.solve(rhs + self.diagonal * x))
            return (x, count + 1), self.domain.has_duals & (count < _REFINEMENTS)

        return factors.release(repeat(refine, (xp.zeros_like(rhs), np.int32(0)))[0])

    def multipliers(self, x: Points, args: list[Array]) -> tuple[PyTree, ...]:
        """As the user sees them, at a solution with this active set."""
        box, forces = self.domain, self.domain.zero()
        if self.limits:
            whole = self.holding(xp.zeros_like(box.held))
            residual = (whole if is_own_program() else whole.plain()).residual(x, x, args)
            forces = xp.where(box.held & ~box.is_multiplier, residual, 0)
        unknowns, values, found = box.split(self.weights * box.values(x)), box.values(x), []
        for place in self.places:
            if not place.is_bounds:
                sides = unknowns[place.number].reshape(math.prod(place.shape), -1)
                found.append(sides.sum(axis=1).reshape(place.shape))
                continue
            lower, upper = detached(tuple(map(xp.asarray, self.limits[place.number])))
            is_own = xp.where(box.sign * forces > 0, values <= lower, values >= upper)
            own, forces = xp.where(is_own, forces, 0), xp.where(is_own, 0, forces)
            found.append(box.state(box.with_values(list(map(xp.zeros_like, x)), own)))
        return tuple(found)

    def with_forces(self, x: Points, multipliers: tuple[PyTree, ...]) -> Points:
        """The inverse of `multipliers`, for an eager call."""
        box, x = self.domain, list(x)
        for place, forces in zip(self.places, multipliers, strict=True):
            if not place.is_bounds:
                shape = x[place.number].shape
                weights, lower, upper = (
                    box.split(own)[place.number].reshape(shape)
                    for own in (self.weights, *box.bounds)
                )
                x[place.number] = xp.clip(
                    np.reshape(forces, (*shape[:2], 1)) / weights, lower, upper
                )
        return x


def _off_the_bounds(box: Box, x: Points, units: Array) -> Points:
    (lower, upper), values = box.bounds, box.values(x)
    room = xp.where(box.is_multiplier, 0, _NUDGE * xp.minimum(units, upper - lower))
    return box.with_values(
        x, values + xp.where(values <= lower, room, 0) - (values >= upper).astype(room.dtype) * room
    )


def _weighted(box: Box, sizes: Sizes, reach: Array, rhs: Array) -> tuple[Array, Sizes]:
    """The weights that make each multiplier the displacement that it would cause by itself."""
    is_multiplier, primal = box.is_multiplier, ~xp.asarray(box.is_dual)
    force = xp.where(primal, sizes.stiffness * sizes.units, 0).max()

    def filled(vector: Array) -> Array:
        """A row without a gradient takes after the other rows of its constraint."""
        return xp.where(vector > 0, vector, box.spread([own.max() for own in box.split(vector)]))

    reach, terms = filled(reach), filled(sizes.terms)
    reach = xp.where(reach > 0, reach, filled(abs(rhs)) / force)
    weights = xp.where(is_multiplier & (reach > 0) & xp.isfinite(reach), 1 / reach, 1)
    terms = xp.where(is_multiplier, xp.where(terms > 0, weights * terms, force), sizes.terms)
    length = xp.where(primal, sizes.units, 0).max()
    units = xp.where(is_multiplier, length, sizes.units)
    is_sized = (sizes.terms > 0) | (rhs != 0)
    stiffness = xp.where(is_sized, weights**2, 1) * sizes.stiffness
    return weights, Sizes(units, terms, stiffness)
