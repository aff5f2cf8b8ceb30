"""The choice of the damping factor α: the inner loop of the paper's Algorithm 2."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..system import Points

# θ extrapolates linearly. Far outside that model, as with an exponential, it would cut α to nothing.
_LARGEST_CUT = 100


class Trial(NamedTuple):
    """x₊ = R_x(α δx) and its contraction θ: infinite if F(x₊) is not finite, NaN if a solve failed."""

    x: Points
    alpha: Array
    theta: Array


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

    def rejected(state: tuple[Trial, Array]) -> Array:
        trial, alpha = state
        worth_trying = alpha >= jnp.maximum(damping.alpha_fail, shortest)
        return (trial.alpha == 0) | ((trial.theta > damping.theta_acc) & worth_trying)

    def try_step(state: tuple[Trial, Array]) -> tuple[Trial, Array]:
        _, alpha = state
        trial = attempt(alpha)
        factor = jnp.maximum(damping.theta_des / trial.theta, 1 / _LARGEST_CUT)
        return trial, jnp.minimum(1, alpha * jnp.where(jnp.isinf(trial.theta), 0.5, factor))

    untried = Trial(x, jnp.zeros_like(alpha), jnp.zeros_like(alpha))
    return lax.while_loop(rejected, try_step, (untried, alpha))
