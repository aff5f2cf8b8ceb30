"""Where a run of `evolve` stands between two time steps."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._types import Scalar
from ..drivers import choose, xp
from ..newton import RUNNING
from ..system import Domain, Points

# Before the first step, a trial finds a length. A far shorter one then finds what the start leaves
# open: the unknowns without mass or drag, and the velocities of those without mass.
SIZING, STARTING, UNDER_WAY = map(np.int32, range(3))


class Settings(NamedTuple):
    """What stays the same during a run."""

    rtol: Array
    atol: Array
    max_step: Array
    max_steps: Array  # between two times
    origin: Points  # the start


class RunState(NamedTuple):
    """The position x and the velocity v, and what the choice of steps remembers."""

    x: Points
    v: Points
    past: Array  # coordinates at x of the first three nodes of the last step
    length: Array  # of that step
    proposed: Array  # the length for the next
    target: Array  # the index of the next time
    elapsed: Array  # since the time before it
    steps: Array  # likewise
    scales: Array  # for each field, how far it has moved
    speeds: Array  # and how fast
    phase: Scalar  # SIZING, STARTING or UNDER_WAY
    refusals: Array  # steps refused in a row
    code: Scalar  # RUNNING, or the status


class Rows(NamedTuple):
    """The results, with one row for each of the times that the user asked for."""

    x: Points
    v: Points
    steps: Array


def begin(domain: Domain, x: Points, v: Points, times: Array, settings: Settings) -> RunState:
    zero, none = xp.zeros((), domain.dtype)[()], xp.zeros(len(x), domain.dtype)
    proposed = xp.minimum(times[1] - times[0], settings.max_step)
    past = xp.zeros((3, len(domain.zero())), domain.dtype)
    counts: dict[str, Scalar] = {
        "target": np.int32(1),
        "steps": np.int32(0),
        "refusals": np.int32(0),
    }
    sizes = {
        "length": proposed,
        "proposed": proposed,
        "elapsed": zero,
        "scales": none,
        "speeds": none,
    }
    return RunState(x, v, past, phase=SIZING, code=np.int32(RUNNING), **counts, **sizes)


def goes_on(state: RunState, last: Scalar) -> Array:
    return (state.code == RUNNING) & (state.target <= last)


def now(state: RunState, times: Array) -> Array:
    return times[state.target - 1] + state.elapsed


def row_of(state: RunState) -> Array:
    """Where the result of the next attempt goes."""
    return choose(state.phase == UNDER_WAY, state.target, np.int32(0))


def time_left(state: RunState, times: Array) -> Array:
    index = xp.minimum(state.target, len(times) - 1)
    return times[index] - times[index - 1] - state.elapsed


def next_length(state: RunState, times: Array) -> Array:
    """The length that divides the time left into equal steps, which can share their factors."""
    remaining = time_left(state, times)
    return remaining / xp.maximum(xp.ceil(remaining / state.proposed - 0.01), 1)
