"""The one loop: linearise, factor, let the method step, and stop if the result is a solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._types import Flag, PyTree
from ..drivers import announcing, choose, choose_at_once, drive, is_eager, loop, put, when, xp
from ..linalg import host_errors
from ..system import Equations, Points
from ._method import RETRY, LoopState, Method, Progress
from ._model import Model
from ._options import Options
from ._solution import End
from ._status import RUNNING, Status, first_that_holds
from ._watch import watched


class Epilogue(NamedTuple):
    """Further work for the factors of the last step, whose matrix is nearly the solution's."""

    function: Callable[[Model, Points, Array], PyTree]  # also takes x, and the error in each field
    otherwise: PyTree


def run(
    method: Method,
    system: Equations,
    x0: Points,
    args: PyTree,
    options: Options,
    epilogue: Epilogue | None = None,
    is_infeasible: Flag = np.False_,
) -> tuple[End, PyTree]:
    """Iterate from x0. Also returns the result of the epilogue."""
    domain, stopping = system.domain, options.stopping

    def step(state: LoopState) -> LoopState:
        equation, memory = method.pose(system, args, state)
        factored = method.factor(equation, memory)
        model = Model.of(equation, factored.factors, options.norm, state.progress.theta)
        model, seen = stopping.examine(model, factored, state, x0)
        outcome = method.step(model, factored, seen, memory)
        verdict = stopping.judge(model, seen, outcome, state, x0)

        code, result = verdict.code, state.result
        if epilogue:
            converged = code == Status.CONVERGED.value
            result = when(converged, lambda: epilogue.function(model, *verdict[:2]), result)
            code, result = _together(code, result)  # so that the factors are freed after both
        row = verdict.length, outcome.trial.alpha, outcome.trial.theta, outcome.kind
        new = LoopState(
            verdict.x,
            state.steps + xp.int32(verdict.counts),
            factored.factors.release(code),
            put(state.history, state.steps, xp.array(row, domain.dtype)),
            verdict.progress,
            choose_at_once(verdict.repeats & (outcome.code != RETRY), state.memory, outcome.memory),
            result,
        )
        return watched(options, domain, state, method.recover(new, x0))

    if is_eager():
        system.compile_ahead(x0, args)
    history = xp.full((options.most_steps, 4), np.nan, domain.dtype)
    steps, history, is_stopped = options.earlier or (xp.int32(0), history, np.False_)
    stray = domain.first_stray(x0)
    code = first_that_holds(
        (stray[0] >= 0, Status.OFF_MANIFOLD),
        (~system.is_linear(x0, args), Status.NOT_LINEAR),
        (is_infeasible, Status.INFEASIBLE),
        (is_stopped, Status.STOPPED),
    )
    # A zero step puts a start that is off by round-off on the manifold.
    x = choose(stray[0] >= 0, x0, domain.retract(x0, domain.zero()))
    peak, limit = np.zeros(len(x), domain.dtype), np.int32(options.max_steps)
    progress = Progress.afresh(peak, limit, is_first=np.True_, measures=np.False_)  # type: ignore[arg-type]
    result = epilogue and epilogue.otherwise
    start = LoopState(x, steps, code, history, progress, method.begin(domain, x), result)
    end = loop(lambda state: state.code == RUNNING, step, start)
    return End(end.x, end.code, end.steps, end.history, stray), end.result


def drive_solver(
    function: Callable[..., PyTree],
    system: Equations,
    options: Options,
    *more: PyTree,
    **settings: Any,
) -> PyTree:
    """`function(system, options, *more)`, which calls `run`, by the driver that suits it."""
    # A whole loop would need callbacks, and JAX's disk cache takes no program with those.
    if options.verbose or (system.uses_host and jax.config.jax_compilation_cache_dir):  # type: ignore[attr-defined]
        settings["patience"] = np.inf
    settings["needs_python"] = options.callback is not None
    if not (options.verbose or system.uses_host):
        return drive(function, system, options, *more, **settings)
    with announcing(options.verbose), host_errors():
        return jax.block_until_ready(drive(function, system, options, *more, **settings))


def _together(*values: PyTree) -> PyTree:
    """Tie the values together, so that a program computes all before it uses any."""
    return values if is_eager() else jax.lax.optimization_barrier(values)
