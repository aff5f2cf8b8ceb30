"""From one try of a constrained solve to the next: its phase, its active set and its softness."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._types import Flag, PyTree
from ...drivers import choose, when, xp
from ...system import Constrained, Points
from .._method import ACCEPTED, RETRY, Evidence, Outcome
from .._model import Model
from .._status import Kind, first_that_holds
from ._interior import Interior
from ._phases import Contact, Memory, Phase, Visit, distance
from ._softness import forgiven

_ENDLESS = 1e4  # times the size of x: a step that only a bound could make sense of
_LINEAR = 1e-3  # a θ that vouches for a step, however long


class Way(NamedTuple):
    """What the factors of a try lead to."""

    vector: Array
    is_usable: Flag
    curves: Flag = np.False_  # whether it follows negative curvature
    is_probe: Flag = np.False_  # whether it is tried once, as it is
    details: PyTree = None


class Tried(NamedTuple):
    """A step that the damping has judged."""

    system: Constrained
    model: Model
    seen: Evidence
    memory: Memory
    way: Way
    outcome: Outcome
    is_clipped: Array  # whether a bound has cut it
    is_hopeless: Array  # whether no shift would mend it

    def followed(self, inside: Interior, fresh_damping: PyTree) -> Outcome:
        """The outcome, with the memory for the next try."""
        system, memory, outcome = self.system, self.memory, self.outcome
        is_active, is_inside = Phase.ACTIVE(memory), Phase.INTERIOR(memory)
        accepted, is_endless = outcome.code == ACCEPTED, self._is_endless()

        enters = self._needs_interior(is_endless)
        forgives = is_active & ~memory.forgives & self._is_noise(enters)
        enters &= ~forgives
        gives_up = is_inside & self.way.is_usable & ~accepted
        # The interior steps may have left only noise, and x may not rest on a mere guess.
        checks_guess = is_active & memory.contact.is_guess & self.seen.tiny & ~accepted
        retries = gives_up | forgives | checks_guess | enters & (~accepted | is_endless)
        moves = accepted & ~retries
        x = choose(moves, outcome.trial.x, self.model.equation.x)

        visit = self._visit(inside, x, moves, enters)
        leaves = gives_up | is_inside & moves & (inside.is_last | visit.is_too_long)
        guess = Contact.new(inside.closes & (system.domain.room(x) <= 0), moves & inside.is_last)
        kept = memory.contact._replace(
            is_guess=memory.contact.is_guess & ~moves & ~checks_guess,
            is_noted=~(moves & is_active),
        )
        softness = memory.softness
        if system.domain.has_duals:
            softer = softness.after(system, self.model, memory.residual, outcome.trial)
            softness = choose(moves & ~Phase.ESTIMATE(memory), softer, softness)

        stays_inside = enters | is_inside & ~leaves
        following = memory._replace(
            phase=first_that_holds((stays_inside, Phase.INTERIOR), otherwise=Phase.ACTIVE),
            contact=choose(leaves, guess, kept),
            visit=choose(leaves, Visit.at(x, memory.visit.slack, memory.visit.count), visit),
            softness=softness,
            forgives=forgives | memory.forgives,
            inner=choose(retries, fresh_damping, outcome.memory),
        )
        kinds = (Phase.ESTIMATE(memory), Kind.MULTIPLIERS), (is_inside, Kind.INTERIOR)
        return outcome._replace(
            code=choose(retries | Phase.ESTIMATE(memory) & ~accepted, RETRY, outcome.code),
            kind=first_that_holds(*kinds, otherwise=outcome.kind),
            memory=following,
            is_newton=outcome.is_newton & is_active,
            may_rest=outcome.may_rest & is_active & ~memory.contact.is_guess,
            is_on_the_way=is_inside,
        )

    def _is_endless(self) -> Array:
        """As the step of a body that only contact can hold is, before it touches."""
        model, primal = self.model, self.system.domain.tree.num_leaves
        is_long = ~(model.lengths <= _ENDLESS * model.equation.scale.units)[:primal].all()
        is_suspect = self.way.is_usable & (self.outcome.trial.theta > _LINEAR)
        return is_long & (self.is_clipped | is_suspect)

    def _needs_interior(self, is_endless: Array) -> Array:
        system, memory, seen, x = self.system, self.memory, self.seen, self.model.equation.x
        stalls = self.is_clipped & ~seen.tiny & (memory.contact.changes == 0)
        stalls &= distance(system, self.outcome.trial.x, x) < system.softness
        is_astray = memory.contact.creeps | stalls | is_endless | self.is_hopeless
        is_sure = ~seen.may_be_noise & ~seen.equations_hold & ~self.way.is_probe
        may_begin = Phase.ACTIVE(memory) & memory.is_first & memory.visit.may_begin
        lower, upper = system.domain.bounds
        has_walls = ((lower < upper) & (xp.isfinite(lower) | xp.isfinite(upper))).any()
        return is_astray & is_sure & may_begin & has_walls & xp.isfinite(memory.residual).all()

    def _is_noise(self, is_astray: Array) -> Flag:
        """Whether round-off in the constraints keeps tiny steps going, or drives a wild one."""
        box, equation, seen = self.system.domain, self.model.equation, self.seen
        if not box.has_multipliers:
            return np.False_
        lingers = seen.tiny & seen.is_measured & ~seen.at_rest
        lingers &= is_astray | ~self.outcome.trial.contracts
        longest = self.model.lengths[box.tree.num_leaves :].max()

        def has_round_off() -> Array:
            return (forgiven(self.system, equation.x, equation.rhs) != equation.rhs).any()

        is_wild = longest > _ENDLESS * equation.scale.peak.max()
        return lingers | when(is_wild, has_round_off, np.False_)

    def _visit(self, inside: Interior, x: Points, moves: Array, enters: Array) -> Visit:
        visit, alpha = self.memory.visit, self.outcome.trial.alpha

        def advanced() -> Visit:
            return visit._replace(
                slack=visit.slack.towards(inside.slack, alpha),
                steps=visit.steps + 1,
                damped=visit.damped + (alpha < 1).astype(np.int32),
            )

        way = xp.maximum(visit.way, distance(self.system, x, visit.anchor))
        after = when(Phase.INTERIOR(self.memory) & moves, advanced, visit)
        return after._replace(way=way, count=visit.count + enters.astype(np.int32))
