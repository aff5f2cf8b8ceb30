"""The public `evolve`."""

import numbers
import sys
import time
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, Flag, Numeric, PyTree, Scalar, State, Tangent
from ..drivers import announcing, compiled, detached, drive, each, is_eager, xp
from ..geometry import TOLERANCE
from ..kernels import Staged, stage
from ..linalg import LinearSolver, host_errors
from ..newton import RUNNING, Status
from ..system import Constrained, Constraint, Points, Problem, as_arrays, distribute
from . import _adjoint
from ._chart import Course, located
from ._checks import findings
from ._dynamics import Dynamics, Moving, prepare_motion
from ._motion import Motion, require, require_motion
from ._run_state import Rows, RunState, Settings, begin, now
from ._stepping import advance
from ._trajectory import Trajectory, checked

# Python sees the run again after so many times, or after attempts with so many unknowns in all.
_WINDOW, _WORK, _ATTEMPTS = 32, 2_000_000, (4, 100)
_SECONDS_BETWEEN_REPORTS = 5
_FEWEST_STEPS = 50  # where something is given in time, since a state at rest sees no pulse coming

Callback = Callable[[float, State], Flag]


def evolve(
    motion: Motion,
    x0: State,
    times: Numeric,
    args: Args = None,
    *,
    velocity: Tangent = None,
    prescribed: Callable[[Scalar], State] | None = None,
    rtol: float | None = None,
    atol: float = 0,
    max_step: float | None = None,
    max_steps: int = 100_000,
    linear_solver: LinearSolver | None = None,
    verbose: bool | None = None,
    callback: Callback | None = None,
    throw: bool = True,
) -> Trajectory:
    """Follow a motion in time, by an implicit method of order five that stays on the manifold.

    Args:
        motion: the forces, with their mass and drag.
        x0: the state at `times[0]`. For unknowns without mass or drag it is only a guess.
        times: the increasing times at which to return the state. A step ends at each.
        args: any pytree, passed on to the forces; or a function of the time that returns one.
        velocity: the first velocity of the unknowns with a mass, shaped like x0. By default zero.
        prescribed: a function from the time to a state, from which fixed nodes take their values.
        rtol: the error to aim for, relative to how far each leaf of x has moved. By default 1e-6,
            and 1e-4 in float32.
        atol: an absolute error of x that is accepted whatever `rtol` asks for.
        max_step: the longest step, so that none passes over a short pulse. If `args` or
            `prescribed` change with time, it is by default a fiftieth of the run.
        max_steps: the most steps between two of the times.
        linear_solver: as for `solve`.
        verbose: print a row for each time. By default only a long run reports, now and then.
        callback: `callback(time, x)` sees each of the times. If it returns True, the run ends with
            `Status.STOPPED`. Only for eager calls.
        throw: raise `SolveError` on failure, with the result so far as its `solution`; or else
            report it in the result's `status`.

    Returns:
        A `Trajectory`, whose `value` and `velocity` are stacked along the times.

    Examples:
        >>> spring = jn.Problem.from_energy(lambda x, args: x**2 / 2, jn.Euclidean())
        >>> print(f"{jn.evolve(jn.Motion(spring, mass=1.0), 1.0, [0, np.pi]).value[-1]:.4f}")
        -1.0000
    """
    require_motion(motion, "evolve")
    _require_equations(motion.problem)
    if callback is not None and not is_eager():
        raise TypeError("A callback runs in Python, so it cannot run under jit, vmap or grad.")
    times = xp.asarray(as_arrays(times) if isinstance(times, list | tuple) else times)
    if times.ndim != 1 or len(times) < 2 or times.dtype.kind not in "fiu":
        raise ValueError(
            f"times must be two or more numbers, of which x0 has the first, but is {times!r:.80}."
        )
    start = args(1.0 * times[0]) if callable(args) else args
    moving = prepare_motion(motion, x0, start, linear_solver)
    dynamics, dtype = moving.dynamics, moving.dynamics.domain.dtype
    if max_step is None and (callable(args) or prescribed is not None):
        span = detached(times[-1] - times[0])
        max_step = xp.where(span > 0, span / _FEWEST_STEPS, np.inf)
    limits = _limits(dtype, rtol, atol, max_step, max_steps)
    course, v = _course(moving, args, prescribed), _velocity(moving, velocity)
    inputs = dynamics, course, moving.x, v, times.astype(dtype)

    if not is_eager():
        path = compiled(_traced)(*inputs, limits)
    else:
        with announcing(verbose), host_errors():
            path = _in_windows(*inputs, limits, _Reporter(dynamics, verbose, callback))
    return checked(path) if throw else path


def _require_equations(problem: Problem) -> None:
    for number, own in enumerate(problem.constraints):
        bounds = [own.lower, own.upper] if isinstance(own, Constraint) else [None, 0]
        is_known = not any(isinstance(bound, jax.core.Tracer) for bound in bounds)
        if not (bounds[0] is bounds[1] or (is_known and np.all(bounds[0] == bounds[1]))):
            raise ValueError(
                f"evolve takes only constraints that are equations, but number {number} is a bound "
                "or an inequality, whose impacts need a law of their own. Add a stiff penalty to "
                "the energy instead, such as k * jnp.maximum(0, -gap) ** 2."
            )


def _limits(
    dtype: np.dtype, rtol: Scalar, atol: Scalar, max_step: Scalar, max_steps: int
) -> list[Scalar]:
    eps = float(np.finfo(dtype).eps)
    rtol = (1e-6 if eps < 1e-10 else 1e-4) if rtol is None else rtol
    max_step = np.inf if max_step is None else max_step
    ranges = {
        "rtol": (rtol, eps, 0.5),
        "atol": (atol, 0, np.inf),
        "max_step": (max_step, 1e-300, np.inf),
    }
    for name, (value, low, high) in ranges.items():
        if not isinstance(value, jax.core.Tracer) and (np.ndim(value) or not low <= value <= high):
            span = (
                "be positive" if high == np.inf else f"lie between {low:.1e} and {high} in {dtype}"
            )
            raise ValueError(f"{name} must {span}, but is {value!r}.")
    if not isinstance(max_steps, numbers.Integral) or max_steps < 1:
        raise ValueError(f"max_steps must be a positive integer, but is {max_steps!r}.")
    limits = [xp.asarray(own, dtype)[()] for own in (rtol, atol, max_step)]
    return [*limits, np.int32(min(int(max_steps), 2**31 - 1))]


def _course(moving: Moving, args: Args, prescribed: Callable[[Scalar], State] | None) -> Course:
    prepared, dynamics, domain = moving.prepared, moving.dynamics, moving.dynamics.domain
    instant = jax.ShapeDtypeStruct((), domain.dtype)

    def numbers_at(time: Array) -> list[Array]:
        pairs = zip(prepared.arguments.numbers_of(args(time)), prepared.args, strict=True)
        return [jnp.asarray(a, b.dtype) if eqx.is_inexact_array(b) else a for a, b in pairs]

    def points_at(time: Array) -> Points:
        assert prescribed is not None
        return _like_x(moving, prescribed(time), "prescribed(time)", prepared.x)

    def staged(function: Callable[[Array], list[Array]], name: str) -> Staged:
        try:
            return stage(function, instant)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"JAX traces {name}(time). Write it with jax.numpy, and jnp.where in place of if."
            ) from error

    if prescribed is not None and not callable(prescribed):
        raise TypeError("prescribed must be a function from the time to a state.")
    if prescribed is not None and prepared.built.pattern.is_free.all():
        raise ValueError("prescribed moves what is fixed, but the problem fixes nothing.")
    points = None if prescribed is None else staged(points_at, "prescribed")
    if not callable(args):
        return Course(prepared.args, None, points)
    if dynamics.has_bundle and dynamics.mass:
        raise ValueError("With both a mass and a bundle, args cannot change with time.")
    return Course([], staged(numbers_at, "args"), points)


def _like_x(moving: Moving, given: State, name: str, otherwise: list[Numeric]) -> Points:
    domain, points = moving.dynamics.domain, []
    for field, own, default in zip(
        domain.fields, distribute(domain.tree, as_arrays(given), name), otherwise, strict=False
    ):
        own = xp.asarray(default if own is None else own)
        shape = field.node_shape + field.point_shape[: len(field.point_shape) - field.is_complex]
        if own.shape not in ((), shape):
            raise ValueError(
                f"{name} must have the shape {shape} of {field.name}, but has {own.shape}."
            )
        points.append(field.rows(xp.broadcast_to(own, shape)))
    return points


def _velocity(moving: Moving, velocity: Tangent) -> Points:
    if velocity is not None and moving.dynamics.mass is None:
        raise ValueError("Without a mass, the forces decide the velocity. Leave velocity out.")
    v = _like_x(moving, velocity, "velocity", [0.0] * len(moving.x))
    return v + list(map(xp.zeros_like, moving.x[len(v) :]))


def _start(
    dynamics: Dynamics, course: Course, x0: Points, given: Points, times: Array
) -> tuple[Dynamics, Points, Points, dict[str, Flag]]:
    """The start, moved onto the manifold; and for each possible complaint, whether all is well."""
    dynamics = started = dynamics.started(x0, course.args_at(times[0]))
    domain, own = dynamics.domain, dynamics if is_eager() else dynamics.plain()
    x, v = located(own, course, x0, times[0], domain.zero(), own.domain.coordinates(x0, given))
    dynamics, course, x0, given, times, *start = detached(
        (dynamics, course, x0, given, times, x, v)
    )
    increase = xp.isfinite(times).all() & (xp.diff(times) > 0).all()
    found = {f"The times must be finite, and must increase in {domain.dtype}.": increase}
    # Values that are prescribed replace those of x0.
    strays = x0 if course.prescribed is None else domain.with_fixed(x0, start[0])
    args = course.args_at(times[0])
    found |= findings(dynamics.linearize(*start, args), strays, args)
    for field, ours, theirs in zip(domain.fields, start[1], given, strict=True):
        # Where x is prescribed, a velocity of zero means that none was given.
        error = xp.where((course.prescribed is not None) & (theirs == 0), 0, ours - theirs)
        complaint = (
            f"The velocity of {field.name} is not tangent to {field.description}, is not finite, "
            "or moves what is fixed. manifold.project_tangent gives the tangent part at a node."
        )
        found[complaint] = abs(error).max() <= 5 * TOLERANCE * abs(theirs).max()
    return started, x, v, found


def _traced(
    dynamics: Dynamics, course: Course, x0: Points, v0: Points, times: Array, limits: list[Array]
) -> Trajectory:
    dynamics, x, v, found = _start(dynamics, course, x0, v0, times)
    complaints, holds = list(found), jnp.stack(list(found.values()))
    times = eqx.branched_error_if(times, ~holds.all(), jnp.argmin(holds), complaints)
    settings = detached(Settings._make([*limits, x]))
    rows, state = _adjoint.run((dynamics, course, x, v, times), settings)
    state = detached(state)
    # A run that fails at once has not even written its start.
    first = jax.tree.map(lambda a, b: a.at[0].set(b), rows[:2], (x, v))
    x, v = jax.tree.map(lambda a, b: jnp.where(state.phase < 2, a, b), first, rows[:2])
    return _trajectory(dynamics, Rows(x, v, rows.steps), state, detached(times))


def _trajectory(dynamics: Dynamics, rows: Rows, state: RunState, times: Array) -> Trajectory:
    is_reached = xp.arange(len(times), dtype=np.int32) < state.target

    def shown(points: Points) -> Points:
        masks = [is_reached.reshape(-1, *[1] * (a.ndim - 1)) for a in points]
        return [xp.where(mask, a, np.nan) for mask, a in zip(masks, points, strict=True)]

    code = xp.where(state.code == RUNNING, np.int32(Status.CONVERGED), state.code)
    steps, forces, multipliers = xp.where(is_reached, rows.steps, 0), dynamics.forces, ()
    if isinstance(forces, Constrained):
        multipliers = each(lambda x: forces.multipliers(x, []), shown(rows.x))
    value, velocity = (dynamics.domain.state(shown(own)) for own in rows[:2])
    return Trajectory(value, velocity, steps, now(state, times), code, multipliers)


def _in_windows(
    dynamics: Dynamics,
    course: Course,
    x0: Points,
    v0: Points,
    times: Numeric,
    limits: list[Array],
    watch: "_Reporter",
) -> Trajectory:
    """An eager run, a few times in each call of `drive`, which compiles the loop once that pays."""
    with np.errstate(all="ignore"):
        dynamics, x, v, found = _start(dynamics, course, x0, v0, times)
    for complaint, holds in found.items():
        require(holds, complaint)
    settings = Settings._make([*limits, x])
    state: PyTree = begin(dynamics.domain, x, v, times, settings)
    work = _WORK // max(state.past.shape[1], 1)
    budget, width = np.int32(np.clip(work, *_ATTEMPTS)), int(np.clip(work // 20, 1, _WINDOW))
    rows = jax.tree.map(lambda a: np.repeat(a[None], len(times), 0), Rows(x, v, state.steps))
    done = 0
    while state.code == RUNNING and state.target < len(times):
        offset = state.target - 1
        window = times[offset : offset + width + 1]
        last, window = (
            np.int32(len(window) - 1),
            np.pad(window, (0, width + 1 - len(window)), "edge"),
        )
        inputs = (
            dynamics,
            course,
            settings,
            state._replace(target=np.int32(1)),
            window,
            last,
            budget,
        )
        state, new = jax.tree.map(lambda a: np.asarray(a)[()], drive(advance, *inputs, solves=20))
        state = state._replace(target=state.target + offset)
        reached = int(state.target) * bool(state.phase == 2)
        for whole, part in zip(*map(jax.tree.leaves, (rows, new)), strict=True):
            whole[done:reached] = part[done - offset : reached - offset]
        for index in range(done, reached):
            if watch.stops_at(times[index], jax.tree.map(lambda a, i=index: a[i], rows)):
                ended = {"code": np.int32(Status.STOPPED), "elapsed": 0 * state.elapsed}
                state = state._replace(target=index + 1, **ended)
                break
        done = reached
        watch.report(now(state, times), times[-1], rows.steps[:done].sum() + state.steps)
    return jax.device_put(_trajectory(dynamics, rows, state, times))


class _Reporter:
    def __init__(self, dynamics: Dynamics, verbose: bool | None, callback: Callback | None) -> None:
        self._domain, self._verbose, self._callback = dynamics.domain, verbose, callback
        self._reported = time.monotonic()

    def stops_at(self, instant: float, row: Rows) -> bool:
        if self._verbose:
            print(f"time {instant:<14.8g} steps {row.steps}", flush=True)
        if self._callback is None:
            return False
        answer = self._callback(float(instant), jax.device_put(self._domain.state(row.x)))
        return answer is True or (
            getattr(answer, "dtype", None) == np.bool_ and bool(np.all(answer))
        )

    def report(self, instant: Scalar, end: float, steps: int) -> None:
        is_due = time.monotonic() > self._reported + _SECONDS_BETWEEN_REPORTS
        if is_due and self._verbose is not False and instant < end:
            print(
                f"evolve: time {instant:.6g} of {end:.6g}, {steps} steps",
                file=sys.stderr,
                flush=True,
            )
            self._reported = time.monotonic()
