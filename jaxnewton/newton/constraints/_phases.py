"""What a constrained solve remembers, and when it goes to the interior and back."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, PyTree, Scalar
from ...drivers import choose, xp
from ...system import Constrained, Points
from ._interior import Slack
from ._softness import Softness

# The active set creeps after so many steps that change it, unless the changes dwindle.
_PATIENCE, _WITH_FEW, _ENDURANCE = 2, 4, 12
_FEW, _DWINDLING = 2, 1.5
_MOST_VISITS, _MOST_JAMS, _LONGEST_VISIT = 6, 3, 30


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

    @classmethod
    def new(cls, held: Array, is_guess: Flag) -> "Contact":
        return cls(held, is_guess, np.int32(0), np.int32(0), np.False_, np.True_)

    def noting(self, held: Array) -> "Contact":
        changes = (held != self.held).sum().astype(np.int32)
        unsettled = self.unsettled + xp.int32(changes > 0)
        patience = xp.where(changes > _FEW, _PATIENCE, _WITH_FEW)
        dwindles = _DWINDLING * changes.astype(float) < self.changes.astype(float)
        creeps = (unsettled >= patience) & ~dwindles
        creeps = (changes > 0) & (creeps | (unsettled >= _ENDURANCE))
        noted = Contact(held, self.is_guess, changes, unsettled, creeps, np.True_)
        return choose(self.is_noted, self._replace(held=held), noted)


class Visit(NamedTuple):
    """To the interior: the present one, or the next."""

    slack: Slack
    anchor: Points  # where the last one ended
    way: Scalar  # how far x has been from there, in units of its size
    count: Scalar
    steps: Scalar
    jams: Scalar  # steps in a row that the bounds have cut to nothing
    damped: Scalar  # steps that the damping has shortened

    @classmethod
    def at(cls, x: Points, slack: Slack, count: Scalar) -> "Visit":
        none = np.int32(0)
        return cls(slack, x, np.zeros((), x[0].dtype), count, none, none, none)

    @property
    def may_begin(self) -> Array:
        return self.count < _MOST_VISITS

    @property
    def is_jammed(self) -> Array:
        return (self.jams >= _MOST_JAMS) | (self.steps >= _LONGEST_VISIT)


class Memory(NamedTuple):
    phase: Scalar
    contact: Contact
    visit: Visit
    softness: Softness
    inner: PyTree  # of the damping and its fallback
    own: PyTree  # of the shift
    lost: tuple[Flag, Points]  # whether the constraints have seemed unable to hold, and where
    forgives: Flag  # whether tiny steps have failed, so that round-off is taken for zero
    # Of the present try:
    residual: Array  # without an active set
    is_first: Flag  # whether the fallback has yet to begin


def distance(system: Constrained, x: Points, other: Points) -> Array:
    """In units of the size of each field of the state."""
    box = system.domain
    parts = list(zip(x, other, box.split(system.sizes.units), strict=True))[: box.tree.num_leaves]
    return xp.array(
        [abs(a - b).max() / xp.where(u.max() > 0, u.max(), 1) for a, b, u in parts]
    ).max()
