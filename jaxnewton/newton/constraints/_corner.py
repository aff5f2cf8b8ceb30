"""A way down from a corner: a point at which bounds touch without a force.

Such *ties* leave a cone of directions. The lowest mode may leave it both ways while one within it
still leads down, and to rule that out is NP-hard. So this is a search from many starts. Each takes
implicit steps down the quadratic model within the cone, by Douglas and Rachford's splitting, and
what grows fastest wins. Only its face is used, whose lowest mode is then tested like any other.
"""

import numpy as np
from jax import Array

from ..._types import Scalar
from ...drivers import choose, repeat, xp
from ...system import Constrained, Matrix, Points, Sizes

_MOST_STARTS, _STEPS = 32, 50
_MARGIN = 3  # the splitting is stable if its shift is twice the one that makes the matrix definite


def closed_ties(
    system: Constrained,
    x: Points,
    matrix: Matrix,
    sizes: Sizes,
    held: Array,
    ties: Array,
    shift: Scalar,
) -> Array:
    """The ties on which the lowest direction that was found stays. The matrix holds nothing."""
    box, is_dual = system.domain, xp.asarray(system.domain.is_dual)
    (lower, upper), values, rate = box.bounds, box.values(x), _MARGIN * shift
    inwards = xp.where(values - lower <= upper - values, 1, -1).astype(box.dtype)
    springs = sizes.stiffness * xp.where(is_dual, 1 / rate, rate)
    springs = xp.where(is_dual & ~ties, system.softness * sizes.stiffness, springs)
    springs = box.masked(xp.where(held & ~ties, sizes.stiffness / system.softness, springs))
    factors = system.plan.factor(matrix.operator._replace(diagonal=box.sign * springs))
    weights = xp.where(is_dual, 0, springs)

    def within(vector: Array) -> Array:
        return xp.where(held & ~ties | ties & (inwards * vector < 0), 0, vector)

    def step(state: tuple[Array, Scalar, Scalar]) -> tuple[tuple[Array, Scalar, Scalar], Array]:
        vector, _, count = state
        inside = within(vector)
        vector = vector - inside + factors.estimate(box.sign * springs * (2 * inside - vector))
        growth = xp.sqrt(weights @ within(vector) ** 2)
        return (box.masked(vector) / growth, growth, count + 1), (count < _STEPS) & (growth > 0)

    numbers = xp.cumsum(ties.astype(np.int32))
    starts = xp.minimum(numbers[-1], _MOST_STARTS)

    def attempt(state: tuple[Array, Scalar, Scalar]) -> tuple[tuple[Array, Scalar, Scalar], Array]:
        """From a push that opens one tie."""
        best, fastest, count = state
        is_chosen = ties & (numbers == 1 + count * numbers[-1] // xp.maximum(starts, 1))
        start = xp.where(is_chosen, box.sign * inwards, 0)
        vector, growth, _ = repeat(step, (start, 0 * shift, np.int32(0)))
        best, fastest = choose(growth > fastest, (vector, growth), (best, fastest))
        return (best, fastest, count + 1), count + 1 < starts

    best = factors.release(repeat(attempt, (box.zero(), 0 * shift, np.int32(0)))[0])
    return ties & ((inwards * best > 0) == is_dual)
