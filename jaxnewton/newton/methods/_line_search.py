"""How far to go along a direction d, judged by the energy and its quadratic model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...system import Points
from .._control import choose, repeat
from .._model import Model, Trial

_SUFFICIENT = 0.1  # of the drop that the model promises
_SHORTEST_NEWTON, _SHORTEST_PROBE = 1 / 8, 1e-4


class Found(NamedTuple):
    trial: Trial
    drop: Array
    is_good: Array

    @classmethod
    def nothing(cls, model: Model) -> "Found":
        return cls(model.no_trial(), jnp.zeros((), model.lengths.dtype), jnp.array(False))


class Line(NamedTuple):
    model: Model  # whose direction is d
    energy: Callable[[Points], Array]
    here: Array
    noise: Array  # a bound on the round-off in the energy
    curves: Array  # whether d holds a direction of negative curvature
    probes: Array  # whether x is a critical point, so that either sign of d may lead down
    is_tiny: Array  # whether d is a Newton step that the energy may not feel

    def search(self, once: Array) -> Found:
        """From α = 1, halve until the energy falls enough, or double while it falls further."""
        equation, d = self.model.equation, self.model.direction
        slope, curvature = -equation.rhs @ d, d @ equation.times(d)
        eps = jnp.finfo(d.dtype).eps
        shortest = jnp.where(self.probes, _SHORTEST_PROBE, _SHORTEST_NEWTON)
        shortest = jnp.where(self.curves, eps, shortest)

        def try_step(state: tuple[Array, Found]) -> Any:
            alpha, best = state
            trial = self.model.trial(alpha)
            promise = alpha * slope - alpha**2 * curvature / 2
            drop = self.here - self.energy(trial.x)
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
            doubles = better & has_more & (alpha >= 1) & (alpha < 1 / eps) & jnp.isfinite(drop)
            halves = ~good & ~best.is_good & (abs(alpha) > shortest)
            best = choose(better | (alpha == 1), Found(trial, drop, good), best)
            alpha *= jnp.where(doubles, 2, jnp.where(self.probes, -0.5, 0.5))
            return (alpha, best), (doubles | halves) & ~once

        return repeat(try_step, (jnp.ones((), d.dtype), Found.nothing(self.model)))[1]
