"""The one diagnosis: why a method could take no step."""

import jax.numpy as jnp
from jax import Array

from ._method import Move, Situation
from ._model import Model
from ._status import Status, first_that_holds


def diagnose(model: Model, move: Move, situation: Situation) -> Array:
    assert situation.round_off is not None
    equation, theta = model.equation, move.trial.theta
    solved = jnp.isfinite(model.lengths).all() & ~jnp.isnan(theta)
    unsolved = Status.LINEAR_SOLVER_FAILED if equation.system.plan.iterative else Status.SINGULAR
    return first_that_holds(
        (~jnp.isfinite(equation.rhs).all(), Status.NONFINITE_RESIDUAL),
        (~situation.round_off.finite, Status.NONFINITE_DERIVATIVE),
        (move.cause != Status.DAMPING_TOO_SMALL.value, move.cause),  # the method knows why
        (~solved, unsolved),
        (situation.singular, Status.SINGULAR),
        (jnp.isinf(theta), Status.NONFINITE_RESIDUAL),
        otherwise=Status.DAMPING_TOO_SMALL,
    )
