"""The outer loop of the paper's Algorithms 1 and 2."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import Staged
from ..system import Points, System
from ._damping import AffineCovariant, Trial, damp
from ._gauge import Gauge
from ._solution import RUNNING, History, Solution, Status, make_solution
from ._verdict import Evidence, first_that_holds, judge


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """Not an Equinox module, which would take a tenth of a small solve's time to make."""

    rtol: Any
    atol: Any
    norm: Staged | None
    max_steps: int = dataclasses.field(metadata={"static": True})
    damping: AffineCovariant | None = dataclasses.field(metadata={"static": True})
    verbose: bool = dataclasses.field(metadata={"static": True})


class _State(NamedTuple):
    x: Points
    alpha: Array
    contracted: Array  # whether the last step was full, with θ ≤ 1/4
    tiny_steps: Array
    gauge: Gauge
    steps: Array
    code: Array
    history: Array


def newton(system: System, x0: Points, args: list[Array], options: Options) -> Solution:
    """Iterate from x0. The value of the result is still in the form of `Points`."""
    stray = system.first_stray(x0)
    code = first_that_holds(
        (stray[0] >= 0, Status.OFF_MANIFOLD), (~system.is_linear(x0, args), Status.NOT_LINEAR)
    )
    # A zero step puts a start that is off by round-off on the manifold.
    tidy = system.retract(x0, system.zero())
    x = [jnp.where(stray[0] >= 0, given, own) for given, own in zip(x0, tidy, strict=True)]
    start = _State(
        x=x,
        alpha=jnp.asarray(options.damping.alpha if options.damping else 1, system.dtype),
        contracted=jnp.array(False),
        tiny_steps=jnp.zeros((), np.int32),
        gauge=Gauge.at_start(system.magnitudes(x), options.rtol, options.atol),
        steps=jnp.zeros((), np.int32),
        code=code,
        history=jnp.full((options.max_steps, 3), jnp.nan, system.dtype),
    )
    end = lax.while_loop(
        lambda state: state.code == RUNNING,
        lambda state: _step(system, args, options, state),
        start,
    )
    return make_solution(system, end.x, end.code, end.steps, History(*end.history.T), stray)


def _step(system: System, args: list[Array], options: Options, state: _State) -> _State:
    x, gauge = state.x, state.gauge

    def norm(vector: Array, lengths: Array) -> Array:
        return options.norm(system.tangent(x, vector), args) if options.norm else lengths.max()

    # The Newton direction: Q*∘F'(x) δx + F(x) = 0.
    rhs, operator, complete = system.linearize(x, args)
    factors = system.plan.factor(operator)
    direction = -factors.solve(rhs)
    lengths = system.lengths(direction)
    step_norm = norm(direction, lengths)

    def attempt(alpha: Array) -> Trial:
        # The simplified direction: Q*∘F'(x) δx̄ + V*(y(x₊)) F(x₊) − (1 − α) F(x) = 0.
        x_new = system.retract(x, alpha * direction)
        residual = system.residual(x, x_new, args)
        simplified = factors.solve((1 - alpha) * rhs - residual)
        left = norm(simplified, gauge.without_round_off(system.lengths(simplified), lengths))
        theta = jnp.where(left == 0, 0 * step_norm, left / (alpha * step_norm))
        # A direct solver that found δx fails only on a residual that is not finite.
        outside = ~jnp.isfinite(residual).all() if system.plan.matrix_free else jnp.isnan(theta)
        return Trial(x_new, alpha, jnp.where(outside & jnp.isfinite(step_norm), jnp.inf, theta))

    confirms = state.contracted & (state.alpha == 1) & gauge.within_rtol(lengths).all()
    if options.damping is None:
        trial, alpha, acceptable = attempt(state.alpha), state.alpha, jnp.inf
    else:
        shortest = jnp.where(confirms, jnp.inf, gauge.shortest_alpha(lengths))
        trial, alpha = damp(options.damping, attempt, x, state.alpha, shortest)
        acceptable = options.damping.theta_acc
    sound = complete & jnp.isfinite(lengths).all() & jnp.isfinite(trial.theta)
    accepted = sound & ((trial.theta <= acceptable) | confirms)
    x_new = [jnp.where(accepted, new, old) for new, old in zip(trial.x, x, strict=True)]

    after = gauge.moved_to(system.magnitudes(x_new))
    tiny_steps = jnp.where(gauge.is_tiny(lengths), state.tiny_steps + 1, 0)
    evidence = Evidence(
        rhs=rhs,
        complete=complete,
        lengths=lengths,
        magnitudes=gauge.magnitudes,
        within_rtol=gauge.within_rtol(lengths) | gauge.vanishes(after),
        within_atol=step_norm <= gauge.atol,
        tiny_steps=tiny_steps,
        first_alpha=state.alpha,
        trial=trial,
        accepted=accepted,
        confirms=confirms,
        is_last=state.steps + 1 >= options.max_steps,
    )
    code = factors.release(judge(system, operator, factors, evidence))
    row = jnp.stack([step_norm, trial.alpha, trial.theta])
    if options.verbose:
        jax.debug.callback(_print_step, state.steps, row, state.code == RUNNING)
    history = lax.dynamic_update_index_in_dim(state.history, row, state.steps, 0)
    return _State(x_new, alpha, trial.contracts, tiny_steps, after, state.steps + 1, code, history)


def _print_step(index: Any, row: Any, running: Any) -> None:
    if np.asarray(running):  # under vmap, members that have finished still pass here
        step, (length, alpha, theta) = int(np.asarray(index)) + 1, np.asarray(row)
        print(
            f"step {step:3d}   |dx| {length:9.3e}   alpha {alpha:9.3e}   theta {theta:9.3e}",
            flush=True,
        )
