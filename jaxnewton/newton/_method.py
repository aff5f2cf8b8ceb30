"""What the loop asks of a method, and what it tells it."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg import Factors
from ..system import Points
from ._model import Equation, Model, Trial
from ._round_off import RoundOff, Scale
from ._status import Status


class State(NamedTuple):
    """Of the loop, between two steps."""

    x: Points
    alpha: Array  # to try first
    theta: Array  # of the last step if that was full, else infinite
    peak: Array  # the largest magnitude of each field so far
    tiny_steps: Array  # in a row
    careful: Array  # whether the next step measures round-off
    steps: Array
    code: Array
    history: Array  # ‖δx‖, α, θ and the kind of each step
    memory: Any = None  # the method's own
    gleaned: Any = None  # see `Gleaner`


class Situation(NamedTuple):
    """What the loop knows at x."""

    scale: Scale
    usable: Array  # whether the method's factors are
    tiny: Array  # whether δx is so short that it could be round-off
    # Only care shows the rest.
    round_off: RoundOff | None
    equations_hold: Array
    at_rest: Array  # whether x passes the stopping test
    singular: Array
    zeros: Array  # the unknowns that turn out to be exactly zero

    @classmethod
    def at_first_sight(cls, model: Model, scale: Scale, usable: Array) -> "Situation":
        no, zeros = jnp.array(False), jnp.zeros_like(model.direction, bool)
        return cls(scale, usable, scale.is_tiny(model.lengths), None, no, no, no, zeros)


class Move(NamedTuple):
    """A method's answer."""

    trial: Trial
    kind: Any
    accepted: Array
    alpha: Array  # to try first in the next step
    memory: Any = None
    again: Any = np.False_  # no step yet: factor anew, with the new memory
    cause: Any = Status.DAMPING_TOO_SMALL.value  # if no step is accepted
    is_newton: Any = np.True_  # whether the trial solves the true Newton equation
    may_rest: Any = np.True_  # whether x is an answer if it passes the stopping test
    asks_for_care: Any = np.False_  # in the next step or try, which spares it a doubt

    def traced(self) -> "Move":
        """With arrays for Python's numbers, as the two sides of a branch need."""
        return self._replace(kind=jnp.int32(self.kind), cause=jnp.int32(self.cause))


class Method(eqx.Module):
    @property
    def first_alpha(self) -> float:
        return 1.0

    def memory(self, x: Points) -> Any:
        return None

    def factor(self, equation: Equation, state: State, scale: Scale) -> tuple[Factors, Array]:
        """Factors for the step, and whether they can be used."""
        return equation.system.plan.factor(equation.operator), jnp.array(True)

    @abc.abstractmethod
    def step(self, model: Model, state: State, situation: Situation) -> Move: ...

    def is_shifted(self, state: State) -> Any:
        """Whether those are factors of a matrix that was made regular."""
        return np.False_

    def is_first(self, state: State) -> Any:
        """Whether this is still the iteration that began at the start."""
        return np.True_

    def recover(self, state: State, x0: Points) -> State:
        """After each step: a method may turn a failure into a new beginning."""
        return state
