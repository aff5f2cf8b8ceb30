"""Problems with a mass or a drag: their modes, their stability, and their evolution in time."""

from ._evolve import evolve
from ._growth import Growth, MotionStability, growth_at, stability_of_motion
from ._modes import Modes, modes
from ._motion import Motion
from ._trajectory import Trajectory

__all__ = [
    "Growth",
    "Modes",
    "Motion",
    "MotionStability",
    "Trajectory",
    "evolve",
    "growth_at",
    "modes",
    "stability_of_motion",
]
