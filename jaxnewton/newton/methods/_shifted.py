"""Minimisation by a shifted Newton method: (A + μ D) δx = −G, with D the absolute row sums of A.

μ grows until the matrix is positive definite and the energy falls. After a good step it shrinks as
the gradient does, which keeps the convergence quadratic also where a symmetry makes A singular.
Near a saddle, and before any critical point is accepted, inverse iteration with the same factors
looks for a way down.

Far from a solution it is mostly the connection's part of A that is negative. So that part is
shifted away long before μ D slows the smooth modes, which gives steps much like Gauss–Newton's.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels import choose, probe, repeat, when
from ...linalg import Factors
from ...system import Assembly, Points
from .._method import Method, Move, Situation, State
from .._model import Equation, Model, Trial
from .._round_off import Scale, last_places
from .._status import Kind, Status, first_that_holds
from ._line_search import Found, Line

# In units of eps. Curvature that is negative by less than this shift is round-off.
_LEAST_SHIFT = 1024
_GROWTH, _DECAY = 4, 10
_CONNECTION_FIRST = 1e4


class _Memory(NamedTuple):
    shift: Array
    unshifted: Array  # whether to try μ = 0 before that
    indefinite: Array  # whether a smaller μ has failed to make the matrix at this x definite
    from_zero: Array  # whether μ has grown from zero at this x
    has_held: Array  # whether the equations held at the last try
    last_length: Array
    depth: Array  # the size of the energy at the start and after one step
    reach: Array  # and that of x

    @property
    def mu(self) -> Array:
        return jnp.where(self.unshifted, 0, self.shift)


class Shifted(Method):
    energy: Assembly

    def memory(self, x: Points) -> _Memory:
        zero, inf = np.array([0, np.inf], x[0].dtype)
        return _Memory(zero, np.True_, np.False_, np.True_, np.True_, inf, inf, inf)  # type: ignore[arg-type]

    def factor(self, equation: Equation, state: State, scale: Scale) -> tuple[Factors, Array]:
        system, mu, (metric, slope) = equation.system, state.memory.mu, _metric(equation, scale)
        shift = mu * metric
        if system.curved.any():
            is_far = (slope > scale.eps**0.5) & (state.memory.last_length > 0.01)
            share = jnp.where(is_far, jnp.minimum(1, _CONNECTION_FIRST * mu), 0)
            connection = functools.partial(system.connection, equation.x, equation.args)
            shift += share * jnp.fmin(when(share > 0, connection, system.zero()), metric)
        return system.plan.factor_definite(equation.operator, shift)

    def is_shifted(self, state: State) -> Array:
        return state.memory.mu > 0

    def step(self, model: Model, state: State, situation: Situation) -> Move:
        equation, scale, memory = model.equation, situation.scale, state.memory
        metric, slope = _metric(equation, scale)
        mu, least = memory.mu, _LEAST_SHIFT * scale.eps
        definite = situation.usable & jnp.isfinite(model.lengths).all()
        is_newton = (mu == 0) & ~situation.singular

        ends = situation.equations_hold & memory.has_held
        # Round-off can let a singular matrix pass for definite. Its step fails, and μ grows.
        critical = ends & situation.at_rest
        length = (model.lengths / scale.units).max()
        sinks = memory.indefinite & (mu > jnp.maximum(least, 30 * slope))
        sinks &= length < memory.last_length.clip(max=0.01)
        # A large shift hides both the error and the curvature. So at the end, begin from zero.
        hides = ends & (mu > 0) & ~memory.from_zero
        explores = definite & (critical | sinks) & ~(hides & (mu > least))
        nothing = jnp.zeros_like(metric), jnp.zeros_like(mu)
        mode, curvature = when(explores, lambda: _lowest_mode(model, metric, mu, least), nothing)
        # The least one hides nothing if the lowest mode is a symmetry, or far stiffer than it.
        is_plain = critical & explores & ((curvature <= 4 * scale.eps) | (curvature > 100 * mu))
        restarts = hides & ~is_plain
        searches = definite & ~restarts

        # Along a symmetry the curvature is of the size of the gradient. At a saddle it stays.
        curves = curvature < -jnp.maximum(least / 2, jnp.where(critical, 0, 8 * slope))
        line = self._line(model, situation, metric, mu, slope, mode, curves, critical)
        may_be_noise = situation.tiny & ~state.careful
        once = is_newton & may_be_noise
        trial, drop, accepted = when(
            searches, lambda: line.search(once, state.alpha > 1), Found.nothing(model)
        )

        settles = searches & critical & ~accepted
        cause = _cause(line, drop, metric, scale, memory, state.steps)
        hopeless = (cause != Status.DAMPING_TOO_SMALL.value) | ~(mu <= 1 / scale.eps)
        again = ~(accepted | settles | hopeless | searches & may_be_noise)

        raised = jnp.maximum(_GROWTH * mu, jnp.maximum(slope, least))
        raised = jnp.where(memory.unshifted & (memory.shift > 0), memory.shift, raised)
        retry = memory._replace(
            shift=jnp.where(restarts, 0, raised),
            unshifted=restarts,
            indefinite=(memory.indefinite | ~definite) & ~restarts,
            from_zero=memory.from_zero | restarts,
            has_held=memory.has_held | situation.equations_hold,
        )
        lowered = _lowered(line, trial, memory, least)
        shift, unshifted = choose(line.curves, (mu, np.False_), lowered)
        levels_off = accepted & (slope * _shrinkage(equation, trial) < least)
        arrives = when(levels_off, lambda: _hold_well(equation, trial, scale), jnp.array(False))
        shift = jnp.where(arrives, jnp.minimum(shift, least), shift)
        unshifted &= ~levels_off
        advanced = _Memory(
            shift,
            unshifted,
            indefinite=jnp.array(False),
            from_zero=shift == 0,
            has_held=situation.equations_hold | arrives,
            last_length=length,
            depth=jnp.where(state.steps == 0, abs(line.here) + abs(drop), memory.depth),
            reach=jnp.where(state.steps <= 1, scale.peak.max(), memory.reach),
        )
        return Move(
            trial,
            jnp.where(line.curves, Kind.CURVATURE, jnp.where(mu > 0, Kind.SHIFTED, Kind.FULL)),
            accepted & ~hopeless,
            trial.alpha,
            choose(again, retry, advanced),
            again,
            cause,
            is_newton=is_newton & searches & ~critical,
            may_rest=settles,
            asks_for_care=jnp.where(again, slope < least, levels_off & ~is_newton),
        )

    def _line(
        self,
        model: Model,
        situation: Situation,
        metric: Array,
        mu: Array,
        slope: Array,
        mode: Array,
        curves: Array,
        critical: Array,
    ) -> Line:
        """Along δx, plus the lowest mode if that curves down. At a critical point, the mode."""
        equation, scale, system = model.equation, situation.scale, model.equation.system
        reach = jnp.where(scale.peak > 0, scale.peak, 1)
        mode *= jnp.where(equation.rhs @ mode > 0, -1, 1) / (system.lengths(mode) / reach).max()
        direction = jnp.where(critical, 0, model.direction) + jnp.where(curves | critical, mode, 0)

        energy = functools.partial(system.energy, self.energy, args=equation.args)
        here, sizes = energy(equation.x), system.sizes(equation.x, scale.least)
        noise = 64 * scale.eps * (abs(here) + sizes @ (metric * sizes))
        is_tiny = situation.tiny & (mu == 0) & ~critical
        factors = _skipped_if(critical, model.factors)  # only the energy judges a probe
        model = model._replace(
            factors=factors, direction=direction, lengths=system.lengths(direction)
        )
        along = direction @ equation.times(direction)
        floor = scale.eps / 2 * abs(equation.rhs).max() / slope
        return Line(model, energy, here, along, noise, floor, curves, critical, is_tiny)


def _hold_well(equation: Equation, trial: Trial, scale: Scale) -> Array:
    """Equations that only just hold get one more step, as noise along a symmetry hides its gain."""
    return (8 * abs(trial.residual) <= equation.bound(last_places(equation, trial.x, scale))).all()


def _skipped_if(condition: Array, factors: Factors) -> Factors:
    def within(rhs: Array, error: Array | float) -> Array:
        return when(~condition, lambda: factors.within(rhs, error), jnp.zeros_like(rhs))

    return factors._replace(inexact=within)


def _shrinkage(equation: Equation, trial: Trial) -> Array:
    return abs(trial.residual).max() / abs(equation.rhs).max()


def _metric(equation: Equation, scale: Scale) -> tuple[Array, Array]:
    """D, raised so that μ = 1 gives no step longer than x; and the gradient's size beside it."""
    units = equation.system.spread(scale.units)
    terms = jnp.maximum(equation.bound(units), abs(equation.rhs))
    # A symmetry within a node, as of a frame, may be one coordinate, whose row is all but zero.
    terms = jnp.maximum(terms, equation.system.at_curved_nodes(terms) / 100)
    largest = jnp.where(terms.max() > 0, terms.max(), 1)
    metric = equation.system.masked(jnp.where(terms == 0, largest, terms) / units)
    return metric, abs(equation.rhs).max() / largest


def _lowest_mode(model: Model, metric: Array, mu: Array, least: float) -> tuple[Array, Array]:
    """Inverse iteration: a direction, and its curvature relative to D.

    A smaller shift has failed, so each round gains at least a factor of 4/3 on a negative mode.
    """

    def iterate(state: tuple[Array, Array, Array]) -> Any:
        before, _, count = state
        mode = model.factors.estimate(metric * before)
        mode /= abs(mode).max()
        curvature = mode @ model.equation.times(mode) / (mode @ (metric * mode))
        rounds = jnp.where(mu > least, 40, 2)
        return (mode, curvature, count + 1), (curvature > -mu / 8) & (count < rounds)

    start = probe(metric.shape, metric.dtype) * jnp.where(metric > 0, metric**-0.5, 0)
    return repeat(iterate, (start, jnp.zeros_like(mu), 0))[:2]


def _lowered(line: Line, trial: Trial, memory: _Memory, least: float) -> tuple[Array, Array]:
    """The shift after a step, and whether it matters so little that none is worth a try."""
    rhs, direction, is_whole = line.model.equation.rhs, line.model.direction, trial.alpha >= 1
    # Where the shift has just had to grow, a tenth of it would fail again.
    mu, decay = memory.mu, jnp.where(memory.indefinite, 2, _DECAY).astype(rhs.dtype)
    factor = jnp.fmin(1 / decay, _shrinkage(line.model.equation, trial))
    shift = jnp.where(is_whole, mu * factor, mu / abs(trial.alpha))
    share = 1 + line.curvature / (rhs @ direction)  # of the shift, in the shifted matrix along δx
    # Along a symmetry, round-off moves x by eps/μ, and off the minimum by the square of that. So
    # the shift stays above √eps unless it slows the steps.
    is_slight = share < 0.1
    shift = jnp.maximum(shift, jnp.where(is_slight, jnp.finfo(mu.dtype).eps ** 0.5, least))
    return jnp.where(mu > 0, shift, 0), (mu == 0) | is_whole & is_slight


def _cause(
    line: Line, drop: Array, metric: Array, scale: Scale, memory: _Memory, steps: Array
) -> Array:
    """What no shift can mend."""
    gradient, limits, far = abs(line.model.equation.rhs), jnp.finfo(metric.dtype), scale.eps**-2
    plunges = (drop == jnp.inf) | (line.here - drop < -far * memory.depth)
    escapes = (steps > 1) & (scale.now.max() > far * memory.reach)
    # A gradient that underflows while x still strides on would pass for a minimum.
    strides = abs(line.model.direction) > scale.eps ** (1 / 3) * scale.peak.max()
    fades = ((gradient > 0) & (gradient < limits.tiny / limits.eps) & strides).any() & (steps > 1)
    return first_that_holds(
        (~jnp.isfinite(line.here), Status.NONFINITE_RESIDUAL),
        (plunges | escapes | fades, Status.UNBOUNDED),
        (~jnp.isfinite(metric).all(), Status.NONFINITE_DERIVATIVE),
        otherwise=Status.DAMPING_TOO_SMALL,
    )
