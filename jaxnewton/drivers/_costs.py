"""What compiling costs and saves, in seconds on a small machine.

They are counted from the programs and never timed, so that a script compiles the same programs,
and gives the same bits, in every run. Only their ratios matter.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from jax.extend.core import ClosedJaxpr, Jaxpr, Var

_COMPILING, _COMPILING_AN_OPERATION = 0.04, 3e-4  # of a piece, with optimisation
_SAVED_IN_COMPILING = 0.4  # the share that goes without it
_FELT_IN_BACKGROUND = 0.4  # the share that a caller waits for, if another thread compiles
_UNOPTIMISED_ENTRY = 1.5e-9  # what an operation then takes longer, for each entry of its result
_USUAL_CALLS, _USUAL_ROUNDS = 5, 5  # of a piece in one solve, and of a `while_loop`

_COMPILING_A_LOOP, _COMPILING_A_BRANCH = 1.0, 0.4  # around the pieces
_CALL_FROM_PYTHON, _ENTRY_IN_PYTHON = 3e-4, 1e-8  # the latter for its largest array
# What has been run so often will be run more. So compile once Python has cost a share of that: this
# much for each second of the pause, since a short one is hardly felt and a long one must be earned.
_SHARE = 1 / 10
_VIEWS = {"broadcast_in_dim", "optimization_barrier", "reshape", "slice", "squeeze", "transpose"}


class Size(NamedTuple):
    """How large a program is."""

    operations: int
    work: float  # the array entries that it computes in one call
    largest: int  # the size of the largest array that it takes or returns

    @classmethod
    def of(cls, jaxpr: ClosedJaxpr) -> "Size":
        ends = map(_entries, [*jaxpr.jaxpr.invars, *jaxpr.jaxpr.outvars])
        return cls(*_count(jaxpr), max(ends, default=0))

    @property
    def in_python(self) -> float:
        """The cost of calling the program from Python, and of going on with its results."""
        return _CALL_FROM_PYTHON + _ENTRY_IN_PYTHON * self.largest

    def calls_before_optimising(self, solves: float, in_numpy: bool = False) -> float:
        """After how many calls optimising pays; or zero, if so many solves will repay it."""
        price = _COMPILING + _COMPILING_AN_OPERATION * self.operations
        calls = price / (_UNOPTIMISED_ENTRY * max(self.work, 1))
        if calls * (1 if in_numpy else _SAVED_IN_COMPILING) < solves * _USUAL_CALLS:
            return 0
        return _FELT_IN_BACKGROUND * calls


def is_worth_a_loop(spent: float, pieces: Iterable[Size], branches: int) -> bool:
    """Whether to compile these pieces and branches as one, after Python has cost so much."""
    operations = sum(size.operations for size in pieces)
    price = _COMPILING_A_LOOP + _COMPILING_A_BRANCH * branches
    price += _COMPILING_AN_OPERATION * operations
    return spent > _SHARE * price**2


def _count(jaxpr: Jaxpr | ClosedJaxpr) -> tuple[int, float]:
    operations, work = 0, 0.0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name = equation.primitive.name
        entries = 0 if name in _VIEWS else max(map(_entries, equation.outvars), default=0)
        rounds = {"reduce": entries, "while": _USUAL_ROUNDS}.get(name, 1)
        values = [*equation.params.values(), *equation.params.get("branches", ())]
        bodies = [_count(own) for own in values if hasattr(own, "eqns")]
        operations += sum(count for count, _ in bodies) or 1
        work += sum(own for _, own in bodies) * equation.params.get("length", rounds) or entries
    return operations, work


def _entries(variable: Var) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
