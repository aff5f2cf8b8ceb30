"""Branches of a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def when(condition: Array, function: Callable[[], Any], otherwise: Any) -> Any:
    """`function()` if the condition holds. Under `vmap` it runs only if some member needs it."""
    return lax.cond(
        _for_any_member(condition),
        lambda: choose(condition, function(), otherwise),
        lambda: otherwise,
    )


@jax.custom_batching.custom_vmap
def _for_any_member(condition: Array) -> Array:
    return condition


@_for_any_member.def_vmap
def _over_members(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _for_any_member(condition.any()), False


def repeat(step: Callable[[Any], tuple[Any, Array]], start: Any) -> Any:
    """Apply `step`, which returns the next state and whether to go on, at least once."""
    first: Any = start, True
    return lax.while_loop(lambda state: state[1], lambda state: step(state[0]), first)[0]
