"""Choose the steps. A *leg* is a run of them in one chart, with one set of factors."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import Flag, Numeric, PyTree, Scalar
from ..drivers import choose, each, is_eager, loop, piece, put, repeat, when, xp
from ..geometry import TOLERANCE
from ..kernels import probe
from ..newton import RUNNING, Status, first_that_holds
from ..system import Domain, Points
from ._chart import Course, located
from ._checks import has_no_negative_mass
from ._dynamics import Dynamics
from ._radau import NODES, SHIFT, Shifted, Step, peaks

_MOST_ITERATIONS, _MANY_ITERATIONS = 16, 9
_MOST_REFUSALS = 80  # in a row
_LONGEST_LEG, _WIDEST_CHART, _MISFIT = 20, 0.25, 0.1  # steps; of a node's magnitude; of the length
_NOISE = 16  # times the round-off that was measured
_MOST_HALVINGS = 40  # of a step for the algebraic equations
_GLIMPSE = 1e-3  # the share of a refused step that counts as the size of the motion

# Before the first step, a trial finds a length. A far shorter one then finds what the start leaves
# open: the unknowns without mass or drag, and the velocities of those without mass.
_SIZING, _STARTING, UNDER_WAY = map(np.int32, range(3))
_SHORTER = 16


class Settings(NamedTuple):
    rtol: Array
    atol: Array
    max_step: Array
    max_steps: Array  # between two times
    origin: Points  # the start


class RunState(NamedTuple):
    x: Points
    v: Points
    past: Array  # coordinates at x of the first three nodes of the last step
    length: Array  # of that step
    wish: Array  # for the length of the next
    target: Array  # the index of the next time
    elapsed: Array  # since the time before it
    steps: Array  # likewise
    scales: Array  # for each field, how far it has moved
    speeds: Array  # and how fast
    phase: Scalar
    refusals: Array
    code: Scalar


class Rows(NamedTuple):
    """One for each time."""

    x: Points
    v: Points
    steps: Array


class Attempt(NamedTuple):
    """The last of a leg, as far as derivatives need it."""

    c: Array
    length: Array
    stages: Array
    advances: Array
    starts: Array
    has_rate: Array
    has_mass: Array

    def end(self, step: Step, stages: Array) -> tuple[Array, Array]:
        """The coordinates and the velocity that it leaves."""
        z, u = step.start(stages)
        found = step.c + xp.where(self.has_rate, 0, z), xp.where(self.has_mass, step.u, u)
        kept = choose(self.starts, found, (step.c, step.u))
        moved = step.c + stages[0, -1], step.velocities(stages)[-1]
        c, u = choose(self.advances, moved, kept)
        return c, xp.where(self.has_rate, u, 0)


def begin(domain: Domain, x: Points, v: Points, times: Array, settings: Settings) -> RunState:
    zero, none = xp.zeros((), domain.dtype)[()], xp.zeros(len(x), domain.dtype)
    wish = xp.minimum(times[1] - times[0], settings.max_step)
    past = xp.zeros((3, len(domain.zero())), domain.dtype)
    counts: dict[str, Scalar] = {
        "target": np.int32(1),
        "steps": np.int32(0),
        "refusals": np.int32(0),
    }
    sizes = {"length": wish, "wish": wish, "elapsed": zero, "scales": none, "speeds": none}
    return RunState(x, v, past, phase=_SIZING, code=np.int32(RUNNING), **counts, **sizes)


def goes_on(state: RunState, last: Scalar) -> Array:
    return (state.code == RUNNING) & (state.target <= last)


def advance(
    dynamics: Dynamics,
    course: Course,
    settings: Settings,
    state: RunState,
    times: Array,
    last: Scalar,
    budget: Scalar,
) -> tuple[RunState, Rows]:
    """Towards `times[last]`, for about so many attempts."""
    first = Rows(state.x, state.v, state.steps)
    rows = jax.tree.map(lambda a: xp.repeat(xp.asarray(a)[None], len(times), 0), first)

    def run(carry: PyTree) -> PyTree:
        state, rows, count, _ = leg(dynamics, course, settings, carry[0], times, last, carry[1])
        return state, rows, carry[2] + count

    def is_unfinished(carry: PyTree) -> Array:
        return goes_on(carry[0], last) & (carry[2] < budget)

    return loop(is_unfinished, run, (state, rows, np.int32(0)))[:2]


def leg(
    dynamics: Dynamics,
    course: Course,
    settings: Settings,
    state: RunState,
    times: Array,
    last: Scalar,
    rows: Rows | None,
) -> tuple[RunState, PyTree, Scalar, PyTree]:
    """Without rows to fill, it makes one attempt only."""
    domain, x, times = dynamics.domain, state.x, xp.asarray(times)
    length = _next_length(state, times)
    pencil = dynamics.linearize(x, state.v, course.args_at(now(state, times)))
    factors = pencil.factor(SHIFT / length)
    own = _Leg(course, settings, x, times, Shifted(pencil, SHIFT / length, factors.solve))
    c, code = own.settled(state)
    state = state._replace(code=code)

    def run(carry: PyTree) -> PyTree:
        before, c, u, rows, count, _ = carry
        state, c, u, attempt, iterations = own.attempt(before, c, u, count == 0)
        if rows is not None:
            row = Rows(state.x, state.v, before.steps + attempt.advances)
            rows = jax.tree.map(functools.partial(_written, row_of(before)), rows, row)
        reach = xp.where(domain.curved, domain.lengths(c) / own.magnitudes, 0).max()
        suits = abs(_next_length(state, times) / length - 1) <= _MISFIT
        suits &= (iterations <= _MANY_ITERATIONS) & (reach <= _WIDEST_CHART)
        again = goes_on(state, last) & attempt.advances & suits & (count < _LONGEST_LEG)
        return (state, c, u, rows, count + 1, attempt if rows is None else None), again

    carry = state, c, domain.coordinates(x, state.v), rows, np.int32(0), None
    state, c, _, rows, count, attempt = run(carry)[0] if rows is None else repeat(run, carry)
    past = factors.release(state.past)
    if domain.curved.any():
        past = _recharted(domain, x, c[None] + past, state.x)
    return state._replace(past=past), rows, count, attempt


def now(state: RunState, times: Array) -> Array:
    return times[state.target - 1] + state.elapsed


def row_of(state: RunState) -> Array:
    """Where the result of the next attempt goes."""
    return choose(state.phase == UNDER_WAY, state.target, np.int32(0))


def _remaining(state: RunState, times: Array) -> Array:
    index = xp.minimum(state.target, len(times) - 1)
    return times[index] - times[index - 1] - state.elapsed


def _next_length(state: RunState, times: Array) -> Array:
    """Equal steps to the next time can share their factors."""
    remaining = _remaining(state, times)
    return remaining / xp.maximum(xp.ceil(remaining / state.wish - 0.01), 1)


def _written(index: Array, rows: Numeric, row: Array) -> Array:
    if not is_eager():
        return put(rows, index, row)
    rows[index] = row  # `advance` made them
    return rows


@piece
def _recharted(domain: Domain, old: Points, rows: Array, new: Points) -> Array:
    """The same points in another chart, well enough for a guess."""

    def converted(c: Array) -> Array:
        def closer(_: PyTree, carry: PyTree) -> PyTree:
            own, point = carry
            own += domain.coordinates(new, list(map(jnp.subtract, target, point)))
            return own, domain.retract(new, own)

        target = domain.retract(old, c)
        return lax.fori_loop(0, 2, closer, (jnp.zeros_like(c), new))[0]

    return lax.map(converted, rows)


class _Leg:
    """What its steps share."""

    def __init__(
        self, course: Course, settings: Settings, x: Points, times: Array, shifted: Shifted
    ) -> None:
        pencil, self.dynamics = shifted.pencil, shifted.pencil.dynamics
        self.course, self.settings, self.x, self.times = course, settings, x, times
        self.shifted, self.domain = shifted, (domain := pencil.dynamics.domain)
        self.has_rate = pencil.reached(pencil.forms, transposed=True)
        self.has_mass = pencil.reached([pencil.mass] if pencil.mass else [], transposed=True)
        self.is_algebraic = domain.masked(~pencil.reached(pencil.forms, transposed=False))
        others = pencil.stiffness.bound(domain.masked(~self.has_rate).astype(domain.dtype))
        self.is_constraint = self.is_algebraic & (others == 0)
        self.magnitudes, self.eps = domain.magnitudes(x), float(np.finfo(domain.dtype).eps)
        self.noise, self.is_singular = self._round_off()

    def _round_off(self) -> tuple[Array, Flag]:
        """For each field, how far it moves a step; and whether the matrix is singular."""
        domain, sizes = self.domain, self.domain.spread(self.magnitudes)
        # An algebraic unknown that runs away must not excuse the others of its field.
        entries = xp.where(self.has_rate, domain.sizes(self.x, 0 * self.magnitudes), 0)
        sizes = xp.where(
            self.has_rate, xp.minimum(sizes, domain.spread(domain.lengths(entries))), sizes
        )
        terms = self.shifted.pencil.stiffness.bound(sizes)
        response = _NOISE * self.eps * self.shifted.solve(terms * probe(terms.shape, terms.dtype))
        is_singular = xp.isfinite(terms).all() & ~xp.isfinite(response).all()
        # On a mesh too fine for the precision, it would excuse any error. Shorter steps have less.
        weights = xp.where(self.has_rate, terms, 0) / xp.where(terms.max() > 0, terms.max(), 1)
        most = xp.maximum(self.settings.rtol, self.eps**0.5) * (weights @ sizes)
        size = weights @ abs(response)
        share = xp.where(size > most, most / size, 1)
        return _NOISE * self.eps * self.magnitudes + share * domain.lengths(response), is_singular

    def settled(self, state: RunState) -> tuple[Array, Array]:
        """A Newton step for the algebraic equations, whose guess may be poor, and the code."""
        domain, rhs, is_first = self.domain, self.shifted.pencil.rhs, state.phase == _SIZING

        def settle() -> Array:
            equations = xp.stack(
                [self.is_constraint & is_first, self.is_algebraic & ~self.is_constraint]
            )
            moves, follows = each(self.shifted.solve, xp.where(equations, -rhs[None], 0))
            c = xp.nan_to_num(xp.where(self.has_rate, moves, follows), posinf=0, neginf=0)
            return xp.where(self.has_rate, c, self._damped(state, xp.where(self.has_rate, 0, c)))

        is_due = self.is_algebraic.any() & (is_first | (state.refusals > 1))
        c = when(is_due, settle, domain.zero())
        moved = domain.lengths(xp.where(self.has_rate, c, 0))
        is_off = (moved > TOLERANCE * self.magnitudes.max(where=moved > 0, initial=0)).any()
        is_negative = np.False_
        if self.dynamics.mass_may_vary and not self.dynamics.has_bundle:
            is_negative = ~has_no_negative_mass(self.shifted.pencil)
        failures = (is_off, Status.INCONSISTENT), (is_negative, Status.SINGULAR)
        return c, first_that_holds(*failures, otherwise=state.code)

    def _damped(self, state: RunState, c: Array) -> Array:
        """Halved until the algebraic equations are nearer to holding, or else zero."""
        args = self.course.args_at(now(state, self.times))
        rhs, matrix = self.shifted.pencil.rhs, self.shifted.pencil.stiffness
        terms = matrix.bound(abs(c)) + abs(rhs)
        weights = xp.where(self.is_algebraic & ~self.is_constraint & (terms > 0), 1 / terms, 0)

        def halve(carry: tuple[Array, Scalar]) -> tuple[tuple[Array, Scalar], Flag]:
            c, count = carry
            left = self.dynamics.forces.residual(self.x, self.domain.retract(self.x, c), args)
            rises = ~(((weights * left) ** 2).sum() <= ((weights * rhs) ** 2).sum())
            again = rises & (count < _MOST_HALVINGS)
            return (choose(rises, again * c / 2, c), count + 1), again

        return repeat(halve, (c, np.int32(0)))[0]

    def attempt(
        self, state: RunState, c: Array, u: Array, is_fresh: Array
    ) -> tuple[RunState, Array, Array, Attempt, Scalar]:
        length = _next_length(state, self.times)
        step = Step(self.dynamics, self.course, self.x, now(state, self.times), length, c, u)
        is_blind = (state.phase != UNDER_WAY) | (state.refusals > 1)
        straight = ((np.append(0, NODES[:2]) - 1).astype(u.dtype) * state.length)[:, None] * u[None]
        guess = step.guess(choose(is_blind, straight, state.past), state.length)
        stages, converged, iterations = self._solved(state, step, guess)
        moved, speeds = self._sizes(step, stages)
        error = self._error(state, step, stages, moved, speeds)
        error = xp.where(converged & xp.isfinite(error), error, np.inf)
        passes = (error <= 1) & (state.code == RUNNING)
        advances, starts = (passes & (state.phase == own) for own in (UNDER_WAY, _STARTING))
        stages = choose(passes, stages, xp.zeros_like(stages))
        attempt = Attempt(c, length, stages, advances, starts, self.has_rate, self.has_mass)

        arrives = advances & (length >= _remaining(state, self.times))
        c, u = attempt.end(step, stages)
        time = step.time + advances * length
        x, v = located(self.dynamics, self.course, self.x, time, c, u)
        is_glimpse = xp.isfinite(error) & (state.refusals == 0) | (state.phase == _SIZING)
        share = xp.where(passes, 1, is_glimpse * xp.isfinite(error) * _GLIMPSE).astype(u.dtype)
        past = xp.concatenate([0 * c[None], stages[0, :2]]) - stages[0, 2:]
        new = state._replace(
            x=x,
            v=v,
            past=choose(advances, past, choose(starts, straight, state.past)),
            length=choose(advances, length, state.length),
            wish=self._wish(state, length, error, is_fresh),
            target=state.target + arrives,
            elapsed=(state.elapsed + advances * length) * ~arrives,
            steps=(state.steps + advances) * ~arrives,
            scales=xp.fmax(xp.fmax(state.scales, share * moved), self._excursions(x)),
            speeds=xp.fmax(state.speeds, share * speeds),
            phase=state.phase + (passes & ~advances),
            refusals=(state.refusals + 1) * ~passes,
        )
        is_askew = when(
            starts & self.is_constraint.any(), lambda: self._is_askew(new, step, stages), np.False_
        )
        return new._replace(code=self._code(new, is_askew)), c, u, attempt, iterations

    def _sizes(self, step: Step, stages: Array) -> tuple[Array, Array]:
        """For each field, how far the stages go, and how fast."""
        moved = self.domain.lengths(peaks(stages[0]))
        moved = xp.where(self.domain.curved, xp.minimum(moved, self.magnitudes), moved)
        if not self.dynamics.mass:
            return moved, 0 * moved
        return moved, self.domain.lengths(xp.maximum(peaks(stages[1]), abs(step.u)))

    def _excursions(self, x: Points) -> Array:
        """From the start, in the lengths of each manifold. A guess is no start."""
        is_guess = self.domain.masked(~self.has_rate)
        pairs = zip(
            *(self.domain.zeroed(y, is_guess) for y in (x, self.settings.origin)), strict=True
        )
        away, size = xp.array([(abs(y - y0).max(), abs(y).max()) for y, y0 in pairs]).T
        return xp.where(self.domain.curved, self.magnitudes * xp.minimum(away / size, 1), away)

    def _allowed(
        self, state: RunState, moved: Array, speeds: Array, share: Array
    ) -> tuple[Array, Array]:
        """For each field, the errors of the displacement and of the velocity."""
        floor = self.noise + self.settings.atol * share / self.settings.rtol
        floor += float(np.finfo(floor.dtype).tiny) ** 0.8
        return (
            share * xp.maximum(state.scales, moved) + floor,
            share * xp.maximum(state.speeds, speeds) + self.shifted.shift * floor,
        )

    def _beyond(self, vector: Array, chosen: Array, allowed: Array) -> Array:
        return (self.domain.lengths(xp.where(chosen, vector, 0)) / allowed).sum()

    @property
    def _tolerance(self) -> Array:
        """The estimate is of order h⁴, and the error of a whole run is of order h⁵."""
        return self.settings.rtol**0.8 / 2

    def _error(
        self, state: RunState, step: Step, stages: Array, moved: Array, speeds: Array
    ) -> Array:
        z, u = step.error(stages, self.shifted)
        far, fast = self._allowed(state, moved, speeds, self._tolerance)
        error = self._beyond(z, self.has_rate, far)
        return (
            xp.maximum(error, self._beyond(u, self.has_mass, fast)) if self.dynamics.mass else error
        )

    def _solved(self, state: RunState, step: Step, stages: Array) -> tuple[Array, Flag, Scalar]:
        """The stages, to the error that the step itself makes, which is of order h⁶."""
        share = xp.maximum(self._tolerance**1.5, _NOISE * self.eps)

        def iterate(carry: PyTree) -> PyTree:
            stages, _, count, before, earlier = carry
            change: Numeric = self.shifted.correction(step.residual(stages), step.length)
            stages, change = stages - change, list(map(peaks, change))
            moved, speeds = self._sizes(step, stages)
            far, fast = self._allowed(state, moved, speeds, share)
            # What has no rate hands no error on, so it needs only to be right itself.
            own = far + self.settings.rtol * xp.maximum(self.magnitudes, moved)
            size = self._beyond(change[0], ~self.has_rate, own)
            size += self._beyond(change[0], self.has_rate, far)
            if self.dynamics.mass:
                size += self._beyond(change[1], self.has_mass, fast)
            rate = xp.maximum(size / before, 0.1)
            is_noise = (self.domain.lengths(change[0]) <= self.noise).all() & (size <= 3)
            converged = is_noise | (count > 0) & (size * rate <= 1 - rate)
            is_hopeless = (
                ~xp.isfinite(size) | (size > earlier) & (count > 4) | (size > 1e3 * earlier)
            )
            again = ~converged & ~is_hopeless & (count + 1 < _MOST_ITERATIONS)
            return (stages, converged, count + 1, size, before), again

        unknown = xp.full((), np.inf, stages.dtype)[()]
        return repeat(iterate, (stages, np.False_, np.int32(0), unknown, unknown))[:3]

    def _wish(self, state: RunState, length: Array, error: Array, is_fresh: Array) -> Array:
        factor = xp.clip(0.85 * error**-0.25, 0.1, xp.where(state.refusals > 0, 1, 8))
        factor = xp.where((factor > 0.9) & (factor < 1.4), 1, factor)  # keeps the factors
        cut = xp.where(state.phase == _SIZING, 0.2, xp.where(is_fresh, 0.5, 1))
        wish = length * xp.where(xp.isfinite(error), factor, cut)
        wish = xp.where((factor >= 1) & (error <= 1), xp.maximum(wish, state.wish), wish)
        early = xp.where(state.phase == _SIZING, length / _SHORTER, length * _SHORTER)
        wish = xp.where((error <= 1) & (state.phase != UNDER_WAY), early, wish)
        return xp.minimum(wish, self.settings.max_step).astype(length.dtype)

    def _is_askew(self, state: RunState, step: Step, stages: Array) -> Array:
        """Whether the constraints have jolted the velocity of the start."""
        matrix = self.shifted.pencil.stiffness
        jolt = matrix.times(xp.where(self.has_mass, step.start(stages)[1] - step.u, 0))
        speeds = 1e-3 * state.speeds + 10 * self.shifted.shift * self.noise
        return (self.is_constraint & (abs(jolt) > matrix.bound(self.domain.spread(speeds)))).any()

    def _code(self, state: RunState, is_askew: Array) -> Array:
        is_stuck = (state.refusals > _MOST_REFUSALS) | (state.wish <= 8 * self.eps * state.elapsed)
        is_finite = xp.isfinite(self.shifted.pencil.rhs).all()
        return first_that_holds(
            (state.code != RUNNING, state.code),
            (~is_finite, Status.NONFINITE_RESIDUAL),
            (state.scales.max() > np.finfo(state.scales.dtype).max ** 0.47, Status.UNBOUNDED),
            (is_askew, Status.INCONSISTENT),
            (self.is_singular & (is_stuck | (state.refusals > 8)), Status.SINGULAR),
            (is_stuck, Status.STEP_TOO_SMALL),
            (state.steps >= self.settings.max_steps, Status.TOO_MANY_STEPS),
        )
