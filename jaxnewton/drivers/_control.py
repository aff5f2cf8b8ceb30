"""Control flow that is Python's in an eager call, and JAX's in a trace."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import Flag, Numeric, PyTree, Scalar
from ..xla import fused, uncounted_loop
from ._profile import PROFILE, current_guards, with_guards
from ._tracing import is_eager, is_own_program

T = TypeVar("T")


def choose(condition: Flag, yes: PyTree, no: PyTree) -> PyTree:
    """`yes if condition else no`, for pytrees."""
    if isinstance(condition, jax.core.Tracer):
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
    return yes if condition else no


def when(condition: Flag, function: Callable[[], T], otherwise: PyTree) -> T:
    """`function() if condition else otherwise`. Under `vmap` it runs if any member needs it."""
    if not may_run(function, condition):
        return otherwise
    if is_eager():
        return function()

    condition = jnp.asarray(condition)

    def trace(hit: Scalar, inner: Callable[..., PyTree]) -> PyTree:
        return lax.cond(
            _for_any_member(condition),
            lambda: inner(hit, lambda: choose(_for_this_member(condition), function(), otherwise)),
            lambda: (hit, otherwise),
        )

    return with_guards(trace)


def may_run(function: Callable[[], object], condition: Flag) -> bool:
    """Whether `when` could call the function: now, or in the program that is being traced."""
    if is_eager():
        if condition and (profile := PROFILE.get()):
            profile.taken.add(_identity(function))
        return bool(condition)
    if (guards := current_guards()) and _identity(function) not in guards.taken:
        guards.leave_out(_identity(function), condition)
        return False
    return True


def _identity(function: Any) -> Hashable:
    """A key that is the same for every closure which one place in the source makes."""
    return (function.func if isinstance(function, functools.partial) else function).__code__


@jax.custom_batching.custom_vmap
def _for_any_member(condition: Array) -> Array:
    return condition


@_for_any_member.def_vmap
def _over_members(size: int, batched: Sequence[bool], condition: Array) -> tuple[Array, bool]:
    return _for_any_member(condition.any()), False


@jax.custom_batching.custom_vmap
def _for_this_member(condition: Array) -> Array:
    """The condition inside its branch. Without a batch it is true, and XLA compiles no choice."""
    return jnp.array(True)


@_for_this_member.def_vmap
def _by_member(size: int, batched: Sequence[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def unless_left_out(whole: Callable[[], T], usual: Callable[[], tuple[T, Array]]) -> T:
    """`whole()`. A guarded program starts with `usual()`, which also says whether it will do."""
    if (guards := current_guards()) is None or _identity(whole) in guards.taken:
        return whole()
    result, will_do = usual()
    guards.leave_out(_identity(whole), ~will_do)
    return result


def loop(goes_on: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    """Apply `step` while `goes_on(state)`."""
    if is_eager():
        while goes_on(state):
            state = step(state)
        return state

    def trace(hit: Scalar, inner: Callable[..., PyTree]) -> PyTree:
        def body(both: PyTree) -> PyTree:
            return inner(both[0], step, both[1])

        if hit is None:
            return uncounted_loop(lambda both: goes_on(both[1]), body, (hit, state))
        return lax.while_loop(lambda both: goes_on(both[1]) & (both[0] < 0), body, (hit, state))

    return with_guards(trace)


def repeat(step: Callable[[T], tuple[T, Flag]], state: T) -> T:
    """Apply `step`, which returns the next state and whether to go on, at least once."""
    first: tuple[T, Flag] = state, np.True_
    return loop(lambda both: both[1], lambda both: step(both[0]), first)[0]


def scan(step: Callable[[T, PyTree], tuple[T, PyTree]], state: T, rows: PyTree) -> tuple[T, PyTree]:
    """`lax.scan`."""
    if is_eager():
        (leaves, tree), results = jax.tree.flatten(rows), []
        for row in zip(*leaves, strict=True):
            state, result = step(state, jax.tree.unflatten(tree, row))
            results.append(result)
        return state, jax.tree.map(lambda *parts: np.stack(parts), *results)

    def trace(hit: Scalar, inner: Callable[..., PyTree]) -> PyTree:
        def body(both: PyTree, row: PyTree) -> PyTree:
            hit, (state, result) = inner(both[0], step, both[1], row)
            return (hit, state), result

        (hit, last), results = lax.scan(body, (hit, state), rows)
        return hit, (last, results)

    return with_guards(trace)


def each(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`lax.map`. In a program the function is compiled once, however many rows there are."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def decided(function: Callable[[], T]) -> T:
    """`function()`, which only decides among a few scalars. In a user's jit it is one kernel."""
    return function() if is_own_program() else fused(function, by_member=False)


def choose_at_once(condition: Flag, yes: T, no: T) -> T:
    """`choose`, among values that are at hand. The choice of the scalars is `decided`."""
    if not isinstance(condition, jax.core.Tracer):
        return choose(condition, yes, no)
    (ones, tree), others = jax.tree.flatten(yes), jax.tree.leaves(no)
    pairs = dict(enumerate(zip(ones, others, strict=True)))
    scalars = {i: (a, b) for i, (a, b) in pairs.items() if a is not b and jnp.ndim(a) == 0}
    found = decided(lambda: {i: choose(condition, *pair) for i, pair in scalars.items()})
    chosen = (found[i] if i in found else choose(condition, *pairs[i]) for i in pairs)
    return jax.tree.unflatten(tree, chosen)


def blank(tree: T) -> T:
    """A placeholder for a loop's start that is never read. In a program, zeros are cheapest."""
    return tree if is_eager() else jax.tree.map(jnp.zeros_like, tree)


def put(array: Array, index: Numeric, row: Numeric) -> Array:
    """A copy of the array with another row at the index."""
    if not is_eager():
        return jnp.asarray(array).at[index].set(row, mode="clip", wrap_negative_indices=False)
    copy = np.array(array)
    copy[index] = row
    return copy  # type: ignore[return-value]
