"""Algorithm 2, and the methods that take over where it creeps or fails."""

import enum
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._types import Flag, PyTree, Scalar
from ...drivers import choose, decided, when, xp
from ...system import Domain, Points
from .._method import ACCEPTED, RETRY, Evidence, Factored, LoopState, Outcome, Progress
from .._model import Equation, Model, Trial
from .._status import BAD_INPUT, RUNNING, Status, first_that_holds, is_among
from ._damping import Damped, FullSteps
from ._strides import Stride, looks_stiff, stride, turn_of
from ._trust_region import LEAP, TrustRegion


class _Phase(enum.IntEnum):
    DAMPED = 0
    # From where Algorithm 2 creeps. If they fail, it goes on there with the steps that it has left.
    STRIDES = 1
    # If it was still creeping when those ran out, undamped steps from there. Otherwise skipped.
    ONWARDS = 2
    # From the start again, since the Newton path has led to a dead end.
    TRUST_REGION = 3
    # From the start again, unless the trust region ended in a clear minimum of the residual.
    FULL = 4


_MOST_STEPS = {_Phase.STRIDES: 150, _Phase.ONWARDS: 60, _Phase.TRUST_REGION: 100, _Phase.FULL: 40}
FURTHER_STEPS = 200  # for them all
# It creeps while α is small and hardly falls; towards a singular matrix, α is halved in each step.
_SMALL, _SMALL_IF_STIFF, _HARDLY = 0.1, 0.3, 0.8
_PATIENCE, _PATIENCE_IF_STIFF = 20, 3  # such steps in a row, before the strides
_RECENT = 10  # at its end, a damped step among so many means that it still creeps
_LARGEST_TURN = 0.1  # of a node in a step onwards, in radians
_MOST_NUDGES, _SUDDEN = 5, 1e-3


class _Damping(NamedTuple):
    """What is remembered of Algorithm 2."""

    alpha: Scalar  # to try next
    last: Scalar  # that of the last step
    creeping: Scalar  # steps in a row
    has_crept: Flag  # for long enough
    nudges: Scalar
    must_nudge: Flag


class _Course(NamedTuple):
    """What only a change of method changes."""

    phase: Scalar
    has_strode: Flag
    steps_left: Scalar  # to Algorithm 2
    kept_code: Scalar


class _Memory(NamedTuple):
    course: _Course
    kept: Points  # where the method before ended, which says more than where later ones do
    damping: _Damping
    stride: Stride
    region: PyTree
    is_final: Flag  # whether a failure at this point is the end


class Fallback(Damped):
    """Algorithm 2, followed by the other methods in the order of `_Phase`.

    The methods share their first trial, so that a program holds its code only once.
    """

    may_stride: bool = eqx.field(static=True, default=True)

    def begin(self, domain: Domain, x: Points) -> _Memory:
        alpha, none, no = super().begin(domain, x), np.int32(0), np.False_
        course, damping = (
            _Course(none, no, none, none),
            _Damping(alpha, 0 * alpha, none, no, none, no),
        )
        return _Memory(
            course, x, damping, Stride.none(domain, x), TrustRegion().begin(domain, x), no
        )

    def factor(self, equation: Equation, memory: _Memory) -> Factored:
        if equation.matrix.factor_holding is None:
            return super().factor(equation, memory)
        return Factored(equation.matrix.factor_holding(_holds(memory)))

    def first_try(self, model: Model, seen: Evidence, memory: _Memory) -> tuple[Array, Flag]:
        damping, phase, one = memory.damping, memory.course.phase, np.ones((), model.lengths.dtype)
        nudge = one * model.equation.scale.eps ** (1 / 3), np.True_
        damped = choose(damping.must_nudge, nudge, super().first_try(model, seen, damping.alpha))
        onwards = xp.minimum(one, _LARGEST_TURN / turn_of(model.equation, model.lengths))
        undamped = choose(phase == _Phase.ONWARDS.value, onwards, one), np.True_
        return choose(phase == _Phase.DAMPED.value, damped, undamped)

    def outcome(
        self, model: Model, seen: Evidence, trial: Trial, alpha: Array, memory: _Memory
    ) -> Outcome:
        phase, scale = memory.course.phase, model.equation.scale
        may_creep = (trial.alpha < _SMALL_IF_STIFF) & ~memory.course.has_strode
        is_stiff = when(may_creep, lambda: looks_stiff(model, trial), np.False_)

        def shared() -> tuple[tuple[Array, Array, _Damping], Array, Array]:
            """What the first trial says to the methods that need no more."""
            damped = Damped.outcome(self, model, seen, trial, alpha, None)
            full = FullSteps().outcome(model, seen, trial, alpha, memory.damping)
            may_be_kink = (model.lengths <= LEAP * scale.units).all() & ~seen.tiny & ~seen.singular
            counted = _counted(memory.damping, damped, is_stiff, model.equation.domain.curved.any())
            damped = _off_kinks(memory.damping, counted, full.code, may_be_kink)
            code, _, kind, damping, *_ = choose(phase == _Phase.DAMPED.value, damped, full)
            strides = (phase == _Phase.STRIDES.value) & (~seen.tiny | memory.stride.pace.corrects)
            return (code, kind, damping), strides, phase == _Phase.TRUST_REGION.value

        def trust_region() -> Outcome:
            return TrustRegion().outcome(model, seen, trial, alpha, memory.region)

        (code, kind, damping), strides, trusts = decided(shared)
        found = Outcome(code, trial, kind, memory.stride)
        if self.may_stride:
            found = when(strides, lambda: stride(model, memory.stride, damping.last), found)
        memory = memory._replace(damping=damping, stride=found.memory)
        found = when(trusts, trust_region, found._replace(memory=memory.region))
        is_final = found.is_final | seen.equations_hold
        if seen.round_off is not None:  # as it is for every failure
            is_final |= ~xp.isfinite(model.equation.rhs).all()
        return found._replace(memory=memory._replace(region=found.memory, is_final=is_final))

    def recover(self, state: LoopState, x0: Points) -> LoopState:
        memory, failed = state.memory, (state.code > 0) & ~is_among(state.code, *BAD_INPUT)
        creeps = memory.damping.has_crept & ~memory.course.has_strode & self.may_stride

        def hand_over() -> tuple[LoopState, Points]:
            recent = xp.maximum(state.steps - 1 - np.arange(_RECENT, dtype=np.int32), 0)
            was_damped = (state.history[recent, 1] < 1).any()
            new, restarts, returns = decided(
                lambda: self._next(brief._replace(x=None), memory.is_final, was_damped, most)  # type: ignore[arg-type]
            )
            return new._replace(
                x=choose(restarts, x0, choose(returns, memory.kept, state.x))
            ), state.x

        brief, most = state._replace(history=None, memory=memory.course), len(state.history)  # type: ignore[arg-type]
        new, kept = when(failed | creeps & (state.code == RUNNING), hand_over, (brief, memory.kept))
        return new._replace(
            history=state.history, memory=memory._replace(course=new.memory, kept=kept)
        )

    def _next(
        self, state: LoopState, is_final: Array, was_damped: Array, most: int
    ) -> tuple[LoopState, Array, Array]:
        """The state with which the next method begins.

        It also returns whether that goes back to the start, and whether to where the last method
        ended.
        """
        course, code = state.memory, state.code
        is_first, is_striding, *_, is_last = (course.phase == phase.value for phase in _Phase)
        refused = (code != Status.TOO_MANY_STEPS.value) & (code != RUNNING)
        steps = state.steps - xp.int32(refused)  # a step that was refused is not one that was taken
        creeps = is_first & ~refused & was_damped
        strides, resumes = code == RUNNING, is_striding
        unusable = is_among(code, Status.NONFINITE_DERIVATIVE, Status.LINEAR_SOLVER_FAILED)
        is_final = is_final & (code != Status.UNRESOLVED.value) | unusable & (steps == 0)
        ends = is_last | is_first & ~refused & ~creeps | refused & is_final & ~is_striding
        ends |= steps >= most

        later = xp.maximum(course.phase + 1, np.int32(_Phase.TRUST_REGION))
        cases = (strides, _Phase.STRIDES), (resumes, _Phase.DAMPED), (creeps, _Phase.ONWARDS)
        phase = first_that_holds(*cases, otherwise=later)
        allowed = sum(xp.int32(phase == k.value) * np.int32(n) for k, n in _MOST_STEPS.items())
        limit = xp.minimum(steps + allowed + xp.int32(resumes) * course.steps_left, most)
        restarts = ~creeps & ~resumes
        begun = state._replace(
            steps=steps,
            code=np.int32(RUNNING),
            progress=Progress.afresh(0 * state.progress.peak, limit, resumes, measures=restarts),
            memory=_Course(phase, course.has_strode | strides, state.progress.limit - steps, code),
        )
        gives_up = is_last & ~is_final
        ended = state._replace(code=choose(gives_up, course.kept_code, code))
        return choose(ends, ended, begun), ~ends & restarts, gives_up | resumes & ~ends


def _holds(memory: _Memory) -> Array:
    return (memory.course.phase == _Phase.STRIDES.value) & memory.stride.pace.holds


def _counted(memory: _Damping, damped: Outcome, is_stiff: Array, turns: Flag) -> Outcome:
    """Count the steps in a row that creep. If a stiff problem turns, one is enough."""
    alpha = damped.trial.alpha
    creeps = (damped.code == ACCEPTED) & (is_stiff | (alpha < _SMALL))
    count = xp.int32(creeps & (alpha > _HARDLY * memory.last)) * (memory.creeping + 1)
    has_crept = (count >= _PATIENCE) | is_stiff & (count >= (1 if turns else _PATIENCE_IF_STIFF))
    return damped._replace(memory=_Damping(damped.memory, alpha, count, has_crept, *memory[4:]))


def _off_kinks(memory: _Damping, damped: Outcome, full_code: Array, may_be_kink: Array) -> Outcome:
    """On a kink, as where a plastic body unloads, the matrix may be that of the wrong side.

    Then no α makes θ small, and only a short step that is taken regardless finds the other.
    """
    is_stuck = (damped.code != ACCEPTED) & may_be_kink & xp.isfinite(damped.trial.theta)
    is_stuck &= (memory.alpha > _SUDDEN) & (memory.nudges < _MOST_NUDGES)
    stuck = RETRY, memory._replace(nudges=memory.nudges + 1, must_nudge=np.True_)
    nudged = full_code, memory._replace(must_nudge=np.False_)
    plain = damped.code, damped.memory
    code, after = choose(memory.must_nudge, nudged, choose(is_stuck, stuck, plain))
    return damped._replace(code=code, memory=after)
