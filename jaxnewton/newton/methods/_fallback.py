"""Algorithm 2, and the sequence of methods that takes over where it fails."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ...drivers import choose, decided, when, xp
from ...system import Points
from .._method import Evidence, Outcome, Progress, State
from .._model import Model, Trial
from .._status import BAD_INPUT, RUNNING, Status, is_among
from ._damping import AffineCovariant, Damped, FullSteps
from ._trust_region import TrustRegion

# Each method after the first, with its most steps.
_FALLBACK = (
    # If Algorithm 2 was still creeping when its steps ran out, the problem is stiff: go on
    # undamped. Larger turns would throw a slender beam about. Otherwise this one is skipped.
    (FullSteps(largest_turn=0.1), 60),
    # From the start again, since the Newton path has led to a dead end.
    (TrustRegion(), 100),
    # From the start again, unless the trust region ended in a clear minimum of the residual.
    (FullSteps(), 40),
)
FURTHER_STEPS = sum(steps for _, steps in _FALLBACK)
_RECENT = 10  # a damped step among so many means that the method creeps


def with_fallback(damping: AffineCovariant) -> "Sequence":
    return Sequence(damping, (Damped(damping), *(method for method, _ in _FALLBACK)))


class _Memory(NamedTuple):
    current: Any  # the number of the method
    own: tuple[Any, ...]  # the memory of each
    is_final: Any  # whether a failure at this point is the end
    kept: Points  # where the method before ended, which says more than where full steps do
    kept_code: Any


class Sequence(Damped):
    """The methods share their trials, so that a program holds those only once."""

    methods: tuple[Damped, ...] = eqx.field(static=True)

    def begin(self, x: Points) -> _Memory:
        own = tuple(method.begin(x) for method in self.methods)
        return _Memory(np.int32(0), own, np.False_, x, np.int32(0))

    def first_try(self, model: Model, seen: Evidence, memory: _Memory) -> tuple[Array, Any]:
        def of(number: int) -> Any:
            return self.methods[number].first_try(model, seen, memory.own[number])

        return self._of_current(of, memory)

    def outcome(
        self, model: Model, seen: Evidence, trial: Trial, alpha: Array, memory: _Memory
    ) -> Outcome:
        def of(number: int) -> Outcome:
            found = self.methods[number].outcome(model, seen, trial, alpha, memory.own[number])
            own = *memory.own[:number], found.memory, *memory.own[number + 1 :]
            return found._replace(memory=own)

        found = self._of_current(of, memory)
        is_final = found.is_final | seen.equations_hold
        if seen.round_off is not None:  # as it is for every failure
            is_final |= ~xp.isfinite(model.equation.rhs).all()
        return found._replace(memory=memory._replace(own=found.memory, is_final=is_final))

    def _of_current(self, of: Callable[[int], Any], memory: _Memory) -> Any:
        def of_a_later_one() -> Any:
            found = of(1)
            for number in range(2, len(self.methods)):
                found = when(memory.current == number, functools.partial(of, number), found)
            return found

        return when(memory.current > 0, of_a_later_one, of(0))

    def recover(self, state: State, x0: Points) -> State:
        failed = (state.code > 0) & ~is_among(state.code, *BAD_INPUT)
        return when(failed, lambda: self._hand_over(state, x0), state)

    def _hand_over(self, state: State, x0: Points) -> State:
        recent = xp.maximum(state.steps - 1 - np.arange(_RECENT, dtype=np.int32), 0)
        was_damped, kept = (state.history[recent, 1] < 1).any(), state.memory.kept
        scalars = state._replace(x=None, history=None, memory=state.memory._replace(kept=None))  # type: ignore[arg-type]
        new, restarts, returns = decided(
            lambda: self._next(scalars, was_damped, len(state.history))
        )
        x = choose(restarts, x0, choose(returns, kept, state.x))
        return new._replace(x=x, history=state.history, memory=new.memory._replace(kept=state.x))

    def _next(self, state: State, was_damped: Array, most: int) -> tuple[State, Array, Array]:
        """Also whether it begins at the start, and whether it ends where the last method did."""
        memory, code = state.memory, state.code
        is_first, is_last = memory.current == 0, memory.current == len(self.methods) - 1
        refused = code != Status.TOO_MANY_STEPS.value
        steps = state.steps - refused  # a step that was refused is not one that was taken
        creeps = is_first & ~refused & was_damped
        unusable = is_among(code, Status.NONFINITE_DERIVATIVE, Status.LINEAR_SOLVER_FAILED)
        is_final = memory.is_final & (code != Status.UNRESOLVED.value) | unusable & (steps == 0)
        ends = is_last | (steps >= most) | is_first & ~refused & ~creeps | refused & is_final
        returns = is_last & ~is_final

        following = memory.current + 1 + (is_first & ~creeps)
        allowed = sum((following == k) * np.int32(n) for k, (_, n) in enumerate(_FALLBACK, 1))
        limit = xp.minimum(steps + allowed, most)
        begun = state._replace(
            steps=steps,
            code=np.int32(RUNNING),
            progress=Progress.afresh(0 * state.progress.peak, limit, np.False_, measures=~creeps),
            memory=memory._replace(current=following, kept_code=code),
        )
        ended = state._replace(code=choose(returns, memory.kept_code, code))
        return choose(ends, ended, begun), ~ends & ~creeps, returns
