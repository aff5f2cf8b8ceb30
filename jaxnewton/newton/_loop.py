"""The one driver: linearise, let the method step, and stop if the result is a solution.

A step that looks like round-off, or that fails, is in *doubt*. It is done again with *care*: with
round-off measured, and a diagnosis if it fails again. Most solves need neither, so a *lean*
program leaves them out, and returns at the first doubt.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import choose, when
from ..system import Points, System
from ._diagnosis import diagnose
from ._method import Method, Move, Situation, State
from ._model import Equation, Model
from ._options import Options
from ._round_off import RoundOff, Scale, measure
from ._solution import Solution, make_solution
from ._status import RUNNING, TOO_LEAN, Kind, Status, first_that_holds
from ._stopping import rest, step_converges

_PATIENCE = 3  # tiny steps in a row


class Task(NamedTuple):
    system: System
    x0: Points
    args: list[Array]
    options: Options


class Gleaner(NamedTuple):
    """Work for the factors of the step that converges, whose matrix is all but the solution's."""

    function: Callable[[Model, Points, Array], Any]  # also takes x, and the error in each field
    otherwise: Any


def newton(
    method: Method, task: Task, lean: bool = False, gleaner: Gleaner | None = None
) -> tuple[Solution, Any]:
    """Iterate from the start. The value of the solution is still in the form of `Points`."""
    state, stray = begin(method, task)
    end = iterate(
        method, task, state._replace(gleaned=gleaner and gleaner.otherwise), lean, gleaner
    )
    return make_solution(task.system, end.x, end.code, end.steps, end.history, stray), end.gleaned


def begin(method: Method, task: Task) -> tuple[State, Array]:
    """The state before the first step, and the first node that is off its manifold."""
    system, x0, args, options = task
    stray = system.first_stray(x0)
    code = first_that_holds(
        (stray[0] >= 0, Status.OFF_MANIFOLD), (~system.is_linear(x0, args), Status.NOT_LINEAR)
    )
    # A zero step puts a start that is off by round-off on the manifold.
    x = choose(stray[0] >= 0, x0, system.retract(x0, system.zero()))
    alpha, theta = np.array([method.first_alpha, np.inf], system.dtype)
    history = jnp.full((options.most_steps, 4), jnp.nan, system.dtype)
    none, peak = jnp.int32(0), system.magnitudes(x)
    return State(x, alpha, theta, peak, none, jnp.array(False), none, code, history), stray


def iterate(
    method: Method, task: Task, state: State, lean: bool, gleaner: Gleaner | None = None
) -> State:
    def step(state: State) -> State:
        new = method.recover(_step(method, task, state, lean, gleaner), task.x0)
        if task.options.verbose:  # under vmap, members that have finished still pass here
            counts = (state.code == RUNNING) & (new.steps > state.steps)
            jax.debug.callback(_print_step, new.steps, new.history[state.steps], counts)
        return new

    def goes_on(state: State) -> Array:
        return (state.code == RUNNING) & ~(lean & state.careful)

    state = method.recover(state._replace(memory=method.memory(state.x)), task.x0)
    return lax.while_loop(goes_on, step, state)


def _step(method: Method, task: Task, state: State, lean: bool, gleaner: Gleaner | None) -> State:
    options, is_first = task.options, method.is_first(state)
    is_last = state.steps + 1 >= jnp.where(is_first, options.max_steps, options.most_steps)
    scale = Scale(now := task.system.magnitudes(state.x), jnp.maximum(now, state.peak))

    equation = Equation.at(task.system, task.args, state.x)
    factors, usable = method.factor(equation, state, scale)
    model = Model.of(equation, factors, options.norm, state.theta)
    situation = Situation.at_first_sight(model, scale, usable)
    if not lean:
        situation = _examine(model, situation, task, state, is_last, method.is_shifted(state))
        model = model._replace(noise=situation.round_off.step)  # type: ignore[union-attr]
    move = method.step(model, state, situation)

    trial, tiny = move.trial, situation.tiny
    arrives = move.is_newton & step_converges(
        model, trial, state.theta, scale, situation.round_off, options.tolerances
    )
    stays = move.may_rest & (situation.at_rest | is_first & (equation.rhs == 0).all())
    doubt = ~state.careful & ~move.again & _is_doubtful(model, move, state, situation, is_first)
    code = first_that_holds(
        (factors.too_lean, TOO_LEAN),
        (~equation.complete, Status.WRONG_COUPLING),
        (arrives | stays, Status.CONVERGED),
        (doubt | move.again, RUNNING),
        (~move.accepted, RUNNING if lean else diagnose(model, move, situation)),
        (is_last, Status.TOO_MANY_STEPS),
    )
    again = (code == RUNNING) & (doubt | move.again)
    moves = equation.complete & ~again & (arrives | move.accepted & ~stays)
    x = choose(moves, trial.x, state.x)
    x = x if lean else task.system.zeroed(x, stays & situation.zeros)
    if gleaner:
        error = jnp.where(arrives, trial.left, model.lengths)
        glean = functools.partial(gleaner.function, model, x, error)
        gleaned = when(code == Status.CONVERGED.value, glean, state.gleaned)
        code, gleaned = lax.optimization_barrier((code, gleaned))  # before the factors are freed
        state = state._replace(gleaned=gleaned)

    # To find x at rest is no step, unless the history would not show that the steps have ended.
    is_closing = stays & ~move.is_newton & (state.tiny_steps == 0) & (state.steps > 0)
    length = jnp.where(is_closing, 0, model.step_norm)
    row = jnp.stack([length, trial.alpha, trial.theta, move.kind], dtype=now.dtype)
    state = state._replace(
        x=x,
        peak=scale.peak,
        code=factors.release(code),
        history=lax.dynamic_update_index_in_dim(state.history, row, state.steps, 0),
    )
    repeated = state._replace(
        tiny_steps=jnp.maximum(state.tiny_steps, tiny),
        careful=state.careful | doubt | move.asks_for_care,
        memory=choose(move.again, move.memory, state.memory),
    )
    advanced = state._replace(
        alpha=move.alpha,
        theta=jnp.where(move.is_newton & (trial.alpha == 1), trial.theta, jnp.inf),
        tiny_steps=jnp.where(tiny, state.tiny_steps + 1, 0),
        careful=(state.careful | ~move.is_newton) & (tiny | situation.singular)
        | move.asks_for_care,
        steps=state.steps + (arrives | ~stays | is_closing | (state.steps == 0)),
        memory=move.memory,
    )
    return choose(again, repeated, advanced)


def _examine(
    model: Model, known: Situation, task: Task, state: State, is_last: Array, is_shifted: Array
) -> Situation:
    def examine() -> Situation:
        found = measure(model, known.scale, state.steps)
        hold, solves, zeros = rest(model, known.scale, found, task.x0, is_last, is_shifted)
        singular = found.singular & ~known.tiny
        return known._replace(
            round_off=found,
            equations_hold=hold,
            at_rest=solves & ~singular,
            singular=singular,
            zeros=zeros,
        )

    unknown = known._replace(round_off=RoundOff.unknown(task.system.zero()))
    return when(state.careful & known.usable, examine, unknown)


def _is_doubtful(model: Model, move: Move, state: State, at: Situation, is_first: Any) -> Array:
    lingers = at.tiny & (~move.trial.contracts | (state.tiny_steps + 1 >= _PATIENCE))
    size = at.scale.peak.max()
    explodes = (at.scale.eps ** (1 / 3) * model.lengths.max() > size) & (size > 0)
    return ~move.accepted | lingers | is_first & explodes & (move.trial.theta > 1e-3)


def _print_step(step: Any, row: Any, counts: Any) -> None:
    if np.asarray(counts):
        length, alpha, theta, kind = np.asarray(row)
        print(
            f"step {int(np.asarray(step)):3d}   |dx| {length:9.3e}   alpha {alpha:9.3e}   "
            f"theta {theta:9.3e}   {Kind(int(kind))!s}",
            flush=True,
        )
