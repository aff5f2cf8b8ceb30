"""Sequential elimination along a band: in the natural order if that is stable, else pivoted."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ...kernels import fused
from .._interface import LinearMap
from . import _natural, _pivoted
from ._band import Band
from ._pivoted import WIDEST_FUSED, Steps

_WIDEST_NATURAL = 3


def eliminate(band: Band) -> LinearMap:
    """Factor the band, and return the function that solves for blocks of shape (n, b)."""
    if band.width <= _WIDEST_NATURAL:
        factors = fused(lambda: _factor_narrow(band))
        return lambda rhs: fused(_substitute_narrow, *factors, rhs)

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        return fused(function, *arguments) if band.width <= WIDEST_FUSED else function(*arguments)

    steps = run(lambda: _pivoted.factor(band, Steps.blank(band), band.length))
    return lambda rhs: run(_pivoted.substitute, steps, rhs)


def _factor_narrow(band: Band) -> tuple[Array, Steps]:
    # Both orders write to the same arrays, so the one that is not used costs no memory.
    moves, *blank = Steps.blank(band)
    stable, left, right = _natural.factor(band, *blank)
    count = jnp.where(stable, 0, band.length)
    return stable, _pivoted.factor(band, Steps(moves, left, right), count)


def _substitute_narrow(stable: Array, steps: Steps, rhs: Array) -> Array:
    return lax.cond(
        stable,
        lambda: _natural.substitute(steps.left, steps.right, rhs),
        lambda: _pivoted.substitute(steps, rhs),
    )
