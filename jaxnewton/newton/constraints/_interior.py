"""Mehrotra's interior point step, which finds a cold active set in few steps on any mesh.

Each bound has a gap s > 0 and a force z > 0, and a step aims for s z = τ. Linearised, that is a
spring of stiffness z / s. The gaps are unknowns of their own, so x may start on its bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, Scalar
from ...drivers import choose, xp
from ...system import Box, Points, Sizes
from .._model import Model

_BEYOND, _LEAST_LEFT = 2, 0.02  # a step goes past the first bound, and then keeps a share of each
_JAMMED = 0.02
_FLOATING = 10  # steps without any contact, before that is believed
_FASTEST = 1e-3  # by which τ falls in a step
_UNCLEAR = 0.3  # a gap that would shrink to within this of a half tells nothing


class Slack(NamedTuple):
    """Arrays with a row for the lower bounds and one for the upper. Ones where there is none."""

    gap: Array
    force: Array

    @classmethod
    def start(cls, walls: "Walls", box: Box, G: Array, sizes: Sizes, way: Array) -> "Slack":
        """With equal products, and gaps as wide as the `way` that x has come, relative to it."""
        is_multiplier = box.is_multiplier[None]
        # A multiplier's own gap is a force, and its force the gap of its inequality.
        reach = xp.where(is_multiplier, sizes.terms[None], sizes.units[None])
        clear = xp.where(is_multiplier, walls.normals * (box.sign * G)[None], walls.distance)
        pressure = xp.where(is_multiplier, walls.distance, abs(G)[None])
        way = xp.where(way > 0, way, xp.minimum(walls.mean(abs(clear) / reach), 1))
        width = xp.where(way > 0, way, 1) * reach
        loads = xp.where(box.is_dual, 0, abs(G) * sizes.units).mean() * way
        tau = xp.maximum(walls.mean(width * pressure), loads)
        tau = xp.where(
            tau > 0,
            tau,
            walls.mean(width**2 * sizes.stiffness[None] ** xp.where(is_multiplier, -1, 1)),
        )
        wide = xp.maximum(clear, width)
        gap, force = (
            xp.where(is_multiplier, tau / wide, wide),
            xp.where(is_multiplier, wide, tau / wide),
        )
        return cls(*(xp.where(walls.exist, own, 1).astype(G.dtype) for own in (gap, force)))


class Walls(NamedTuple):
    """The bounds as seen from x."""

    exist: Array
    distance: Array

    @classmethod
    def at(cls, box: Box, x: Points, held: Array) -> "Walls":
        (lower, upper), values = box.bounds, box.values(x)
        distance = xp.stack([values - lower, upper - values])
        exist = xp.isfinite(distance) & ((lower < upper) & ~held)[None]
        return cls(exist, xp.where(exist, distance, 1))

    @property
    def normals(self) -> np.ndarray:
        return np.array([[1], [-1]], self.distance.dtype)

    def mean(self, values: Array) -> Array:
        return xp.where(self.exist, values, 0).sum() / xp.maximum(self.exist.sum(), 1).astype(
            values.dtype
        )


class Interior(NamedTuple):
    """A step in the interior."""

    vector: Array
    changes: Slack
    closes: Array  # the unknowns that it would put on a bound
    is_last: Flag
    jams: Flag  # whether the bounds have cut it to nothing


class Springs(NamedTuple):
    walls: Walls
    slack: Slack

    @property
    def stiffness(self) -> Array:
        return xp.where(self.walls.exist, self.slack.force / self.slack.gap, 0).sum(axis=0)

    def push(self, tau: Scalar) -> Array:
        """Their force at x."""
        (exist, distance), (gap, force) = self.walls, self.slack
        own = xp.where(exist, (tau - force * (distance - gap)) / gap, 0)
        return own[0] - own[1]

    def changes(self, step: Array, tau: Scalar) -> Slack:
        """Relative to the gaps and forces."""
        (exist, distance), (gap, force) = self.walls, self.slack
        widening = (distance + self.walls.normals * step[None]) / gap - 1
        return Slack(
            *(xp.where(exist, own, 0) for own in (widening, tau / (gap * force) - 1 - widening))
        )

    def step(self, model: Model, box: Box, visit: Array, steps: Array) -> Interior:
        """The model's direction is the step for τ = 0. Each later `visit` is slower to end."""
        predictor, sign, (_, distance) = model.direction, box.sign, self.walls
        closes, is_clear = self._closing(predictor, visit.astype(sign.dtype) ** 2)
        step, changes = self._corrected(predictor, lambda push: model.factors.estimate(sign * push))
        # The last step goes well beyond the bounds that it closes, and so is clipped onto them.
        onto = xp.where(closes, -2 * self.walls.normals * distance, 0).sum(axis=0)
        # A body that only contact can hold floats on the springs, until they are very weak.
        touches = (self.walls.exist & (closes != box.is_multiplier[None])).any()
        closes, is_last = closes.any(axis=0), is_clear & (steps > xp.where(touches, 0, _FLOATING))
        jams = ~is_last & (abs(step).max() < _JAMMED * abs(predictor).max())
        step = choose(is_last, xp.where(closes, onto, predictor), step)
        return Interior(step, changes, closes, is_last, jams)

    def _corrected(self, predictor: Array, solve: Callable[[Array], Array]) -> tuple[Array, Slack]:
        products, first = self.slack.gap * self.slack.force, self.changes(predictor, 0)
        mean, alpha = self.walls.mean(products), _room(first)
        left = self.walls.mean(products * (1 + alpha * first.gap) * (1 + alpha * first.force))
        tau = xp.maximum((left / mean) ** 3, _FASTEST) * mean - products * first.gap * first.force
        step = predictor + solve(self.push(tau) - self.push(0))
        changes = self.changes(step, tau)
        alpha = xp.minimum(1, _BEYOND * _room(changes))
        return alpha * step, Slack(alpha * changes.gap, alpha * changes.force)

    def after(self, changes: Slack, alpha: Array) -> Slack:
        pairs = zip(self.slack, changes, strict=True)
        return Slack(*(own * xp.maximum(1 + alpha * change, _LEAST_LEFT) for own, change in pairs))

    def _closing(self, predictor: Array, strictness: Array) -> tuple[Array, Array]:
        """The gaps that this step would close, and whether that is clear of nearly all."""
        left = xp.where(self.walls.exist, 0.5 + self.changes(predictor, 0).gap, 0.5)
        closes = left < 0
        allowed = xp.sqrt(xp.minimum(closes.sum(), (self.walls.exist & ~closes).sum())) / (
            2 * strictness
        )
        is_clear = (abs(left) < _UNCLEAR).sum().astype(allowed.dtype) <= xp.maximum(
            allowed, 1 / strictness
        )
        return closes, is_clear & (abs(left) < 1).all()


def _room(changes: Slack) -> Array:
    """The share of a step that keeps all gaps and forces positive."""
    return 1 / xp.maximum(1, -xp.minimum(changes.gap.min(), changes.force.min()) / 0.99)
