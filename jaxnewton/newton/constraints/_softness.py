"""How much the constraints yield in the matrix, and whether they can hold at all.

Each yields by δ times its own compliance, for the change of its multiplier in one step. That bounds
the step where the linearised constraints contradict each other. δ vanishes with the violation, so
convergence stays quadratic. If the violation stays and δ falls, the multipliers grow without bound,
and come to prove that the constraints cannot hold.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..._types import Flag, Scalar
from ...drivers import choose, when, xp
from ...system import Constrained, Points
from .._model import Model, Trial

_AT_FIRST, _SOFTEST, _GROWTH, _DECAY = 1e-3, 1e3, 4, 10
_MOST_GROWTH = 10  # of the multipliers in one step
_SLIGHT = 0.3  # of the violation, that a step leaves
_SHORT = 0.1  # an α that asks for softer constraints
_PROGRESS, _FEWEST_STUCK, _MOST_STUCK = 0.9, 3, 20
_ROUND_OFF = 8  # eps
_REACH = 2  # times the size of x: the steps that a proof covers where no bound does
_SUSPECT, _CERTAIN = 1e2, 1e6  # growth of the multipliers while the violation is stuck


class Softness(NamedTuple):
    factor: Scalar  # δ over the violation
    least: Scalar  # the violation when it last fell,
    force: Scalar  # the multipliers then,
    stuck: Scalar  # and the steps since
    is_proven: Flag  # whether the multipliers have shown since then that it cannot fall

    @classmethod
    def at_first(cls, dtype: DTypeLike) -> "Softness":
        factor, least, force = np.array([_AT_FIRST, np.inf, 0], dtype)
        return cls(factor, least, force, np.int32(0), np.False_)

    def share(self, system: Constrained, residual: Array) -> Array:
        """δ."""
        return xp.clip(self.factor * violation(system, residual), system.softness, 1)

    def after(self, system: Constrained, model: Model, residual: Array, trial: Trial) -> "Softness":
        before, now = violation(system, residual), violation(system, trial.residual)
        # While the violation stays, x comes to rest only if the multipliers grow slowly.
        short, most = choose(self.stuck >= _FEWEST_STUCK, (1, _SOFTEST), (_SHORT, 1))
        factor = choose(trial.alpha < short, xp.minimum(_GROWTH * self.factor, most), self.factor)
        factor = choose((trial.alpha == 1) & (now > before / _DECAY), factor / _DECAY, factor)
        falls = (now < _PROGRESS * self.least) | (now <= system.softness)
        record = choose(falls, (now, _force(system, trial.x)), (self.least, self.force))
        is_proven = when(~falls, lambda: _is_proof(system, model, residual), np.False_)
        return Softness(
            factor, record[0], record[1], xp.int32(~falls) * (self.stuck + 1), is_proven
        )

    def is_infeasible(
        self, system: Constrained, x: Points, has_failed: Array, may_curve: Flag
    ) -> Array:
        """The proof is linear, so it is not hurried where the violation may curve down."""
        box = system.domain
        if not box.has_multipliers:
            return np.False_  # type: ignore[return-value]
        size = xp.where(box.is_dual, 0, system.sizes.units).max()
        size = xp.maximum(size, box.magnitudes(x)[: box.tree.num_leaves].max())
        growth = _force(system, x) / xp.maximum(self.force, size)
        limit = xp.clip(0.1 * self.least / system.softness, _SUSPECT, _CERTAIN)
        limit = xp.where(self.least > system.softness, limit, _CERTAIN)
        has_failed |= self.stuck >= _MOST_STUCK
        has_failed &= (self.least > system.softness**0.5) | (growth > _SUSPECT)
        has_grown = (growth > limit) & ~may_curve
        return (self.stuck >= _FEWEST_STUCK) & self.is_proven & (has_failed | has_grown)


def _is_proof(system: Constrained, model: Model, residual: Array) -> Array:
    """Farkas's: the violations, weighted by the multipliers, outweigh what any step could mend."""
    box, x = system.domain, model.equation.x
    (lower, upper), values = box.bounds, box.values(x)
    weights = xp.where(box.is_multiplier, values, 0)
    whole = system.linearize(x, model.equation.args)[1]
    slopes = xp.where(box.is_multiplier, 0, whole.times(weights))
    room = xp.where(slopes > 0, values - lower, upper - values)
    reach = xp.maximum(system.sizes.units, box.spread(box.magnitudes(x)))
    return weights @ residual > abs(slopes) @ xp.where(room < np.inf, room, _REACH * reach)


def restrained(
    system: Constrained, model: Model, diagonal: Array, step: Array, memory: Softness
) -> Array:
    """Redundant constraints that curve contradict each other a little, which over δ is much.

    That drift of their multipliers is left out. If they contradict outright, it is only bounded.
    """
    box, equation = system.domain, model.equation
    pushes = xp.where(box.is_dual, 0, abs(step) + abs(equation.rhs) / system.sizes.stiffness).max()
    pushes += violation(system, equation.rhs) * system.sizes.units.max()
    yielded = xp.where(box.is_multiplier, diagonal * step, 0)
    is_slight = (
        abs(yielded).max() < _SLIGHT * xp.where(box.is_multiplier, abs(equation.rhs), 0).max()
    )

    def largest(vector: Array) -> Array:
        return xp.where(box.is_multiplier, abs(vector), 0).max()

    def without_drift() -> Array:
        return step - xp.where(box.is_multiplier, model.factors.estimate(yielded), 0)

    is_slight &= memory.stuck < _FEWEST_STUCK
    own = when(is_slight & (largest(step) > pushes), without_drift, step)
    allowed = _MOST_GROWTH * (_force(system, equation.x) + pushes)
    return xp.where(box.is_multiplier & (largest(own) > allowed), allowed / largest(own) * own, own)


def forgiven(system: Constrained, x: Points, residual: Array) -> Array:
    """Without the violations that are round-off of a whole field.

    Redundant constraints contradict each other by as much, so an entry that should be zero may
    never get nearer to that.
    """
    box = system.domain
    growth = xp.where(box.is_dual, 0, box.spread(box.magnitudes(x)) / system.sizes.units).max()
    least = _ROUND_OFF * np.finfo(box.dtype).eps * growth * system.sizes.terms
    return xp.where(box.is_multiplier & (abs(residual) <= least), 0, residual)


def violated(system: Constrained, residual: Array, rows: Array | None = None) -> Array:
    """The residual of the multipliers, or of these rows, that no bound of theirs excuses."""
    box = system.domain
    is_met = xp.where(box.sign * residual < 0, box.bounds[1] < np.inf, box.bounds[0] > -np.inf)
    is_met &= ~xp.isnan(residual)
    return xp.where(~is_met & (box.is_multiplier if rows is None else rows), residual, 0)


def violations(system: Constrained, residual: Array) -> Array:
    """For each multiplier, by what share of its terms its constraint is violated."""
    excess, terms = violated(system, residual, xp.asarray(system.yields)), system.sizes.terms
    return xp.where(terms > 0, abs(excess) / terms, 0)


def violation(system: Constrained, residual: Array) -> Array:
    return violations(system, residual).max()


def _force(system: Constrained, x: Points) -> Array:
    return xp.where(system.domain.is_multiplier, abs(system.domain.values(x)), 0).max()
