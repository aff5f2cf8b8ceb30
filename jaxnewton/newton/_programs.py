"""Run as little of the compiled loop as will do."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import Static, compiled, is_eager
from ..system import Flat
from ._implicit import Inputs, differentiable
from ._loop import Task, begin, iterate
from ._method import Method, State
from ._options import Options
from ._solution import Solution, make_solution
from ._status import BAD_INPUT, RUNNING, TOO_LEAN, Status
from .methods import AffineCovariant, Damped, FullSteps, WithFallback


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
    if fallback and damping is not None:
        return _Programs(lean, careful, Static((WithFallback(damping), False)))
    return _Programs(lean, careful, careful)


def run(
    system: Flat, x0: Any, args: Any, options: Options, damping: Any, fallback: bool
) -> Solution:
    """An eager call compiles care only for a doubt, and the fallback only for a failure."""
    programs, inputs = _programs(damping, fallback), (system.arrays, x0, args, options)
    if not is_eager():
        return _solve(programs.whole, system.recipe, *inputs, None)[0]
    recipe = system.recipe if options.verbose else system.lean_recipe
    solution, state = so_far = _solve(programs.lean, recipe, *inputs, None)
    if (code := int(np.asarray(solution._code))) == TOO_LEAN:
        system.lean_recipe = system.recipe
        return run(system, x0, args, options, damping, fallback)
    creeps = code == Status.TOO_MANY_STEPS and options.most_steps > options.max_steps
    if code != RUNNING and not creeps:
        return solution
    if code == RUNNING and np.asarray(state.tiny_steps) and not options.verbose:
        solution, _ = _solve(programs.careful, system.recipe, *inputs, so_far)
        if solution.status in (Status.CONVERGED, *BAD_INPUT) or programs.whole is programs.careful:
            return solution
    return _solve(programs.whole, system.recipe, *inputs, so_far)[0]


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
        x, stray = system.points(jax.tree.leaves(solution.value)), solution._stray
        rows = jnp.stack(jax.tree.leaves(solution.history), axis=1, dtype=system.dtype)
        state = state._replace(x=x, steps=solution.steps, code=solution._code, history=rows)
    state = iterate(method, task, state, lean)
    x = differentiable(inputs, state.x, state.code == Status.CONVERGED.value)
    solution = make_solution(system, system.state(x), state.code, state.steps, state.history, stray)
    return solution, state._replace(x=None, steps=None, code=None, history=None, memory=None)  # type: ignore[arg-type]
