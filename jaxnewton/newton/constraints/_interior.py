"""Interior point steps, which find a cold active set in few steps on any mesh.

Each bound has a gap s > 0 and a force z > 0, and a step aims for s z = τ. Linearised, that is a
spring of stiffness z / s. The gaps are unknowns of their own, so x may start on its bounds.

In units of the present s and z, the spring is the line s + z = c. The predictor has c = 1, which
aims for τ = 0. The corrector moves each line towards the point of s z = τ that lies across it from
the predictor, as Douglas and Rachford's splitting does. The new s and z are found in the same way,
so they are positive after a step of any length, and no single bound shortens the step of all.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, Scalar
from ...drivers import choose, xp
from ...system import Box, Points, Sizes
from .._model import Model

# τ is this share of the products that the predictor leaves, but falls by no more than `_FASTEST`.
_CENTRING, _FASTEST = 0.25, 1e-3
# Of the way to that point: 1/2 is exact where a spring is far too stiff or soft, 1 where it fits.
_RELAXATION = 0.8
_FLOATING = 10  # steps without any contact, before that is believed
_UNCLEAR = 0.3  # a gap that would shrink to within this of a half tells nothing
# A guess of the active set is good once its unclear gaps fit along the edge of the contact, a ring
# with about the root of as many nodes. So many rings may be unclear, or changed by the corrector.
_UNCLEAR_RINGS, _CHANGED_RINGS = 2, 1 / 4


class Walls(NamedTuple):
    """The bounds as seen from x. Each array has a row for each side that an unknown can have."""

    exist: Array
    distance: Array
    normals: Array

    @classmethod
    def at(cls, box: Box, x: Points, held: Array) -> "Walls":
        (lower, upper), values = box.bounds, box.values(x)
        if box.sides == 2:
            normals, places = xp.asarray([[1], [-1]], box.dtype), xp.stack([lower, upper])
        else:
            is_lower, one = lower[None] > -np.inf, np.ones((), box.dtype)
            normals, places = (
                xp.where(is_lower, one, -one),
                xp.where(is_lower, lower[None], upper[None]),
            )
        exist = xp.isfinite(places) & ((lower < upper) & ~held)[None]
        return cls(exist, xp.where(exist, normals * (values[None] - places), 1), normals)

    def mean(self, values: Array) -> Array:
        number = xp.maximum(count(self.exist), 1).astype(values.dtype)
        return xp.where(self.exist, values, 0).sum() / number

    def along(self, amounts: Array) -> Array:
        """The vector that has these amounts along the normals."""
        return _of_both(xp.where(self.exist, self.normals * amounts, 0))


class Slack(NamedTuple):
    """Arrays like those of `Walls`. Where there is none, the gap is one and the force zero."""

    gap: Array
    force: Array

    @classmethod
    def start(
        cls, walls: Walls, box: Box, G: Array, before: Array, sizes: Sizes, way: Array
    ) -> "Slack":
        """With equal products, and gaps as wide as the `way` that x has come, relative to it.

        G may vanish after a step that ignored all obstacles. So the residual `before` counts too.
        """
        is_multiplier, stiffness = box.is_multiplier[None], sizes.stiffness[None]
        # A multiplier's own gap is a force, and its force the gap of its inequality.
        reach = xp.where(is_multiplier, sizes.terms[None], sizes.units[None])
        clear = xp.where(is_multiplier, walls.normals * (box.sign * G)[None], walls.distance)
        pressure = xp.where(is_multiplier, walls.distance, abs(G)[None])
        way = xp.where(way > 0, way, xp.minimum(walls.mean(abs(clear) / reach), 1))
        width = xp.where(way > 0, way, 1) * reach
        loads = xp.where(box.is_dual, 0, xp.maximum(abs(G), abs(before)) * sizes.units).mean() * way
        tau = xp.maximum(walls.mean(width * pressure), loads)
        unloaded = walls.mean(width**2 * xp.where(is_multiplier, 1 / stiffness, stiffness))
        wide = xp.maximum(clear, width)
        narrow = xp.where(tau > 0, tau, unloaded) / wide
        gap, force = xp.where(is_multiplier, narrow, wide), xp.where(is_multiplier, wide, narrow)
        return cls(xp.where(walls.exist, gap, 1), xp.where(walls.exist, force, 0))

    @property
    def stiffness(self) -> Array:
        return _of_both(self.force / self.gap)

    def push(self, walls: Walls) -> Array:
        """The force of the predictor's springs at x."""
        return walls.along(self.force * (1 - walls.distance / self.gap))

    def towards(self, other: "Slack", alpha: Array) -> "Slack":
        return Slack(*((1 - alpha) * a + alpha * b for a, b in zip(self, other, strict=True)))


class Interior(NamedTuple):
    """A step in the interior."""

    vector: Array
    slack: Slack  # after all of it
    closes: Array  # the unknowns that it would put on a bound
    is_last: Flag


def interior_step(
    walls: Walls, slack: Slack, model: Model, box: Box, visit: Scalar, steps: Scalar
) -> Interior:
    """The model's direction is the predictor. Each later `visit` is slower to end."""

    def gaps(step: Array) -> Array:
        return xp.where(walls.exist, (walls.distance + walls.normals * step[None]) / slack.gap, 1)

    products, predicted = slack.gap * slack.force, gaps(model.direction)
    left = _CENTRING * abs(predicted * (1 - predicted))
    tau = xp.maximum(walls.mean(products * left), _FASTEST * walls.mean(products))
    aim = tau / xp.where(walls.exist, products, tau)

    lift = _RELAXATION * (xp.sqrt((1 - 2 * predicted) ** 2 + 4 * aim) - 1)  # c − 1
    step = model.direction + model.factors.estimate(box.sign * walls.along(slack.force * lift))
    excess = 1 + lift - 2 * gaps(step)  # z − s
    larger, closes = (xp.sqrt(excess**2 + 4 * aim) + abs(excess)) / 2, walls.exist & (excess > 0)
    gap = xp.where(walls.exist, slack.gap * xp.where(closes, aim / larger, larger), 1)
    after = Slack(gap, slack.force * xp.where(closes, larger, aim / larger))

    # A body that only contact can hold floats on the springs, until they are very weak.
    touches = (walls.exist & (closes != box.is_multiplier[None])).any()
    floats = ~touches & ~model.equation.scale.is_tiny(model.lengths) & (steps <= _FLOATING)
    is_last = _is_clear(walls, predicted, closes, visit) & (steps > 0) & ~floats
    # The last step goes well beyond the bounds that it closes, and so is clipped onto them.
    onto = walls.along(xp.where(closes, -2 * walls.distance, 0))
    closes = _of_both(closes)
    return Interior(choose(is_last, xp.where(closes, onto, step), step), after, closes, is_last)


def _is_clear(walls: Walls, predicted: Array, closes: Array, visit: Scalar) -> Array:
    """Whether it is clear of nearly all gaps whether they close."""
    margin, is_changed = abs(predicted - 0.5), closes != (predicted < 0.5)
    masks = closes, walls.exist & ~closes, margin < _UNCLEAR, is_changed, margin >= 1
    closed, free, unclear, changed, wild = (count(own).astype(margin.dtype) for own in masks)
    strictness = visit.astype(margin.dtype) ** 2
    ring = xp.sqrt(xp.minimum(closed, free)) / strictness
    is_clear = unclear <= xp.maximum(_UNCLEAR_RINGS * ring, 1 / strictness)
    return is_clear & (changed <= _CHANGED_RINGS * ring) & (wild == 0)


def count(mask: Array) -> Array:
    return xp.int32(xp.count_nonzero(mask))


def _of_both(rows: Array) -> Array:
    """The sum over the sides."""
    return rows[0] if len(rows) == 1 else rows[0] + rows[1]
