"""The first steps of a solve with prescribed values, which take the interior along.

Put into the start, such values could turn the cells beside them inside out. So the share t of the
way to them is one more unknown, with the equation t = 1. Its Newton step moves the rest of the
state by the linear response, and Algorithm 2 damps it. The first full step ends the lead-in.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from .._types import State
from ..drivers import choose, detached, loop, put, xp
from ..system import (
    Constrained,
    Domain,
    Points,
    Prepared,
    Problem,
    System,
    Ways,
    placed,
    prescribed_points,
    pull,
    require_valid,
)
from ._loop import drive_solver
from ._method import LoopState
from ._model import Equation, Model
from ._options import Options
from ._status import RUNNING, Kind, Status, first_that_holds
from ._watch import watched
from .methods import AffineCovariant, damp

_MOST_STEPS = 25
_STRICT_STEPS = 6  # after these, each step may have twice the θ of the one before
# In radians. Beyond it a retraction lags so far behind the fixed nodes that it may unwind.
_LARGEST_TURN = 0.5
_KINKS = 4  # times the θ, under constraints: a new contact looks like a nonlinearity


def lead_in(
    prepared: Prepared,
    problem: Problem,
    prescribed: State,
    options: Options,
    damping: AffineCovariant | None,
) -> tuple[Prepared, Options]:
    """A start with the prescribed values and their derivatives; and options that go on from it."""
    if prescribed is None:
        return prepared, options
    (system, x0, args), target = prepared.inputs, prescribed_points(prepared, prescribed)
    domain, count = system.domain, system.domain.tree.num_leaves
    ways = Ways.of(problem, domain)
    require_valid(domain, x0, target)
    ways.require_short(domain, x0, target)
    inputs = detached((system, options, ways, x0, target, args))
    x, earlier = drive_solver(_lead_in, *inputs, damping)
    arrays = [*jax.tree.leaves(domain.state(placed(domain, x, target))), *prepared.x[count:]]
    return prepared._replace(x=arrays), dataclasses.replace(options, earlier=earlier)


class _Towards(Equation):
    """A Newton equation whose steps have one more entry: the share of the way to the target."""

    values_at: Callable[[Points, Array], Points]

    def moved(self, vector: Array) -> tuple[Points, Array]:
        x_new = self.values_at(self.domain.retract(self.x, vector[:-1]), vector[-1])
        return x_new, self.system.residual(self.x, x_new, self.args)


def _lead_in(
    system: System,
    options: Options,
    ways: Ways,
    x0: Points,
    target: Points,
    args: list[Array],
    damping: AffineCovariant | None,
) -> tuple[Points, tuple[Array, Array, Array]]:
    """Step towards the target values.

    It ends early if a step fails, and leaves the diagnosis to the solve that follows.
    """
    domain, is_constrained = system.domain, isinstance(system, Constrained)
    zero, one = np.array([0, 1], domain.dtype)
    if isinstance(system, Constrained):
        system, x0, _ = system.started(x0, args)

    def step(state: LoopState) -> LoopState:
        x, smooth = state.x, system
        if isinstance(system, Constrained):
            smooth = system.holding(system.active_set(x, system.residual(x, x, args)))
        equation = _Towards.at(smooth, args, x, xp.zeros(len(x), domain.dtype))
        equation.values_at = lambda y, t: placed(domain, y, ways.at(domain, x, target, t)[0])  # type: ignore[attr-defined]
        velocity, factors = ways.at(domain, x, target, zero)[1], equation.matrix.factor()
        direction = -factors.solve(equation.rhs + pull(smooth, x, args, None, velocity))
        lengths = xp.maximum(domain.lengths(direction), _lengths(domain, velocity))
        lenience = _KINKS**is_constrained * 2 ** xp.maximum(state.steps - _STRICT_STEPS, 0)
        longer = lenience.astype(domain.dtype) * lengths
        model = Model(equation, factors, xp.append(direction, one), longer, None)
        rule = damping or AffineCovariant()
        turn = xp.where(domain.curved, lengths / equation.scale.units, 0).max()
        alpha = xp.minimum(state.memory, _LARGEST_TURN / turn)
        trial, alpha = damp(rule, model, alpha, np.bool_(damping is None))
        accepted = trial.theta <= (
            np.finfo(domain.dtype).max if damping is None else rule.theta_acc
        )

        steps = state.steps + xp.int32(accepted)
        goes_on = accepted & (trial.alpha < 1) & (steps < min(_MOST_STEPS, options.max_steps - 1))
        code = first_that_holds((~goes_on, Status.CONVERGED))
        kind = Kind.FULL if damping is None else Kind.DAMPED
        row = xp.array([lengths.max(), trial.alpha, trial.theta, kind.code], domain.dtype)
        history = put(state.history, state.steps, row)
        new = state._replace(x=choose(accepted, trial.x, x), steps=steps, history=history)
        new = watched(options, domain, state, new._replace(memory=alpha))
        return new._replace(code=factors.release(xp.where(new.code == RUNNING, code, new.code)))

    has_a_way = _lengths(domain, ways.at(domain, x0, target, zero)[1]).max() > 0
    is_idle = ~has_a_way | (domain.first_stray(x0)[0] >= 0) | (options.max_steps == 1)
    history = xp.full((options.most_steps, 4), np.nan, domain.dtype)
    code, alpha = first_that_holds((is_idle, Status.CONVERGED)), damping.alpha if damping else 1
    start = LoopState(x0, xp.int32(0), code, history, None, one * alpha, None)  # type: ignore[arg-type]
    end = loop(lambda state: state.code == RUNNING, step, start)
    return end.x, (end.steps, end.history, end.code == Status.STOPPED.value)


def _lengths(domain: Domain, vectors: Points) -> Array:
    return xp.array([abs(own).max() for own in vectors], domain.dtype)
