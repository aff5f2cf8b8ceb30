"""How far round-off alone keeps the residual from zero, and the step with it.

Rounding x changes equation i by up to eps (|A| |x|)_i. That estimate is nearly free, and serves
until the steps cast doubt on it. Then the round-off is measured, with that inside F.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import jittered, probe, repeat
from ..system import SINGULAR, Points, System
from ._model import Equation, Model

# How many times its round-off a quantity may be, and still count as nothing else.
_IN_X, _IN_RESIDUAL, _IN_SAMPLE = 4, 8, 16
# A node on a curved manifold is rounded in all its entries, and again by the retraction.
_IF_CURVED = 4
_NEAR, _FAR = 4, 1024  # last places
_MOST_SAMPLES = 4


class Scale(NamedTuple):
    """For each field, the largest magnitude of a node: now, and of all iterates so far."""

    now: Array
    peak: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.now.dtype).eps)

    @property
    def least(self) -> Array:
        """What stands for the size of a field that shrinks to zero."""
        return self.eps**0.5 * self.peak

    @property
    def units(self) -> Array:
        """A positive length for each field, to measure long steps in."""
        return jnp.where(self.now > 0, self.now, 1)

    def is_tiny(self, lengths: Array) -> Array:
        """Whether a step is so short that round-off could be all of it."""
        return lengths.max() <= self.eps ** (1 / 3) * self.peak.max()


class RoundOff(NamedTuple):
    """What `measure` found."""

    of_x: Array  # for each equation, the floor that rounding x sets
    residual: Array  # and what the samples add to that
    ceiling: Array  # a residual above this is not round-off, whatever the matrix says
    step: Array  # for each unknown, the noise in δx
    singular: Array  # whether the factors give garbage

    @classmethod
    def unknown(cls, zero: Array) -> "RoundOff":
        return cls(zero, zero, zero + jnp.inf, zero, jnp.array(False))

    @property
    def finite(self) -> Array:
        """Whether the matrix is."""
        return jnp.isfinite(self.of_x).all()

    def floor(self, of_x: Array) -> Array:
        """For each equation, the residual that counts as zero."""
        return jnp.minimum(of_x + self.residual, self.ceiling)


def last_places(equation: Equation, x: Points, scale: Scale) -> Array:
    """For each unknown, a change so small that an equation which it would mend already holds."""
    system = equation.system
    return _IN_RESIDUAL * system.spread(_precision(system)) * system.sizes(x, scale.least)


def step_floor(equation: Equation, scale: Scale, found: RoundOff | None) -> Array:
    """For each field, the length that counts as zero."""
    floor = _IN_X * _precision(equation.system) * (scale.now + scale.least)
    return floor if found is None else floor + equation.system.lengths(found.step)


def _precision(system: System) -> np.ndarray:
    return (np.finfo(system.dtype).eps * np.where(system.curved, _IF_CURVED, 1)).astype(
        system.dtype
    )


def measure(model: Model, scale: Scale, seed: Array) -> RoundOff:
    """Sample the noise until it explains both the residual and the step, or a few times."""
    equation, eps = model.equation, scale.eps
    sizes = equation.system.sizes(equation.x, scale.least)
    of_x, of_step = lax.map(
        equation.bound,
        jnp.stack([last_places(equation, equation.x, scale), sizes + abs(model.direction)]),
    )
    # The factors of a singular matrix give garbage, which shows as an error as large as x.
    error = eps * abs(model.factors.estimate(of_step * probe(sizes.shape, sizes.dtype, 1)))
    singular = ~(error <= SINGULAR * (sizes.max() + model.lengths.max())).all()

    # The right-hand side tests a normal force with a rounded basis. G projects that error away.
    leak = eps * sizes * equation.system.connection(equation.x, equation.args)

    def add_sample(state: tuple[RoundOff, Array]) -> Any:
        before, count = state
        number = _MOST_SAMPLES * seed + count
        noise, response = _sample(equation, eps * sizes, number)
        noise += leak * probe(sizes.shape, sizes.dtype, 2 * number + 1)
        noise = jnp.nan_to_num(noise, posinf=0, neginf=0)
        shift = jnp.nan_to_num(abs(model.factors.estimate(noise)))
        found = before._replace(
            residual=jnp.maximum(before.residual, _IN_SAMPLE * abs(noise)),
            ceiling=jnp.fmax(before.ceiling, 8 * response + _IN_SAMPLE * leak),
            step=jnp.maximum(before.step, _IN_SAMPLE * shift),
        )
        explained = (abs(equation.rhs) <= found.floor(of_x)).all()
        explained &= (model.lengths <= step_floor(equation, scale, found)).all()
        return (found, count + 1), ~explained & (count + 1 < _MOST_SAMPLES)

    zero = jnp.zeros_like(sizes)
    start = RoundOff(of_x, zero, zero, _IN_X * eps * sizes, singular)
    return repeat(add_sample, (start, np.int32(0)))[0]


def _sample(equation: Equation, ulp: Array, seed: Array) -> tuple[Array, Array]:
    """One draw of the round-off in G, and how much G responds to a thousand times as much.

    x and the result of each operation are put off by a few last places. Both differences leave out
    x itself, so that a pole or a jump there does not pass for noise.
    """
    system, args, x = equation.system.plain(), equation.args, equation.x
    errors = probe(ulp.shape, system.dtype, 2 * seed)

    def perturbed(t: Array) -> Array:
        def ulps(shape: tuple[int, ...], dtype: np.dtype, number: int) -> Array:
            return t.astype(dtype) * _wobble(shape, dtype, number, seed)

        xi = equation.system.retract(x, t * errors * ulp)
        return jittered(lambda xi: system.residual(x, xi, args), xi, ulps)

    places = np.array([_NEAR, 2 * _NEAR, _FAR, 2 * _FAR], system.dtype)
    near, less_near, far, farther = lax.map(perturbed, places)
    return (less_near - near) / _NEAR, abs(farther - far)


def _wobble(shape: tuple[int, ...], dtype: np.dtype, number: int, seed: Array) -> Array:
    """Numbers from −1 to 1. There is one such array for each operation, so it is cheap."""
    index = lax.iota(np.uint32, int(np.prod(shape))).reshape(shape)
    key = (index + seed.astype(np.uint32) * 7919 + (104729 * number + 1)) * np.uint32(0x9E3779B1)
    return (key * (key >> 7)).astype(np.int32).astype(dtype) * 2.0**-31
