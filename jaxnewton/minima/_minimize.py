"""The public `minimize`."""

from collections.abc import Callable
from typing import Any

from jax import Array

from .._types import Args, State, Tangent
from ..drivers import detached
from ..linalg import LinearSolver
from ..newton import (
    DEFAULT_DAMPING,
    Inputs,
    Options,
    Shifted,
    Solution,
    concluded,
    drive_solver,
    lead_in,
    make_options,
    make_solution,
    papers_method,
    raise_on_failure,
    run,
    solve_constrained,
    unless_on_a_ridge,
)
from ..system import Assembly, Constrained, Problem, System, prepare
from ._runaway import unless_run_off


def minimize(
    problem: Problem,
    x0: State,
    args: Args = None,
    *,
    prescribed: State = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 300,
    linear_solver: LinearSolver | None = None,
    norm: Callable[[Tangent], Array] | None = None,
    verbose: bool = False,
    callback: Callable[[Any], Any] | None = None,
    throw: bool = True,
) -> Solution:
    """Go downhill from x0 to a local minimum of the problem's energy.

    It leaves saddles, and needs nothing declared where a symmetry makes the minimum one of many.
    What is the same for all of them has derivatives, and those of anything else are NaN.

    Args:
        problem: a problem with an energy.
        x0: the start, which also holds the values of fixed nodes.
        args: any pytree, passed on to the energy.
        max_steps: the most steps. The other options are those of `solve`.

    Returns:
        A `Solution`.

    Examples:
        >>> wells = jn.Problem.from_energy(lambda x, args: (x**2 - 1) ** 2, jn.Euclidean())
        >>> print(f"{jn.minimize(wells, 0.1).value:.6f}")
        1.000000
    """
    has_duals = isinstance(problem, Problem) and any(problem._dual)
    prepared = prepare(problem, x0, args, linear_solver, has_duals or None, sliced=True)
    energy = prepared.energy(problem, "minimize")
    if problem.bundle is not None:
        raise ValueError("minimize takes no bundle: a minimum is tested with tangent vectors.")
    options = make_options(prepared, rtol, atol, max_steps, norm, verbose, callback)
    prepared, options = lead_in(prepared, problem, prescribed, options, DEFAULT_DAMPING)
    driven = _minimize_constrained if isinstance(prepared.system, Constrained) else _minimize
    solution = drive_solver(driven, prepared.system, options, prepared.x, prepared.args, energy)
    return raise_on_failure(solution) if throw else solution


def _minimize(
    system: System, options: Options, x0: list[Array], args: list[Array], energy: Assembly
) -> Solution:
    inputs = Inputs(system, system.domain.points(x0), args)
    end, _ = run(*detached((Shifted(energy), *inputs, options)))
    end = unless_on_a_ridge(detached(system), end, detached(args))
    end = unless_run_off(*detached((system.domain, energy, inputs.x0, end, args)))
    x, value = concluded(inputs, end, energy, is_minimum=True)
    return make_solution(system.domain, end._replace(x=x), value)


def _minimize_constrained(
    system: Constrained, options: Options, x0: list[Array], args: list[Array], energy: Assembly
) -> Solution:
    damping = papers_method(DEFAULT_DAMPING)
    return solve_constrained(system, options, x0, args, damping, energy, is_minimum=True)  # type: ignore[arg-type]
