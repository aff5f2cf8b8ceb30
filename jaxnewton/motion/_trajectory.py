"""What `evolve` returns."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Numeric, PyTree, State, Tangent
from ..drivers import Module
from ..newton import ADVICE, SolveError, Status

_ADVICE = ADVICE | {
    Status.CONVERGED: "The run reached its last time.",
    Status.STOPPED: "The callback stopped the run.",
    Status.TOO_MANY_STEPS: (
        "It took max_steps steps between two of the times. Raise max_steps, rtol or atol, or ask "
        "for more times. A force that jumps with x, such as dry friction, needs smoothing."
    ),
    Status.SINGULAR: (
        "The equations are singular: they leave an unknown without mass or drag open, or "
        "constraints repeat each other. Fix a node of each potential or pressure. Or the mass "
        "has become negative."
    ),
    Status.UNBOUNDED: "The state grew without bound. Check the signs of the forces and the drag.",
    Status.NONFINITE_RESIDUAL: "The residual is NaN or infinite. Check args and its domain.",
}


class Trajectory(Module):
    """The result of `evolve`, with one row for each of the times that were asked for.

    Attributes:
        value: the states, stacked along a first axis. They are NaN beyond `time`.
        velocity: the velocities, stacked in the same way.
        steps: for each of the times, the number of steps since the one before.
        time: the time that the run reached.
        multipliers: those of each constraint, stacked in the same way.
    """

    value: State
    velocity: Tangent
    steps: Array
    time: Array
    _code: Array
    multipliers: tuple[PyTree, ...] = ()

    @property
    def converged(self) -> Array:
        """Whether the run reached its last time."""
        return self._code == Status.CONVERGED.value

    @property
    def status(self) -> Status | Array:
        """A `Status`; or an integer array that compares with them, in a batch or under `jit`."""
        is_plain = not isinstance(self._code, jax.core.Tracer) and self._code.ndim == 0
        return Status(int(self._code)) if is_plain else self._code

    @property
    def message(self) -> str:
        """The cause and advice, in words. For a batch, those of the first failure."""
        codes, times = np.ravel(self._code), np.ravel(self.time)
        if not codes.any():
            return _ADVICE[Status.CONVERGED]
        first = int(np.flatnonzero(codes)[0])
        who = f"Member {first} of the batch" if self._code.ndim else "The run"
        return f"{who} ended at the time {times[first]:.9g}. {_ADVICE[Status(codes[first])]}"

    def __repr__(self) -> str:
        value = eqx.tree_pformat(self.value)
        return f"Trajectory(status={self.status!s}, time={self.time}, value={value})"


def checked(path: Trajectory) -> Trajectory:
    """Raise on a failure: now, or when the compiled program runs."""
    if not isinstance(path._code, jax.core.Tracer):
        _raise(path)
        return path

    def on_host(time: Array, code: Array) -> Numeric:
        _raise(Trajectory(None, None, code, time, code))
        return np.ones(code.shape, bool)

    def check() -> Array:
        report = jax.lax.stop_gradient((path.time, path._code))
        return jax.pure_callback(on_host, path.converged, *report, vmap_method="broadcast_all")

    passed = jax.lax.cond(path.converged, lambda: path.converged, check)
    states = jax.tree.map(lambda a: jnp.where(passed, a, 0), (path.value, path.velocity))
    return dataclasses.replace(path, value=states[0], velocity=states[1])


def _raise(path: Trajectory) -> None:
    if not np.isin(path._code, [Status.CONVERGED, Status.STOPPED]).all():
        raise SolveError(path.message, path)
