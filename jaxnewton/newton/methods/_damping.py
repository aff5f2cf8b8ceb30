"""The paper's Algorithm 2: affine covariant damping."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...kernels import repeat
from .._method import Method, Move, Situation, State
from .._model import Model, Trial
from .._status import Kind

# Far from θ's linear model, as with an exponential, one trial would cut α to nothing.
_LARGEST_CUT = 100
# After a refusal, a θ this far below theta_des shows a kink between the two trials.
_KINK = 1 / 50


class AffineCovariant(eqx.Module):
    """Affine covariant damping.

    A step is accepted if θ ≤ `theta_acc`, and α is chosen to make θ about `theta_des`. The first
    step tries `alpha`. The method fails if α falls below `alpha_fail`.
    """

    theta_des: float = eqx.field(default=0.5, static=True, converter=float)
    theta_acc: float = eqx.field(default=0.55, static=True, converter=float)
    alpha: float = eqx.field(default=1.0, static=True, converter=float)
    alpha_fail: float = eqx.field(default=1e-8, static=True, converter=float)

    def __check_init__(self) -> None:
        if not 0 < self.theta_des < self.theta_acc:
            raise ValueError(
                f"Damping needs 0 < theta_des < theta_acc, but theta_des is {self.theta_des} and "
                f"theta_acc is {self.theta_acc}: steps would aim for a θ that is then refused."
            )
        if not 0 < self.alpha_fail <= self.alpha <= 1:
            raise ValueError(
                f"Damping needs 0 < alpha_fail ≤ alpha ≤ 1, but alpha_fail is {self.alpha_fail} "
                f"and alpha is {self.alpha}."
            )


class Damped(Method):
    damping: AffineCovariant

    @property
    def first_alpha(self) -> float:
        return self.damping.alpha

    def step(self, model: Model, state: State, situation: Situation) -> Move:
        trial, alpha = damp(self.damping, model, state.alpha, is_futile(state, situation))
        accepted = (trial.theta <= self.damping.theta_acc) & ~situation.singular
        return Move(trial, Kind.DAMPED, accepted, alpha)


def is_futile(state: State, situation: Situation) -> Array:
    """Whether a second trial is: no α tames round-off, and a doubt must be settled first."""
    return situation.at_rest | situation.singular | situation.tiny & ~state.careful


def damp(damping: AffineCovariant, model: Model, alpha: Array, once: Array) -> tuple[Trial, Array]:
    """Try steps until one is accepted, or α is too small. Also returns the next α."""

    def try_step(state: Any) -> Any:
        _, alpha, bracket = state
        trial = model.trial(alpha)
        factor = jnp.maximum(damping.theta_des / trial.theta, 1 / _LARGEST_CUT)
        alpha = jnp.minimum(1, alpha * jnp.where(jnp.isinf(trial.theta), 0.5, factor))
        again = (trial.theta > damping.theta_acc) & (alpha >= damping.alpha_fail)
        bracket, middle, bisect = _around_kink(damping, bracket, trial)
        return (trial, jnp.where(bisect, middle, alpha), bracket), (again | bisect) & ~once

    zero = jnp.zeros_like(alpha)
    blank = jax.tree.map(jnp.zeros_like, model.no_trial())  # never read, so not worth a copy
    return repeat(try_step, (blank, alpha, (zero, zero)))[:2]


def _around_kink(
    damping: AffineCovariant, bracket: tuple[Array, Array], trial: Trial
) -> tuple[tuple[Array, Array], Array, Array]:
    """The paper's update would creep up to a kink for ever. Bisection lands just beyond it.

    The bracket holds the largest α that fell short of a kink and the smallest that was refused,
    or zeros. Returns the new bracket, the α within it, and whether to try that.
    """
    (short, long), alpha, theta = bracket, trial.alpha, trial.theta
    close = 1 + float(jnp.finfo(alpha.dtype).eps) ** 0.5
    refused = theta > damping.theta_acc
    falls_short = (theta < _KINK * damping.theta_des) & (long > close * alpha)
    bisect = (falls_short | (refused & (short > 0))) & (alpha != short)
    short = jnp.where(falls_short, alpha, short)
    long = jnp.where(refused & jnp.isfinite(theta), alpha, long)
    # At a jump, or outside the domain, the bracket closes on the step that was accepted.
    has_room = jnp.isfinite(theta) & (long > close * short)
    middle = jnp.where(has_room, jnp.sqrt(short * long), short)
    return (short, jnp.where(bisect & ~has_room, short, long)), middle, bisect
