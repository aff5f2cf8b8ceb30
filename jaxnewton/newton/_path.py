"""Warm-started solves along a path of parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import Static, compiled
from ..linalg import LinearSolver, host_errors
from ..system import Points, Problem, System, lists_as_arrays, prepare
from ._damping import AffineCovariant
from ._implicit import Inputs, differentiable
from ._loop import Options, newton
from ._solution import BAD_INPUT, History, Solution, Status, amend, make_solution, raise_on_failure
from ._solve import DEFAULT_DAMPING, make_options


def follow_path(
    problem: Problem,
    x0: Any,
    args_path: Any,
    *,
    max_halvings: int = 10,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 30,
    damping: AffineCovariant | None = DEFAULT_DAMPING,
    linear_solver: LinearSolver | None = None,
    norm: Callable[[Any], Array] | None = None,
    verbose: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve for each entry along the leading axis of `args_path`, and stack the solutions.

    Each solve starts from the tangent prediction of the one before. A stride that fails is halved,
    down to `2**-max_halvings` of the way between two entries, with floats interpolated linearly.
    Integers are not interpolated, and scalars are the same for all entries. Where the path stops,
    the entry holds the cause and the last point reached, and later ones are `Status.NOT_REACHED`.
    `verbose` prints a row for each stride. The other options are those of `solve`.
    """
    args_path = lists_as_arrays(args_path)
    leaves = jax.tree.leaves(args_path)
    lengths = {len(leaf) for leaf in leaves if _varies(leaf)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "The arrays of args_path must share a leading axis with one entry for each point of "
            f"the path, but their lengths are {sorted(lengths)}."
        )
    if not isinstance(max_halvings, int) or not 0 <= max_halvings <= 20:
        raise ValueError(f"max_halvings must be an integer from 0 to 20, but is {max_halvings!r}.")
    prepared = prepare(
        problem, x0, jax.tree.map(lambda a: a[0] if _varies(a) else a, args_path), linear_solver
    )
    numbers = prepared.arguments.numbers_of(args_path)
    path = [own if _varies(own) else None for own in numbers]
    options = make_options(prepared, rtol, atol, max_steps, damping, norm, verbose)
    built = prepared.built
    with host_errors():
        solution = _compiled(
            built.recipe,
            Static(max_halvings),
            built.arrays,
            prepared.x,
            prepared.args,
            path,
            options,
        )
        jax.block_until_ready(solution.converged)
    return raise_on_failure(solution) if throw else solution


def _varies(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.ndim > 0


@compiled
def _compiled(
    recipe: Static,
    max_halvings: Static,
    arrays: list[Array],
    x0: list[Array],
    first: list[Array],
    path: list[Array | None],
    options: Options,
) -> Solution:
    system = recipe.value.unflatten(arrays)
    start = system.points(x0)

    def with_derivatives(entry: Any) -> Any:
        varying, solution = entry
        inputs = Inputs(system, start, _args_at(first, varying))
        return system.state(differentiable(inputs, solution.value, solution.converged))

    with jax.default_matmul_precision("highest"):
        solutions = _follow(
            *lax.stop_gradient((system, start, first, path, options)), max_halvings.value
        )
        return amend(solutions, value=lax.map(with_derivatives, (path, solutions)))


def _args_at(first: list[Array], varying: list[Array | None]) -> list[Array]:
    return [shared if own is None else own for shared, own in zip(first, varying, strict=True)]


class _Progress(NamedTuple):
    x: Points  # the last point on the path
    covered: Array
    stride: Array
    last: Solution


def _follow(
    system: System,
    x0: Points,
    first: list[Array],
    path: list[Array | None],
    options: Options,
    max_halvings: int,
) -> Solution:
    quiet = dataclasses.replace(options, verbose=False)
    nan = jnp.full(options.max_steps, jnp.nan, system.dtype)
    code, steps, stray = (
        jnp.int32(Status.NOT_REACHED.value),
        jnp.int32(0),
        jnp.full(2, -1, np.int32),
    )
    unreached = make_solution(system, x0, code, steps, History(nan, nan, nan), stray)

    def to_entry(carry: Any, varying: list[Array | None]) -> tuple[Any, Solution]:
        x, source, index, alive = carry
        target = _args_at(first, varying)

        def stride(progress: _Progress) -> _Progress:
            t = jnp.minimum(progress.covered + progress.stride, 1)
            old, new = _between(source, target, progress.covered), _between(source, target, t)
            guess = _choose(index > 0, _predict(system, progress.x, old, new), progress.x)
            last = newton(system, guess, new, quiet)
            if options.verbose:
                jax.debug.callback(_print_stride, index, t, last.steps, last.status)
            hopeless = (index == 0) | jnp.isin(last.status, np.array(BAD_INPUT, np.int32))
            halved = jnp.where(hopeless, 0, (t - progress.covered) / 2)
            advanced = _Progress(last.value, t, 2 * progress.stride, last)
            return _choose(last.converged, advanced, progress._replace(stride=halved, last=last))

        end = lax.while_loop(
            lambda p: alive & (p.covered < 1) & (p.stride >= 2.0**-max_halvings),
            stride,
            _Progress(x, jnp.zeros((), system.dtype), jnp.ones((), system.dtype), unreached),
        )
        solution = amend(end.last, value=end.x, _covered=end.covered)
        return (end.x, target, index + 1, solution.converged), solution

    return lax.scan(to_entry, (x0, first, 0, jnp.array(True)), path)[1]


def _predict(system: System, x: Points, old: list[Array], new: list[Array]) -> Points:
    """Go along the tangent of the path: Q*∘F' δx + ∂F/∂args (new − old) = 0."""
    change = [b - a if eqx.is_inexact_array(a) else None for a, b in zip(old, new, strict=True)]
    _, slope = eqx.filter_jvp(lambda args: system.plain().residual(x, x, args), (old,), (change,))
    if slope is None:
        return x
    factors = system.plan.factor(system.linearize(x, old)[1])
    guess = system.retract(x, -factors.release(factors.solve(slope)))
    return _choose(system.first_stray(guess)[0] < 0, guess, x)


def _between(source: list[Array], target: list[Array], t: Array) -> list[Array]:
    def blend(a: Array, b: Array) -> Array:
        if not eqx.is_inexact_array(a):
            return b
        return jnp.where((t == 1) | (a == b), b, a + t.astype(a.dtype) * (b - a))

    return list(map(blend, source, target))


def _choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), yes, no)


def _print_stride(*values: Any) -> None:
    index, t, steps, code = (np.asarray(value).item() for value in values)
    print(
        f"entry {index:4d}   {t:6.1%} of the way   {steps:3d} steps   {Status(code)!s}", flush=True
    )
