"""A search for a point at which the constraints hold, with no regard for the forces.

The multipliers prove only that the *linearised* constraints cannot hold nearby. That is so too
wherever a curved one has little slope. So these Levenberg–Marquardt steps try every length, and
where the violation stops falling, x is kicked, in case it rests on a ridge or a plateau.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, PyTree, Scalar
from ...drivers import choose, loop, repeat, xp
from ...kernels import probe
from ...system import Constrained, Matrix, Points
from ._softness import violated

# Each is given along one direction, and then against it.
_KICKS = np.array([0.1, -0.1, 2, -2])
_STEPS_A_KICK, _PROGRESS = 30, 0.99
_SHORTER, _MOST_TRIALS = 3, 100


class _Search(NamedTuple):
    x: Points
    damping: Scalar
    steps: Scalar  # since the last kick
    kicks: Scalar
    holds: Flag


def restore(system: Constrained, start: Points, args: list[Array]) -> tuple[Points, Flag]:
    """A point within the bounds, and whether the constraints hold there."""
    box, first = system.domain, np.array(system.softness**0.5, system.domain.dtype)

    def step(state: _Search) -> _Search:
        x = state.x
        G, matrix, _ = system.linearize(x, args)
        excess, sizes = violated(system, G), box.magnitudes(x)
        units = xp.where(box.is_multiplier, 0, box.spread(xp.where(sizes > 0, sizes, 1)))
        terms = matrix.bound(units)
        holds = (abs(excess) <= system.softness * xp.maximum(terms, system.sizes.terms)).all()
        size = xp.where(terms + abs(excess) > 0, terms + abs(excess), system.sizes.terms)
        size = xp.where(box.is_multiplier, size, 1)

        def misfit(y: Points) -> Array:
            return ((violated(system, system.residual(y, y, args)) / size) ** 2).sum()

        def search(trial: PyTree) -> tuple[PyTree, Flag]:
            """Of equally good steps the shortest wins."""
            alpha, best, least, count = trial
            own = misfit(box.retract(x, alpha * direction))
            is_best = (own <= least) & (own < before)
            best, least = choose(is_best, (alpha, own), (best, least))
            goes_on = (is_best | (best == 0)) & (count < _MOST_TRIALS)
            goes_on &= (abs(alpha * direction) > system.softness * units).any()
            return (alpha / _SHORTER, best, least, count + 1), goes_on

        direction = _direction(system, x, matrix, excess, (units, terms, size), state.damping)
        before, one = ((excess / size) ** 2).sum(), xp.ones_like(first)
        _, alpha, after, _ = repeat(search, (one, 0 * one, before, np.int32(0)))
        damping = xp.clip(state.damping * choose(alpha == 1, one / 10, 100 * one), first**2, 1)
        is_stuck = ~(after < _PROGRESS * before) & ((state.damping == 1) | (alpha == 1))
        is_stuck |= state.steps >= _STEPS_A_KICK

        length = xp.asarray(_KICKS, box.dtype)[state.kicks % len(_KICKS)]
        is_long = (abs(length) > 1).astype(box.dtype)
        kick = length * xp.maximum(units, is_long) * probe(units.shape, box.dtype)
        vector = choose(is_stuck, kick, xp.where(alpha > 0, alpha * direction, 0))
        x_new = box.retract(x, box.masked(xp.where(box.is_multiplier, 0, vector)))
        kicked = _Search(x_new, first, np.int32(0), state.kicks + 1, holds)
        moved = _Search(x_new, damping, state.steps + 1, state.kicks, holds)
        return choose(holds, state._replace(holds=holds), choose(is_stuck, kicked, moved))

    none = np.int32(0)
    end = loop(
        lambda state: ~state.holds & (state.kicks <= len(_KICKS)),
        step,
        _Search(start, first, none, none, np.False_),
    )
    return end.x, end.holds


def _direction(
    system: Constrained,
    x: Points,
    matrix: Matrix,
    excess: Array,
    scales: tuple[Array, Array, Array],
    damping: Scalar,
) -> Array:
    """By the problem's own plan, with springs so stiff that its own stiffness does not count."""
    box, (units, terms, size) = system.domain, scales
    is_multiplier, rigid = box.is_multiplier, 1 / system.softness
    energy = (units * terms).max()
    springs = rigid**0.5 * xp.where(energy > 0, energy, 1) / xp.where(is_multiplier, 1, units) ** 2
    slope = xp.where(is_multiplier, terms / size, 0)
    is_slack = (excess == 0) & (xp.isfinite(box.bounds[0]) | xp.isfinite(box.bounds[1]))
    steepest = xp.where(is_slack, 0, slope).max()
    yielding = (xp.where(steepest > 0, steepest, 1) * size) ** 2 / springs
    yielding = xp.where(
        is_slack, rigid * xp.maximum(yielding, terms**2 / springs), damping * yielding
    )
    gradient = box.sign * matrix.times(excess / size**2)
    springs = xp.where(box.pressed(x, gradient), rigid * springs, springs)
    diagonal = box.masked(xp.where(is_multiplier, -yielding, springs))
    factors = system.plan.factor(matrix.operator._replace(diagonal=diagonal))
    return factors.release(box.masked(xp.where(is_multiplier, 0, -factors.solve(excess))))
