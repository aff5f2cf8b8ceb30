"""How far round-off alone keeps the residual from zero, and the step with it.

Rounding x changes equation i by up to eps (|A| |x|)_i. That estimate is nearly free, and serves
until a step fails or looks like noise. Then the round-off is measured, including that inside F.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._types import Flag, PyTree
from ..drivers import choose, compile_ahead, each, is_eager, piece, repeat, when, xp
from ..kernels import jittered, probe
from ..system import SINGULAR, Domain, Equations, Points
from ._model import Equation, Model

# How many times its round-off a quantity may be, and still count as nothing else.
_IN_X, _IN_RESIDUAL, _IN_SAMPLE = 4, 8, 16
# A node on a curved manifold is rounded in all its entries, and again by the retraction.
_IF_CURVED = 4
_NEAR, _FAR = 4, 1024  # last places
_MOST_SAMPLES = 4
_OTHER_SEEDS = 2**20  # for the operations, apart from those for x


class RoundOff(NamedTuple):
    """What `measure` found."""

    of_x: Array  # for each equation, the floor that rounding x sets
    residual: Array  # and what the samples add to that
    ceiling: Array  # a residual above this is not round-off, whatever the matrix says
    step: Array  # for each unknown, the noise in δx
    singular: Array  # whether the factors give garbage

    @classmethod
    def unknown(cls, like: Array) -> "RoundOff":
        zero = xp.zeros_like(like)
        return cls(zero, zero, zero + np.inf, zero, np.False_)  # type: ignore[arg-type]

    @property
    def finite(self) -> Array:
        """Whether the Newton matrix is finite."""
        return xp.isfinite(self.of_x).all()

    def floor(self, of_x: Array) -> Array:
        """For each equation, the residual that counts as zero."""
        return xp.minimum(of_x + self.residual, self.ceiling)


def last_places(equation: Equation, x: Points) -> Array:
    """For each unknown, a change so small that an equation which it would mend already holds."""
    domain = equation.domain
    return _IN_RESIDUAL * domain.spread(_precision(domain)) * domain.sizes(x, equation.scale.least)


def step_floor(equation: Equation, found: RoundOff | None) -> Array:
    """For each field, the length that counts as zero."""
    floor = _IN_X * _precision(equation.domain) * (equation.scale.now + equation.scale.least)
    return floor if found is None else floor + equation.domain.lengths(found.step)


def _precision(domain: Domain) -> np.ndarray:
    return np.finfo(domain.dtype).eps * np.where(domain.curved, _IF_CURVED, 1).astype(domain.dtype)


def measure(model: Model, seed: Array) -> RoundOff:
    """Sample the noise until it explains both the residual and the step, or a few times."""
    equation, (system, args, x, scale) = model.equation, model.equation[:4]
    sizes, eps = equation.domain.sizes(x, scale.least), scale.eps
    changes = xp.stack([last_places(equation, x), sizes + abs(model.direction)])
    of_x, of_step = each(equation.matrix.bound, changes)
    if is_eager():
        compile_ahead(_noisy_residual, system, x, x, args, _places(sizes.dtype)[0], seed)
    # The right-hand side tests a normal force with a rounded basis. G projects that error away.
    leak = eps * sizes * system.connection(x, args)

    def add_sample(state: tuple[RoundOff, Array]) -> tuple[tuple[RoundOff, Array], Flag]:
        """Number −1 has errors of the size of the terms. In a program it shares the one solve."""
        before, count = state
        number = _MOST_SAMPLES * seed + count
        signs = probe(
            sizes.shape, sizes.dtype, xp.maximum(2 * number * xp.int32(count >= 0), 0) + 1
        )
        zeros = (xp.zeros_like(sizes),) * 2
        noise, response = when(count >= 0, lambda: _sample(equation, eps * sizes, number), zeros)
        noise = noise + leak * signs
        noise = xp.where(xp.isfinite(noise), noise, 0)
        shift = abs(model.factors.estimate(choose(count >= 0, noise, of_step * signs)))
        # The factors of a singular matrix give garbage, which shows as an error as large as x.
        singular = ~(eps * shift <= SINGULAR * (sizes.max() + model.lengths.max())).all()
        found = before._replace(
            residual=xp.maximum(before.residual, _IN_SAMPLE * abs(noise)),
            ceiling=xp.fmax(before.ceiling, _IN_RESIDUAL * response + _IN_SAMPLE * leak),
            step=xp.fmax(before.step, _IN_SAMPLE * shift),
        )
        explained = (abs(equation.rhs) <= found.floor(of_x)).all()
        explained &= (model.lengths <= step_floor(equation, found)).all()
        found = choose(count >= 0, found, before._replace(singular=singular))
        return (found, count + 1), (count < 0) | ~explained & (count + 1 < _MOST_SAMPLES)

    zero = xp.zeros_like(sizes)
    start = RoundOff(of_x, zero, zero, _IN_X * eps * sizes, np.False_)  # type: ignore[arg-type]
    return repeat(add_sample, (start, xp.int32(-1)))[0]


def _sample(equation: Equation, ulp: Array, seed: Array) -> tuple[Array, Array]:
    """One draw of the round-off in G, and how much G responds to a thousand times as much.

    x and the result of each operation are put off by a few last places. Both differences leave out
    x itself, so that a pole or a jump there does not pass for noise.
    """
    system, args, x = equation[:3]
    errors = ulp * probe(ulp.shape, ulp.dtype, 2 * seed)

    def perturbed(ulps: Array) -> Array:
        return _noisy_residual(system, x, system.domain.retract(x, ulps * errors), args, ulps, seed)

    near, less_near, far, farther = each(perturbed, _places(ulp.dtype))
    return (less_near - near) / _NEAR, abs(farther - far)


def _places(dtype: np.dtype) -> np.ndarray:
    return np.array([_NEAR, 2 * _NEAR, _FAR, 2 * _FAR], dtype)


@piece
def _noisy_residual(
    system: Equations, x: Points, xi: Points, args: PyTree, ulps: Array, seed: Array
) -> Array:
    plain = system.plain()
    return jittered(lambda xi: plain.residual(x, xi, args), xi, ulps, _OTHER_SEEDS + seed)
