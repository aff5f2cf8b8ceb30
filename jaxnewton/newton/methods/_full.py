"""The paper's Algorithm 1: x₊ = R_x(δx)."""

import jax.numpy as jnp

from .._method import Method, Move, Situation, State
from .._model import Model
from .._status import Kind


class FullSteps(Method):
    def step(self, model: Model, state: State, situation: Situation) -> Move:
        trial = model.trial(state.alpha)
        return Move(trial, Kind.FULL, jnp.isfinite(trial.theta) & ~situation.singular, state.alpha)
