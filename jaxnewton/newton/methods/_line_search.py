"""How far to go along a direction d, and on from there, judged by the energy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...kernels import choose, repeat
from ...system import Points
from .._model import Model, Trial
from ._quasi_newton import Sample, Walk

_SUFFICIENT = 0.1  # of the drop that the model promises
_SHORTEST_NEWTON, _SHORTEST_PROBE = 1 / 8, 1e-4
_WORTH_A_ROUND = 1e-3  # of the drop so far


class Found(NamedTuple):
    trial: Trial
    drop: Array
    is_good: Array

    @classmethod
    def nothing(cls, model: Model) -> "Found":
        return cls(model.no_trial(), jnp.zeros((), model.lengths.dtype), jnp.array(False))


class _Search(NamedTuple):
    best: Found
    alpha: Array
    step: Array  # to try next
    walk: Walk
    has_left: Array  # whether it has left the line


class Line(NamedTuple):
    model: Model  # whose direction is d
    energy: Callable[[Points], Array]
    here: Array
    curvature: Array  # dᵀ A d
    noise: Array  # a bound on the round-off in the energy
    floor: Array  # about that in the gradient
    curves: Array  # whether d holds a direction of negative curvature
    probes: Array  # whether x is a critical point, so that either sign of d may lead down
    is_tiny: Array  # whether d is a Newton step that the energy may not feel

    def search(self, once: Array, has_doubled: Array) -> Found:
        """First along the line, then by quasi-Newton rounds. One loop compiles one evaluation."""
        rhs, d = self.model.equation.rhs, self.model.direction
        origin = Sample(jnp.zeros_like(d), rhs, d)

        def try_step(search: _Search) -> tuple[_Search, Array]:
            best, alpha, step, walk, has_left = search
            trial, simplified = self.model.trial_at(step, alpha)
            drop = self.here - self.energy(trial.x)
            sample = Sample(step, trial.residual, simplified + (1 - alpha) * d)

            found, is_better, alpha, stays = self._judge(trial, drop, best, has_doubled)
            is_level = abs(drop - best.drop) <= self.noise
            is_lower = jnp.where(is_level, sample.steepness < walk.last.steepness, drop > best.drop)
            is_better = jnp.where(has_left, is_lower, is_better)
            further = trial._replace(alpha=best.trial.alpha, theta=best.trial.theta)
            found = choose(has_left, Found(further, drop, best.is_good), found)
            best = choose(is_better, found, best)
            begun = choose(is_better, Walk.between(origin, sample), walk)
            walk = choose(has_left, walk.after(sample, is_better), begun)

            stays &= ~has_left
            change = walk.share * self._bounded(walk.change(), best.trial.alpha)
            walks = best.is_good & ~self.curves & ~self.probes
            gain = jnp.maximum(_WORTH_A_ROUND * best.drop, self.noise)
            walks &= walk.promises(change, gain) | walk.will_reach(self.floor)
            alpha, step = choose(stays, (alpha, alpha * d), (1, walk.last.place + change))
            return _Search(best, alpha, step, walk, ~stays), (stays | walks) & ~once

        one, nowhere = jnp.ones((), d.dtype), Walk.between(origin, origin)
        start = _Search(Found.nothing(self.model), one, d, nowhere, jnp.array(False))
        return repeat(try_step, start).best

    def _bounded(self, change: Array, alpha: Array) -> Array:
        """No longer than the step on the line: the energy may not feel a node that flies off."""
        lengths, limit = self.model.equation.system.lengths(change), alpha * self.model.lengths
        return change * jnp.where(lengths > limit, limit / lengths, 1).min()

    def _judge(
        self, trial: Trial, drop: Array, best: Found, has_doubled: Array
    ) -> tuple[Found, Array, Array, Array]:
        """From α = 1, halve until the energy falls enough, or double while it falls further.

        Returns the verdict on a trial, whether to keep it, the next α, and whether to try that.
        """
        alpha, d, curvature = trial.alpha, self.model.direction, self.curvature
        slope, eps = -self.model.equation.rhs @ d, jnp.finfo(d.dtype).eps
        promise = alpha * slope - alpha**2 * curvature / 2
        # Where round-off hides the drop, the gradients at both ends still show it.
        trapezoid = (alpha * slope - alpha * trial.residual @ d) / 2
        hidden = (abs(drop) <= self.noise) & (abs(trapezoid - promise) < promise / 2)
        hidden &= self.curves | ~self.probes
        drop = jnp.where(hidden, trapezoid, drop)
        least = jnp.where(self.probes, self.noise, 16 * eps * abs(self.here))
        good = hidden | (drop > _SUFFICIENT * promise) & (drop > least)
        good |= self.is_tiny & (alpha == 1) & (trial.theta <= 1 / 2)

        better = good & (~best.is_good | (drop > 1.01 * best.drop))
        has_more = (drop > 0.75 * promise) & (3 * alpha * curvature < 2 * slope)
        has_more |= (drop > 1.1 * promise) & (drop > self.noise)
        # A doubled step leaves the error of the stiff modes. A whole one must remove it in between.
        has_more &= (drop > self.noise) | ~has_doubled
        doubles = better & has_more & (alpha >= 1) & (alpha < 1 / eps) & jnp.isfinite(drop)
        shortest = jnp.where(self.probes, _SHORTEST_PROBE, _SHORTEST_NEWTON)
        halves = ~good & ~best.is_good & (abs(alpha) > jnp.where(self.curves, eps, shortest))
        following = alpha * jnp.where(doubles, 2, jnp.where(self.probes, -0.5, 0.5))
        return Found(trial, drop, good), better | (alpha == 1), following, doubles | halves
