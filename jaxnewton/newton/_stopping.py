"""The one stopping test. x is a solution if

1. every equation holds to its own round-off, and
2. the error left in each field is round-off too.

The first makes small unknowns as accurate as large ones, and lets no point pass that is not a
root. The second is for fine meshes, whose equations hardly feel a smooth error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..kernels import when
from ..system import Points
from ._model import Model, Trial
from ._round_off import RoundOff, Scale, last_places, step_floor


class Tolerances(NamedTuple):
    """The user's, or None."""

    rtol: Any
    atol: Any


def step_converges(
    model: Model, trial: Trial, before: Array, scale: Scale, found: RoundOff | None, own: Tolerances
) -> Array:
    """Whether a trial ends at a solution. `before` is θ of the last step, if that was full."""
    equation, system = model.equation, model.equation.system
    size, floor = scale.now + scale.least, step_floor(equation, scale, found)
    # Near a solution θ is a quotient of round-off. The true one is at most the square of the last.
    contracts = (trial.alpha == 1) & (jnp.minimum(trial.theta, before) <= 1 / 4)
    error = jnp.minimum(trial.left, before.clip(max=1) ** 2 * model.lengths)
    if own.rtol is None:
        close = (model.lengths <= scale.eps**0.5 * size + floor) & (error <= floor)
    else:
        close = model.lengths <= own.rtol * size + floor

    bound = equation.bound_for_branch()

    def equations_hold() -> Array:
        changes = last_places(equation, trial.x, scale)
        if own.rtol is not None:
            changes += own.rtol * system.sizes(equation.x, scale.least)
        allowed = bound(changes)
        if found is not None:
            allowed = found.floor(allowed) if own.rtol is None else allowed + found.residual
        # The matrix is that at x, and speaks for the trial only if no equation has changed much.
        is_near = abs(equation.rhs) * scale.eps**0.75 <= allowed
        return ((abs(trial.residual) <= allowed) & is_near).all()

    converges = when(contracts & close.all(), equations_hold, jnp.array(False))
    if own.atol is not None:
        converges |= trial.contracts & (model.step_norm <= own.atol)
    return converges & jnp.isfinite(trial.theta)


def rest(
    model: Model, scale: Scale, found: RoundOff, x0: Points, is_last: Array, is_shifted: Array
) -> tuple[Array, Array, Array]:
    """The same test of x itself, for when the step from it may be all noise.

    Returns whether the equations hold, whether x is a solution, and which of its unknowns must be
    set to zero for that.
    """
    equation, system = model.equation, model.equation.system
    floor = found.floor(found.of_x)
    holds = abs(equation.rhs) <= floor

    # An unknown that tends to zero never gets a correct digit. So try zero itself, but not before
    # the steps have had their chance to find a tiny root.
    start = system.sizes(x0, scale.least)
    gone = jnp.where(is_last, scale.eps ** (1 / 3), scale.eps) * (start + scale.least.max())
    sizes = system.sizes(equation.x, scale.least)
    vanishing = system.masked(system.spread(~system.curved) * (sizes <= gone)).astype(bool)
    vanishing &= abs(model.direction) > scale.eps**0.5 * sizes
    zeroed = system.zeroed(equation.x, vanishing)

    def zero_is_root() -> Array:
        residual = system.plain().residual(equation.x, zeroed, equation.args)
        return (abs(residual) <= jnp.where(holds, floor, 0)).all()

    if not system.curved.all():
        vanishing &= when(vanishing.any() & ~holds.all(), zero_is_root, jnp.array(False))
    lengths = system.lengths(jnp.where(vanishing, 0, model.direction))
    hold = holds.all() | vanishing.any()
    # A shifted step only creeps towards a flat minimum. At zero it stops as it would elsewhere.
    scale = scale._replace(now=jnp.where(is_shifted, scale.peak, scale.now))
    solves = hold & (lengths <= step_floor(equation, scale, found)).all()
    return hold, solves, vanishing
