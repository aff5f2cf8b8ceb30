"""Minimisation by a shifted Newton method: (A + μ D) δx = −G.

Each try factors with the present `Shift`, finds a `Direction`, and searches along it. If there is
none, or the energy does not fall, the same point is tried again with another μ.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, Numeric, Scalar
from ...drivers import choose, when, xp
from ...system import Assembly, Domain, Points, energy_at
from .._method import ACCEPTED, RETRY, Evidence, Factored, Method, Outcome
from .._model import Equation, Model, Trial
from .._round_off import last_places
from .._status import Kind, Status, first_that_holds
from ._direction import SHORT_STEP, Terrain, confirmed, find_direction
from ._line_search import Found, Line
from ._shift import Metric, Shift

# Far from a solution it is mostly the connection's part of A that is negative. So that part is
# shifted away this much sooner than μ D slows the smooth modes. The steps are like Gauss–Newton's.
_CONNECTION_FIRST = 1e4
# Equations that hold with less margin get one more step, as noise along a symmetry hides its gain.
_MARGIN = 8
_FIRST_ALPHA = 1 / 16
_WALL = 30  # θ


class _Memory(NamedTuple):
    shift: Shift
    has_held: Flag  # whether the equations held at the last try
    last_length: Scalar
    has_doubled: Flag  # whether the last step was longer than δx
    radius: Numeric  # for each field, how far a step may go untested; zero before the first
    steps: Scalar
    depth: Scalar  # the size of the energy at the start and after one step
    reach: Scalar  # and that of x


class Shifted(Method):
    energy: Assembly

    def begin(self, domain: Domain, x: Points) -> _Memory:
        inf = np.array(np.inf, x[0].dtype)
        radius = np.zeros(len(x), inf.dtype)
        return _Memory(
            Shift.none(inf.dtype), np.True_, inf, np.False_, radius, np.int32(0), inf, inf
        )

    def factor(self, equation: Equation, memory: _Memory) -> Factored:
        mu, metric, domain = memory.shift.mu, Metric.of(equation), equation.domain
        shift = mu * metric.diagonal
        if domain.curved.any():
            is_far = (metric.slope > equation.scale.eps**0.5) & (memory.last_length > SHORT_STEP)
            share = is_far.astype(mu.dtype) * xp.minimum(1, _CONNECTION_FIRST * mu)
            connection = functools.partial(equation.system.connection, equation.x, equation.args)
            shift += share * xp.fmin(when(share > 0, connection, domain.zero()), metric.diagonal)
        assert equation.matrix.factor_definite is not None
        return Factored(*equation.matrix.factor_definite(shift), mu > 0, metric)

    def step(self, model: Model, factored: Factored, seen: Evidence, memory: _Memory) -> Outcome:
        equation, metric, shift = model.equation, factored.details, memory.shift
        definite = confirmed(model, seen, factored.usable & xp.isfinite(model.lengths).all())
        before = memory.has_held, memory.last_length
        direction = find_direction(model, seen, metric, shift, definite, before)

        def energy(x: Points) -> Array:
            return energy_at(equation.domain, self.energy, x, equation.args)

        line = Line.along(direction, model, metric, energy, seen.tiny & (shift.mu == 0))
        is_newton = (shift.mu == 0) & ~seen.singular
        once, first = is_newton & seen.may_be_noise, _first_alpha(line, seen, memory)
        search = functools.partial(line.search, first, once, memory.has_doubled)
        found = when(direction.exists, search, Found.nothing(model))

        settles = direction.is_critical & ~found.is_good
        cause = _cause(line, found, metric, memory)
        code = first_that_holds(
            (
                (cause != Status.DAMPING_TOO_SMALL.value) | ~(shift.mu <= 1 / equation.scale.eps),
                cause,
            ),
            (found.is_good, ACCEPTED),
            (settles | direction.exists & seen.may_be_noise, cause),
            otherwise=RETRY,
        )
        restarts, retries = direction.terrain == Terrain.HIDDEN.value, code == RETRY
        retry = memory._replace(
            shift=choose(restarts, Shift.none(shift.size.dtype), shift.raised(metric, definite)),
            has_held=memory.has_held | seen.equations_hold,
        )
        advanced, levels_off = _advanced(memory, model, line, found, metric, seen)
        kind = first_that_holds(
            (direction.curves, Kind.CURVATURE), (shift.mu > 0, Kind.SHIFTED), otherwise=Kind.FULL
        )
        return Outcome(
            code,
            found.trial,
            kind,
            choose(retries, retry, advanced),
            is_newton=is_newton & direction.exists & ~direction.is_critical,
            may_rest=settles,
            wants_round_off=choose(retries, metric.slope < metric.least, levels_off & ~is_newton),
        )


def _first_alpha(line: Line, seen: Evidence, memory: _Memory) -> Array:
    """A long step may end in another well, and look right there. So the search comes from near."""
    lengths, units = line.model.lengths, line.model.equation.scale.units
    least = choose(memory.steps == 0, SHORT_STEP, line.model.equation.scale.eps ** (1 / 3))
    radius = xp.maximum(memory.radius, least * units)
    alpha = xp.where(lengths > radius, radius / lengths, 1).min()
    alpha = xp.minimum(alpha, choose(memory.steps == 0, _FIRST_ALPHA, 1.0))
    return xp.where(seen.tiny & ~line.direction.curves, 1, alpha)


def _advanced(
    memory: _Memory, model: Model, line: Line, found: Found, metric: Metric, seen: Evidence
) -> tuple[_Memory, Array]:
    """The memory after a step, and whether the gradient there is as small as the least shift."""
    equation, scale, trial, way = model.equation, model.equation.scale, found.trial, line.direction
    shrinkage = abs(trial.residual).max() / abs(equation.rhs).max()
    # A direction that is round-off along a symmetry says nothing against the shift.
    share = xp.where(line.is_level, 0, 1 + way.curvature / line.slope)
    # No shift would have spared the step a wall, as a penalty's. The next matrix knows of it.
    alpha = xp.where((trial.theta > _WALL) | (trial.alpha < 1 / _WALL**2), 1, trial.alpha)
    lowered = memory.shift.lowered(metric, alpha, shrinkage, share)
    shift = choose(way.curves, memory.shift.kept(), lowered)
    levels_off = found.is_good & (metric.slope * shrinkage < metric.least)
    arrives = when(levels_off, lambda: _hold_well(equation, trial), np.False_)
    return _Memory(
        choose(levels_off, shift.levelled(metric, arrives), shift),
        has_held=seen.equations_hold | arrives,
        last_length=(model.lengths / scale.units).max(),
        has_doubled=trial.alpha > 1,
        radius=xp.maximum(2 * abs(trial.alpha) * line.model.lengths, memory.radius / 2),
        steps=memory.steps + 1,
        depth=choose(memory.steps == 0, abs(line.here) + abs(found.drop), memory.depth),
        reach=choose(memory.steps <= 1, scale.peak.max(), memory.reach),
    ), levels_off


def _hold_well(equation: Equation, trial: Trial) -> Array:
    allowed = equation.matrix.bound(last_places(equation, trial.x))
    return (_MARGIN * abs(trial.residual) <= allowed).all()


def _cause(line: Line, found: Found, metric: Metric, memory: _Memory) -> Array:
    """The status of a failure that no shift can mend, or else `DAMPING_TOO_SMALL`."""
    scale, gradient = line.model.equation.scale, abs(line.model.equation.rhs)
    far, underflow = scale.eps**-2, np.finfo(gradient.dtype).tiny / scale.eps
    plunges = (found.drop == np.inf) | (line.here - found.drop < -far * memory.depth)
    escapes = scale.now.max() > far * memory.reach
    # A gradient that underflows while x still strides on would pass for a minimum.
    strides = abs(line.direction.vector) > scale.eps ** (1 / 3) * scale.peak.max()
    fades = ((gradient > 0) & (gradient < underflow) & strides).any()
    return first_that_holds(
        (~xp.isfinite(line.here), Status.NONFINITE_RESIDUAL),
        (plunges | (escapes | fades) & (memory.steps > 1), Status.UNBOUNDED),
        (~xp.isfinite(metric.diagonal).all(), Status.NONFINITE_DERIVATIVE),
        otherwise=Status.DAMPING_TOO_SMALL,
    )
