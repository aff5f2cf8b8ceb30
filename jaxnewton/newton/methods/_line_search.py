"""How far to go along a direction d, and on from there, judged by the energy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ...drivers import choose, repeat, when, xp
from ...system import Points
from .._model import Model, Trial
from ._direction import Direction
from ._quasi_newton import Sample, Walk
from ._shift import Metric

# Shares of the drop that the model promises: enough for a step, and for a longer one to be tried
# where the model agrees, and where it does not.
_SUFFICIENT, _AMPLE, _SURPLUS = 0.1, 0.75, 1.1
_BETTER = 1.01  # times the drop of a shorter step
_SHORTEST_NEWTON, _SHORTEST_PROBE = 1 / 8, 1e-4
_WORTH_A_ROUND = 1e-3  # of the drop so far
_NOISE, _LAST_PLACES = 64, 16  # in eps: of the energy's terms, and of the energy itself


class Found(NamedTuple):
    trial: Trial
    drop: Any
    is_good: Any

    @classmethod
    def nothing(cls, model: Model) -> "Found":
        return cls(model.no_trial(), np.zeros((), model.lengths.dtype), np.False_)


class _Search(NamedTuple):
    best: Found
    alpha: Array
    step: Array  # to try next
    walk: Walk
    has_left: Any  # whether it has left the line


class Line(NamedTuple):
    direction: Direction
    model: Model  # with d in place of δx
    energy: Callable[[Points], Array]
    here: Array
    noise: Array  # a bound on the round-off in the energy
    floor: Array  # about that in the gradient
    is_tiny: Array  # whether d is a Newton step that the energy may not feel

    @classmethod
    def along(
        cls, direction: Direction, model: Model, metric: Metric, energy: Any, is_tiny: Array
    ) -> "Line":
        equation, domain, scale = model.equation, model.equation.domain, model.equation.scale
        here, sizes = energy(equation.x), domain.sizes(equation.x, scale.least)
        noise = _NOISE * scale.eps * (abs(here) + sizes @ (metric.diagonal * sizes))
        floor = scale.eps / 2 * abs(equation.rhs).max() / metric.slope
        model = model._replace(direction=direction.vector, lengths=domain.lengths(direction.vector))
        return cls(direction, model, energy, here, noise, floor, is_tiny & ~direction.is_critical)

    def search(self, once: Array, has_doubled: Array) -> Found:
        """First along the line, then by quasi-Newton rounds. One loop compiles one evaluation."""
        d, way = self.direction.vector, self.direction
        origin = Sample(xp.zeros_like(d), self.model.equation.rhs, d)
        one = np.ones((), d.dtype)

        def attempt(search: _Search) -> tuple[_Search, Array]:
            best, alpha, step, walk, has_left = search
            trial, drop, sample = self._sample(step, alpha)
            found, is_better, alpha, stays = self._judge(trial, drop, best, has_doubled)

            is_level = abs(drop - best.drop) <= self.noise
            is_lower = choose(is_level, sample.steepness < walk.last.steepness, drop > best.drop)
            is_better = choose(has_left, is_lower, is_better)
            further = trial._replace(alpha=best.trial.alpha, theta=best.trial.theta)
            found = choose(has_left, Found(further, drop, best.is_good), found)
            best = choose(is_better, found, best)
            begun = choose(is_better, Walk.between(origin, sample), walk)
            walk = choose(has_left, walk.after(sample, is_better), begun)

            stays &= ~has_left
            change = walk.share * self._bounded(walk.change(), best.trial.alpha)
            walks = best.is_good & ~way.curves & ~way.is_critical
            gain = xp.maximum(_WORTH_A_ROUND * best.drop, self.noise)
            walks &= walk.promises(change, gain) | walk.will_reach(self.floor)
            alpha, step = choose(stays, (alpha, alpha * d), (one, walk.last.place + change))
            return _Search(best, alpha, step, walk, ~stays), (stays | walks) & ~once

        start = _Search(Found.nothing(self.model), one, d, Walk.between(origin, origin), np.False_)  # type: ignore[arg-type]
        return repeat(attempt, start).best

    def _sample(self, step: Array, alpha: Array) -> tuple[Trial, Array, Sample]:
        """The trial, and how far the energy has dropped there."""
        equation, factors, d = self.model.equation, self.model.factors, self.direction.vector
        x_new, residual = equation.moved(step)
        simplified = when(  # only the energy judges a step from a critical point
            ~self.direction.is_critical,
            lambda: factors.estimate((1 - alpha) * equation.rhs - residual),
            xp.zeros_like(d),
        )
        trial = self.model.trial(x_new, alpha, residual, simplified)
        sample = Sample(step, residual, simplified + (1 - alpha) * d)
        return trial, self.here - self.energy(x_new), sample

    def _bounded(self, change: Array, alpha: Array) -> Array:
        """No longer than the step on the line: the energy may not feel a node that flies off."""
        lengths, limit = self.model.equation.domain.lengths(change), alpha * self.model.lengths
        return change * xp.where(lengths > limit, limit / lengths, 1).min()

    def _judge(
        self, trial: Trial, drop: Array, best: Found, has_doubled: Array
    ) -> tuple[Found, Array, Array, Array]:
        """From α = 1, halve until the energy falls enough, or double while it falls further.

        Returns the verdict on a trial, whether to keep it, the next α, and whether to try that.
        """
        alpha, (_, d, curvature) = trial.alpha, self.direction
        curves, probes = self.direction.curves, self.direction.is_critical
        slope, eps = -self.model.equation.rhs @ d, self.model.equation.scale.eps
        promise = alpha * slope - alpha**2 * curvature / 2
        # Where round-off hides the drop, the gradients at both ends still show it.
        trapezoid = (alpha * slope - alpha * (trial.residual @ d)) / 2
        hidden = (abs(drop) <= self.noise) & (abs(trapezoid - promise) < promise / 2)
        hidden &= curves | ~probes
        drop = choose(hidden, trapezoid, drop)
        least = choose(probes, self.noise, _LAST_PLACES * eps * abs(self.here))
        good = hidden | (drop > _SUFFICIENT * promise) & (drop > least)
        good |= self.is_tiny & (alpha == 1) & (trial.theta <= 1 / 2)

        better = good & (~best.is_good | (drop > _BETTER * best.drop))
        has_more = (drop > _AMPLE * promise) & (3 * alpha * curvature < 2 * slope)
        has_more |= (drop > _SURPLUS * promise) & (drop > self.noise)
        # A doubled step leaves the error of the stiff modes. A whole one must remove it in between.
        has_more &= (drop > self.noise) | ~has_doubled
        doubles = better & has_more & (alpha >= 1) & (alpha < 1 / eps) & xp.isfinite(drop)
        shortest = choose(curves, eps, choose(probes, _SHORTEST_PROBE, _SHORTEST_NEWTON))
        halves = ~good & ~best.is_good & (abs(alpha) > shortest)
        # From a critical point, either sign of d may lead down.
        following = alpha * choose(doubles, 2.0, choose(probes, -0.5, 0.5))
        return Found(trial, drop, good), better | (alpha == 1), following, doubles | halves
