"""The one stopping test. x is a solution if

1. every equation holds to its own round-off, and
2. the error left in each field is round-off too.

The first makes small unknowns as accurate as large ones, and lets no point pass that is not a
root. The second is for fine meshes, whose equations hardly feel a smooth error.

Round-off is estimated from the matrix. A step that fails, or that looks like noise, is tried again
with round-off measured; and only if it then fails is that the end. `_resolution.py` tests
whether that round-off can be believed.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._types import Flag, Scalar
from ..drivers import choose, may_run, when, xp
from ..system import Points
from ._drift import judge_orbits
from ._method import ACCEPTED, RETRY, Evidence, Factored, LoopState, Outcome, Progress
from ._model import Model, Trial
from ._resolution import is_unresolved
from ._round_off import RoundOff, last_places, measure, step_floor
from ._status import RUNNING, Status, first_that_holds

_PATIENCE = 3  # tiny steps in a row
_LINEAR = 1e-3  # a θ so small vouches for a step of any length


class Verdict(NamedTuple):
    """What the stopping test makes of one step."""

    x: Points
    error: Array  # about that of each field of x
    code: Array
    progress: Progress
    repeats: Array  # whether the step is to be tried again
    counts: Array  # whether it is one of the history
    length: Array  # for the history


class Stopping(NamedTuple):
    """The user's tolerances, or None for round-off."""

    rtol: Scalar
    atol: Scalar

    def examine(
        self, model: Model, factored: Factored, state: LoopState, x0: Points
    ) -> tuple[Model, Evidence]:
        """Gather the evidence at x before a step is tried, and give the model its noise."""
        no, measures = np.False_, state.progress.measures
        tiny, zeros = (
            model.equation.scale.is_tiny(model.lengths),
            xp.zeros_like(model.direction, bool),
        )
        seen = Evidence(tiny, measures, None, no, no, no, zeros)  # type: ignore[arg-type]

        def measured() -> Evidence:
            found = measure(model, state.steps)
            hold, solves, zeros = _rests(model, found, x0, _is_last(state), factored.is_shifted)
            singular = found.singular & ~tiny
            return Evidence(tiny, measures, found, hold, solves & ~singular, singular, zeros)

        is_due = measures & factored.usable
        if not may_run(measured, is_due):
            return model, seen
        seen = when(is_due, measured, seen._replace(round_off=RoundOff.unknown(model.direction)))
        return model._replace(noise=seen.round_off.step), seen  # type: ignore[union-attr]

    def judge(
        self, model: Model, seen: Evidence, outcome: Outcome, state: LoopState, x0: Points
    ) -> Verdict:
        """Decide whether the step ends the solve, counts, or must be tried again."""
        equation, trial, progress = model.equation, outcome.trial, state.progress
        accepted, retries = outcome.code == ACCEPTED, outcome.code == RETRY
        arrives = outcome.is_newton & self._arrives(model, trial, progress.theta, seen.round_off)
        stays = outcome.may_rest & (seen.at_rest | progress.is_first & ~equation.rhs.any())
        drifts: Flag = np.False_
        if equation.matrix.orbits is not None:
            left, is_rough = (
                choose(arrives, trial.residual, equation.rhs),
                any(own is not None for own in self),
            )
            cancel, drifts = judge_orbits(model, seen, left, arrives | stays, is_rough)
            arrives, stays = arrives & cancel, stays & cancel
        is_open = ~progress.measures & ~retries & _needs_round_off(model, seen, outcome, progress)
        fails = progress.measures & ~accepted & ~retries & ~arrives & ~stays
        code = first_that_holds(
            (~equation.complete, Status.WRONG_COUPLING),
            (arrives | stays, Status.CONVERGED),
            (drifts, Status.UNBALANCED),
            (fails, when(fails, lambda: _diagnose(model, seen, outcome, state), outcome.code)),
            (is_open | retries, RUNNING),
            (_is_last(state), Status.TOO_MANY_STEPS),
        )
        repeats = (code == RUNNING) & (is_open | retries)
        moves = equation.complete & ~repeats & (arrives | accepted & ~stays)
        x = choose(moves, trial.x, equation.x)
        x = x if seen.round_off is None else equation.domain.zeroed(x, stays & seen.zeros)
        if not equation.domain.curved.all():
            left = choose(moves, trial.residual, equation.rhs)
            is_lost = is_unresolved(equation, x0, left, code == Status.CONVERGED.value)
            code = choose(is_lost, np.int32(Status.UNRESOLVED), code)

        # To find x at rest is no step, unless the history would not show that the steps have ended.
        is_closing = stays & ~outcome.is_newton & (progress.tiny_steps == 0) & (state.steps > 0)
        counts = ~repeats & (arrives | ~stays | is_closing | (state.steps == 0))
        error = choose(arrives, trial.left, model.lengths)
        progress = _advanced(progress, seen, outcome, repeats, is_open)
        progress = progress._replace(peak=equation.scale.peak)
        length = xp.where(is_closing, 0, model.step_norm)
        return Verdict(x, error, code, progress, repeats, counts, length)

    def _arrives(self, model: Model, trial: Trial, before: Array, found: RoundOff | None) -> Array:
        """Whether a trial ends at a solution. `before` is θ of the last step, if that was full."""
        equation, scale, rtol = model.equation, model.equation.scale, self.rtol
        size, floor = scale.now + scale.least, step_floor(equation, found)
        # Near a solution θ is a quotient of round-off. The true one is at most the last, squared.
        contracts = (trial.alpha == 1) & (xp.minimum(trial.theta, before) <= 1 / 4)
        error = xp.minimum(trial.left, xp.minimum(before, 1) ** 2 * model.lengths)
        if rtol is None:
            close = (model.lengths <= scale.eps**0.5 * size + floor) & (error <= floor)
        else:
            close = model.lengths <= rtol * size + floor

        def equations_hold() -> Array:
            changes = last_places(equation, trial.x)
            if rtol is not None:
                changes += rtol * equation.domain.sizes(equation.x, scale.least)
            allowed = equation.matrix.bound(changes)
            if found is not None:
                allowed = found.floor(allowed) if rtol is None else allowed + found.residual
            # The matrix is that at x, and speaks for the trial only if no equation changed much.
            is_near = abs(equation.rhs) * scale.eps**0.75 <= allowed
            return ((abs(trial.residual) <= allowed) & is_near).all()

        converges = when(contracts & close.all(), equations_hold, np.False_)
        if self.atol is not None:
            converges |= trial.contracts & (model.step_norm <= self.atol)
        return converges & xp.isfinite(trial.theta)


def _is_last(state: LoopState) -> Array:
    return state.steps + 1 >= state.progress.limit


def _rests(
    model: Model, found: RoundOff, x0: Points, is_last: Array, is_shifted: Array
) -> tuple[Array, Array, Array]:
    """The test of x itself, for when the step from it may be all noise.

    Returns whether the equations hold, whether x is a solution, and which of its unknowns must be
    set to zero for that.
    """
    equation, domain, scale = model.equation, model.equation.domain, model.equation.scale
    floor = found.floor(found.of_x)
    holds = abs(equation.rhs) <= floor
    vanishing = xp.zeros_like(holds)
    if not domain.curved.all():
        # An unknown that tends to zero never gets a correct digit. So try zero itself, but not
        # before the steps have had their chance to find a tiny root.
        start, sizes = domain.sizes(x0, scale.least), domain.sizes(equation.x, scale.least)
        gone = choose(is_last, scale.eps ** (1 / 3), scale.eps) * (start + scale.least.max())
        vanishing = domain.masked(domain.spread(~domain.curved) & (sizes <= gone))
        vanishing &= abs(model.direction) > scale.eps**0.5 * sizes

        def zero_is_root() -> Array:
            zeroed = domain.zeroed(equation.x, vanishing)
            residual = equation.system.residual(equation.x, zeroed, equation.args)
            return (abs(residual) <= xp.where(holds, floor, 0)).all()

        vanishing &= when(vanishing.any() & ~holds.all(), zero_is_root, np.False_)
    lengths = domain.lengths(xp.where(vanishing, 0, model.direction))
    hold = holds.all() | vanishing.any()
    # A shifted step only creeps towards a flat minimum. At zero it stops as it would elsewhere.
    scale = scale._replace(now=choose(is_shifted, scale.peak, scale.now))
    solves = hold & (lengths <= step_floor(equation._replace(scale=scale), found)).all()
    return hold, solves, vanishing


def _needs_round_off(model: Model, seen: Evidence, outcome: Outcome, progress: Progress) -> Array:
    """Whether the step has failed, may be noise, or is so long that the matrix may be singular."""
    scale, trial = model.equation.scale, outcome.trial
    lingers = seen.tiny & (~trial.contracts | (progress.tiny_steps + 1 >= _PATIENCE))
    size = scale.peak.max()
    explodes = (scale.eps ** (1 / 3) * model.lengths.max() > size) & (size > 0)
    explodes &= progress.is_first & (trial.theta > _LINEAR)
    return (outcome.code != ACCEPTED) | lingers | explodes


def _advanced(
    progress: Progress, seen: Evidence, outcome: Outcome, repeats: Array, is_open: Array
) -> Progress:
    trial, tiny, measured = outcome.trial, seen.tiny, progress.measures
    repeated = progress._replace(
        tiny_steps=xp.maximum(progress.tiny_steps, xp.int32(tiny)),
        measures=measured | is_open | outcome.wants_round_off,
    )
    may_be_last = measured | ~outcome.is_newton & ~outcome.is_on_the_way
    # The energy may accept a step for which the solve behind θ has failed.
    has_theta = outcome.is_newton & (trial.alpha == 1) & ~xp.isnan(trial.theta)
    advanced = progress._replace(
        theta=xp.where(has_theta, trial.theta, np.inf),
        tiny_steps=xp.int32(tiny) * (progress.tiny_steps + 1),
        measures=may_be_last & (tiny | seen.singular) | outcome.wants_round_off,
    )
    return choose(repeats, repeated, advanced)


def _diagnose(model: Model, seen: Evidence, outcome: Outcome, state: LoopState) -> Scalar:
    """Why the method could take no step."""
    equation, theta = model.equation, outcome.trial.theta
    solved = xp.isfinite(model.lengths).all() & ~xp.isnan(theta)
    unsolved: Scalar = Status.LINEAR_SOLVER_FAILED
    if not equation.system.is_iterative:
        # A damped step may end the Newton path on a singular matrix, or a last place beside one.
        was_damped = state.history[xp.maximum(state.steps - 1, 0), 1] < 1
        path_ends = state.progress.is_first & (state.steps > 0) & was_damped
        unsolved = first_that_holds((path_ends, outcome.code), otherwise=Status.SINGULAR)
    return first_that_holds(
        (~xp.isfinite(equation.rhs).all(), Status.NONFINITE_RESIDUAL),
        (seen.round_off is not None and ~seen.round_off.finite, Status.NONFINITE_DERIVATIVE),
        (outcome.code != Status.DAMPING_TOO_SMALL.value, outcome.code),  # the method knows why
        (~solved, unsolved),
        (seen.singular, Status.SINGULAR),
        (xp.isinf(theta), Status.NONFINITE_RESIDUAL),
        otherwise=Status.DAMPING_TOO_SMALL,
    )
