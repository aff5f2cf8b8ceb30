"""The public `solve`: check the options, run the compiled loop, attach derivatives."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import Static, compiled
from ..linalg import LinearSolver, host_errors
from ..system import Prepared, Problem, prepare
from ._damping import AffineCovariant
from ._implicit import Inputs, differentiable
from ._loop import Options, newton
from ._solution import Solution, amend, raise_on_failure

DEFAULT_DAMPING = AffineCovariant()


def solve(
    problem: Problem,
    x0: Any,
    args: Any = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 100,
    damping: AffineCovariant | None = DEFAULT_DAMPING,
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
        rtol: stop at a step this small relative to each leaf of x. The default is √eps.
        atol: also stop at a step whose norm is this small. The default is zero.
        max_steps: the most Newton steps.
        damping: the paper's Algorithm 2; or None for full steps, Algorithm 1.
        linear_solver: by default chosen from the structure and the platform.
        norm: `norm(dx)` of a tangent vector shaped like x, for θ and `atol`. The default is the
            largest norm at a node.
        verbose: print a row for each step.
        throw: raise `SolveError` on failure, or else report it in the result's `status`.
    """
    prepared = prepare(problem, x0, args, linear_solver)
    options = make_options(prepared, rtol, atol, max_steps, damping, norm, verbose)
    built = prepared.built
    with host_errors():
        solution = _compiled(built.recipe, built.arrays, prepared.x, prepared.args, options)
        jax.block_until_ready(solution.converged)
    return raise_on_failure(solution) if throw else solution


@compiled
def _compiled(
    recipe: Static, arrays: list[Array], x0: list[Array], args: list[Array], options: Options
) -> Solution:
    system = recipe.value.unflatten(arrays)
    inputs = Inputs(system, system.points(x0), args)
    with jax.default_matmul_precision("highest"):
        solution = newton(*lax.stop_gradient((*inputs, options)))
        value = differentiable(inputs, solution.value, solution.converged)
    return amend(solution, value=system.state(value))


def make_options(
    prepared: Prepared,
    rtol: Any,
    atol: Any,
    max_steps: int,
    damping: AffineCovariant | None,
    norm: Callable[[Any], Array] | None,
    verbose: bool,
) -> Options:
    if not isinstance(max_steps, numbers.Integral) or max_steps < 1:
        raise ValueError(f"max_steps must be a positive integer, but is {max_steps!r}.")
    if not isinstance(damping, AffineCovariant | None):
        raise TypeError(f"damping must be AffineCovariant(...) or None, not {damping!r}.")
    dtype = prepared.system.dtype
    rtol, atol = _tolerance("rtol", rtol, dtype), _tolerance("atol", atol, dtype)
    if dtype == np.float32:
        _require_precision(prepared, rtol, atol)
    staged = None
    if norm is not None:
        staged = prepared.stage(lambda dx, _: jnp.asarray(norm(dx), dtype), states=1)
        if staged.outputs.shape != ():
            raise ValueError(f"norm must return a scalar, not shape {staged.outputs.shape}.")
    return Options(rtol, atol, staged, int(max_steps), damping, bool(verbose))


def _tolerance(name: str, value: Any, dtype: np.dtype) -> Any:
    if value is None or isinstance(value, jax.core.Tracer):
        return value
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} must be zero or positive, but is {value}.")
    return np.asarray(value, dtype)


def _require_precision(prepared: Prepared, rtol: Any, atol: Any) -> None:
    if any(isinstance(a, jax.core.Tracer) for a in (rtol, atol)):
        return
    eps = np.finfo(np.float32).eps
    too_fine = rtol and rtol < eps
    if atol and not rtol and not any(isinstance(a, jax.core.Tracer) for a in prepared.x):
        too_fine = atol < eps * min(np.abs(np.asarray(a)).max() for a in prepared.x)
    if too_fine:
        raise ValueError(
            f"A tolerance of {rtol or atol:.1e} is beyond the precision of float32, {eps:.1e} "
            "relative. Loosen it, or call jax.config.update('jax_enable_x64', True) and pass a "
            "float64 start."
        )
