"""The choice of the damping factor α: the inner loop of the paper's Algorithm 2."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..system import Points

# Far from θ's linear model, as with an exponential, one trial would cut α to nothing.
_LARGEST_CUT = 100
# After a refusal, a θ this far below theta_des shows a kink between the two trials.
_KINK = 1 / 50


class Trial(NamedTuple):
    """x₊ = R_x(α δx). θ is infinite if F(x₊) is not finite, and NaN if a linear solve failed."""

    x: Points
    alpha: Array
    theta: Array


class _Search(NamedTuple):
    trial: Trial
    alpha: Array  # to try next
    before_kink: Array  # the largest α known to fall short of one, or zero
    refused: Array  # the smallest α whose θ was finite and too large, or zero
    again: Array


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


def damp(
    damping: AffineCovariant,
    attempt: Callable[[Array], Trial],
    x: Points,
    alpha: Array,
    shortest: Array,
) -> tuple[Trial, Array]:
    """Try steps until one is accepted, or α falls below `shortest`. Also returns the next α."""

    def try_step(search: _Search) -> _Search:
        trial = attempt(search.alpha)
        alpha, theta = trial.alpha, trial.theta
        factor = jnp.maximum(damping.theta_des / theta, 1 / _LARGEST_CUT)
        updated = jnp.minimum(1, alpha * jnp.where(jnp.isinf(theta), 0.5, factor))
        too_long = (theta > damping.theta_acc) & (
            updated >= jnp.maximum(damping.alpha_fail, shortest)
        )

        # The paper's update would creep up to a kink for ever. Bisection lands just beyond it.
        refused = jnp.where(
            (theta > damping.theta_acc) & jnp.isfinite(theta), alpha, search.refused
        )
        too_short = (theta < _KINK * damping.theta_des) & (refused > close * alpha)
        before_kink = jnp.where(too_short, alpha, search.before_kink)
        bisect = (
            (before_kink > 0)
            & (too_short | (theta > damping.theta_acc))
            & (alpha != search.before_kink)
        )
        has_room = jnp.isfinite(theta) & (refused > close * before_kink)
        middle = jnp.where(has_room, jnp.sqrt(before_kink * refused), before_kink)
        refused = jnp.where(bisect & ~has_room, before_kink, refused)
        return _Search(
            trial, jnp.where(bisect, middle, updated), before_kink, refused, bisect | too_long
        )

    close, zero = 1 + float(jnp.finfo(alpha.dtype).eps) ** 0.5, jnp.zeros_like(alpha)
    start = _Search(Trial(x, zero, zero), alpha, zero, zero, jnp.array(True))
    end = lax.while_loop(lambda search: search.again, try_step, start)
    return end.trial, end.alpha
