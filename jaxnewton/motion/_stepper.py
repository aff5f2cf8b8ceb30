"""Attempt one time step: solve for its stages, estimate its error, and choose the next length."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._types import Flag, Numeric, PyTree, Scalar
from ..drivers import choose, each, repeat, when, xp
from ..geometry import TOLERANCE
from ..kernels import probe
from ..newton import RUNNING, Status, first_that_holds
from ..system import Points
from ._chart import Course, located
from ._checks import has_no_negative_mass
from ._radau import NODES, PencilFactors, Step, peaks
from ._run_state import SIZING, STARTING, UNDER_WAY, RunState, Settings, next_length, now, time_left

_MOST_ITERATIONS = 16
_MOST_REFUSALS = 80  # in a row
_NOISE = 16  # times the round-off that was measured
_MOST_HALVINGS = 40  # of a step for the algebraic equations
_REFUSED_SHARE = 1e-3  # the share of a refused step that counts as the size of the motion
_SHORTER = 16  # the step that completes the start, than the trial before it


class Attempt(NamedTuple):
    """What derivatives need to know of an attempted step."""

    c: Array
    length: Array
    stages: Array
    advances: Array
    starts: Array
    has_rate: Array
    has_mass: Array

    def end(self, step: Step, stages: Array) -> tuple[Array, Array]:
        """The coordinates and the velocity after the attempt."""
        z, u = step.start(stages)
        found = step.c + xp.where(self.has_rate, 0, z), xp.where(self.has_mass, step.u, u)
        kept = choose(self.starts, found, (step.c, step.u))
        moved = step.c + stages[0, -1], step.velocities(stages)[-1]
        c, u = choose(self.advances, moved, kept)
        return c, xp.where(self.has_rate, u, 0)


class Stepper:
    """Takes the steps of one leg, which share the chart at x and the factors in `shifted`."""

    def __init__(
        self, course: Course, settings: Settings, x: Points, times: Array, shifted: PencilFactors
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
        """For each field, how far round-off moves a step; and whether the matrix is singular."""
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
        """A Newton step for the algebraic equations, whose guess may be poor, and a status code."""
        domain, rhs, is_first = self.domain, self.shifted.pencil.rhs, state.phase == SIZING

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
        """The step c, halved until the algebraic equations are nearer to holding; or else zero."""
        args = self.course.args_at(now(state, self.times))
        rhs, matrix = self.shifted.pencil.rhs, self.shifted.pencil.stiffness
        terms = matrix.bound(abs(c)) + abs(rhs)
        weights = xp.where(self.is_algebraic & ~self.is_constraint & (terms > 0), 1 / terms, 0)

        def halve(carry: tuple[Array, Scalar]) -> tuple[tuple[Array, Scalar], Flag]:
            c, count = carry
            left = self.dynamics.forces.residual(self.x, self.domain.retract(self.x, c), args)
            rises = ~(((weights * left) ** 2).sum() <= ((weights * rhs) ** 2).sum())
            again = rises & (count < _MOST_HALVINGS)
            return (choose(rises, again.astype(c.dtype) * c / 2, c), count + 1), again

        return repeat(halve, (c, np.int32(0)))[0]

    def attempt(
        self, state: RunState, c: Array, u: Array, is_fresh: Array
    ) -> tuple[RunState, Array, Array, Attempt, Scalar]:
        length = next_length(state, self.times)
        step = Step(self.dynamics, self.course, self.x, now(state, self.times), length, c, u)
        lacks_history = (state.phase != UNDER_WAY) | (state.refusals > 1)
        straight = ((np.append(0, NODES[:2]) - 1).astype(u.dtype) * state.length)[:, None] * u[None]
        guess = step.guess(choose(lacks_history, straight, state.past), state.length)
        stages, converged, iterations = self._solved(state, step, guess)
        moved, speeds = self._sizes(step, stages)
        error = self._error(state, step, stages, moved, speeds)
        error = xp.where(converged & xp.isfinite(error), error, np.inf)
        passes = (error <= 1) & (state.code == RUNNING)
        advances, starts = (passes & (state.phase == own) for own in (UNDER_WAY, STARTING))
        stages = choose(passes, stages, xp.zeros_like(stages))
        attempt = Attempt(c, length, stages, advances, starts, self.has_rate, self.has_mass)

        arrives = advances & (length >= time_left(state, self.times))
        c, u = attempt.end(step, stages)
        taken, stays = advances.astype(length.dtype) * length, ~arrives
        time = step.time + taken
        x, v = located(self.dynamics, self.course, self.x, time, c, u)
        sets_scale = xp.isfinite(error) & (state.refusals == 0) | (state.phase == SIZING)
        if_refused = xp.where(sets_scale & xp.isfinite(error), _REFUSED_SHARE, 0)
        share = xp.where(passes, 1, if_refused).astype(u.dtype)
        past = xp.concatenate([0 * c[None], stages[0, :2]]) - stages[0, 2:]
        new = state._replace(
            x=x,
            v=v,
            past=choose(advances, past, choose(starts, straight, state.past)),
            length=choose(advances, length, state.length),
            proposed=self._proposal(state, length, error, is_fresh),
            target=state.target + xp.int32(arrives),
            elapsed=(state.elapsed + taken) * stays.astype(length.dtype),
            steps=(state.steps + xp.int32(advances)) * xp.int32(stays),
            scales=xp.fmax(xp.fmax(state.scales, share * moved), self._excursions(x)),
            speeds=xp.fmax(state.speeds, share * speeds),
            phase=state.phase + xp.int32(passes & ~advances),
            refusals=(state.refusals + 1) * xp.int32(~passes),
        )
        violates = when(
            starts & self.is_constraint.any(),
            lambda: self._violates_constraints(new, step, stages),
            np.False_,
        )
        return new._replace(code=self._code(new, violates)), c, u, attempt, iterations

    def _sizes(self, step: Step, stages: Array) -> tuple[Array, Array]:
        """For each field, how far the stages go, and how fast."""
        moved = self.domain.lengths(peaks(stages[0]))
        moved = xp.where(self.domain.curved, xp.minimum(moved, self.magnitudes), moved)
        if not self.dynamics.mass:
            return moved, 0 * moved
        return moved, self.domain.lengths(xp.maximum(peaks(stages[1]), abs(step.u)))

    def _excursions(self, x: Points) -> Array:
        """How far each field is from the start. Algebraic unknowns, only guessed, are left out."""
        is_guess = self.domain.masked(~self.has_rate)
        pairs = zip(
            *(self.domain.zeroed(y, is_guess) for y in (x, self.settings.origin)), strict=True
        )
        away, size = xp.array([(abs(y - y0).max(), abs(y).max()) for y, y0 in pairs]).T
        return xp.where(self.domain.curved, self.magnitudes * xp.minimum(away / size, 1), away)

    def _allowed(
        self, state: RunState, moved: Array, speeds: Array, share: Array
    ) -> tuple[Array, Array]:
        """For each field, the errors that are allowed in the displacement and in the velocity."""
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
        """The bound on a step's error estimate, which is of order h⁴, while a run's error is h⁵."""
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

    def _proposal(self, state: RunState, length: Array, error: Array, is_fresh: Array) -> Array:
        factor = xp.clip(0.85 * error**-0.25, 0.1, xp.where(state.refusals > 0, 1, 8))
        factor = xp.where((factor > 0.9) & (factor < 1.4), 1, factor)  # keeps the factors
        cut = xp.where(state.phase == SIZING, 0.2, xp.where(is_fresh, 0.5, 1))
        proposed = length * xp.where(xp.isfinite(error), factor, cut)
        proposed = xp.where(
            (factor >= 1) & (error <= 1), xp.maximum(proposed, state.proposed), proposed
        )
        early = xp.where(state.phase == SIZING, length / _SHORTER, length * _SHORTER)
        proposed = xp.where((error <= 1) & (state.phase != UNDER_WAY), early, proposed)
        return xp.minimum(proposed, self.settings.max_step).astype(length.dtype)

    def _violates_constraints(self, state: RunState, step: Step, stages: Array) -> Array:
        """Whether the initial velocity violates the constraints, which then made it jump."""
        matrix = self.shifted.pencil.stiffness
        jump = matrix.times(xp.where(self.has_mass, step.start(stages)[1] - step.u, 0))
        speeds = 1e-3 * state.speeds + 10 * self.shifted.shift * self.noise
        return (self.is_constraint & (abs(jump) > matrix.bound(self.domain.spread(speeds)))).any()

    def _code(self, state: RunState, violates: Array) -> Array:
        is_stuck = (state.refusals > _MOST_REFUSALS) | (
            state.proposed <= 8 * self.eps * state.elapsed
        )
        is_finite = xp.isfinite(self.shifted.pencil.rhs).all()
        return first_that_holds(
            (state.code != RUNNING, state.code),
            (~is_finite, Status.NONFINITE_RESIDUAL),
            (state.scales.max() > np.finfo(state.scales.dtype).max ** 0.47, Status.UNBOUNDED),
            (violates, Status.INCONSISTENT),
            (self.is_singular & (is_stuck | (state.refusals > 8)), Status.SINGULAR),
            (is_stuck, Status.STEP_TOO_SMALL),
            (state.steps >= self.settings.max_steps, Status.TOO_MANY_STEPS),
        )
