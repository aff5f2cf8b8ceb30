"""What a method works with: the Newton equation at a point, its solution, and trial steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..kernels import Staged
from ..linalg import Factors, Operator
from ..system import Points, System


class Equation(NamedTuple):
    """Q*∘F'(x) δx + F(x) = 0, in coordinates: A c + rhs = 0."""

    system: System
    args: list[Array]
    x: Points
    rhs: Array
    operator: Operator
    complete: Array  # whether the matrix was assembled whole

    @classmethod
    def at(cls, system: System, args: list[Array], x: Points) -> "Equation":
        return cls(system, args, x, *system.linearize(x, args))

    def times(self, vector: Array) -> Array:
        """A c. JAX can transpose it."""
        return self.system.product(self.x, self.args, self.operator, vector)

    def bound(self, sizes: Array) -> Array:
        """|A| s: for each equation, how large its terms are if the unknowns are of size s."""
        return self.system.bound(self.operator, sizes)

    def bound_for_branch(self) -> Callable[[Array], Array]:
        """`bound`. The entries enter the branch as they are stored, or each step copies them."""
        if not self.system.plan.by_entry:
            return self.bound
        stored = [(e.reshape(len(e), -1).T, e.shape) for e in self.operator.entries]
        return lambda sizes: self.system.bound(
            self.operator._replace(entries=[e.T.reshape(shape) for e, shape in stored]), sizes
        )

    def moved(self, vector: Array) -> tuple[Points, Array]:
        """x₊ = R_x(B c), and the transported residual V*(y(x₊)) F(x₊)."""
        x_new = self.system.retract(self.x, vector)
        return x_new, self.system.residual(self.x, x_new, self.args)


class Trial(NamedTuple):
    """x₊ = R_x(α δx). θ is infinite if F(x₊) is not finite, and NaN if a linear solve failed."""

    x: Points
    alpha: Array
    theta: Array
    residual: Array
    left: Array  # for each field, the length of the simplified direction

    @property
    def contracts(self) -> Array:
        return (self.alpha == 1) & (self.theta <= 1 / 4)


class Model(NamedTuple):
    """The equation with its factors, and the direction δx that solves it."""

    equation: Equation
    factors: Factors
    direction: Array
    lengths: Array  # of δx, for each field
    users_norm: Staged | None
    noise: Array | None = None  # what round-off alone adds to each entry of a direction

    @classmethod
    def of(
        cls, equation: Equation, factors: Factors, norm: Staged | None, before: Array
    ) -> "Model":
        """`before` is θ of the last step. The next will be about its square."""
        direction = -factors.within(equation.rhs, before.clip(max=0.1) ** 2 / 100)
        return cls(equation, factors, direction, equation.system.lengths(direction), norm)

    def norm(self, vector: Array, lengths: Array | None = None) -> Array:
        system, args, x = self.equation[:3]
        if self.users_norm:
            return self.users_norm(system.tangent(x, vector), args)
        return (system.lengths(vector) if lengths is None else lengths).max()

    @property
    def step_norm(self) -> Array:
        return self.norm(self.direction, self.lengths)

    def trial(self, alpha: Array) -> Trial:
        return self.trial_at(alpha * self.direction, alpha)[0]

    def trial_at(self, step: Array, alpha: Array) -> tuple[Trial, Array]:
        """Also the simplified direction: Q*∘F'(x) δx̄ + V*(y(x₊)) F(x₊) − (1 − α) F(x) = 0."""
        system, rhs = self.equation.system, self.equation.rhs
        x_new, residual = self.equation.moved(step)
        simplified = self.factors.estimate((1 - alpha) * rhs - residual)
        left = system.lengths(simplified)
        over, under = self._without_noise(simplified, self.norm(simplified, left))
        theta = jnp.where(over == 0, 0 * under, over / (abs(alpha) * under))
        # A direct solver that found δx fails only on a residual that is not finite.
        outside = ~jnp.isfinite(residual).all() if system.plan.iterative else jnp.isnan(theta)
        theta = jnp.where(outside & jnp.isfinite(under), jnp.inf, theta)
        return Trial(x_new, alpha, theta, residual, left), simplified

    def no_trial(self) -> Trial:
        """Staying at x: what a loop over trials starts from."""
        zero = jnp.zeros((), self.direction.dtype)
        return Trial(self.equation.x, zero, zero, self.equation.rhs, self.lengths)

    def _without_noise(self, simplified: Array, length: Array) -> tuple[Array, Array]:
        """‖δx̄‖ and ‖δx‖. Round-off in unknowns that are solved must not hide smaller ones."""
        if self.noise is None:
            return length, self.step_norm
        over, under = map(
            functools.partial(self._norm_above, self.noise), (simplified, self.direction)
        )
        return jnp.where(under == 0, length, over), jnp.where(under == 0, self.step_norm, under)

    def _norm_above(self, noise: Array, vector: Array) -> Array:
        return self.norm(jnp.where(abs(vector) <= noise, 0, vector))
