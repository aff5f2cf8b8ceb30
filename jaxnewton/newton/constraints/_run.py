"""A constrained solve, from the start as it was given to the solution with its multipliers."""

import dataclasses

import numpy as np
from jax import Array

from ..._types import PyTree
from ...drivers import choose, detached, xp
from ...system import Assembly, Constrained, Points
from .._implicit import Inputs
from .._invariants import concluded
from .._loop import run
from .._options import Options
from .._ridge import unless_on_a_ridge
from .._solution import End, Solution, make_solution
from .._status import Status
from ..methods import Damped, Fallback
from ._descent import Descent
from ._phases import is_far_inside
from ._root import Root


def solve_constrained(
    system: Constrained,
    options: Options,
    x0: list[Array],
    args: list[Array],
    damping: Damped,
    energy: Assembly | None,
    is_minimum: bool = False,
) -> Solution:
    given = system.domain.points(x0)
    system, start, conflict = system.started(given, args)
    plain = detached(system)
    inputs = plain, damping, is_far_inside(plain)
    method = Descent(*inputs, energy=detached(energy)) if is_minimum else Root(*inputs)
    end, _ = run(method, plain, start, detached(args), detached(options), None, conflict.any())
    end = located(plain, end, conflict)
    if is_minimum:
        end = unless_on_a_ridge(plain, end, detached(args))
    x, multipliers, value = finish(system, given, args, end, energy, is_minimum)
    has_fallback = isinstance(damping, Fallback)
    solution = make_solution(system.domain, end._replace(x=x), value, has_fallback=has_fallback)
    return with_multipliers(solution, system, multipliers)


def located(system: Constrained, end: End, conflict: Array) -> End:
    """If the constraints cannot hold, `stray` tells where: at the largest multiplier."""
    box = system.domain
    forces = xp.where(box.is_multiplier, abs(box.values(end.x)), 0)
    parts = box.split(choose(conflict.any(), conflict.astype(box.dtype), forces))
    field = xp.array([own.max() for own in parts]).argmax()
    widths = [
        f.dim if k < box.tree.num_leaves else f.point_shape[-1] for k, f in enumerate(box.fields)
    ]
    places = xp.array([own.argmax() // width for own, width in zip(parts, widths, strict=True)])
    stray = xp.array([field, places[field]]).astype(np.int32)
    return end._replace(stray=choose(end.code == Status.INFEASIBLE.value, stray, end.stray))


def finish(
    system: Constrained,
    x0: Points,
    args: list[Array],
    end: End,
    energy: Assembly | None,
    is_minimum: bool = False,
) -> tuple[Points, tuple[PyTree, ...], Array | None]:
    """The end, its multipliers and its energy, with the derivatives that its active set gives."""
    plain, numbers = detached((system, args))
    held = system.holding(plain.active_set(end.x, plain.residual(end.x, end.x, numbers)))
    inputs = Inputs(held, held.on_bounds(end.x, x0), args)
    x, value = concluded(inputs, end, energy, is_minimum)
    return x, held.multipliers(x, args), value


def with_multipliers(solution: Solution, system: Constrained, multipliers: PyTree) -> Solution:
    fields = list(solution._fields)
    for place in system.places:
        if not place.is_bounds:
            fields[place.number] = fields[place.number][0], "", place.shape
    return dataclasses.replace(solution, multipliers=multipliers, _fields=tuple(fields))
