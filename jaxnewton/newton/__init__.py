"""Newton's method: one loop, and the methods that it drives."""

from ._control import choose, repeat, when
from ._descend import descend
from ._implicit import Inputs, differentiable
from ._loop import Task, newton
from ._method import Method
from ._minimize import minimize
from ._model import Equation
from ._options import Options, make_options
from ._programs import papers_method, run
from ._solution import Solution, SolveError, amend, make_solution, raise_on_failure
from ._solve import DEFAULT_DAMPING, solve
from ._stability import stability
from ._status import BAD_INPUT, RUNNING, Status, is_among
from .methods import AffineCovariant

__all__ = [
    "BAD_INPUT",
    "DEFAULT_DAMPING",
    "RUNNING",
    "AffineCovariant",
    "Equation",
    "Inputs",
    "Method",
    "Options",
    "Solution",
    "SolveError",
    "Status",
    "Task",
    "amend",
    "choose",
    "descend",
    "differentiable",
    "is_among",
    "make_options",
    "make_solution",
    "minimize",
    "newton",
    "papers_method",
    "raise_on_failure",
    "repeat",
    "run",
    "solve",
    "stability",
    "when",
]
