"""The public `solve`: check the options, and run as little of the compiled loop as will do."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import Static, compiled, is_eager
from ..linalg import LinearSolver, host_errors
from ..system import Prepared, Problem, null_directions, prepare
from ._implicit import Inputs, differentiable
from ._loop import Task, begin, iterate
from ._method import Method, State
from ._options import Options, make_options
from ._solution import Solution, amend, make_solution, raise_on_failure
from ._status import BAD_INPUT, RUNNING, Status
from .methods import AffineCovariant, Damped, FullSteps, WithFallback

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
    programs = _programs(damping, bool(fallback))
    further = _FALLBACK_STEPS * (max_steps is None and programs.whole is not programs.careful)
    steps = _STEPS if max_steps is None else max_steps
    options = make_options(prepared, rtol, atol, steps, norm, verbose, further)
    inputs = prepared.built.recipe, prepared.built.arrays, prepared.x, prepared.args, options
    with host_errors():
        if is_eager():
            solution = _lazily(programs, inputs)
            solution = _with_nullity(solution, prepared)
        else:
            solution, _ = _solve(programs.whole, *inputs, None)
    return raise_on_failure(solution) if throw else solution


def papers_method(damping: Any) -> Method:
    if not isinstance(damping, AffineCovariant | None):
        raise TypeError(f"damping must be AffineCovariant(...) or None, not {damping!r}.")
    return FullSteps() if damping is None else Damped(damping)


class _Programs(NamedTuple):
    """Each is a method, and whether its loop is lean. Each does all that the one before does."""

    lean: Static
    careful: Static
    whole: Static


@functools.lru_cache(16)
def _programs(damping: AffineCovariant | None, fallback: bool) -> _Programs:
    lean, careful = (Static((papers_method(damping), lean)) for lean in (True, False))
    rescued = fallback and damping is not None
    return _Programs(lean, careful, Static((WithFallback(damping), False)) if rescued else careful)  # type: ignore[arg-type]


def _lazily(programs: _Programs, inputs: tuple[Any, ...]) -> Solution:
    """Compile care only for a solve that is in doubt, and the fallback only for one that fails."""
    solution, state = so_far = _solve(programs.lean, *inputs, None)
    code, options = int(np.asarray(solution._code)), inputs[-1]
    creeps = code == Status.TOO_MANY_STEPS and options.most_steps > options.max_steps
    if code != RUNNING and not creeps:
        return solution
    if code == RUNNING and np.asarray(state.tiny_steps) and not options.verbose:
        solution, _ = _solve(programs.careful, *inputs, so_far)
        if solution.status in (Status.CONVERGED, *BAD_INPUT) or programs.whole is programs.careful:
            return solution
    return _solve(programs.whole, *inputs, so_far)[0]


@compiled
def _solve(
    program: Static,
    recipe: Static,
    arrays: list[Array],
    x0: list[Array],
    args: list[Array],
    options: Options,
    so_far: tuple[Solution, State] | None,
) -> tuple[Solution, State]:
    """The solution, and what else a later program needs to go on from it."""
    (method, lean), system = program.value, recipe.value.unflatten(arrays)
    inputs = Inputs(system, system.points(x0), args)
    task = Task(*lax.stop_gradient((*inputs, options)))
    if so_far is None:
        state, stray = begin(method, task)
    else:
        solution, state = so_far
        state, stray = (
            state._replace(x=system.points(jax.tree.leaves(solution.value))),
            solution._stray,
        )
        rows = jnp.stack(jax.tree.leaves(solution.history), axis=1, dtype=system.dtype)
        state = state._replace(steps=solution.steps, code=solution._code, history=rows)
    state = iterate(method, task, state, lean)
    x = differentiable(inputs, state.x, state.code == Status.CONVERGED.value)
    solution = make_solution(system, system.state(x), state.code, state.steps, state.history, stray)
    return solution, state._replace(x=None, steps=None, code=None, history=None, memory=None)  # type: ignore[arg-type]


def _with_nullity(solution: Solution, prepared: Prepared) -> Solution:
    if solution.status is not Status.SINGULAR:
        return solution
    at_end = prepared._replace(x=jax.tree.leaves(solution.value))
    return amend(solution, _nullity=null_directions(at_end))
