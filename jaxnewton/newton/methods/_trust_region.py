"""A Levenberg–Marquardt step on the transported residual, within a small subspace.

It minimises ‖W (G + A c)‖ over ‖c / s‖ ≤ radius. With s the size of each field, and W the
reciprocal size of each equation's terms, the units of neither matter. The subspace holds the
Newton direction and the steepest descent, as a dogleg does, and a few more vectors of their Krylov
spaces. So it needs only the factors that the step has anyway, and is exact on small problems.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, Scalar
from ...drivers import choose, decided, loop, put, repeat, scan, when, xp
from ...system import Domain, Points
from .._method import ACCEPTED, Evidence, Outcome
from .._model import Model, Trial
from .._status import Kind, Status, first_that_holds
from ._damping import FullSteps

_VECTORS, _BY_SOLVES = 14, 4
_MOST_TRIALS = 40
# Shares of the promised gain, above which a step is accepted, the radius kept, and doubled.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75
# It has stalled after so many steps that each gain less than this share.
_SLOW_STEPS, _SLOW = 4, 1e-3
# At a minimum of the residual the Newton step is longer than so many units. In a valley it is not.
_ENDLESS = 30
LEAP = 1e3  # units


class _Memory(NamedTuple):
    radius: Scalar
    slow_steps: Scalar
    is_linear: Flag  # whether it has met only a linear, singular system
    has_stepped: Flag


class _Try(NamedTuple):
    trial: Trial  # its α is the length over that of δx, and its θ the residual's over the old one's
    quality: Scalar  # the gain, over that which was promised
    radius: Array  # for the next
    count: Scalar


class TrustRegion(FullSteps):
    def begin(self, domain: Domain, x: Points) -> _Memory:
        return _Memory(np.ones((), x[0].dtype), np.int32(0), np.True_, np.False_)

    def outcome(
        self, model: Model, seen: Evidence, trial: Trial, alpha: Array, memory: _Memory
    ) -> Outcome:
        """Take a restricted step, or the full step if that is within reach of a solution."""
        after = memory._replace(is_linear=np.False_, has_stepped=np.True_)
        full = super().outcome(model, seen, trial, alpha, after)
        # From where a slope vanishes, a step may contract by chance.
        is_near = (model.lengths <= LEAP * model.equation.scale.units).all() | (
            trial.theta < 1 / LEAP
        )
        suffices = trial.contracts & is_near & (full.code == ACCEPTED)
        suffices |= seen.at_rest | seen.may_be_noise
        return when(~suffices, lambda: _restricted(model, seen, memory), full)


def _restricted(model: Model, seen: Evidence, memory: _Memory) -> Outcome:
    found = _search(model, memory.radius)
    code, after, is_final = decided(lambda: _judged(model, seen, memory, found))
    return Outcome(code, found.trial, Kind.TRUST_REGION.code, after, np.False_, is_final=is_final)


def _judged(
    model: Model, seen: Evidence, memory: _Memory, found: _Try
) -> tuple[Array, _Memory, Array]:
    scale, (trial, quality, radius, _) = model.equation.scale, found
    slow_steps = xp.int32(trial.theta**2 > 1 - _SLOW) * (memory.slow_steps + 1)
    stalls = ~(quality > _ACCEPTABLE) | (slow_steps >= _SLOW_STEPS)
    # No step cures a linear system that is singular, as one that lacks boundary data is.
    singular = memory.is_linear & (memory.has_stepped | stalls) | seen.equations_hold
    singular &= seen.singular
    code = first_that_holds(
        (singular, Status.SINGULAR),
        (seen.equations_hold, Status.DAMPING_TOO_SMALL),
        (stalls, Status.LOCAL_MINIMUM),
        otherwise=ACCEPTED,
    )
    is_linear = memory.is_linear & seen.singular & (abs(quality - 1) < scale.eps**0.5)
    is_final = singular | ~(model.lengths <= _ENDLESS * scale.units).all()
    return code, _Memory(radius, slow_steps, is_linear, np.True_), is_final


def _search(model: Model, radius: Array) -> _Try:
    equation, domain, eps = model.equation, model.equation.domain, model.equation.scale.eps
    sizes = domain.masked(domain.spread(equation.scale.units))
    terms = equation.matrix.bound(sizes) + abs(equation.rhs)
    terms = xp.where(terms > 0, terms, 1)
    residual = equation.rhs / terms
    basis, images = _subspace(model, residual, terms, sizes)

    u, sigma, vt = xp.linalg.svd(images.T, full_matrices=False)
    along, before = residual @ u, residual @ residual
    # The steps for all shifts μ, from the longest to the shortest.
    shifts = np.geomspace(eps**2, 1 / eps, 256, dtype=domain.dtype) * sigma[0] ** 2
    steps = -(sigma * along)[None] / (sigma[None] ** 2 + shifts[:, None])
    lengths, step_norm = xp.sqrt((steps**2).sum(axis=1)), model.step_norm

    def attempt(last: _Try) -> tuple[_Try, Array]:
        number = xp.minimum((~(lengths <= last.radius)).sum(), len(steps) - 1)
        length = xp.minimum(lengths[number], last.radius)
        y = steps[number] * xp.minimum(1, last.radius / lengths[number])
        step = sizes * (y @ vt @ basis)
        x_new, left = equation.moved(step)
        after, promised = xp.sum((left / terms) ** 2), -(sigma * y) @ (2 * along + sigma * y)
        norm = model.norm(step)

        def judged() -> tuple[Array, ...]:
            quality = (before - after) / promised
            radius = choose(quality > _GOOD, xp.maximum(last.radius, 2 * length), last.radius)
            radius = choose(quality > _FAIR, radius, length / 4)
            may_gain = (promised > eps * before) & (last.count < _MOST_TRIALS)
            alpha, again = xp.nan_to_num(norm / step_norm), ~(quality > _ACCEPTABLE) & may_gain
            return alpha, xp.sqrt(after / before), quality, radius, last.count + 1, again

        alpha, theta, quality, radius, count, again = decided(judged)
        return _Try(Trial(x_new, alpha, theta, left, model.lengths), quality, radius, count), again

    return repeat(attempt, _Try(model.no_trial(), 0 * radius, radius, 0))


def _subspace(model: Model, residual: Array, terms: Array, sizes: Array) -> tuple[Array, Array]:
    """Orthonormal rows, and their images under the scaled matrix M = W A s.

    First come the powers of M⁻¹ on the residual, then those of MᵀM on the gradient. What adds
    nothing, or is not finite, leaves a row of zeros.
    """
    matrix, eps = model.equation.matrix, model.equation.scale.eps
    solvable = xp.isfinite(model.lengths).all()

    def add(state: tuple[Scalar, Array, Array, Array]) -> tuple[Scalar, Array, Array, Array]:
        k, basis, images, last = state
        last = choose((k == 0) | (k == _BY_SOLVES), residual, last)

        def inverse() -> Array:
            return model.factors.estimate(terms * last) / xp.where(sizes > 0, sizes, 1)

        def orthonormalised(vector: Array, _: object) -> tuple[Array, None]:
            vector = vector - (basis @ vector) @ basis
            length = xp.sqrt(vector @ vector)
            return xp.where(length > 100 * eps, vector / length, 0), None

        gradient = sizes * matrix.transposed_times(last / terms)
        vector = when((k < _BY_SOLVES) & solvable, inverse, gradient)
        vector = scan(orthonormalised, vector / abs(vector).max(), np.arange(2))[0]
        image = matrix.times(sizes * vector) / terms
        last = choose(k < _BY_SOLVES, vector, image)
        return k + 1, put(basis, k, vector), put(images, k, image), last

    blank = xp.zeros((_VECTORS, len(sizes)), sizes.dtype)
    _, basis, images, _ = loop(lambda state: state[0] < _VECTORS, add, (0, blank, blank, residual))
    return basis, xp.where(xp.isfinite(images), images, 0)
