"""What the factors of A + μ D show of the energy around x, and which way leads down."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, PyTree, Scalar
from ...drivers import choose, repeat, when, xp
from ...kernels import probe
from .._method import Evidence
from .._model import Model
from .._status import first_that_holds
from ._shift import Metric, Shift

SHORT_STEP = 0.01  # in units of each field
# In slopes: a shift that suggests a saddle, and a curvature that no symmetry explains.
_SADDLE_SHIFT, _SADDLE_CURVATURE = 30, 8
# A lowest mode is a symmetry up to so many eps, and out of the shift's reach from so many μ.
_FLAT, _STIFF = 4, 100
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 40


class Terrain(enum.IntEnum):
    HIDDEN = 0  # the equations hold, but μ may hide an error or a way down: begin from μ = 0
    INDEFINITE = 1  # raise μ
    SLOPE = 2  # go along δx
    RIDGE = 3  # go along δx and a mode of negative curvature
    SADDLE = 4  # x is critical: go along such a mode
    BOTTOM = 5  # x is critical: probe the lowest mode both ways, and rest if neither leads down


class Direction(NamedTuple):
    terrain: Array
    vector: Array
    curvature: Array  # dᵀ A d

    @property
    def exists(self) -> Array:
        return self.terrain >= Terrain.SLOPE.value

    @property
    def is_critical(self) -> Array:
        return self.terrain >= Terrain.SADDLE.value

    @property
    def curves(self) -> Array:
        return (self.terrain == Terrain.RIDGE.value) | (self.terrain == Terrain.SADDLE.value)


def confirmed(model: Model, seen: Evidence, definite: Array) -> Array:
    """Before a step that may be the last, factors that have tested only a part test the whole."""
    if (confirm := model.factors.confirm) is None:
        return definite
    is_late = model.lengths.max() <= model.equation.scale.eps**0.5 * model.equation.scale.peak.max()
    return when(definite & (is_late | seen.is_measured), confirm, definite)


def find_direction(
    model: Model,
    seen: Evidence,
    metric: Metric,
    shift: Shift,
    definite: Array,
    before: tuple[Flag, Scalar],
) -> Direction:
    """Choose the direction to search along.

    `before` tells whether the equations held at the last try, and the length of the last step.
    """
    equation, scale, mu = model.equation, model.equation.scale, shift.mu
    has_held, last_length = before
    ends = seen.equations_hold & has_held
    # Round-off can let a singular matrix pass for definite. Its step fails, and μ grows.
    critical = ends & seen.at_rest
    sinks = shift.has_failed & (mu > xp.maximum(metric.least, _SADDLE_SHIFT * metric.slope))
    sinks &= (model.lengths / scale.units).max() < xp.minimum(last_length, SHORT_STEP)
    may_hide = ends & (mu > 0) & ~shift.from_zero

    explores = definite & (critical | sinks) & ~(may_hide & (mu > metric.least))
    nothing = xp.zeros_like(metric.diagonal), xp.zeros_like(mu)
    mode, lowest = when(explores, lambda: _lowest_mode(model, metric, mu), nothing)
    hides_nothing = critical & explores & ((lowest <= _FLAT * scale.eps) | (lowest > _STIFF * mu))
    # Along a symmetry the curvature is of the size of the gradient. At a saddle it stays.
    of_symmetry = (~critical).astype(metric.slope.dtype) * (_SADDLE_CURVATURE * metric.slope)
    curves = lowest < -xp.maximum(metric.least / 2, of_symmetry)
    terrain = first_that_holds(
        (may_hide & ~hides_nothing, Terrain.HIDDEN),
        (~definite, Terrain.INDEFINITE),
        (critical & curves, Terrain.SADDLE),
        (critical, Terrain.BOTTOM),
        (curves, Terrain.RIDGE),
        otherwise=Terrain.SLOPE,
    )
    vector = choose(critical, mode, choose(curves, model.direction + mode, model.direction))
    return Direction(terrain, vector, vector @ equation.matrix.times(vector))


def _lowest_mode(model: Model, metric: Metric, mu: Array) -> tuple[Array, Array]:
    """Inverse iteration: a direction as long as x that does not lead up, and its curvature over D.

    Above the least shift a smaller one has failed, so each round gains 4/3 on a negative
    mode. At the least, a fine mesh has many modes softer than μ, which gain almost alike. Then
    Chebyshev's recurrence draws out a negative one, for as long as the curvature falls.
    """
    equation, diagonal, peak = model.equation, metric.diagonal, model.equation.scale.peak
    eps, is_least = equation.scale.eps, mu <= metric.least

    def iterate(state: tuple[Array, Array, Array, Array, Scalar]) -> PyTree:
        _, before, vector, older, count = state
        image = model.factors.estimate(diagonal * vector)
        mode = image / abs(image).max()
        curvature = mode @ equation.matrix.times(mode) / (mode @ (diagonal * mode))
        accelerates = is_least & (count >= _FEWEST_ROUNDS)
        newer = choose(accelerates, 4 * mu * image - 2 * vector - older, mode)
        older, size = choose(accelerates, vector, mode), abs(newer).max()
        is_soft = (mu > 0) & (curvature < _STIFF * mu)
        falls = is_soft & (abs(before - curvature) > eps / 8) & (abs(curvature) > eps / 8)
        goes_on = (curvature > -mu / 8) & (count < _MOST_ROUNDS)
        goes_on &= ~is_least | (count < _FEWEST_ROUNDS) | falls
        return (mode, curvature, newer / size, older / size, count + 1), goes_on

    start = probe(diagonal.shape, diagonal.dtype) * xp.where(diagonal > 0, diagonal**-0.5, 0)
    mode, curvature, *_ = repeat(iterate, (start, xp.zeros_like(mu), start, start, np.int32(0)))
    mode = mode / (equation.domain.lengths(mode) / xp.where(peak > 0, peak, 1)).max()
    return choose(equation.rhs @ mode > 0, -mode, mode), curvature
