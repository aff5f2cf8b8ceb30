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

from ..kernels import Static, choose, compiled, is_eager, when
from ..linalg import LinearSolver, host_errors
from ..newton import (
    BAD_INPUT,
    DEFAULT_DAMPING,
    RUNNING,
    TOO_LEAN,
    AffineCovariant,
    Gleaner,
    Inputs,
    Method,
    Model,
    Options,
    Solution,
    Status,
    Task,
    amend,
    differentiable,
    is_among,
    make_options,
    make_solution,
    newton,
    papers_method,
    raise_on_failure,
)
from ..system import Flat, Points, Problem, System, lists_as_arrays, prepare
from ._stride import End, compare, length, never_turns, room_to_fold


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

    Each solve starts from the tangent prediction of the one before, and has no fallback. A stride
    that fails, or that may have left the branch, is halved down to `2**-max_halvings` of the way
    between two entries, with floats interpolated linearly. Integers are not interpolated, and
    scalars are the same for all entries. Where the path stops, as at a fold, the entry holds the
    cause and the last point reached, and later ones are `Status.NOT_REACHED`. `verbose` prints a
    row for each stride. The other options are those of `solve`.
    """
    args_path = lists_as_arrays(args_path)
    leaves = jax.tree.leaves(args_path)
    lengths = {len(leaf) for leaf in leaves if _varies(leaf)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "The arrays of args_path must share a leading axis with one entry for each point of "
            f"the path, but their lengths are {sorted(lengths)}. A tuple is no array."
        )
    if not isinstance(max_halvings, int) or not 0 <= max_halvings <= 20:
        raise ValueError(f"max_halvings must be an integer from 0 to 20, but is {max_halvings!r}.")
    prepared = prepare(
        problem, x0, jax.tree.map(lambda a: a[0] if _varies(a) else a, args_path), linear_solver
    )
    numbers = prepared.arguments.numbers_of(args_path)
    path = [own if _varies(own) else None for own in numbers]
    options = make_options(prepared, rtol, atol, max_steps, norm, verbose)
    built, settings = prepared.built, (papers_method(damping), max_halvings)

    def follow(recipe: Static, lean: bool) -> Solution:
        inputs = built.arrays, prepared.x, prepared.args, path, options
        return _path(Static((recipe, *settings, lean)), *inputs)

    with host_errors():
        solution = _leanly(follow, built) if is_eager() and not verbose else None
        if solution is None:
            solution = follow(built.recipe, False)
        jax.block_until_ready(solution.converged)
    return raise_on_failure(solution) if throw else solution


def _leanly(follow: Callable[[Static, bool], Solution], system: Flat) -> Solution | None:
    """The path by a lean program, or None if that meets a doubt."""
    codes = np.asarray((solution := follow(system.lean_recipe, True)).status)
    if TOO_LEAN in codes:
        system.lean_recipe = system.recipe
        return _leanly(follow, system)
    return None if RUNNING in codes else solution


def _varies(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.ndim > 0


@compiled
def _path(
    settings: Static,
    arrays: list[Array],
    x0: list[Array],
    first: list[Array],
    path: list[Array | None],
    options: Options,
) -> Solution:
    recipe, method, max_halvings, lean = settings.value
    system = recipe.value.unflatten(arrays)
    start = system.points(x0)

    def with_derivatives(entry: Any) -> Any:
        varying, solution = entry
        inputs = Inputs(system, start, _args_at(first, varying))
        return system.state(differentiable(inputs, solution.value, solution.converged))

    task = Task(*lax.stop_gradient((system, start, first, options)))
    solutions = _follow(method, task, lax.stop_gradient(path), 2.0**-max_halvings, lean)
    return amend(solutions, value=lax.map(with_derivatives, (path, solutions)))


def _args_at(first: list[Array], varying: list[Array | None]) -> list[Array]:
    return [shared if own is None else own for shared, own in zip(first, varying, strict=True)]


class _Point(NamedTuple):
    """The last solution on the path."""

    x: Points
    slopes: Array  # its tangents, for the whole way to this entry and from there to the next
    room: Array  # see `room_to_fold`


class _Progress(NamedTuple):
    point: _Point
    covered: Array
    stride: Array
    last: Solution


def _follow(
    method: Method, task: Task, path: list[Array | None], shortest: float, lean: bool
) -> Solution:
    system, x0, first, options = task
    quiet = dataclasses.replace(options, verbose=False)
    rows = jnp.zeros((options.max_steps, 4), system.dtype)
    none, stray = jnp.int32(0), jnp.full(2, -1, np.int32)
    unreached = make_solution(system, x0, none + Status.NOT_REACHED.value, none, rows, stray)

    def to_entry(carry: Any, entries: Any) -> tuple[Any, Solution]:
        point, source, index, alive = carry
        target, beyond = (_args_at(first, varying) for varying in entries)
        # Where integers change there is no branch to stay on.
        same = [(a == b).all() for a, b in zip(source, target, strict=True) if _is_discrete(a)]
        is_leap = (index == 0) | ~jnp.array(same, bool).all()

        def stride(progress: _Progress) -> _Progress:
            old, t = progress.point, jnp.minimum(progress.covered + progress.stride, 1)
            share, args = t - progress.covered, _between(source, target, t)
            guess = system.retract(old.x, share * old.slopes[0])
            guess = choose((index > 0) & (system.first_stray(guess)[0] < 0), guess, old.x)
            ways = _difference(source, target, beyond)
            arrive = functools.partial(_arrive, old, ways, share, share / 2 < shortest)
            gleaner = Gleaner(arrive, (old, jnp.array(True)))
            last, (new, stays) = newton(method, Task(system, guess, args, quiet), lean, gleaner)
            stays |= is_leap & (progress.covered == 0)
            last = amend(last, _code=_cause(last.status, stays, old, system, share, index))
            if options.verbose:
                jax.debug.callback(_print_stride, index, t, last.steps, last.status)
            hopeless = (index == 0) | is_among(last.status, *BAD_INPUT) | (last.status <= RUNNING)
            halved = progress._replace(stride=jnp.where(hopeless, 0, share / 2), last=last)
            return choose(last.converged, _Progress(new, t, 2 * progress.stride, last), halved)

        end = lax.while_loop(
            lambda p: alive & (p.covered < 1) & (p.stride >= shortest),
            stride,
            _Progress(point, jnp.zeros((), system.dtype), jnp.ones((), system.dtype), unreached),
        )
        solution = amend(end.last, value=end.point.x, _covered=end.covered)
        point = end.point._replace(slopes=end.point.slopes[::-1])
        return (point, target, index + 1, solution.converged), solution

    start = _Point(x0, jnp.stack([system.zero()] * 2), jnp.full((), jnp.inf, system.dtype))
    later = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), path)
    return lax.scan(to_entry, (start, first, 0, jnp.array(True)), (path, later))[1]


def _arrive(
    old: _Point,
    ways: list[Any],
    share: Array,
    is_shortest: Array,
    model: Model,
    end: Points,
    error: Array,
) -> tuple[_Point, Array]:
    """The new point with its tangents, and whether it is on the branch of the old one."""
    equation, factors = model.equation, model.factors
    system, args, x = equation[:3]

    def pull(way: list[Any]) -> Array:
        """∂F/∂args along a way. The tangent solves Q*∘F' δx + that = 0."""
        change = eqx.filter_jvp(lambda a: system.plain().residual(x, x, a), (args,), (way,))[1]
        return system.zero() if change is None else change

    def slope(way: list[Any]) -> Array:
        return system.coordinates(end, system.tangent(x, -factors.solve(pull(way))))

    slopes = lax.map(slope, ways) if jax.tree.leaves(ways) else jnp.stack([system.zero()] * 2)
    ends = _end(system, old.x, share * old.slopes[0]), _end(system, end, share * slopes[0])
    plausible, odd = compare(*ends, error, is_shortest, _is_near_fold(old, ends[0]))
    suspect = plausible & jnp.array([own.any() for own in odd]).any()
    stays = when(suspect, lambda: never_turns(*ends, odd, equation, factors), plausible)
    return _Point(end, slopes, room_to_fold(*ends)), stays


def _end(system: System, x: Points, step: Array) -> End:
    return End(x, system.tangent(x, step))


def _is_near_fold(point: _Point, end: End) -> Array:
    return point.room <= 4 * length(end.change)


def _cause(
    code: Array, stays: Array, old: _Point, system: System, share: Array, index: Array
) -> Array:
    near_fold = _is_near_fold(old, _end(system, old.x, share * old.slopes[0]))
    # Over a short stride, the Newton path meets a singular matrix only if the branch does.
    blocked = (code == Status.DAMPING_TOO_SMALL.value) & (share < 1 / 200)
    lost = is_among(code, Status.DAMPING_TOO_SMALL, Status.SINGULAR, Status.TOO_MANY_STEPS)
    folds = (index > 0) & (~stays | blocked | lost & near_fold)
    return jnp.where(folds, np.int32(Status.FOLD), code)


def _is_discrete(array: Array) -> bool:
    return not eqx.is_inexact_array(array)


def _difference(source: list[Array], target: list[Array], beyond: list[Array]) -> list[Any]:
    triples = zip(source, target, beyond, strict=True)
    return [None if _is_discrete(a) else jnp.stack([b - a, c - b]) for a, b, c in triples]


def _between(source: list[Array], target: list[Array], t: Array) -> list[Array]:
    def blend(a: Array, b: Array) -> Array:
        if _is_discrete(a):
            return b
        return jnp.where((t == 1) | (a == b), b, a + t.astype(a.dtype) * (b - a))

    return list(map(blend, source, target))


def _print_stride(*values: Any) -> None:
    index, t, steps, code = (np.asarray(value).item() for value in values)
    print(
        f"entry {index:4d}   {t:6.1%} of the way   {steps:3d} steps   {Status(code)!s}", flush=True
    )
