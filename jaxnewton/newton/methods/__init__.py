"""The ways to choose a step. Each is a `Method` for the one loop."""

from ._damping import AffineCovariant, Damped
from ._fallback import WithFallback
from ._full import FullSteps
from ._shifted import Shifted

__all__ = ["AffineCovariant", "Damped", "FullSteps", "Shifted", "WithFallback"]
