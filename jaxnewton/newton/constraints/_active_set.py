"""Semismooth Newton on an active set, with an interior phase for when that set keeps changing.

Each step holds the unknowns that are pressed against a bound, solves for the others, and clips.
From a warm start that is all. From a cold one the contact would spread by a ring of nodes in each
step, so then interior point steps find the set, and hand it back.
"""

import abc
import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Args, Flag, PyTree, Scalar
from ...drivers import choose, when, xp
from ...linalg import Factors, Operator
from ...system import Constrained, Domain, Equations, Points, Sizes
from .._method import Evidence, Factored, LoopState, Method, Outcome
from .._model import Equation, Model, Scale, Trial
from .._status import NUMERICAL, RUNNING, Status, first_that_holds, is_among
from ..methods import Damped
from ._interior import Interior, Slack, Walls, interior_step
from ._phases import Contact, Memory, Phase, Visit
from ._softness import Softness, forgiven, restrained
from ._transition import Tried, Way
from ._trial import Judge, damped_trial

ESTIMATING = 2  # the shift under which multipliers are estimated


class Shifts(NamedTuple):
    """The `details` of the factors."""

    diagonal: Array  # of the springs and the softness
    metric: PyTree


class ActiveSet(Method):
    """A subclass says how the matrix is shifted, which decides between a root and a minimum."""

    system: Constrained
    inner: Damped
    is_cold: Flag = np.False_  # whether to begin in the interior

    @abc.abstractmethod
    def begin_shift(self, x: Points) -> PyTree: ...

    @abc.abstractmethod
    def factor_shifted(
        self, equation: Equation, operator: Operator, sizes: Sizes, memory: Memory
    ) -> Factored: ...

    @abc.abstractmethod
    def way(self, model: Model, factored: Factored, seen: Evidence, memory: Memory) -> Way: ...

    @abc.abstractmethod
    def is_hopeless(self, way: Way, outcome: Outcome) -> Flag:
        """Whether no shift would mend the step of this active set."""

    @abc.abstractmethod
    def judge_shift(
        self,
        model: Model,
        factored: Factored,
        seen: Evidence,
        memory: Memory,
        way: Way,
        outcome: Outcome,
    ) -> Outcome: ...

    def without_ties(self, held: Array, x: Points, memory: Memory) -> tuple[Array, Memory]:
        return held, memory

    def may_curve(self, memory: Memory) -> Flag:
        """Whether the matrix has shown negative curvature."""
        return np.False_

    def judge(self, model: Model, factored: Factored, memory: Memory) -> Judge | None:
        return None

    def sizes(self, equation: Equation, memory: Memory) -> Sizes:
        rhs = equation.domain.masked(memory.residual)
        return Sizes.at(self.system.domain, equation.x, rhs, equation.matrix)

    def begin(self, domain: Domain, x: Points) -> Memory:
        box, zero = self.system.domain, self.system.domain.zero()
        estimates = ~xp.where(box.is_multiplier, box.values(x), 0).any() & box.has_multipliers
        return Memory(
            first_that_holds((estimates, Phase.ESTIMATE), otherwise=Phase.ACTIVE),
            Contact.new(zero > 0, np.False_, self.is_cold),
            Visit.at(x, Slack(*[xp.ones((box.sides, len(zero)), zero.dtype)] * 2), np.int32(0)),
            Softness.at_first(zero.dtype),
            self.inner.begin(domain, x),
            self.begin_shift(x),
            np.False_,
            zero,
            np.True_,
        )

    def pose(self, system: Equations, args: Args, state: LoopState) -> tuple[Equation, Memory]:
        x, whole, box = state.x, self.system, self.system.domain
        memory = state.memory._replace(is_first=state.progress.is_first)

        def afresh() -> tuple[Array, Contact, Scalar, Visit, PyTree]:
            G = self._forgiven(x, memory, whole.residual(x, x, args))
            new = self._with_active_set(x, memory._replace(residual=G), memory.residual)
            return G, new.contact, new.phase, new.visit, new.own

        # Within a visit to the interior the same unknowns are held, and none needs its residual.
        goes_on = Phase.INTERIOR(memory) & (memory.visit.steps > 0)
        old = memory.residual, memory.contact, memory.phase, memory.visit, memory.own
        G, contact, phase, visit, own = when(~goes_on, afresh, old)
        equation = Equation.at(whole.holding(contact.held), args, x, state.progress.peak)
        rhs = self._forgiven(x, memory, equation.rhs)
        G = choose(goes_on, rhs, G)
        memory = memory._replace(residual=G, contact=contact, phase=phase, visit=visit, own=own)

        def with_springs() -> Array:
            return equation.rhs - box.sign * visit.slack.push(self._walls(x, memory))

        rhs = when(Phase.INTERIOR(memory), with_springs, rhs)
        rhs = xp.where(Phase.ESTIMATE(memory) & xp.asarray(box.is_dual), 0, rhs)
        return equation._replace(
            rhs=rhs, scale=_like_x(equation.scale, box.tree.num_leaves)
        ), memory

    def _forgiven(self, x: Points, memory: Memory, residual: Array) -> Array:
        if not self.system.domain.has_multipliers:
            return residual
        return when(memory.forgives, lambda: forgiven(self.system, x, residual), residual)

    def _with_active_set(self, x: Points, memory: Memory, before: Array) -> Memory:
        whole, box, G, old = self.system, self.system.domain, memory.residual, memory.contact
        held = whole.active_set(x, G)
        always = (box.bounds[0] == box.bounds[1]) | xp.asarray(whole.is_idle) & held
        # Round-off must not decide which inequalities a given solution rests on.
        touches = box.is_multiplier & (abs(G) <= whole.softness * whole.sizes.terms)
        held, memory = self.without_ties(held & ~(Phase.ESTIMATE(memory) & touches), x, memory)
        held |= always | old.is_guess & old.held
        has_forces = (box.is_multiplier & ~held).any()  # or there is nothing to estimate
        phase = choose(Phase.ESTIMATE(memory) & ~has_forces, np.int32(Phase.ACTIVE), memory.phase)
        walls, visit = Walls.at(box, x, always), memory.visit
        contact = old.noting(held, walls.exist.any(axis=0) & (held != box.is_dual))
        is_cold = contact.is_cold & (phase == Phase.ACTIVE.value) & (visit.count == 0)
        is_cold &= memory.is_first & xp.isfinite(G).all() & walls.exist.any()
        memory = memory._replace(phase=choose(is_cold, np.int32(Phase.INTERIOR), phase))

        def enter() -> tuple[Contact, Visit]:
            slack = Slack.start(walls, box, G, before, whole.sizes, visit.way)
            count = xp.maximum(visit.count, 1)
            return contact._replace(held=always), visit._replace(slack=slack, count=count)

        contact, visit = when(Phase.INTERIOR(memory), enter, (contact, visit))
        return memory._replace(contact=contact, visit=visit)

    def _walls(self, x: Points, memory: Memory) -> Walls:
        return Walls.at(self.system.domain, x, memory.contact.held)

    def factor(self, equation: Equation, memory: Memory) -> Factored:
        whole, box, sizes = self.system, equation.domain, self.sizes(equation, memory)

        diagonal = choose(Phase.INTERIOR(memory), memory.visit.slack.stiffness, box.zero())
        if whole.domain.has_duals:
            share = memory.softness.share(whole, memory.residual)
            share = xp.where(memory.is_first & ~Phase.ESTIMATE(memory), share, whole.softness)
            diagonal = diagonal + xp.where(whole.yields, share * sizes.stiffness, 0)
        diagonal = xp.where(memory.contact.held, whole.sizes.stiffness, box.masked(diagonal))
        operator = equation.matrix.operator._replace(diagonal=whole.domain.sign * diagonal)
        factored = self.factor_shifted(equation, operator, sizes, memory)
        factors = factored.factors

        def within(rhs: Array, error: Scalar) -> Array:
            return box.masked(factors.within(box.masked(rhs), error))

        own = Factors(lambda rhs: within(rhs, 0), factors.release, within, factors.confirm)
        return factored._replace(factors=own)

    def step(self, model: Model, factored: Factored, seen: Evidence, memory: Memory) -> Outcome:
        whole, box, way = self.system, self.system.domain, self.way(model, factored, seen, memory)

        def interior() -> Interior:
            walls, visit = self._walls(model.equation.x, memory), memory.visit
            steps = xp.where(way.curves, 0, visit.steps)
            found = interior_step(walls, visit.slack, model, box, visit.count, steps)
            return found._replace(vector=found.vector + way.vector - model.direction)

        none = Interior(way.vector, memory.visit.slack, memory.contact.held, np.False_)
        inside = when(Phase.INTERIOR(memory) & way.is_usable, interior, none)
        vector = xp.where(Phase.ESTIMATE(memory) & ~box.is_multiplier, 0, inside.vector)
        if box.has_multipliers:
            restrain = functools.partial(
                restrained, whole, model, factored.details.diagonal, vector, memory.softness
            )
            vector = when(Phase.ACTIVE(memory) & way.is_usable & ~way.curves, restrain, vector)

        along = way._replace(vector=vector)
        outcome, is_clipped = self._damped(model, factored, seen, memory, along)
        is_hopeless = self.is_hopeless(way, outcome)
        tried = Tried(whole, model, seen, memory, way, outcome, is_clipped, is_hopeless)
        outcome = tried.followed(inside, self.inner.begin(box, model.equation.x))
        return self.judge_shift(model, factored, seen, memory, way, outcome)

    def _damped(
        self, model: Model, factored: Factored, seen: Evidence, memory: Memory, way: Way
    ) -> tuple[Outcome, Array]:
        """The outcome of the damping or its fallback, and whether a bound has cut the step."""
        box, is_plain = self.system.domain, Phase.ACTIVE(memory) & ~way.curves
        alpha, once = self.inner.first_try(model, seen, memory.inner)
        once = once & (is_plain | ~memory.is_first) | way.is_probe
        alpha = xp.where(Phase.ESTIMATE(memory) | way.is_probe, 1, alpha)

        def attempt() -> tuple[Trial, Array]:
            along = model._replace(direction=way.vector)
            inputs = self.system, memory.residual, (alpha, once), seen.tiny & is_plain
            forgiven = functools.partial(self._forgiven, model.equation.x, memory)
            judge = self.judge(along, factored, memory)
            return damped_trial(self.inner.damping, along, *inputs, judge, forgiven)

        failure = model.no_trial()._replace(theta=alpha * np.nan)
        trial, following = when(way.is_usable, attempt, (failure, alpha))
        target = box.values(model.equation.x) + trial.alpha * way.vector
        is_clipped = ((target < box.bounds[0]) | (target > box.bounds[1])).any()
        # The fallback takes a step that contracts unjudged, and a clipped one has not earned that.
        is_unearned = is_clipped & ~memory.is_first & ~seen.tiny
        trial = trial._replace(theta=choose(is_unearned, xp.maximum(trial.theta, 0.5), trial.theta))
        return self.inner.outcome(model, seen, trial, following, memory.inner), is_clipped

    def recover(self, state: LoopState, x0: Points) -> LoopState:
        memory, code = state.memory, state.code
        has_failed = is_among(code, *NUMERICAL)
        is_lost = memory.softness.is_infeasible(
            self.system, state.x, has_failed, self.may_curve(memory)
        )
        is_lost &= has_failed | (code == RUNNING)
        new = self.inner.recover(state._replace(memory=memory.inner), x0)
        restarts = (code > 0) & (new.code == RUNNING)
        memory = memory._replace(
            inner=new.memory,
            phase=choose(restarts, np.int32(Phase.ACTIVE), memory.phase),
            softness=choose(restarts, Softness.at_first(self.system.domain.dtype), memory.softness),
        )
        x, code = choose(is_lost, (state.x, np.int32(Status.INFEASIBLE)), (new.x, new.code))
        return new._replace(x=x, code=code, memory=memory)


def _like_x(scale: Scale, primal: int) -> Scale:
    """A multiplier is a displacement, and no more exact than x."""
    size = xp.nan_to_num(xp.where(scale.now > 0, scale.now, np.inf)[:primal].min(), posinf=0)
    now = xp.where(np.arange(len(scale.now)) < primal, scale.now, xp.maximum(scale.now, size))
    return Scale(now, xp.maximum(now, scale.peak))
