"""Newton's method: one loop, and the methods that it drives."""

from ._implicit import Inputs, differentiable
from ._loop import Gleaner, Task, newton
from ._method import Method
from ._model import Equation, Model
from ._options import Options, make_options
from ._programs import papers_method, run
from ._solution import Solution, SolveError, amend, make_solution, raise_on_failure
from ._solve import DEFAULT_DAMPING, solve
from ._status import BAD_INPUT, RUNNING, TOO_LEAN, Status, is_among
from .methods import AffineCovariant, Shifted

__all__ = [
    "BAD_INPUT",
    "DEFAULT_DAMPING",
    "RUNNING",
    "TOO_LEAN",
    "AffineCovariant",
    "Equation",
    "Gleaner",
    "Inputs",
    "Method",
    "Model",
    "Options",
    "Shifted",
    "Solution",
    "SolveError",
    "Status",
    "Task",
    "amend",
    "differentiable",
    "is_among",
    "make_options",
    "make_solution",
    "newton",
    "papers_method",
    "raise_on_failure",
    "run",
    "solve",
]
