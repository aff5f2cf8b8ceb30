"""After each step: converged, failed and why, or go on.

The paper stops at α = 1, θ ≤ 1/4 and ‖δx‖ ≤ TOL. At a solution θ is a quotient of round-off, so
a few more cases count as converged. None of them passes a step that is merely short.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..linalg import Factors, Operator
from ..system import SINGULAR, System
from ._damping import Trial
from ._solution import RUNNING, Status

_PATIENCE = 3


class Evidence(NamedTuple):
    """What one step showed. `lengths` and `magnitudes` have an entry for each field."""

    rhs: Array
    complete: Array  # whether the matrix was assembled whole
    lengths: Array  # of δx
    magnitudes: Array  # of x
    within_rtol: Array  # for each field
    within_atol: Array
    tiny_steps: Array  # how many in a row, with this one
    first_alpha: Array
    trial: Trial
    accepted: Array
    confirms: Array  # a small step that follows a full and contracting one
    is_last: Array


def judge(system: System, operator: Operator, factors: Factors, step: Evidence) -> Array:
    eps = float(jnp.finfo(system.dtype).eps)
    small = step.within_rtol.all()
    converged = jnp.isfinite(step.lengths).all() & (
        (step.trial.contracts & step.accepted & (small | step.within_atol))
        | (step.confirms & step.accepted)
        # On a smooth residual some α is always accepted, unless round-off is all that is left.
        | (small & (step.first_alpha == 1) & ~step.accepted & jnp.isfinite(step.trial.theta))
    )
    length, magnitude = step.lengths.max(), step.magnitudes.max()
    slow = (step.trial.theta > 0.5) | (step.trial.alpha < 1)
    # On a stiff problem even a tiny step can be slow, and the next ones still converge.
    stuck = small | ~step.accepted | (step.tiny_steps >= _PATIENCE)
    stagnant = slow & (step.tiny_steps > 0) & stuck
    exploded = (eps ** (1 / 3) * length > magnitude) & (step.trial.theta > 1e-3)
    doubtful = ~converged & (~step.accepted | stagnant | exploded | step.is_last)
    plain = first_that_holds((converged, Status.CONVERGED))
    code = lax.cond(
        doubtful, lambda: _diagnose(system, operator, factors, step, stagnant), lambda: plain
    )
    return first_that_holds((~step.complete, Status.WRONG_COUPLING), otherwise=code)


def _diagnose(
    system: System, operator: Operator, factors: Factors, step: Evidence, stagnant: Array
) -> Array:
    scales = jnp.where(jnp.isfinite(step.lengths), step.magnitudes + step.lengths, 1)
    noise, is_finite = system.round_off(operator, factors, scales)
    solved = (
        jnp.isfinite(step.lengths).all() & ~jnp.isnan(step.trial.theta) & jnp.isfinite(noise).all()
    )
    in_noise = step.lengths <= 16 * noise
    at_floor = (in_noise | step.within_rtol).all() & in_noise[jnp.argmax(step.lengths)]
    return first_that_holds(
        ((step.rhs == 0).all(), Status.CONVERGED),
        (~jnp.isfinite(step.rhs).all(), Status.NONFINITE_RESIDUAL),
        (~is_finite, Status.NONFINITE_DERIVATIVE),
        (~solved, Status.LINEAR_SOLVER_FAILED if system.plan.matrix_free else Status.SINGULAR),
        (stagnant & at_floor, Status.CONVERGED),
        (noise.max() > SINGULAR * scales.max(), Status.SINGULAR),
        (jnp.isinf(step.trial.theta), Status.NONFINITE_RESIDUAL),
        (~step.accepted, Status.DAMPING_TOO_SMALL),
        (step.is_last, Status.TOO_MANY_STEPS),
    )


def first_that_holds(*cases: tuple[Array, Status], otherwise: Array | int = RUNNING) -> Array:
    code = jnp.asarray(otherwise, np.int32)
    for condition, status in reversed(cases):
        code = jnp.where(condition, np.int32(status), code)
    return code
