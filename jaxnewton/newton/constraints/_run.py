"""A constrained solve, from the start as it was given to the solution with its multipliers."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array

from ..._types import Flag, PyTree
from ...drivers import choose, detached, repeat, when, xp
from ...system import Assembly, Constrained, Points
from .._implicit import Inputs
from .._invariants import concluded
from .._loop import run
from .._options import Options
from .._ridge import unless_on_a_ridge
from .._solution import End, Solution, make_solution
from .._status import NUMERICAL, RUNNING, Status, is_among
from ..methods import Damped, Fallback
from ._descent import Descent
from ._phases import distance, is_far_inside
from ._restore import restore
from ._root import Root
from ._softness import violations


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

    def run_from(
        own: Constrained, x: Points, earlier: PyTree, is_infeasible: Flag, is_cold: Flag
    ) -> End:
        inputs = own, damping, is_cold | is_far_inside(own)
        method = Descent(*inputs, energy=detached(energy)) if is_minimum else Root(*inputs)
        settings = detached(dataclasses.replace(options, earlier=earlier))
        return run(method, own, x, detached(args), settings, None, is_infeasible)[0]

    if system.domain.has_multipliers:
        inputs = detached((system, start, args, options, conflict.any()))
        end, measures = _with_a_second_start(run_from, *inputs)
        system = system.with_measures(measures)
    else:
        end = run_from(detached(system), start, options.earlier, conflict.any(), np.False_)
    plain = detached(system)
    end = _with_the_violated(plain, located(plain, end, conflict), detached(args))
    if is_minimum:
        end = unless_on_a_ridge(plain, end, detached(args))
    x, multipliers, value = finish(system, given, args, end, energy, is_minimum)
    has_fallback = isinstance(damping, Fallback)
    solution = make_solution(system.domain, end._replace(x=x), value, has_fallback=has_fallback)
    return with_multipliers(solution, system, multipliers)


def _with_a_second_start(
    run_from: Callable[[Constrained, Points, PyTree, Flag, Flag], End],
    system: Constrained,
    start: Points,
    args: list[Array],
    options: Options,
    has_conflict: Flag,
) -> tuple[End, PyTree]:
    """After a failure, run again from where the constraints hold, if such a point can be found.

    That run begins in the interior, where even slack inequalities keep it from jumping back.
    This is a loop so that a program holds the run only once.
    """

    def attempt(state: tuple[End, PyTree, Flag]) -> tuple[tuple[End, PyTree, Flag], Flag]:
        before, measures, is_second = state

        def restored() -> tuple[PyTree, Points, Flag, Flag]:
            x, holds = restore(system, start, args)
            runs = holds & (distance(system, x, start) > 0) & (before.steps < options.most_steps)
            return *choose(runs, system.measured(x, args), (measures, start)), holds, runs

        measures, x, holds, runs = when(is_second, restored, (measures, start, no, ~is_second))
        earlier = before.steps, before.history, is_stopped
        end = run_from(system.with_measures(measures), x, earlier, has_conflict | ~runs, is_second)
        end = choose(is_second & ~runs, before, end)
        is_wrong = holds & (end.code == Status.INFEASIBLE.value)
        end = end._replace(code=choose(is_wrong, np.int32(Status.DAMPING_TOO_SMALL), end.code))
        again = is_among(end.code, Status.INFEASIBLE, *NUMERICAL) & ~has_conflict & ~is_second
        again &= (end.steps < options.most_steps) | (end.code == Status.INFEASIBLE.value)
        return (end, measures, np.True_), again

    no, history = np.False_, xp.full((options.most_steps, 4), np.nan, system.domain.dtype)
    steps, history, is_stopped = options.earlier or (xp.int32(0), history, no)
    none = End(start, xp.int32(RUNNING), steps, history, xp.full(2, -1, np.int32))
    return repeat(attempt, (none, system.measures, no))[:2]


def located(system: Constrained, end: End, conflict: Array) -> End:
    """If the constraints cannot hold, `stray` tells where: at the largest multiplier."""
    box = system.domain

    def stray() -> Array:
        forces = xp.where(box.is_multiplier, abs(box.values(end.x)), 0)
        return _largest(system, choose(conflict.any(), conflict.astype(box.dtype), forces))

    return end._replace(stray=when(end.code == Status.INFEASIBLE.value, stray, end.stray))


def _with_the_violated(system: Constrained, end: End, args: list[Array]) -> End:
    """After any other failure, `stray` tells which constraint is violated most, if one is."""
    if not system.domain.has_multipliers:
        return end

    def stray() -> Array:
        shares = violations(system, system.residual(end.x, end.x, args))
        shares = xp.where(system.domain.is_multiplier & ~xp.isnan(shares), shares, 0)
        return choose(shares.max() > system.softness, _largest(system, shares), end.stray)

    return end._replace(stray=when(is_among(end.code, *NUMERICAL), stray, end.stray))


def _largest(system: Constrained, values: Array) -> Array:
    """Its field, and its node or the entry of its constraint."""
    box = system.domain
    parts = box.split(values)
    field = xp.array([own.max() for own in parts]).argmax()
    widths = [
        f.dim if k < box.tree.num_leaves else f.point_shape[-1] for k, f in enumerate(box.fields)
    ]
    places = xp.array([own.argmax() // width for own, width in zip(parts, widths, strict=True)])
    return xp.array([field, places[field]]).astype(np.int32)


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
