"""Any point that meets the complementarity conditions: Newton's steps, unshifted at first.

Where the interior steps go astray, as they may unless the problem is monotone, a shift makes them
follow the forces, like implicit steps in time.
"""

import equinox as eqx
import numpy as np
from jax import Array

from ..._types import Flag, PyTree
from ...drivers import choose, when, xp
from ...linalg import Operator
from ...system import Points, Sizes
from .._method import ACCEPTED, RETRY, Evidence, Factored, Outcome
from .._model import Equation, Model
from ._active_set import ESTIMATING, ActiveSet, Shifts
from ._phases import Memory, Phase
from ._transition import Way

_LEAST, _MOST, _GROWTH = 1e-3, 1e3, 4  # of the shift
_CREEPING, _SHORT = 0.01, 0.5  # an α that sends x to the interior, and one that asks for a shift
_ASTRAY = 3  # damped steps in the interior


class Root(ActiveSet):
    least_shift: float = eqx.field(default=0, static=True)

    def begin_shift(self, x: Points) -> PyTree:
        return np.zeros((), x[0].dtype)

    def sizes(self, equation: Equation, memory: Memory) -> Sizes:
        return (
            super().sizes(equation, memory) if self.system.domain.has_duals else self.system.sizes
        )

    def factor_shifted(
        self, equation: Equation, operator: Operator, sizes: Sizes, memory: Memory
    ) -> Factored:
        mu = memory.own * Phase.INTERIOR(memory).astype(memory.own.dtype)
        mu = xp.where(Phase.ESTIMATE(memory), ESTIMATING, mu)
        metric = equation.domain.masked(xp.where(self.system.domain.is_dual, 0, sizes.stiffness))
        diagonal = operator.diagonal + (mu + self.least_shift) * metric
        factors = self.system.plan.factor(operator._replace(diagonal=diagonal))
        return Factored(factors, details=Shifts(diagonal, metric))

    def way(self, model: Model, factored: Factored, seen: Evidence, memory: Memory) -> Way:
        d = model.direction

        def follows_the_forces() -> Array:
            image = model.equation.matrix.times(d) + factored.details.diagonal * d
            return d @ (self.system.domain.sign * image) > 0

        is_usable = when(_flows(memory), follows_the_forces, np.True_)
        return Way(d, is_usable & xp.isfinite(model.lengths).all() | ~memory.is_first)

    def is_hopeless(self, way: Way, outcome: Outcome) -> Flag:
        return (outcome.code != ACCEPTED) | (outcome.trial.alpha < _CREEPING)

    def judge_shift(
        self,
        model: Model,
        factored: Factored,
        seen: Evidence,
        memory: Memory,
        way: Way,
        outcome: Outcome,
    ) -> Outcome:
        retries = Phase.INTERIOR(memory) & ~way.is_usable & (memory.own < _MOST)
        grows = retries | _flows(memory) & (outcome.trial.alpha < _SHORT)
        mu = choose(grows, xp.maximum(_GROWTH * memory.own, _LEAST), memory.own / 2)
        after = choose(retries, memory, outcome.memory)._replace(own=mu)
        return outcome._replace(code=choose(retries, RETRY, outcome.code), memory=after)


def _flows(memory: Memory) -> Array:
    is_astray = (memory.visit.count > 1) | (memory.visit.damped >= _ASTRAY)
    return Phase.INTERIOR(memory) & is_astray & (memory.own < _MOST)
