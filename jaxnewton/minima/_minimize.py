"""The public `minimize`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..kernels import Static, compiled
from ..linalg import LinearSolver, host_errors
from ..newton import (
    Inputs,
    Options,
    Shifted,
    Solution,
    Task,
    amend,
    differentiable,
    make_options,
    newton,
    raise_on_failure,
)
from ..system import SINGULAR, Points, Problem, prepare, sensitivity


def minimize(
    problem: Problem,
    x0: Any,
    args: Any = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 300,
    linear_solver: LinearSolver | None = None,
    norm: Callable[[Any], Array] | None = None,
    verbose: bool = False,
    throw: bool = True,
) -> Solution:
    """Go downhill from x0 to a local minimum of the problem's energy.

    It leaves saddles, and needs nothing declared where a symmetry makes the minimum one of many.
    The derivatives of such a minimum are NaN. The options are those of `solve`.
    """
    prepared = prepare(problem, x0, args, linear_solver)
    energy = prepared.energy(problem, "minimize")
    if problem.bundle is not None:
        raise ValueError("minimize takes no bundle: a minimum is tested with tangent vectors.")
    options = make_options(prepared, rtol, atol, max_steps, norm, verbose)
    recipes = Static((prepared.built.recipe, energy.recipe))
    with host_errors():
        solution = _minimize(
            recipes, prepared.built.arrays, energy.arrays, prepared.x, prepared.args, options
        )
        jax.block_until_ready(solution.converged)
    return raise_on_failure(solution) if throw else solution


@compiled
def _minimize(
    recipes: Static,
    arrays: list[Array],
    energy_arrays: list[Array],
    x0: list[Array],
    args: list[Array],
    options: Options,
) -> Solution:
    of_system, of_energy = (recipe.value for recipe in recipes.value)
    system = of_system.unflatten(arrays)
    inputs = Inputs(system, system.points(x0), args)
    method = Shifted(of_energy.unflatten(lax.stop_gradient(energy_arrays)))
    solution, _ = newton(method, Task(*lax.stop_gradient((*inputs, options))))
    x = differentiable(inputs, solution.value, solution.converged)
    x = _only_if_isolated(x, lax.stop_gradient((system, solution.value, args)), solution.converged)
    return amend(solution, value=system.state(x))


@eqx.filter_custom_jvp
def _only_if_isolated(x: Points, place: Any, converged: Array) -> Points:
    return x


@_only_if_isolated.def_jvp
def _nan_unless_isolated(primals: Any, tangents: Any) -> tuple[Points, Points]:
    """The factors of a singular matrix would give finite derivatives that mean nothing."""
    x, place, converged = primals
    factor = jnp.where(converged & ~(sensitivity(*place) <= SINGULAR), jnp.nan, 1)
    changes = [jnp.zeros_like(y) if t is None else t for y, t in zip(x, tangents[0], strict=True)]
    return x, [factor.astype(t.dtype) * t for t in changes]
