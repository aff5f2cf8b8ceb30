"""A constrained minimum: the steps of the active set, with a shift that makes them lead down.

The matrix must be definite once the dual unknowns are eliminated, and damping keeps each step where
that model holds. At rest, the lowest mode is tried both ways, since a bound may block one of them.
If bounds block both, those of one side are held, and the lowest mode of the rest is tried, and so
on. If that finds no way down, it begins again with the bounds that `_corner.py` proposes.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._types import Flag, Scalar
from ...drivers import choose, when, xp
from ...kernels import probe
from ...linalg import Operator
from ...system import Assembly, Points, Sizes, energy_at
from .._method import ACCEPTED, RETRY, Evidence, Factored, Outcome
from .._model import Equation, Model, Scale
from .._status import Kind, Status, first_that_holds
from ..methods import Metric, Shift, Terrain, confirmed, find_direction
from ._active_set import ESTIMATING, ActiveSet, Shifts
from ._corner import closed_ties
from ._phases import Memory, Phase
from ._softness import violation
from ._transition import Way
from ._trial import Judge

_NUDGES = np.repeat([1e-2, 1e-4, 1e-6], 2) * np.tile([1, -1], 3)  # along a mode as long as x
_IF_FLAT = 2  # of those are tried along a mode without curvature
_NOISE, _LEAST = 64, 1024  # in eps: a change of the energy, and a shift
_MOST_BLOCKED = 6  # steps that show ties to be forces after all
# Shares of the gain that make θ one: in the Lagrangian, and in its slope. A fall may be steeper.
_MISS, _SLOPE_MISS, _WELCOME = 0.6, 2, 3
_VIOLATED = 1e-3


class _Own(NamedTuple):
    shift: Shift
    has_held: Flag  # whether the equations held at the last try
    last_length: Scalar
    level: Scalar  # the energy where x was last at rest
    nudges: Scalar  # that have been tried there
    ties: Array  # of the present try: the bounds that touch without a force
    blocking: Array  # those that have stood in the way of a mode at this x, and so are held
    has_searched: Flag  # whether they began as those of a search
    corner_shift: Scalar  # that made the matrix definite while none was held
    blocked: Scalar
    reach: Scalar  # the size of the start


class Descent(ActiveSet):
    energy: Assembly = eqx.field(kw_only=True)

    def begin_shift(self, x: Points) -> _Own:
        box, none = self.system.domain, np.int32(0)
        inf = np.array(np.inf, box.dtype)
        reach = xp.where(box.is_dual, 1, self.system.sizes.units).max()
        empty, shift = box.zero() > 0, Shift.none(box.dtype)
        return _Own(
            shift, np.True_, inf, inf, none, empty, empty, np.False_, 0 * reach, none, reach
        )

    def without_ties(self, held: Array, x: Points, memory: Memory) -> tuple[Array, Memory]:
        """Such a bound may give way, so it must not hide negative curvature."""
        ties, is_dual = self.system.ties(x, memory.residual), xp.asarray(self.system.domain.is_dual)
        ties &= Phase.ACTIVE(memory) & (memory.own.blocked < _MOST_BLOCKED)
        held = xp.where(ties, is_dual != memory.own.blocking, held)
        return held, memory._replace(own=memory.own._replace(ties=ties & ~memory.own.blocking))

    def may_curve(self, memory: Memory) -> Flag:
        return memory.own.shift.size > 0

    def factor_shifted(
        self, equation: Equation, operator: Operator, sizes: Sizes, memory: Memory
    ) -> Factored:
        metric = equation.domain.masked(xp.where(self.system.domain.is_dual, 0, sizes.stiffness))
        mu, eps = (
            choose(Phase.ESTIMATE(memory), ESTIMATING, memory.own.shift.mu),
            equation.scale.eps,
        )
        peak = equation.scale.peak
        terms = (metric * equation.domain.spread(xp.where(peak > 0, peak, 1))).max()
        slope = xp.where(metric > 0, abs(equation.rhs), 0).max() / xp.where(terms > 0, terms, 1)
        slope = xp.maximum(slope, xp.minimum(violation(self.system, memory.residual), 1))
        factors, definite = self.system.plan.factor_definite(operator, mu * metric)
        details = Shifts(operator.diagonal, Metric(metric, slope, _LEAST * eps))
        return Factored(factors, definite | Phase.ESTIMATE(memory), mu > 0, details)

    def way(self, model: Model, factored: Factored, seen: Evidence, memory: Memory) -> Way:
        (diagonal, metric), own, equation = factored.details, memory.own, model.equation
        definite, is_active = (
            factored.usable & xp.isfinite(model.lengths).all(),
            Phase.ACTIVE(memory),
        )
        definite = confirmed(model, seen, definite)
        # The direction is sought in the energy that the dual unknowns leave, with the springs.
        matrix = equation.matrix._replace(times=lambda v: equation.matrix.times(v) + diagonal * v)
        seen_so = equation._replace(matrix=matrix, scale=self._primal(equation.scale))
        rests = seen._replace(equations_hold=seen.equations_hold & is_active)
        # Where round-off decides whether the matrix is definite, no step can tell more.
        is_flat = own.shift.from_zero & own.shift.has_failed & (own.shift.mu <= metric.least)
        is_flat &= (model.lengths / seen_so.scale.units).max() < equation.scale.eps ** (2 / 3)
        rests = rests._replace(at_rest=seen.at_rest | is_flat)
        shift = choose(Phase.ESTIMATE(memory), Shift.none(own.level.dtype), own.shift)
        before = own.has_held, own.last_length
        # Also where the constraints are violated, a symmetry may keep x on a ridge.
        stands = (model.lengths / seen_so.scale.units).max() < metric.least
        stands &= violation(self.system, memory.residual) > _VIOLATED
        level_metric = metric._replace(slope=choose(stands, 0 * metric.slope, metric.slope))
        before = before[0], xp.where(stands, np.inf, before[1])
        found = find_direction(
            model._replace(equation=seen_so), rests, level_metric, shift, definite, before
        )

        def level() -> Array:
            return energy_at(self.system.domain, self.energy, equation.x, equation.args)

        here, vector = when(found.is_critical, level, own.level), found.vector
        has_fallen = here < own.level - self._noise(here, equation, metric)
        nudges = own.nudges * xp.int32(~has_fallen)
        is_flat = abs(found.curvature) <= metric.least * (vector @ (metric.diagonal * vector))
        most = xp.where(found.curves, len(_NUDGES), _IF_FLAT * xp.int32(is_flat))
        tries = found.is_critical & (nudges < most)
        length = xp.asarray(_NUDGES, vector.dtype)[xp.minimum(nudges, len(_NUDGES) - 1)]
        side = xp.sign(vector @ probe(vector.shape, vector.dtype))
        vector = choose(
            tries, side * length * vector, choose(found.is_critical, model.direction, vector)
        )
        curves = choose(found.is_critical, tries, found.curves)
        box = self.system.domain

        def without_the_shift() -> Array:
            """Multipliers that push against the shift would stiffen it, and so grow for ever."""
            pushed = model.factors.estimate(shift.mu * metric.diagonal * model.direction)
            return vector + xp.where(box.is_multiplier, pushed, 0)

        if box.has_multipliers:
            vector = when(is_active & definite & (shift.mu > 0), without_the_shift, vector)
        return Way(vector, found.exists, curves, tries, (found, here, nudges))

    def is_hopeless(self, way: Way, outcome: Outcome) -> Flag:
        return way.is_usable & (outcome.code != ACCEPTED)

    def judge(self, model: Model, factored: Factored, memory: Memory) -> Judge:
        """By how much of the promised gain the Lagrangian and its slope miss their model.

        The paper's θ would refuse every step near a matrix that turns singular, as before a ridge.
        """
        equation, box, G = model.equation, self.system.domain, memory.residual
        (diagonal, metric), d, is_dual = factored.details, model.direction, xp.asarray(box.is_dual)
        image = equation.matrix.times(d) + diagonal * d + memory.own.shift.mu * metric.diagonal * d
        multipliers = xp.where(box.is_multiplier, box.values(equation.x), 0)
        here = energy_at(box, self.energy, equation.x, equation.args)
        noise = self._noise(here, equation, metric)

        def work(step: Array) -> Array:
            return (
                abs(xp.where(is_dual, 0, step) @ image)
                + abs(xp.where(is_dual, d, 0) @ image) * abs(step).max() / abs(d).max()
            )

        def theta(x_new: Points, step: Array, deviation: Array) -> Array:
            change = equation.matrix.times(step)
            rise = energy_at(box, self.energy, x_new, equation.args) - here
            miss = rise + multipliers @ (change + deviation) - step @ (G + change / 2)
            misses = xp.stack([miss / _MISS, step @ deviation / _SLOPE_MISS])
            misses = xp.where(misses > 0, misses, -misses / _WELCOME)
            return xp.maximum(misses.max() - noise, 0) / xp.maximum(work(step), noise)

        return theta

    def judge_shift(
        self,
        model: Model,
        factored: Factored,
        seen: Evidence,
        memory: Memory,
        way: Way,
        outcome: Outcome,
    ) -> Outcome:
        equation, trial, own = model.equation, outcome.trial, memory.own
        (_, metric), (found, here, nudges), shift = factored.details, way.details, own.shift
        box, eps = self.system.domain, equation.scale.eps
        (lower, upper), values = box.bounds, box.values(equation.x)
        step = xp.where(box.is_dual, 0, xp.clip(way.vector, lower - values, upper - values))
        noise = _NOISE * eps * abs(step) @ (metric.diagonal * box.spread(equation.scale.units))
        falls = trial.residual @ step < -noise

        is_newton = (shift.mu == 0) & ~seen.singular & way.is_usable & ~found.is_critical
        settles = found.is_critical & ~way.is_probe
        mode = choose(settles, found.vector, way.vector)
        meets_ties = found.is_critical & (way.is_probe | found.curves) & own.ties.any()
        opening = when(meets_ties, lambda: self._opening(equation, mode, own.ties), box.zero())
        falls &= ~((opening < 0) & xp.asarray(box.is_dual)).any()  # clipping keeps only bounds
        narrowed, narrows = self._narrowed(equation, memory, opening, settles)
        own = choose(narrows, narrowed, own)
        switches = (outcome.code == RETRY) | Phase.ESTIMATE(memory)
        accepted = choose(way.is_probe, falls, (outcome.code == ACCEPTED) & ~settles)
        is_primal = self._primal(equation.scale).now < np.inf
        size = (equation.scale.now * is_primal.astype(equation.scale.now.dtype)).max()
        is_hopeless = ~(shift.mu <= 1 / eps) | ~xp.isfinite(metric.diagonal).all()
        is_convex = (
            self.system.has_dual_fields & ~factored.usable & xp.isfinite(metric.diagonal).all()
        )
        code = first_that_holds(
            (switches, outcome.code),
            ((eps * size > own.reach) & (shift.mu > 0) | is_hopeless & is_convex, Status.UNBOUNDED),
            (accepted, ACCEPTED),
            (narrows, RETRY),
            (settles, Status.CONVERGED),
            (is_hopeless, Status.DAMPING_TOO_SMALL),
            (way.is_usable & ~way.is_probe & seen.may_be_noise, Status.DAMPING_TOO_SMALL),
            otherwise=RETRY,
        )

        raised = shift.raised(metric, way.is_usable)
        afresh = narrows | (found.terrain == Terrain.HIDDEN.value)
        raised = choose(afresh, Shift.none(shift.size.dtype), raised)
        nudges = (nudges + xp.int32(way.is_probe)) * xp.int32(~narrows)
        rested = own._replace(level=here, nudges=nudges)
        retry = rested._replace(
            shift=choose(way.is_probe | switches, shift, raised),
            has_held=own.has_held | seen.equations_hold,
        )
        shrinkage = abs(trial.residual).max() / abs(equation.rhs).max()
        shifted = shift.mu * way.vector @ (metric.diagonal * way.vector)
        share = shifted / abs(shifted + found.curvature)
        lowered = shift.lowered(metric, trial.alpha, shrinkage, share)
        lowered = choose(way.curves, shift.kept(), lowered)
        levels_off = ~way.curves & (metric.slope * shrinkage < metric.least)
        was_blocked = (own.ties & (step != way.vector) & ~xp.asarray(box.is_dual)).any()
        was_blocked |= (own.ties & xp.asarray(box.is_dual) & (trial.residual != 0)).any()
        is_stalled = was_blocked & seen.tiny & ~seen.equations_hold & ~way.curves
        advanced = rested._replace(
            shift=choose(
                Phase.ESTIMATE(memory),
                shift,
                choose(levels_off, lowered.levelled(metric, np.False_), lowered),
            ),
            has_held=seen.equations_hold | Phase.ESTIMATE(memory),
            last_length=(model.lengths / self._primal(equation.scale).units).max(),
            blocking=own.blocking & ~way.curves & seen.tiny,
            has_searched=own.has_searched & ~way.curves & seen.tiny,
            blocked=own.blocked + xp.int32(is_stalled),
        )
        retries = code == RETRY
        after = choose(
            retries & ~switches,
            memory._replace(inner=self.inner.begin(equation.domain, equation.x)),
            outcome.memory,
        )
        after = after._replace(
            inner=choose(way.is_probe, self.inner.begin(equation.domain, equation.x), after.inner)
        )
        kind = first_that_holds(
            (way.curves, Kind.CURVATURE),
            (Phase.ACTIVE(memory) & (shift.mu > 0), Kind.SHIFTED),
            otherwise=outcome.kind,
        )
        return outcome._replace(
            code=code,
            kind=kind,
            memory=after._replace(own=choose(retries, retry, advanced)),
            is_newton=outcome.is_newton & is_newton,
            may_rest=outcome.may_rest & settles & ~narrows,
            wants_round_off=choose(retries, metric.slope < metric.least, levels_off & ~is_newton),
        )

    def _narrowed(
        self, equation: Equation, memory: Memory, opening: Array, settles: Flag
    ) -> tuple[_Own, Array]:
        """With the next ties to hold, and whether there are any. A rough mode shows the worst."""
        own, system, x = memory.own, self.system, equation.x
        ahead, behind = (side > xp.maximum(side.max(), 0) / 2 for side in (-opening, opening))
        fewer = choose(ahead.sum() <= behind.sum(), ahead, behind)
        shift = choose(own.blocking.any(), own.corner_shift, own.shift.mu)
        searches = settles & ~fewer.any() & own.blocking.any() & ~own.has_searched

        def search() -> Array:
            G, matrix, _ = system.linearize(x, equation.args)
            sizes, ties = Sizes.at(system.domain, x, G, matrix), own.ties | own.blocking
            return closed_ties(system, x, matrix, sizes, memory.contact.held, ties, shift)

        blocking = when(searches, search, own.blocking | fewer)
        own = own._replace(blocking=blocking, has_searched=own.has_searched | searches)
        return own._replace(corner_shift=shift), settles & fewer.any() | searches

    def _opening(self, equation: Equation, mode: Array, ties: Array) -> Array:
        """How far the mode leads away from each tie. It crosses those where that is negative."""
        box, sizes = self.system.domain, self.system.sizes
        (lower, upper), values = box.bounds, box.values(equation.x)
        opening = mode / sizes.units
        if box.has_multipliers:  # whose rows the equation lacks while they are held
            image = self.system.linearize(equation.x, equation.args)[1].times(mode)
            opening = xp.where(box.is_dual, -image / sizes.terms, opening)
        opening = xp.where(ties, xp.where(values - lower <= upper - values, opening, -opening), 0)
        least = equation.scale.eps**0.5 * xp.where(box.is_dual, 0, abs(mode / sizes.units)).max()
        return xp.where(abs(opening) > least, opening, 0)

    def _primal(self, scale: Scale) -> Scale:
        """One in which the dual fields have no length."""
        box = self.system.domain
        is_dual = xp.array([own.any() for own in box.split(xp.asarray(box.is_dual))])
        return Scale(*[xp.where(is_dual, np.inf, scale.peak)] * 2)

    def _noise(self, energy: Array, equation: Equation, metric: Metric) -> Array:
        units = equation.domain.spread(equation.scale.units)
        return _NOISE * equation.scale.eps * (abs(energy) + units @ (metric.diagonal * units))
