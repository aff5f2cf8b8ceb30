"""From a problem and a point to the Newton system."""

from ._check import Report, check
from ._constraint import Bounds, Constraint
from ._domain import Domain
from ._equations import Equations, Matrix
from ._field import Points, StateField
from ._functions import called, scalar
from ._inputs import distribute, lists_as_arrays, match, split_state
from ._linearize import WRONG_COUPLING, Linearization, linearize, multiplier, remainder_at
from ._polish import HOLDS, NEAR, Polisher
from ._prepare import NO_FACTORS, Prepared, prepare, prepare_matrix
from ._prescribed import Ways, placed, prescribed_points, pull, require_valid
from ._problem import Problem, has_energy
from ._singular import (
    SINGULAR,
    SYMMETRY,
    hidden_terms,
    null_directions,
    null_directions_in_words,
    row_sizes,
    sensitivity,
)
from ._system import System, energy_at
from ._term import Known, Nonlocal, Term, as_arrays
from .assembly import Assembly, QuadratureTerm, Rows, Rule
from .constraints import Box, Constrained, Sizes, dual_mask
from .symmetries import Generators, Kernel, Symmetric

__all__ = [
    "HOLDS",
    "NEAR",
    "NO_FACTORS",
    "SINGULAR",
    "SYMMETRY",
    "WRONG_COUPLING",
    "Assembly",
    "Bounds",
    "Box",
    "Constrained",
    "Constraint",
    "Domain",
    "Equations",
    "Generators",
    "Kernel",
    "Known",
    "Linearization",
    "Matrix",
    "Nonlocal",
    "Points",
    "Polisher",
    "Prepared",
    "Problem",
    "QuadratureTerm",
    "Report",
    "Rows",
    "Rule",
    "Sizes",
    "StateField",
    "Symmetric",
    "System",
    "Term",
    "Ways",
    "as_arrays",
    "called",
    "check",
    "distribute",
    "dual_mask",
    "energy_at",
    "has_energy",
    "hidden_terms",
    "linearize",
    "lists_as_arrays",
    "match",
    "multiplier",
    "null_directions",
    "null_directions_in_words",
    "placed",
    "prepare",
    "prepare_matrix",
    "prescribed_points",
    "pull",
    "remainder_at",
    "require_valid",
    "row_sizes",
    "scalar",
    "sensitivity",
    "split_state",
]
