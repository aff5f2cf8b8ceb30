"""Factor once, solve often. Knows nothing of manifolds."""

from ._choice import TooLarge, choose_plan
from ._dense import DenseLU
from ._interface import Factors, LinearSolver, Operator, Plan
from ._pattern import Pattern, Stencil
from ._spectrum import lowest_eigenvalues
from .chain import BlockTridiagonal, CyclicReduction
from .iterative import Krylov
from .sparse import Pardiso, SparseDirect, SparseLU, host_errors

__all__ = [
    "BlockTridiagonal",
    "CyclicReduction",
    "DenseLU",
    "Factors",
    "Krylov",
    "LinearSolver",
    "Operator",
    "Pardiso",
    "Pattern",
    "Plan",
    "SparseDirect",
    "SparseLU",
    "Stencil",
    "TooLarge",
    "choose_plan",
    "host_errors",
    "lowest_eigenvalues",
]
