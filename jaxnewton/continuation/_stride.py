"""Whether two solutions lie on one branch.

Newton's method converges as happily to another branch as to its own. But along one branch, the
chord between two points is the mean of their tangents. And the way to another branch leads through
a place where the Newton matrix has turned around.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg import Factors
from ..newton import Equation
from ..system import Points

_SLACK = 0.1
_SAMPLES = 9


class End(NamedTuple):
    """A solution, and the change that its tangent predicts for the whole stride."""

    x: Points
    change: Points


def compare(
    old: End, new: End, noise: Array, is_shortest: Array, near_fold: Array
) -> tuple[Array, Points]:
    """Whether the stride is plausible, and the part of its chord that needs a closer look.

    `noise` is the error of each field at the new end.
    """
    eps = jnp.finfo(noise.dtype).eps
    chord = list(map(jnp.subtract, new.x, old.x))
    smooth, explained, odd = [], [], []
    for x, moved, first, last, error in zip(
        new.x, chord, old.change, new.change, noise, strict=True
    ):
        # An unknown is measured against its field, or against itself if it is far smaller.
        slack = _SLACK * jnp.minimum(abs(x), abs(moved).max())
        slack += 100 * jnp.nan_to_num(error) + 1000 * eps * abs(x)
        fits = abs(moved - (first + last) / 2) <= _SLACK * abs(moved) + slack
        agrees = abs(last - first) <= abs(moved) / 2 + 2 * slack
        still = abs(moved) <= slack * ~jnp.isfinite(first + last)  # at a singular point
        smooth.append((fits | still).all())
        explained.append((abs(moved) <= 2 * jnp.maximum(abs(first), abs(last)) + slack).all())
        odd.append(jnp.where(fits & agrees | still, 0, moved))

    # No stride is short enough for a kink, but there the steeper tangent still bounds the chord.
    is_kink = is_shortest & jnp.array(explained).all() & ~near_fold
    return jnp.array(smooth).all() | is_shortest, [jnp.where(is_kink, 0, own) for own in odd]


def never_turns(old: End, new: End, odd: Points, equation: Equation, factors: Factors) -> Array:
    """Whether the Newton matrix keeps its sense along the chord, as seen from the new end."""
    system, x, args = equation.system, equation.x, equation.args
    back = system.coordinates(x, list(map(jnp.subtract, old.x, new.x)))
    watched = -system.coordinates(x, odd)

    def progress(share: Array) -> Array:
        residual = system.plain().residual(x, system.retract(x, share * back), args)
        return watched @ factors.estimate(residual)

    turns = jnp.diff(lax.map(progress, np.linspace(0, 1, _SAMPLES, dtype=system.dtype))) < 0
    # Across a pole the matrix turns with the parameter, and the chord opposes both tangents.
    opposes = [sum(map(jnp.vdot, odd, end.change)) < 0 for end in (old, new)]
    return ~turns.any() & ~(opposes[0] & opposes[1])


def room_to_fold(old: End, new: End) -> Array:
    """How far the new end's tangent would lead until the fold that its growth foretells.

    Near a fold, the square of the tangent's length is inverse to the distance in the parameter.
    """
    first, last = length(old.change), length(new.change)
    return jnp.where(last > first, last / ((last / first) ** 2 - 1), jnp.inf)


def length(change: Points) -> Array:
    return jnp.stack([abs(own).max() for own in change]).max()
