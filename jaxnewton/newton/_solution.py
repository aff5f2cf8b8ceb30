"""What a solve returns, and how it says why it failed."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Numeric, PyTree, State
from ..drivers import Module, xp
from ..system import Domain, Points, null_directions_in_words
from ._status import (
    ADVICE,
    AFTER_A_STEP,
    AT_THE_START,
    BAD_INPUT,
    NUMERICAL,
    PRECISION,
    WITHOUT_ENERGY,
    Kind,
    Status,
)


class _Columns(NamedTuple):
    step_norm: Array
    alpha: Array
    theta: Array


class History(_Columns):
    """Entry k holds ‖δx‖, the α used and θ of step k. NaN after the last step."""

    _kinds: Numeric = None  # not in the tuple, which programs unpack

    @classmethod
    def of(cls, step_norm: Numeric, alpha: Numeric, theta: Numeric, kinds: Numeric) -> "History":
        history = cls(step_norm, alpha, theta)
        history._kinds = kinds
        return history

    @property
    def method(self) -> Any:
        """The name of the method that took each step, and "" after the last. Under `jit`, codes."""
        if isinstance(self._kinds, jax.core.Tracer):
            return self._kinds
        return np.array(["", *map(str, Kind)])[np.asarray(self._kinds)]


jax.tree_util.register_pytree_node(
    History, lambda own: ((*own, own._kinds), None), lambda _, leaves: History.of(*leaves)
)


class Solution(Module):
    """The result of a solve. Those of a path or a batch are stacked along a first axis.

    Attributes:
        value: the solution, a pytree like the start. After a failure, the last accepted iterate.
        converged: whether `value` is a solution.
        steps: the number of steps that were taken.
        history: `step_norm`, `alpha` and `theta` of each step, with NaN after the last; and the
            name of each step's `method`.
        energy: the energy at `value`, or None if the problem has no energy.
        multipliers: one for each constraint, with F(x)(e) = Σ λ g'(x) e.
    """

    value: State
    converged: Array
    steps: Array
    history: History
    _code: Array
    _stray: Array  # the field and node that are off their manifold, or violate a constraint
    _covered: Array  # on a path, how much of the way from the entry before was solved; else NaN
    energy: Array | None  # at `value`, if the problem has one
    _fields: tuple[tuple[str, str, tuple[int, ...]], ...] = eqx.field(static=True)
    _nullity: int = eqx.field(static=True, default=0)  # of a singular matrix, if it was counted
    _has_fallback: bool = eqx.field(static=True, default=False)
    multipliers: tuple[PyTree, ...] = ()  # one for each constraint: F(x)(e) = Σ λ g'(x) e

    @property
    def status(self) -> Any:
        """A `Status`; or an integer array that compares with them, in a batch or under `jit`."""
        if isinstance(code := self._code, jax.core.Tracer) or code.ndim:
            return code
        return Status(np.asarray(code).item())

    @property
    def message(self) -> str:
        """The cause and advice, in words. For a batch or a path, those of the first failure."""
        codes = np.asarray(self._code)
        if not codes.any():
            return ADVICE[Status.CONVERGED]
        index = tuple(int(i) for i in np.argwhere(codes != 0)[0])
        status = Status(codes[index])
        field, node = np.asarray(self._stray)[index]
        name, manifold, shape = self._fields[field]
        place = ", ".join(map(str, np.unravel_index(max(node, 0), shape or 1)))
        has_stepped = np.isfinite(np.asarray(self.history.step_norm)[index]).any()
        conflict = _conflict(name, manifold, place if shape else "")
        text = ADVICE[status].format(
            where=f"node {place} of {name} is not on {manifold}",
            conflict=conflict,
            fallback=", or leave it out, which lets the fallback go on" * self._has_fallback,
            nullity=null_directions_in_words(self._nullity),
            **(AFTER_A_STEP if has_stepped else AT_THE_START),
        )
        if status is Status.NONFINITE_RESIDUAL and has_stepped and self._is_outside(index):
            text = WITHOUT_ENERGY
        if status in NUMERICAL and field >= 0:
            text += f" At the last iterate, {conflict}."
        if status in NUMERICAL and self.history.alpha.dtype == np.float32:
            text += PRECISION
        covered = np.asarray(self._covered)[index]
        if not np.isnan(covered):
            entry = index[-1]
            way = f", {covered:.1%} of the way from entry {entry - 1}" if entry else ""
            return f"The path stopped at entry {entry} of args_path{way}. {text}"
        return f"Member {', '.join(map(str, index))} of the batch failed. {text}" if index else text

    def _is_outside(self, index: tuple[int, ...]) -> bool:
        return self.energy is not None and bool(np.isnan(np.asarray(self.energy)[index]))

    def __repr__(self) -> str:
        value = eqx.tree_pformat(self.value)
        return f"Solution(status={self.status!s}, steps={self.steps}, value={value})"


def _conflict(name: str, manifold: str, place: str) -> str:
    if manifold:
        return f"the Bounds fail{f' at node {place} of' if place else ' for'} {name}"
    return f"{name} is violated" + f" at entry {place} of its values" * bool(place)


class End(NamedTuple):
    """How a run ended; or each run of a path, stacked."""

    x: Points
    code: Array
    steps: Array
    history: Array
    stray: Array  # the field and node of the start that are off their manifold

    @property
    def converged(self) -> Array:
        return self.code == Status.CONVERGED.value


def make_solution(
    domain: Domain,
    end: End,
    energy: Array | None = None,
    covered: Array | None = None,
    has_fallback: bool = False,
) -> Solution:
    if energy is not None:  # the slope of a logarithm is finite where it has no value
        is_outside = end.converged & xp.isnan(energy)
        end = end._replace(code=xp.where(is_outside, np.int32(Status.NONFINITE_RESIDUAL), end.code))
    x, code, steps, rows, stray = end
    numbers = np.arange(rows.shape[-2], dtype=np.int32).reshape(*(1,) * steps.ndim, -1, 1)
    rows = xp.where(numbers < steps[..., None, None], rows, np.nan)
    *columns, kinds = (rows[..., k] for k in range(4))
    history = History.of(*columns, xp.fmax(kinds, 0).astype(np.int8))  # type: ignore[call-arg]
    fields = tuple((f.name, f.description, f.node_shape) for f in domain.fields)
    covered = xp.full((), np.nan, domain.dtype) if covered is None else covered
    details = code, stray, covered, energy, fields, 0, has_fallback
    return Solution(domain.state(x), end.converged, steps, history, *details)


class SolveError(RuntimeError):
    """A solve failed. For bad input it is a `ValueError` too.

    Attributes:
        solution: the result so far, with its status, its last iterate and its history.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class _InputError(SolveError, ValueError):
    def __reduce__(self) -> Any:
        return _input_error, (*self.args, self.solution)


def _input_error(message: str, solution: Any) -> SolveError:
    return _InputError(message, solution)


# Tracebacks show the name by which both can be caught.
SolveError.__module__ = _InputError.__module__ = "jaxnewton"
_InputError.__name__ = _InputError.__qualname__ = "SolveError"


def raise_on_failure(solution: Solution) -> Solution:
    """Raise now, or when the compiled program runs."""
    if not isinstance(solution._code, jax.core.Tracer):
        _raise(solution)
        return solution

    def on_host(report: Solution) -> Solution:
        _raise(report)
        return report

    def checked(report: Solution) -> Solution:
        return jax.pure_callback(on_host, report, report, vmap_method="broadcast_all")

    # Every result depends on the check, so that none can be used without it.
    report = jax.lax.stop_gradient(dataclasses.replace(solution, value=None, multipliers=()))
    report = jax.lax.cond(report.converged.all(), lambda same: same, checked, report)
    passed, results = (
        report.converged.all(),
        (solution.value, solution.energy, solution.multipliers),
    )
    value, energy, multipliers = jax.tree.map(lambda a: jnp.where(passed, a, 0), results)
    return dataclasses.replace(report, value=value, energy=energy, multipliers=multipliers)


def _raise(solution: Solution) -> None:
    codes = np.asarray(solution._code)
    if codes.any() and codes.flat[0] != Status.STOPPED:  # which is the user's own wish
        kind = _InputError if codes[codes != 0][0] in BAD_INPUT else SolveError
        raise kind(solution.message, solution)
