"""The public `solve`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..linalg import LinearSolver, host_errors
from ..system import Problem, null_directions, prepare
from ._options import make_options
from ._programs import run
from ._solution import Solution, amend, raise_on_failure
from ._status import Status
from .methods import AffineCovariant

DEFAULT_DAMPING = AffineCovariant()
_STEPS, _FALLBACK_STEPS = 100, 200


def solve(
    problem: Problem,
    x0: Any,
    args: Any = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    damping: AffineCovariant | None = DEFAULT_DAMPING,
    fallback: bool = True,
    linear_solver: LinearSolver | None = None,
    norm: Callable[[Any], Array] | None = None,
    verbose: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve F(x)(e) = 0 for all e by Newton's method, from x0.

    Args:
        problem: what to solve.
        x0: the start, which also holds the values of fixed nodes.
        args: any pytree, passed on to the residual.
        rtol: stop early, at a step this small relative to each leaf of x. By default every unknown
            is solved to round-off.
        atol: stop early, at a step whose norm is this small.
        max_steps: the most steps in all. By default 100, and 200 more for the fallback.
        damping: the paper's Algorithm 2; or None for full steps alone, Algorithm 1.
        fallback: where Algorithm 2 stalls or creeps, go on by a trust region or by full steps.
        linear_solver: by default chosen from the structure and the platform.
        norm: `norm(dx)` of a tangent vector shaped like x, for θ and `atol`. The default is the
            largest norm at a node.
        verbose: print a row for each step.
        throw: raise `SolveError` on failure, or else report it in the result's `status`.
    """
    prepared = prepare(problem, x0, args, linear_solver)
    if not isinstance(fallback, bool | np.bool_):
        raise TypeError(f"fallback must be True or False, not {fallback!r}.")
    further = _FALLBACK_STEPS * bool(max_steps is None and fallback and damping is not None)
    steps = _STEPS if max_steps is None else max_steps
    options = make_options(prepared, rtol, atol, steps, norm, verbose, further)
    with host_errors():
        solution = run(prepared.built, prepared.x, prepared.args, options, damping, bool(fallback))
        if (status := solution.status) is Status.CONVERGED:
            return solution
        if status is Status.SINGULAR:
            at_end = prepared._replace(x=jax.tree.leaves(solution.value))
            solution = amend(solution, _nullity=null_directions(at_end))
    return raise_on_failure(solution) if throw else solution
