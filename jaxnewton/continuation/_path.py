"""Warm-started solves along a path of parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._types import Args, Flag, Numeric, PyTree, Scalar, State, Tangent
from ..drivers import (
    Static,
    choose,
    compile_ahead,
    detached,
    each,
    is_eager,
    loop,
    scan,
    when,
    xp,
)
from ..linalg import LinearSolver
from ..newton import (
    BAD_INPUT,
    DEFAULT_DAMPING,
    AffineCovariant,
    End,
    Epilogue,
    Inputs,
    Method,
    Model,
    Options,
    Root,
    Solution,
    Status,
    concluded,
    drive_solver,
    finish,
    is_among,
    lead_in,
    located,
    make_options,
    make_solution,
    papers_method,
    raise_on_failure,
    run,
    show,
    with_multipliers,
)
from ..system import (
    Assembly,
    Box,
    Constrained,
    Domain,
    Points,
    Problem,
    System,
    lists_as_arrays,
    placed,
    prepare,
    pull,
)
from ._moves import Moves
from ._stride import Knot, around_corners, compare, length, never_turns, room_to_fold

_USUAL_STRIDES = 3  # to an entry
_SHORT_STRIDE = 1 / 200  # of the way between two entries


def follow_path(
    problem: Problem,
    x0: State,
    args_path: Args = None,
    *,
    prescribed: State = None,
    max_halvings: int = 10,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 30,
    damping: AffineCovariant | None = DEFAULT_DAMPING,
    linear_solver: LinearSolver | None = None,
    norm: Callable[[Tangent], Array] | None = None,
    verbose: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve for each of a list of args, and stay on the branch of the first solution.

    Each solve starts from the tangent prediction of the one before, and has no fallback. A stride
    that fails, or that may have left the branch, is halved. Where the path stops, as at a fold, the
    entry holds the cause and the last point reached, and later ones are `Status.NOT_REACHED`.

    Args:
        problem: what to solve.
        x0: a start for the first entry.
        args_path: args with a leading axis for the entries. Floats are interpolated linearly, and
            integers not at all. Scalars and single `Field`s are the same for all entries.
        prescribed: the values of what is fixed, stacked in the same way. On a manifold they take
            the shortest curve between two entries.
        max_halvings: the shortest stride is `2**-max_halvings` of the way between two entries.
        max_steps: the most steps in one stride.
        verbose: print a row for each stride. The other options are those of `solve`.

    Returns:
        A `Solution`, stacked along the entries. Its `steps` and `history` are those of the last
        stride to each.

    Examples:
        >>> square = jn.Problem(lambda x, e, args: (x**2 - args) * e, jn.Euclidean())
        >>> print(np.round(jn.follow_path(square, 1.0, [1.0, 4.0, 9.0]).value, 6))
        [1. 2. 3.]
    """
    args_path = lists_as_arrays(args_path)
    args_path = jax.tree.map(_sliceable, args_path) if is_eager() else args_path
    varies = jax.tree.map(_varies, args_path, is_leaf=_knows_its_axes)
    lengths = set(
        jax.tree.leaves(jax.tree.map(lambda a, v: len(a) if v else None, args_path, varies))
    )
    if prescribed is None or lengths:
        _require_one(lengths)
    if not isinstance(max_halvings, int) or not 0 <= max_halvings <= 20:
        raise ValueError(f"max_halvings must be an integer from 0 to 20, but is {max_halvings!r}.")
    prepared = prepare(
        problem,
        x0,
        jax.tree.map(lambda a, v: a[0] if v else a, args_path, varies),
        linear_solver,
        constrained=None,
        sliced=True,
    )
    numbers = map(prepared.arguments.numbers_of, (args_path, varies))
    path = [own if changes else None for own, changes in zip(*numbers, strict=True)]
    options = make_options(prepared, rtol, atol, max_steps, norm, verbose)
    moves = None
    if prescribed is not None:
        moves = Moves.of(problem, prepared, prescribed)
        _require_one(lengths := lengths | {len(own) for own in jax.tree.leaves(moves.stacked)})
        first = prepared.system.domain.state(moves.entry(0))
        prepared = lead_in(prepared, problem, first, options, damping)[0]
    settings = papers_method(damping), Static(2.0**-max_halvings), prepared.energy_if_any(problem)
    solves = _USUAL_STRIDES * lengths.pop()
    inputs = prepared.x, prepared.args, path, moves
    solution = drive_solver(_path, prepared.system, options, *inputs, *settings, solves=solves)
    return raise_on_failure(solution) if throw else solution


def _require_one(lengths: set[int]) -> None:
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "The arrays of args_path must share a leading axis with one entry for each point of "
            f"the path, as must those of prescribed, but their lengths are {sorted(lengths)}. A "
            "tuple is no array."
        )


def _sliceable(leaf: PyTree) -> PyTree:
    """The leaf as a NumPy array, since JAX would compile a program to take an entry of it."""
    is_plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype) and leaf.ndim
    return np.asarray(leaf) if is_plain else leaf


def _knows_its_axes(node: PyTree) -> bool:
    return hasattr(type(node), "_is_stacked")


def _varies(node: PyTree) -> PyTree:
    """For each leaf, whether it has the axis of the path."""
    if _knows_its_axes(node):
        return jax.tree.map(lambda _: node._is_stacked, node)
    return eqx.is_array(node) and node.ndim > 0


def _path(
    system: System,
    options: Options,
    x0: list[Array],
    first: list[Array],
    path: list[Array | None],
    moves: Moves | None,
    method: Method,
    shortest: Static,
    energy: Assembly | None,
) -> Solution:
    start = given = system.domain.points(x0)
    if is_eager():
        _compile_ahead(system, start, first)
    conflict = np.zeros((), bool)
    if isinstance(system, Constrained):
        system, start, conflict = system.started(given, first)  # type: ignore[assignment]
        method = Root(detached(system), method)  # type: ignore[arg-type]

    path = path, moves and moves.stacked  # type: ignore[assignment]

    def finished(entry: tuple[PyTree, End]) -> tuple[End, PyTree, Array | None]:
        (varying, values), end = entry
        args, fixed = _args_at(first, varying), given if moves is None else moves.at(values)
        if isinstance(system, Constrained):
            x, multipliers, value = finish(system, fixed, args, end, energy)
            return located(detached(system), end, conflict)._replace(x=x), multipliers, value  # type: ignore[arg-type]
        x, value = concluded(Inputs(system, fixed, args), end, energy)
        return end._replace(x=x), (), value

    inputs = detached((system, start, first, path, moves, options))
    ends, covered = _follow(method, shortest.value, conflict.any(), *inputs)
    ends, multipliers, energies = each(finished, (path, ends))
    solution = make_solution(system.domain, ends, energies, covered)
    return with_multipliers(solution, system, multipliers) if multipliers else solution  # type: ignore[arg-type]


def _compile_ahead(system: System, x: Points, args: list[Array]) -> None:
    system.compile_ahead(x, args)
    compile_ahead(Domain.tangent, system.domain, x, system.domain.zero())
    compile_ahead(Domain.coordinates, system.domain, x, x)
    compile_ahead(pull, system, x, args, [None if _is_discrete(a) else a for a in args], None)


def _args_at(first: list[Array], varying: list[Array | None]) -> list[Array]:
    return [shared if own is None else own for shared, own in zip(first, varying, strict=True)]


class _Point(NamedTuple):
    """The last solution on the path."""

    x: Points
    slopes: Array  # its tangents, for the whole way to this entry and from there to the next
    room: Array  # see `room_to_fold`
    held: Array | None  # its active set, under constraints


class _Progress(NamedTuple):
    point: _Point
    covered: Scalar
    stride: Scalar
    last: End


def _follow(
    method: Method,
    shortest: float,
    is_refused: Flag,
    system: System,
    x0: Points,
    first: list[Array],
    path: PyTree,
    moves: Moves | None,
    options: Options,
) -> tuple[End, Array]:
    """For each entry, how its last stride ended, and how much of the way to it was covered."""
    domain, quiet = system.domain, dataclasses.replace(options, verbose=False)
    zero, one, inf = np.array([0, 1, np.inf], domain.dtype)
    rows, stray = xp.zeros((options.max_steps, 4), domain.dtype), xp.full(2, -1, np.int32)
    unreached = End(x0, xp.int32(Status.NOT_REACHED.value), xp.int32(0), rows, stray)

    def to_entry(carry: PyTree, entries: PyTree) -> tuple[PyTree, tuple[End, Array]]:
        point, (source, values), index, alive, opening = carry
        target, beyond = (_args_at(first, varying) for varying, _ in entries)
        ways = _difference(source, target, beyond)
        ends = moves and [moves.at(own) for own in (values, entries[0][1], entries[1][1])]
        # Where integers change there is no branch to stay on.
        same = [(a == b).all() for a, b in zip(source, target, strict=True) if _is_discrete(a)]
        is_leap = (index == 0) | ~xp.array(same, bool).all()

        def stride(progress: _Progress) -> _Progress:
            old, t = progress.point, xp.minimum(progress.covered + progress.stride, 1)
            share, args = t - progress.covered, _between(source, target, t)
            x, step, velocities = old.x, share * old.slopes[0], None
            guess, knot = domain.retract(x, step), _knot(domain, x, step)
            if moves is not None:  # the chord is judged without what was prescribed
                now, velocities = moves.on_the_way(domain, ends, t)
                x, guess = (placed(domain, own, now) for own in (x, guess))
                knot = knot._replace(x=x)
            guess = choose((index > 0) & (domain.first_stray(guess)[0] < 0), guess, x)
            near_fold = old.room <= 4 * length(knot.change)
            arrive = functools.partial(
                _arrive, knot, old.held, near_fold, (ways, velocities), share, share / 2 < shortest
            )
            epilogue = Epilogue(arrive, (old, np.True_))
            last, (new, stays) = run(method, system, guess, args, quiet, epilogue, is_refused)
            stays |= is_leap & (progress.covered == 0)
            folds = (index > 0) & (~stays | _is_at_fold(last.code, near_fold, share))
            last = last._replace(code=choose(folds, np.int32(Status.FOLD), last.code))
            if options.verbose:
                show(_print_stride, index, t, last.steps, last.code)
            hopeless = (index == 0) | is_among(last.code, *BAD_INPUT)
            halved = progress._replace(stride=choose(hopeless, zero, share / 2), last=last)
            # Right after a refusal, twice the stride would most often be refused again.
            was_refused = ~progress.last.converged & (progress.last.code != unreached.code)
            grown = choose(was_refused, progress.stride, 2 * progress.stride)
            return choose(last.converged, _Progress(new, t, grown, last), halved)

        end = loop(
            lambda p: alive & (p.covered < 1) & (p.stride >= shortest),
            stride,
            _Progress(point, zero, opening, unreached),
        )
        point = end.point._replace(slopes=end.point.slopes[::-1])
        opening = xp.clip(end.stride, one / 4, one)
        carry = point, (target, entries[0][1]), index + 1, end.last.converged, opening
        return carry, (end.last._replace(x=point.x), end.covered)

    start = _Point(x0, xp.stack([domain.zero()] * 2), inf, _held(domain))
    values = jax.tree.map(lambda a: a[0], path[1])
    later = jax.tree.map(lambda a: a[np.arange(1, len(a) + 1).clip(max=len(a) - 1)], path)
    return scan(to_entry, (start, (first, values), np.int32(0), np.True_, one), (path, later))[1]


def _arrive(
    old: Knot,
    was_held: Array | None,
    near_fold: Array,
    ways: PyTree,
    share: Array,
    is_shortest: Array,
    model: Model,
    end: Points,
    error: Array,
) -> tuple[_Point, Array]:
    """The new point with its tangents, and whether it is on the branch of the old one."""
    equation, domain, factors = model.equation, model.equation.domain, model.factors
    system, args, x = equation[:3]

    def slope(way: PyTree) -> Array:
        change = -factors.solve(pull(system, x, args, *way))
        return domain.coordinates(end, domain.tangent(x, change))

    slopes = each(slope, ways) if jax.tree.leaves(ways) else xp.stack([domain.zero()] * 2)
    knots = old, _knot(domain, end, share * slopes[0])
    room, held = room_to_fold(*knots), _held(domain)
    if held is not None:
        has_corner = xp.any(held != was_held)
        knots = choose(has_corner, around_corners(*knots, domain.tree.num_leaves), knots)
        room = xp.where(has_corner, np.inf, room)
    plausible, odd = compare(*knots, error, is_shortest, near_fold)
    suspect = plausible & xp.array([own.any() for own in odd]).any()
    stays = when(suspect, lambda: never_turns(*knots, odd, equation, factors), plausible)
    return _Point(end, slopes, room, held), stays


def _held(domain: Domain) -> Array | None:
    return domain.held if isinstance(domain, Box) else None


def _knot(domain: Domain, x: Points, step: Array) -> Knot:
    return Knot(x, domain.tangent(x, step))


def _is_at_fold(code: Array, near_fold: Array, share: Array) -> Array:
    # Over a short stride, the Newton path meets a singular matrix only if the branch does.
    blocked = (code == Status.DAMPING_TOO_SMALL.value) & (share < _SHORT_STRIDE)
    lost = is_among(code, Status.DAMPING_TOO_SMALL, Status.SINGULAR, Status.TOO_MANY_STEPS)
    return blocked | lost & near_fold


def _is_discrete(array: Array) -> bool:
    return not eqx.is_inexact_array(array)


def _difference(source: list[Array], target: list[Array], beyond: list[Array]) -> list[Numeric]:
    triples = zip(source, target, beyond, strict=True)
    return [None if _is_discrete(a) else xp.stack([b - a, c - b]) for a, b, c in triples]


def _between(source: list[Array], target: list[Array], t: Array) -> list[Array]:
    def blend(a: Array, b: Array) -> Array:
        if _is_discrete(a):
            return b
        return xp.where((t == 1) | (a == b), b, a + t.astype(a.dtype) * (b - a))

    return list(map(blend, source, target))


def _print_stride(*values: Scalar) -> None:
    index, t, steps, code = (np.asarray(value).item() for value in values)
    print(
        f"entry {index:4d}   {t:6.1%} of the way   {steps:3d} steps   {Status(code)!s}", flush=True
    )
