"""What a constrained solve remembers, and when it goes to the interior and back."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, PyTree, Scalar
from ...drivers import choose, xp
from ...system import Constrained, Points
from ._interior import Slack, count
from ._softness import Softness

# The active set creeps after so many steps that change it, unless the changes fall by a third.
_PATIENCE, _WITH_FEW, _ENDURANCE = 2, 4, 12
_FEW = 2
_MOST_VISITS, _LONGEST_VISIT = 6, 30
# So many new contacts at once would take more steps to sort out than a visit does.
_MANY = 64
_DEEP = 0.1  # of the size of x: no step of a path leaves its bounds so far behind


class Phase(enum.IntEnum):
    ESTIMATE = 0  # the multipliers that best balance the forces at x
    ACTIVE = 1
    INTERIOR = 2

    def __call__(self, memory: "Memory") -> Array:
        return memory.phase == self.value


class Contact(NamedTuple):
    """The active set."""

    held: Array
    is_guess: Flag  # whether the interior phase has named it
    changes: Scalar  # of the last step
    unsettled: Scalar  # how many steps have changed it
    creeps: Flag
    is_noted: Flag  # whether all that is of the present x
    is_cold: Flag  # whether most of the contact is new

    @classmethod
    def new(cls, held: Array, is_guess: Flag, is_cold: Flag = np.False_) -> "Contact":
        return cls(held, is_guess, np.int32(0), np.int32(0), np.False_, np.True_, is_cold)

    def noting(self, held: Array, touches: Array) -> "Contact":
        changes = count(held != self.held)
        is_cold = (changes >= _MANY) & (2 * changes > count(touches))
        unsettled = self.unsettled + (changes > 0).astype(np.int32)
        patience = xp.where(changes > _FEW, _PATIENCE, _WITH_FEW)
        creeps = (unsettled >= patience) & (3 * changes >= 2 * self.changes)
        creeps = (changes > 0) & (creeps | (unsettled >= _ENDURANCE))
        noted = Contact(held, self.is_guess, changes, unsettled, creeps, np.True_, is_cold)
        return choose(self.is_noted, self._replace(held=held), noted)


class Visit(NamedTuple):
    """To the interior: the present one, or the next."""

    slack: Slack
    anchor: Points  # where the last one ended
    way: Scalar  # how far x has been from there, in units of its size
    count: Scalar
    steps: Scalar
    damped: Scalar  # steps that the damping has shortened

    @classmethod
    def at(cls, x: Points, slack: Slack, count: Scalar) -> "Visit":
        none = np.int32(0)
        return cls(slack, x, np.zeros((), x[0].dtype), count, none, none)

    @property
    def may_begin(self) -> Array:
        return self.count < _MOST_VISITS

    @property
    def is_too_long(self) -> Array:
        return self.steps >= _LONGEST_VISIT


class Memory(NamedTuple):
    phase: Scalar
    contact: Contact
    visit: Visit
    softness: Softness
    inner: PyTree  # of the damping and its fallback
    own: PyTree  # of the shift
    forgives: Flag  # whether tiny steps have failed, so that round-off is taken for zero
    # Of the present try:
    residual: Array  # without an active set
    is_first: Flag  # whether the fallback has yet to begin


def is_far_inside(system: Constrained) -> Flag:
    """Whether the start lay deep within many obstacles, and so tells nothing of the contact."""
    return count(system.intrusion > _DEEP) >= _MANY


def distance(system: Constrained, x: Points, other: Points) -> Array:
    """In units of the size of each field of the state."""
    box = system.domain
    parts = list(zip(x, other, box.split(system.sizes.units), strict=True))[: box.tree.num_leaves]
    return xp.array(
        [abs(a - b).max() / xp.where(u.max() > 0, u.max(), 1) for a, b, u in parts]
    ).max()
