"""A loop whose rounds XLA does not try to count."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from .._types import Flag
from ._switches import is_on

T = TypeVar("T")


def uncounted_loop(goes_on: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, for a large body.

    If the condition reads just one of the carried values, XLA takes that for a counter. Several
    passes then copy the whole body, over and over, to see how it changes. So it reads two.
    """
    if not is_on("uncounted_loops"):
        return lax.while_loop(goes_on, step, state)

    def carried(state: T) -> tuple[Array, Array, T]:
        flag = jnp.asarray(goes_on(state))
        return flag, ~flag, state

    return lax.while_loop(lambda s: s[0] > s[1], lambda s: carried(step(s[2])), carried(state))[2]
