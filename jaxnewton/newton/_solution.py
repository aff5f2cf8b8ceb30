"""What a solve returns, and how it says why it failed."""

import dataclasses
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..system import WRONG_COUPLING, System


class Status(enum.IntEnum):
    """Why a solve ended."""

    CONVERGED = 0
    TOO_MANY_STEPS = 1
    DAMPING_TOO_SMALL = 2
    SINGULAR = 3
    NONFINITE_RESIDUAL = 4
    NONFINITE_DERIVATIVE = 5
    LINEAR_SOLVER_FAILED = 6
    WRONG_COUPLING = 7
    OFF_MANIFOLD = 8
    NOT_LINEAR = 9
    NOT_REACHED = 10

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


RUNNING = -1

_ADVICE = {
    Status.CONVERGED: "Converged.",
    Status.TOO_MANY_STEPS: (
        "Too many steps: no convergence within max_steps. Watch the steps with verbose=True. If "
        "they shrink, raise max_steps, or give atol where the solution is zero. If not, start "
        "closer to a solution, or get there with follow_path."
    ),
    Status.DAMPING_TOO_SMALL: (
        "Damping too small: even the shortest step was refused. There may be no solution nearby, "
        "or the Newton matrix turns singular on the way to it. Start elsewhere, get there with "
        "follow_path, or run check on the last iterate."
    ),
    Status.SINGULAR: (
        "The Newton matrix is singular. If the problem has a symmetry or lacks boundary data, "
        "remove the freedom with fixed= or a constraint. If only this point is special, start "
        "elsewhere."
    ),
    Status.NONFINITE_RESIDUAL: (
        "The residual is not finite: NaN or infinite at the start, or wherever the step led. "
        "Check args and the domain of the residual. Damping shortens steps that leave the domain."
    ),
    Status.NONFINITE_DERIVATIVE: (
        "The residual is finite, but its derivative is NaN or infinite. norm, sqrt, arccos, svd "
        "and eigh do that at special points, such as norm at zero. Use a squared norm, guard the "
        "argument with jnp.where, or start elsewhere."
    ),
    Status.LINEAR_SOLVER_FAILED: (
        "The Krylov solver failed to solve the Newton equation. Give a better preconditioner, "
        "raise restart or max_restarts, or use a direct solver. The matrix may also be singular, "
        "as with a symmetry or missing boundary data."
    ),
    Status.WRONG_COUPLING: WRONG_COUPLING,
    Status.OFF_MANIFOLD: (
        "The start is off its manifold, or not finite: {where}. Use manifold.project on each node."
    ),
    Status.NOT_LINEAR: (
        "The residual is not linear in the test vector e. Every summand of F(x)(e) needs e "
        "exactly once. For an energy, use Problem.from_energy."
    ),
    Status.NOT_REACHED: "The path ended before this point.",
}
_PRECISION = (
    " This ran in float32, which may be too coarse: jax.config.update('jax_enable_x64', True)."
)
_NUMERICAL = (Status.TOO_MANY_STEPS, Status.DAMPING_TOO_SMALL, Status.SINGULAR)
BAD_INPUT = (Status.WRONG_COUPLING, Status.OFF_MANIFOLD, Status.NOT_LINEAR)


class History(NamedTuple):
    """Entry k holds ‖δx‖, the α used and θ of step k. NaN after the last step."""

    step_norm: Array
    alpha: Array
    theta: Array


class Solution(eqx.Module):
    """The result of a solve. After a failure, `value` is the last accepted iterate."""

    value: Any
    converged: Array
    steps: Array
    history: History
    _code: Array
    _stray: Array  # the field and node that are off their manifold
    _covered: Array  # on a path, how much of the way from the entry before was solved; else NaN
    _fields: tuple[tuple[str, str, tuple[int, ...]], ...] = eqx.field(static=True)

    @property
    def status(self) -> Any:
        """A `Status`; or an integer array that compares with them, in a batch or under `jit`."""
        if isinstance(self._code, jax.core.Tracer) or self._code.ndim:
            return self._code
        return Status(int(self._code))

    @property
    def message(self) -> str:
        """The cause and advice, in words. For a batch or a path, those of the first failure."""
        codes = np.asarray(self._code)
        if not codes.any():
            return _ADVICE[Status.CONVERGED]
        index = tuple(int(i) for i in np.argwhere(codes != 0)[0])
        status = Status(codes[index])
        field, node = np.asarray(self._stray)[index]
        name, manifold, shape = self._fields[field]
        place = ", ".join(map(str, np.unravel_index(max(node, 0), shape or 1)))
        text = _ADVICE[status].format(where=f"node {place} of {name} is not on {manifold}")
        if status in _NUMERICAL and self.history.alpha.dtype == np.float32:
            text += _PRECISION
        covered = np.asarray(self._covered)[index]
        if not np.isnan(covered):
            entry = index[-1]
            way = f", {covered:.1%} of the way from entry {entry - 1}" if entry else ""
            return f"The path stopped at entry {entry} of args_path{way}. {text}"
        return f"Member {', '.join(map(str, index))} of the batch failed. {text}" if index else text

    def __repr__(self) -> str:
        value = eqx.tree_pformat(self.value)
        return f"Solution(status={self.status!s}, steps={self.steps}, value={value})"


def make_solution(
    system: System, value: Any, code: Array, steps: Array, history: History, stray: Array
) -> Solution:
    fields = tuple((f.name, f.description, f.node_shape) for f in system.fields)
    covered = jnp.full((), jnp.nan, system.dtype)
    return Solution(value, code == 0, steps, history, code, stray, covered, fields)


def amend(solution: Solution, **changes: Any) -> Solution:
    solution = dataclasses.replace(solution, **changes)
    return dataclasses.replace(solution, converged=solution._code == Status.CONVERGED.value)


class SolveError(RuntimeError):
    """A solve failed. `solution` holds the status, the last iterate and the history."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class _InputError(SolveError, ValueError):
    pass


def raise_on_failure(solution: Solution) -> Solution:
    """Raise now, or when the compiled program runs."""
    if not isinstance(solution._code, jax.core.Tracer):
        _raise(solution)
        return solution

    def on_host(report: Solution) -> np.ndarray:
        _raise(report)
        return np.asarray(report.converged)

    def checked(report: Solution) -> Array:
        like = jax.ShapeDtypeStruct(report.converged.shape, bool)
        return jax.pure_callback(on_host, like, report, vmap_method="broadcast_all")

    report = jax.lax.stop_gradient(amend(solution, value=None))
    passed = jax.lax.cond(report.converged.all(), lambda r: r.converged, checked, report).all()
    # Every result depends on the check, so that none can be used without it.
    return jax.tree.map(lambda a: jnp.where(passed, a, jnp.zeros_like(a)), solution)


def _raise(solution: Solution) -> None:
    codes = np.asarray(solution._code)
    if codes.any():
        kind = _InputError if codes[codes != 0][0] in BAD_INPUT else SolveError
        raise kind(solution.message, solution)
