"""Whether two solutions lie on one branch.

Newton's method converges as happily to another branch as to its own. But along one branch, the
chord between two points is the mean of their tangents. And the way to another branch leads through
a place where the Newton matrix has turned around.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._types import Numeric
from ..drivers import each, xp
from ..linalg import Factors
from ..newton import Equation
from ..system import Points

_SLACK = 0.1
_SAMPLES = 9


class Knot(NamedTuple):
    """A solution, and the change that its tangent predicts for the whole stride."""

    x: Points
    change: Points


def jump(chord: Numeric, first: Numeric, last: Numeric) -> Numeric:
    """The part of a chord that the mean of the tangents at its ends does not explain."""
    return chord - (first + last) / 2


def compare(
    old: Knot, new: Knot, noise: Array, is_shortest: Array, near_fold: Array
) -> tuple[Array, Points]:
    """Whether the stride is plausible, and the part of its chord that needs a closer look.

    `noise` is the error of each field at the new end.
    """
    eps = float(np.finfo(noise.dtype).eps)
    chord = list(map(xp.subtract, new.x, old.x))
    smooth, explained, odd = [], [], []
    for x, moved, first, last, error in zip(
        new.x, chord, old.change, new.change, noise, strict=True
    ):
        # An unknown is measured against its field, or against itself if it is far smaller.
        slack = _SLACK * xp.minimum(abs(x), abs(moved).max())
        slack += 100 * xp.nan_to_num(error) + 1000 * eps * abs(x)
        fits = abs(jump(moved, first, last)) <= _SLACK * abs(moved) + slack
        agrees = abs(last - first) <= abs(moved) / 2 + 2 * slack
        is_singular = ~xp.isfinite(first + last)
        still = abs(moved) <= slack * is_singular.astype(slack.dtype)
        smooth.append((fits | still).all())
        explained.append((abs(moved) <= 2 * xp.maximum(abs(first), abs(last)) + slack).all())
        odd.append(xp.where(fits & agrees | still, 0, moved))

    # No stride is short enough for a kink, but there the steeper tangent still bounds the chord.
    is_kink = is_shortest & xp.array(explained).all() & ~near_fold
    return xp.array(smooth).all() | is_shortest, [xp.where(is_kink, 0, own) for own in odd]


def around_corners(old: Knot, new: Knot, primal: int) -> tuple[Knot, Knot]:
    """Where the contact has changed, any chord between the two tangents is as good as their mean.

    The fields beyond the `primal` ones are multipliers, which change too abruptly to tell anything.
    """
    changes = []
    for k, (a, b, first, last) in enumerate(zip(old.x, new.x, old.change, new.change, strict=True)):
        slack = _SLACK * abs(b - a).max()
        low, high = xp.minimum(first, last) - slack, xp.maximum(first, last) + slack
        changes.append(xp.clip(b - a, low, high) if k < primal else b - a)
    return Knot(old.x, changes), Knot(new.x, changes)


def never_turns(old: Knot, new: Knot, odd: Points, equation: Equation, factors: Factors) -> Array:
    """Whether the Newton matrix keeps its sense along the chord, as seen from the new end."""
    domain, x = equation.domain, equation.x
    back = domain.coordinates(x, list(map(xp.subtract, old.x, new.x)))
    watched = -domain.coordinates(x, odd)

    def progress(share: Array) -> Array:
        return watched @ factors.estimate(equation.moved(share * back)[1])

    turns = xp.diff(each(progress, np.linspace(0, 1, _SAMPLES, dtype=domain.dtype))) < 0
    # Across a pole the matrix turns with the parameter, and the chord opposes both tangents.
    opposes = [sum(map(xp.vdot, odd, end.change)) < 0 for end in (old, new)]
    return ~turns.any() & ~(opposes[0] & opposes[1])


def room_to_fold(old: Knot, new: Knot) -> Array:
    """How far the new end's tangent would lead until the fold that its growth foretells.

    Near a fold, the square of the tangent's length is inverse to the distance in the parameter.
    """
    first, last = length(old.change), length(new.change)
    return xp.where(last > first, last / ((last / first) ** 2 - 1), np.inf)


def length(change: Points) -> Array:
    return xp.stack([abs(own).max() for own in change]).max()
