"""Newton's method, and what is built on it."""

from ._damping import AffineCovariant
from ._descend import descend
from ._path import follow_path
from ._solution import Solution, SolveError, Status
from ._solve import solve
from ._stability import stability

__all__ = [
    "AffineCovariant",
    "Solution",
    "SolveError",
    "Status",
    "descend",
    "follow_path",
    "solve",
    "stability",
]
