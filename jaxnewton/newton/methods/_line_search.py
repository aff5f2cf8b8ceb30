"""How far to go along a direction d, and on from there, judged by the energy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, Scalar
from ...drivers import choose, repeat, when, xp
from ...system import Points
from .._model import Model, Trial
from ._bracket import Bracket, Probe, may_hide_a_barrier
from ._direction import Direction, Terrain
from ._quasi_newton import Sample, Walk
from ._shift import Metric

_SUFFICIENT = 0.1  # of the drop that the model promises
_WORTH_A_ROUND = 1e-3  # of the drop so far
_NOISE, _LAST_PLACES = 64, 16  # in eps: of the energy's terms, and of the energy itself
_IN_SLOPE = 4  # eps of the gradient's terms
_SHORTEST_PROBE, _PROBE_GROWTH = 1e-4, 4
_MOST_WITHIN, _MOST_IN_VAIN = 24, 60  # trials within a bracket, and if none of them is good
_SHORTEST_IN_NOISE = 1 / 8
_WALL = 4  # times the steepest slope down: a slope up that is no round-off


class Found(NamedTuple):
    """A trial, the drop of the energy there, and whether it is acceptable."""

    trial: Trial
    drop: Scalar
    is_good: Flag

    @classmethod
    def nothing(cls, model: Model) -> "Found":
        return cls(model.no_trial(), np.zeros((), model.lengths.dtype), np.False_)


class _March(NamedTuple):
    """The state of the search on the line."""

    alpha: Array  # to try next
    bracket: Bracket
    side: Array  # ±1, since from a critical point either sign of d may lead down
    walls: Scalar  # how many sides of such a point are known to lead up
    within: Scalar  # the trials so far within the bracket


class _Search(NamedTuple):
    best: Found
    march: _March
    step: Array  # to try next
    walk: Walk
    has_left: Flag  # whether it has left the line


class Line(NamedTuple):
    """The energy along one direction from x."""

    direction: Direction
    model: Model  # with d in place of δx
    energy: Callable[[Points], Array]
    here: Array
    slope: Array  # along d, at x
    noise: Array  # a bound on the round-off in the energy
    floor: Array  # about that in the gradient
    is_tiny: Array  # whether d is a Newton step that the energy may not feel
    is_level: Array  # whether rounding x would explain the slope along d, as along a symmetry

    @classmethod
    def along(
        cls,
        direction: Direction,
        model: Model,
        metric: Metric,
        energy: Callable[[Points], Array],
        is_tiny: Array,
    ) -> "Line":
        equation, domain, scale = model.equation, model.equation.domain, model.equation.scale
        here, sizes = energy(equation.x), domain.sizes(equation.x, scale.least)
        noise = _NOISE * scale.eps * (abs(here) + sizes @ (metric.diagonal * sizes))
        floor = scale.eps / 2 * abs(equation.rhs).max() / metric.slope
        model = model._replace(direction=direction.vector, lengths=domain.lengths(direction.vector))
        slope = equation.rhs @ direction.vector
        of_slope = _IN_SLOPE * scale.eps * abs(direction.vector) @ (metric.diagonal * sizes)
        is_tiny, is_level = is_tiny & ~direction.is_critical, abs(slope) <= of_slope
        return cls(direction, model, energy, here, slope, noise, floor, is_tiny, is_level)

    def search(self, first: Array, once: Array, has_doubled: Array) -> Found:
        """From α = `first` on the line, then by quasi-Newton rounds. Both share one loop."""
        d, way = self.direction.vector, self.direction
        origin, one = Sample(xp.zeros_like(d), self.model.equation.rhs, d), np.ones((), d.dtype)

        def attempt(search: _Search) -> tuple[_Search, Array]:
            best, march, step, walk, has_left = search
            trial, drop, sample = self._sample(
                step, choose(has_left, one, march.side * march.alpha)
            )
            found, is_better, march, stays = self._judge(trial, drop, best, march, has_doubled)

            is_better = choose(
                has_left, self._is_lower(walk.last, best.drop, sample, drop), is_better
            )
            further = trial._replace(alpha=best.trial.alpha, theta=best.trial.theta)
            found = choose(has_left, Found(further, drop, best.is_good), found)
            best = choose(is_better, found, best)
            begun = choose(is_better, Walk.between(origin, sample), walk)
            walk = choose(has_left, walk.after(sample, is_better), begun)

            stays &= ~has_left
            change = walk.share * self._bounded(walk.change(), best.trial.alpha)
            walks = best.is_good & ~way.curves & ~way.is_critical
            gain = xp.maximum(_WORTH_A_ROUND * best.drop, self.noise)
            # With costly solves, a new matrix and one long solve get there sooner than many rounds.
            finishes = np.False_ if self.model.factors.is_costly else walk.will_reach(self.floor)
            walks &= walk.promises(change, gain) | finishes
            step = choose(stays, march.side * march.alpha * d, walk.last.place + change)
            return _Search(best, march, step, walk, ~stays), (stays | walks) & ~once

        first = xp.where(way.is_critical, _SHORTEST_PROBE, first)
        march = _March(first, Bracket.at(self.slope), one, np.int32(0), np.int32(0))  # type: ignore[arg-type]
        nowhere = Walk.between(origin, origin)
        return repeat(
            attempt, _Search(Found.nothing(self.model), march, first * d, nowhere, np.False_)
        ).best

    def _sample(self, step: Array, alpha: Array) -> tuple[Trial, Array, Sample]:
        """The trial, and how far the energy has dropped there."""
        equation, factors, d = self.model.equation, self.model.factors, self.direction.vector
        x_new, residual = equation.moved(step)
        simplified = when(  # only the energy judges a step from a critical point
            ~self.direction.is_critical,
            lambda: factors.correction((1 - alpha) * equation.rhs - residual),
            xp.zeros_like(d),
        )
        trial = self.model.trial(x_new, alpha, residual, simplified)
        sample = Sample(step, residual, simplified + (1 - alpha) * d)
        return trial, self.here - self.energy(x_new), sample

    def _is_lower(self, last: Sample, last_drop: Array, new: Sample, drop: Array) -> Array:
        """Whether a quasi-Newton round has gained, within the same well."""
        way, zero = new.place - last.place, xp.zeros_like(drop)
        ends = (
            Probe(zero, -last_drop, last.gradient @ way),
            Probe(zero + 1, -drop, new.gradient @ way),
        )
        is_convex = ends[1].slope > ends[0].slope
        is_lower = (drop > last_drop) & is_convex
        is_level = abs(drop - last_drop) <= self.noise
        gains = choose(is_level, new.steepness < last.steepness, is_lower)
        return gains & ~may_hide_a_barrier(*ends, self.noise)

    def _bounded(self, change: Array, alpha: Array) -> Array:
        """Shorten a change to the step on the line, since the energy may not feel one far node."""
        lengths, limit = self.model.equation.domain.lengths(change), alpha * self.model.lengths
        return change * xp.where(lengths > limit, limit / lengths, 1).min()

    def _judge(
        self, trial: Trial, drop: Array, best: Found, march: _March, has_doubled: Array
    ) -> tuple[Found, Array, _March, Array]:
        """The verdict on a trial, whether to keep it, the march after it, and if it goes on."""
        (alpha, bracket, side, _, within), way = march, self.direction
        eps, slope = self.model.equation.scale.eps, side * (trial.residual @ way.vector)
        promise = -alpha * self.slope - alpha**2 * way.curvature / 2
        is_flat = way.terrain == Terrain.BOTTOM.value
        # Where round-off hides the drop, the gradients at both ends still show it.
        trapezoid, is_noise = -alpha * (self.slope + slope) / 2, abs(drop) <= self.noise
        agrees = (abs(trapezoid - promise) < promise / 2) | (abs(slope) < -self.slope / 4)
        hidden = is_noise & ~is_flat & agrees
        drop = choose(hidden, trapezoid, drop)
        least = choose(is_flat, self.noise, _LAST_PLACES * eps * abs(self.here))
        falls = (drop > least) & ((drop > _SUFFICIENT * promise) | best.is_good)
        probe = Probe(alpha, -drop, slope)
        # From a critical point the slope is no parabola, but the first trial is short.
        sets_out = way.is_critical & ~best.is_good
        good = hidden | falls & (sets_out | ~may_hide_a_barrier(bracket.near, probe, self.noise))
        good |= self.is_tiny & (alpha == 1) & (trial.theta <= 1 / 2) | (drop == np.inf)
        better = good & (~best.is_good | (drop > best.drop))

        after = bracket.after(probe, better, self.slope + alpha * way.curvature)
        # A long step leaves the error of the stiff modes. A whole one must remove it in between.
        has_arrived = better & after.is_flat(probe)
        has_arrived |= better & (alpha >= 1) & is_noise & has_doubled
        gives_up = (
            (within >= choose(best.is_good, _MOST_WITHIN, _MOST_IN_VAIN))
            | (alpha > 1 / eps)
            | (drop == np.inf)
        )
        is_wall = (slope > _WALL * after.steepest) & ~self.is_level
        gives_up |= (
            ~good
            & is_noise
            & ~is_wall
            & (best.is_good | ~way.curves & (alpha <= _SHORTEST_IN_NOISE))
        )
        following = choose(after.is_closed, after.inwards(), after.onwards())
        onwards = march._replace(
            alpha=following, bracket=after, within=within + xp.int32(after.is_closed)
        )

        probes = is_flat & ~best.is_good & ~good
        probing, has_room = _probe_on(march, drop < -self.noise)
        goes_on = choose(probes, has_room, ~has_arrived & ~gives_up)
        keeps = better | ~best.is_good & (best.trial.alpha != 1)
        return Found(trial, drop, good), keeps, choose(probes, probing, onwards), goes_on


def _probe_on(march: _March, has_risen: Array) -> tuple[_March, Array]:
    """From a flat point, outwards until the energy rises, or as far as x; then the other way."""
    turns = has_risen | (march.alpha >= 1)
    alpha = xp.where(turns, _SHORTEST_PROBE, _PROBE_GROWTH * march.alpha)
    side = choose(turns, -march.side, march.side)
    walls = march.walls + xp.int32(turns)
    return march._replace(alpha=alpha, side=side, walls=walls), walls < 2
