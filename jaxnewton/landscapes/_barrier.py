"""The public `find_barrier`."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._types import Args, Flag, PyTree, Scalar, State
from ..drivers import Module, compiled, detached, is_eager, xp
from ..linalg import LinearSolver, host_errors
from ..newton import (
    End,
    Inputs,
    Options,
    SolveError,
    Status,
    concluded,
    finish,
    make_options,
    make_solution,
    raise_on_failure,
)
from ..system import Assembly, Constrained, Points, Prepared, Problem, System, prepare
from ._ground import Ground
from ._orbits import Orbits
from ._string import String
from ._summit import climb
from ._terrain import Lost, Terrain
from ._ways import Ways, on_host, stacked_states

_STEPS_TO_A_MINIMUM, _NEWTON_STEPS = 300, 8
_ADVICE = " Look at its path and energies, and try another via, or more images."
_NO_BARRIER = (
    "The two ends relax to one minimum, or to two that a level valley joins, as a symmetry's does. "
    "So no barrier lies between them. Run minimize on each to see where it goes."
)


class Barrier(Module):
    """The pass between two minima. After a failure, `value` is the highest point of the path.

    Attributes:
        value: the saddle.
        height: its energy above the first minimum. This and `value` have derivatives.
        path: states from the first minimum over the saddle to the second, stacked.
        energies: the energy at each state of the path.
        progress: for each state of the path, the share of its length that lies before it.
        steps: how many times the path was moved.
        status: why the search ended. `message` says it in words.
    """

    value: State
    height: Array
    path: State
    energies: Array
    progress: Array
    steps: int = eqx.field(static=True)
    status: Status = eqx.field(static=True)
    message: str = eqx.field(static=True)

    @property
    def converged(self) -> bool:
        """Whether `value` is the saddle."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        return f"Barrier(status={self.status!s}, height={self.height}, {len(self.energies)} images)"


def find_barrier(
    problem: Problem,
    a: State,
    b: State,
    args: Args = None,
    via: State = None,
    *,
    images: int = 16,
    max_steps: int = 300,
    linear_solver: LinearSolver | None = None,
    throw: bool = True,
) -> Barrier:
    """Find the highest saddle on a path of least energy between two minima.

    The path is the one that the start path slides down to. Another `via` may find a lower one.
    It runs under `grad`, but not under `jit` or `vmap`.

    Args:
        problem: a problem with an energy. It may have constraints and dual fields.
        a: a state, which is first relaxed to its minimum.
        b: a state in the other well, with the same fixed values.
        args: any pytree, passed on to the energy.
        via: a state that the start path goes through, or a stack of them in order.
        images: about how many states the path has. More are added where a peak needs them.
        max_steps: how many times the path may be moved.
        linear_solver: as for `solve`.
        throw: raise `SolveError` if no saddle is found, or else report that in `status`.

    Returns:
        A `Barrier` with the saddle as `value`, its `height` above a, and the `path` with its
        `energies`.

    Examples:
        >>> wells = jn.Problem.from_energy(lambda x, args: (x**2 - 1) ** 2, jn.Euclidean())
        >>> print(round(float(jn.find_barrier(wells, -1.2, 0.7).height), 5))
        1.0
    """
    for name, value, least in (("images", images, 4), ("max_steps", max_steps, 1)):
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}.")
    has_duals = isinstance(problem, Problem) and any(problem._dual)
    prepared = prepare(problem, a, args, linear_solver, has_duals or None, sliced=True)
    energy = prepared.energy(problem, "find_barrier")
    if problem.bundle is not None:
        raise ValueError("find_barrier takes no bundle: a saddle is tested with tangent vectors.")
    system, start, numbers = prepared.inputs
    given: PyTree = system, energy, numbers, Ways.of(problem, system.domain), start, b, via
    given = jax.tree.map(_concrete, given)
    with jax.core.eval_context(), host_errors(), np.errstate(all="ignore"):
        string, first, status, message = _search(prepared, int(images), int(max_steps), *given)

    found = status is Status.CONVERGED
    top = string.saddle if found and string.saddle else string.top
    inputs, last = (
        Inputs(system, start, numbers),
        first._replace(x=top.x, code=xp.int32(status.value)),
    )
    x, height = (_pass if is_eager() else compiled(_pass))(inputs, first, last, energy)
    path: State = [np.stack(own) for own in zip(*(image.x for image in string.images), strict=True)]
    progress = np.cumsum([0, *string.gaps()])
    rows = [image.energy for image in string.images], progress / progress[-1]
    state, dtype = system.domain.state, system.domain.dtype
    arrays = state(x), height, state(path), *(np.asarray(own, dtype) for own in rows)
    barrier = Barrier(*jax.device_put(arrays), string.sweeps, status, message)  # type: ignore[call-arg]
    if throw and not found:
        raise SolveError(message, barrier)
    return barrier


def _concrete(leaf: PyTree) -> PyTree:
    leaf = detached(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError(
            "The length of the path is not known, so find_barrier cannot run under jit or vmap. "
            "It does under grad; and solve, from the saddle that it found, does under all."
        )
    return leaf


def _pass(inputs: Inputs, minimum: End, saddle: End, energy: Assembly) -> tuple[Points, Scalar]:
    """The saddle and its height, with their derivatives."""
    system, start, args = inputs

    def with_derivatives(end: End, is_minimum: bool) -> tuple[Points, Scalar]:
        if not isinstance(system, Constrained):
            return concluded(inputs, end, energy, is_minimum)
        return finish(system.started(start, args)[0], start, args, end, energy, is_minimum)[::2]

    x, high = with_derivatives(saddle, False)
    return x, high - with_derivatives(minimum, True)[1]


def _search(
    prepared: Prepared,
    images: int,
    max_steps: int,
    system: System,
    energy: Assembly,
    args: list[Array],
    ways: Ways,
    a: Points,
    b: State,
    via: State,
) -> tuple[String, End, Status, str]:
    def options(steps: int) -> Options:
        return make_options(prepared, None, None, steps, None, False)

    def relaxed(x: Points) -> End:
        return ground.minimum(energy, x, options(_STEPS_TO_A_MINIMUM))

    def laid(terrain: Terrain | None = None) -> String:
        corners = [ends[0].x, *middle, ends[1].x]
        _require_the_same_fixed(ways, ends[0].x, ends[1].x)
        if not (middle or ways.joins(*corners)) and ways.joins(a, b):  # the starts show the way
            corners.insert(1, _usable(ground, ways.between(a, b, 0.5), a))
        for pair in itertools.pairwise(corners):
            _require_joinable(ways, *pair)
        samples = [ends[0].x, ends[1].x, ways.between(corners[0], corners[1], 0.43)]
        terrain = terrain or Terrain(ground, energy, samples)
        nearest = relaxed(orbits.nearest(ends[1].x, ends[0].x)) if orbits and middle else ends[1]
        _require_two_minima(terrain, (a, b), (ends[0].x, nearest.x))
        return String(terrain, corners, images)

    a, (b, *others) = on_host(a), stacked_states(prepared, b, "b")
    if others:
        raise ValueError("b must be one state, of the same shape as a.")
    ground, middle = Ground.of(system, on_host(args), ways, a), []
    ends, newton = [relaxed(a), relaxed(b)], options(_NEWTON_STEPS)
    creeps = [end.code == Status.TOO_MANY_STEPS for end in ends]
    _require_minima(system, ends, creeps)
    if via is not None:
        middle = [_usable(ground, x, a) for x in stacked_states(prepared, via, "via")]
    if orbits := Orbits.of(system, ways):  # the path need not wander along an orbit
        before = [ends[0].x, *middle][-1]
        if ways.joins(before, turned := orbits.nearest(ends[1].x, before)):
            ends[1] = relaxed(turned)
    string = None
    try:
        string = laid()
        if any(creeps):  # along a bent and nearly level valley, as where a skyrmion can slide
            for index in np.flatnonzero(creeps):
                if found := climb(string.terrain, newton, ends[index].x, None, *string.scales):
                    ends[index] = relaxed(found.x)
            _require_minima(system, ends, [False, False])
            string = laid(string.terrain)
        string.settle(newton, max_steps)
    except Lost as lost:
        status, cause = lost.args
        if string is None:
            raise ValueError(f"{cause} Give a via that leads around that place.") from None
        return string, ends[0], status, cause + _ADVICE
    if string.rise <= string.terrain.noise:
        raise ValueError(_NO_BARRIER)
    return string, ends[0], Status.CONVERGED, "Converged."


def _require_minima(system: System, ends: list[End], excused: list[Flag]) -> None:
    for name, end, is_excused in zip("ab", ends, excused, strict=True):
        if not (end.converged or is_excused):
            solution = make_solution(system.domain, end)
            try:
                raise_on_failure(solution)
            except SolveError as error:  # which may be a ValueError too
                raise type(error)(f"{name} did not relax to a minimum. {error}", solution) from None


def _usable(ground: Ground, via: Points, a: Points) -> Points:
    domain = ground.domain
    index, node = domain.first_stray(via)
    if index >= 0:
        field = domain.fields[index]
        raise ValueError(f"In via, node {node} of {field.name} is not on {field.description}.")
    return ground.moved(on_host(domain.with_fixed(via, a)), domain.zero())


def _require_the_same_fixed(ways: Ways, a: Points, b: Points) -> None:
    domain = ways.domain
    for field, y, z in zip(domain.fields, b, domain.with_fixed(b, a), strict=True):
        gaps = abs(y - np.asarray(z)).reshape(field.count, -1)
        if gaps.max() > np.finfo(y.dtype).eps ** 0.75 * abs(y).max():
            raise ValueError(
                f"a and b differ at node {gaps.max(axis=1).argmax()} of {field.name}, which is "
                "fixed. So no path joins them."
            )


def _require_joinable(ways: Ways, a: Points, b: Points) -> None:
    for field, joinable in zip(ways.domain.fields, ways.joinable(a, b), strict=True):
        if not joinable.all():
            raise ValueError(
                f"Two states in a row of the start path are antipodal at node {joinable.argmin()} "
                f"of {field.name}, so no one way between them is the shortest. Give a state "
                "between them as via."
            )


def _require_two_minima(terrain: Terrain, starts: Sequence[Points], ends: Sequence[Points]) -> None:
    if terrain.ways.joins(*ends):
        line = [
            terrain.ground.between(ends[0], ends[1], share) for share in (0, 0.137, 0.5, 0.781, 1)
        ]
        energies = list(map(terrain.energy, line))
        fall = np.fmax.reduce([0, *(terrain.energy(x) - min(energies) for x in starts)])
        if np.ptp(energies) <= terrain.noise + terrain.eps * fall:
            raise ValueError(_NO_BARRIER)
