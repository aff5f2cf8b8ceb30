"""Algorithm 2, and what takes over where it fails. The stages, in order:

FIRST   Algorithm 2, unchanged.
ONWARD  If that was still creeping when its steps ran out, the problem is stiff: go on undamped.
TRUST   A trust region from the start again, since the Newton path has led to a dead end.
FULL    Unless that ended in a clear minimum of the residual: full steps from the start.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels import choose, when
from ...system import Points
from .._method import Move, Situation, State
from .._model import Model
from .._status import BAD_INPUT, RUNNING, Kind, Status, first_that_holds, is_among
from ._damping import Damped, damp, is_futile
from ._trust_region import Result, trust_region_step

FIRST, ONWARD, TRUST, FULL = np.arange(4, dtype=np.int32)
_STEPS = {ONWARD: 60, TRUST: 100, FULL: 40}
# Undamped steps that turn a node by more than this, in radians, throw a slender beam about.
_LARGEST_TURN = 0.1
# A trust region has stalled after so many steps that each gain less than this share.
_SLOW_STEPS, _SLOW = 4, 1e-3


class _Memory(NamedTuple):
    stage: Array
    ends: Array  # the step at which it is given up
    radius: Array
    slow_steps: Array
    is_linear: Array  # whether the trust region has met only a linear, singular system
    hopeless: Array  # whether a failure here is the end
    kept: Points  # where the trust region ended, which says more than where full steps do
    kept_code: Array


class WithFallback(Damped):
    def memory(self, x: Points) -> _Memory:
        none, no = np.int32(0), np.False_
        return _Memory(FIRST, none, np.ones((), x[0].dtype), none, no, no, x, none)  # type: ignore[arg-type]

    def is_first(self, state: State) -> Array:
        return state.memory.stage == FIRST

    def step(self, model: Model, state: State, situation: Situation) -> Move:
        memory, first, system = state.memory, self.is_first(state), model.equation.system
        turn = jnp.where(system.curved, model.lengths / situation.scale.units, 0).max()
        undamped = jnp.where(memory.stage == ONWARD, jnp.minimum(1, _LARGEST_TURN / turn), 1)
        futile = is_futile(state, situation)
        trial, alpha = damp(
            self.damping, model, jnp.where(first, state.alpha, undamped), futile | ~first
        )
        accepted = jnp.where(
            first, trial.theta <= self.damping.theta_acc, jnp.isfinite(trial.theta)
        )
        hopeless = situation.equations_hold | ~jnp.isfinite(model.equation.rhs).all()
        newton = Move(
            trial,
            jnp.where(first, Kind.DAMPED, Kind.FULL),
            accepted & ~situation.singular,
            alpha,
            memory._replace(hopeless=hopeless, is_linear=jnp.array(False)),
        )
        # Within reach of a solution, the trust region leaves the work to Newton's method.
        restricts = (memory.stage == TRUST) & ~(trial.contracts & newton.accepted)
        restricts &= ~situation.at_rest & ~(situation.tiny & ~state.careful)
        return when(
            restricts, lambda: _restricted(model, state, situation, newton), newton.traced()
        )

    def recover(self, state: State, x0: Points) -> State:
        memory, code, steps = state.memory, state.code, state.steps
        stage, first = memory.stage, self.is_first(state)
        expired = (code == RUNNING) & ~first & (steps >= memory.ends)
        failed = (code > 0) & ~is_among(code, *BAD_INPUT)
        refused = failed & (code != Status.TOO_MANY_STEPS.value)

        recent = (steps - 1 - np.arange(10, dtype=np.int32)).clip(0)
        creeps = first & ~refused & (state.history[recent, 1] < 1).any()
        unusable = (steps == 1) & is_among(
            code, Status.NONFINITE_DERIVATIVE, Status.LINEAR_SOLVER_FAILED
        )
        ends = (stage == FULL) | (steps - refused >= len(state.history))
        ends |= first & ~refused & ~creeps | refused & (memory.hopeless | unusable)

        following = jnp.where(creeps, ONWARD, jnp.maximum(stage + 1, TRUST))
        code = jnp.where(expired, np.int32(Status.TOO_MANY_STEPS), code)
        steps = steps - refused  # the step that was refused is not one that was taken
        allowed = np.array([0, *_STEPS.values()], np.int32)
        begun = state._replace(
            x=choose(creeps, state.x, x0),
            theta=jnp.full_like(state.theta, jnp.inf),
            peak=0 * state.peak,
            tiny_steps=0 * state.tiny_steps,
            careful=~creeps,
            steps=steps,
            code=jnp.int32(RUNNING),
            memory=memory._replace(
                stage=following,
                ends=steps + jnp.asarray(allowed)[following],
                is_linear=jnp.array(True),
                kept=state.x,
                kept_code=code,
            ),
        )
        kept = state._replace(x=memory.kept, code=memory.kept_code)
        ended = choose((stage == FULL) & ~memory.hopeless, kept, state._replace(code=code))
        return choose(failed | expired, choose(ends, ended, begun), state)


def _restricted(model: Model, state: State, situation: Situation, newton: Move) -> Move:
    memory, scale = state.memory, situation.scale
    result: Result = trust_region_step(model, scale.units, memory.radius)
    slow_steps = jnp.where(result.trial.theta**2 > 1 - _SLOW, memory.slow_steps + 1, 0)
    stalls = ~result.accepted | (slow_steps >= _SLOW_STEPS) | situation.equations_hold
    is_later = state.steps > memory.ends - _STEPS[TRUST]
    # No step cures a linear system that is singular, as one that lacks boundary data is.
    singular = situation.singular & memory.is_linear & (is_later | stalls)
    singular |= situation.equations_hold & situation.singular
    # At a minimum of the residual the Newton step has no end. In a narrow valley it has.
    is_clear = ~(model.lengths <= 30 * scale.units).all()
    return Move(
        result.trial,
        Kind.TRUST_REGION,
        ~stalls & ~singular,
        newton.alpha,
        memory._replace(
            radius=result.radius,
            slow_steps=slow_steps,
            is_linear=memory.is_linear & result.is_linear & situation.singular,
            hopeless=newton.memory.hopeless | singular | is_clear,
        ),
        cause=first_that_holds(
            (singular, Status.SINGULAR),
            (situation.equations_hold, Status.DAMPING_TOO_SMALL),
            otherwise=Status.LOCAL_MINIMUM,
        ),
        is_newton=np.False_,
    ).traced()
