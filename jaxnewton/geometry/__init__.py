"""Manifolds, transports and bundles. Knows nothing of solvers."""

from ._bundle import Bundle, KernelBundle
from ._euclidean import Euclidean
from ._frames import Grassmann, Stiefel
from ._hyperbolic import Hyperbolic
from ._level_set import LevelSet
from ._manifold import TOLERANCE, Manifold, as_pytree
from ._rotations import Rotations, rotation_exp, rotation_log
from ._spd import SPD
from ._sphere import Sphere

__all__ = [
    "SPD",
    "TOLERANCE",
    "Bundle",
    "Euclidean",
    "Grassmann",
    "Hyperbolic",
    "KernelBundle",
    "LevelSet",
    "Manifold",
    "Rotations",
    "Sphere",
    "Stiefel",
    "as_pytree",
    "rotation_exp",
    "rotation_log",
]
