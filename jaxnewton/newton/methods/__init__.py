"""The ways to choose a step. Each is a `Method` for the one loop."""

from ._damping import AffineCovariant, Damped, FullSteps
from ._fallback import FURTHER_STEPS, Sequence, with_fallback
from ._shifted import Shifted

__all__ = [
    "FURTHER_STEPS",
    "AffineCovariant",
    "Damped",
    "FullSteps",
    "Sequence",
    "Shifted",
    "with_fallback",
]
