"""The loop over time steps. A *leg* is a run of them in one chart, with one set of factors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import Numeric, PyTree, Scalar
from ..drivers import is_eager, loop, piece, put, repeat, xp
from ..system import Domain, Points
from ._chart import Course
from ._dynamics import Dynamics
from ._radau import SHIFT, PencilFactors
from ._run_state import (
    Rows,
    RunState,
    Settings,
    goes_on,
    next_length,
    now,
    row_of,
)
from ._stepper import Stepper

# A leg ends where one of these is exceeded.
_MANY_ITERATIONS = 9
_LONGEST_LEG, _WIDEST_CHART, _MISFIT = 20, 0.25, 0.1  # steps; of a node's magnitude; of the length


def advance(
    dynamics: Dynamics,
    course: Course,
    settings: Settings,
    state: RunState,
    times: Array,
    last: Scalar,
    budget: Scalar,
) -> tuple[RunState, Rows]:
    """Step towards `times[last]`, and stop after about `budget` attempts."""
    first = Rows(state.x, state.v, state.steps)
    rows = jax.tree.map(lambda a: xp.repeat(xp.asarray(a)[None], len(times), 0), first)

    def run(carry: PyTree) -> PyTree:
        state, rows, count, _ = leg(dynamics, course, settings, carry[0], times, last, carry[1])
        return state, rows, carry[2] + count

    def is_unfinished(carry: PyTree) -> Array:
        return goes_on(carry[0], last) & (carry[2] < budget)

    return loop(is_unfinished, run, (state, rows, np.int32(0)))[:2]


def leg(
    dynamics: Dynamics,
    course: Course,
    settings: Settings,
    state: RunState,
    times: Array,
    last: Scalar,
    rows: Rows | None,
) -> tuple[RunState, PyTree, Scalar, PyTree]:
    """Factor once, and step while the factors suit. Without `rows`, make one attempt only."""
    domain, x, times = dynamics.domain, state.x, xp.asarray(times)
    length = next_length(state, times)
    pencil = dynamics.linearize(x, state.v, course.args_at(now(state, times)))
    factors = pencil.factor(SHIFT / length)
    own = Stepper(course, settings, x, times, PencilFactors(pencil, SHIFT / length, factors.solve))
    c, code = own.settled(state)
    state = state._replace(code=code)

    def run(carry: PyTree) -> PyTree:
        before, c, u, rows, count, _ = carry
        state, c, u, attempt, iterations = own.attempt(before, c, u, count == 0)
        if rows is not None:
            row = Rows(state.x, state.v, before.steps + xp.int32(attempt.advances))
            rows = jax.tree.map(functools.partial(_written, row_of(before)), rows, row)
        reach = xp.where(domain.curved, domain.lengths(c) / own.magnitudes, 0).max()
        suits = abs(next_length(state, times) / length - 1) <= _MISFIT
        suits &= (iterations <= _MANY_ITERATIONS) & (reach <= _WIDEST_CHART)
        again = goes_on(state, last) & attempt.advances & suits & (count < _LONGEST_LEG)
        return (state, c, u, rows, count + 1, attempt if rows is None else None), again

    carry = state, c, domain.coordinates(x, state.v), rows, np.int32(0), None
    state, c, _, rows, count, attempt = run(carry)[0] if rows is None else repeat(run, carry)
    past = factors.release(state.past)
    if domain.curved.any():
        past = _recharted(domain, x, c[None] + past, state.x)
    return state._replace(past=past), rows, count, attempt


def _written(index: Array, rows: Numeric, row: Array) -> Array:
    if not is_eager():
        return put(rows, index, row)
    rows[index] = row  # `advance` made them
    return rows


@piece
def _recharted(domain: Domain, old: Points, rows: Array, new: Points) -> Array:
    """The same points in another chart, well enough for a guess."""

    def converted(c: Array) -> Array:
        def closer(_: PyTree, carry: PyTree) -> PyTree:
            own, point = carry
            own += domain.coordinates(new, list(map(jnp.subtract, target, point)))
            return own, domain.retract(new, own)

        target = domain.retract(old, c)
        return lax.fori_loop(0, 2, closer, (jnp.zeros_like(c), new))[0]

    return lax.map(converted, rows)
