"""Factor once, solve often. Knows nothing of manifolds."""

from ._chain import BlockTridiagonal, CyclicReduction
from ._choice import TooLarge, choose_plan
from ._dense import DenseLU
from ._interface import Factors, LinearSolver, Operator, Plan
from ._krylov import Krylov
from ._pattern import Pattern, Stencil
from ._sparse import Pardiso, SparseLU
from ._spectrum import lowest_eigenvalues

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
    "SparseLU",
    "Stencil",
    "TooLarge",
    "choose_plan",
    "lowest_eigenvalues",
]
