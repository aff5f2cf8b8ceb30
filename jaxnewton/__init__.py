"""Newton's method for variational equations on manifolds."""

from .continuation import follow_branch, follow_path
from .geometry import (
    SPD,
    Bundle,
    Euclidean,
    Grassmann,
    Hyperbolic,
    KernelBundle,
    LevelSet,
    Manifold,
    Rotations,
    Sphere,
    Stiefel,
    rotation_exp,
    rotation_log,
)
from .linalg import (
    BlockTridiagonal,
    CyclicReduction,
    DenseLU,
    Krylov,
    Pardiso,
    SparseDirect,
    SparseLU,
)
from .minima import descend, minimize, stability
from .newton import (
    AffineCovariant,
    Solution,
    SolveError,
    Status,
    solve,
)
from .system import Problem, Term, check, linearize, multiplier

__all__ = [
    "SPD",
    "AffineCovariant",
    "BlockTridiagonal",
    "Bundle",
    "CyclicReduction",
    "DenseLU",
    "Euclidean",
    "Grassmann",
    "Hyperbolic",
    "KernelBundle",
    "Krylov",
    "LevelSet",
    "Manifold",
    "Pardiso",
    "Problem",
    "Rotations",
    "Solution",
    "SolveError",
    "SparseDirect",
    "SparseLU",
    "Sphere",
    "Status",
    "Stiefel",
    "Term",
    "check",
    "descend",
    "follow_branch",
    "follow_path",
    "linearize",
    "minimize",
    "multiplier",
    "rotation_exp",
    "rotation_log",
    "solve",
    "stability",
]
