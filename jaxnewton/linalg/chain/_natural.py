"""Elimination in the natural order, for blocks so small that a search for pivots is the cost.

With block row i as [L D U], and the Schur complement S_i = D − L S⁻¹U|_{i−1},

    z_i = S⁻¹ r_i − S⁻¹L z_{i−1},        x_i = z_i − S⁻¹U x_{i+1}.

The result stands only if no row grew much, which bounds the backward error.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...kernels import at
from .._interface import LinearMap
from . import _pivoted
from ._band import Band, entrywise_sweep

# No update of a row may be larger than this times the row.
_LARGEST_GROWTH = 256.0
# XLA passes the carry through memory twice in a round. On a long chain two steps share that.
_SHORTEST_IN_PAIRS = 2_000


def eliminate(band: Band) -> tuple[LinearMap, Array]:
    """The solve for blocks of shape (n, b), and whether it is stable."""
    n, b, dtype = band.length, band.width, band.entries.dtype
    stable, *factors = band.run(
        lambda: _factor(band, jnp.zeros((n, b, 2 * b), dtype), jnp.zeros((n, b, b), dtype))
    )
    return functools.partial(band.run, _substitute, *factors), stable


def eliminate_or_pivot(band: Band) -> LinearMap:
    def factor() -> tuple[Array, _pivoted.Steps]:
        # Both orders write to the same arrays, so the one that is not used costs no memory.
        moves, *blank = _pivoted.Steps.blank(band)
        stable, left, right = _factor(band, *blank)
        count = jnp.where(stable, 0, band.length)
        return stable, _pivoted.factor(band, _pivoted.Steps(moves, left, right), count)

    return functools.partial(band.run, _substitute_either, *band.run(factor))


def _substitute_either(stable: Array, steps: _pivoted.Steps, rhs: Array) -> Array:
    return lax.cond(
        stable,
        lambda: _substitute(steps.left, steps.right, rhs),
        lambda: _pivoted.substitute(steps, rhs),
    )


def _factor(band: Band, left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Whether the order is stable; `left` filled with S⁻¹[I L]; and `right` with S⁻¹U on top."""
    b, dtype = band.width, left.dtype

    def natural_step(carry: tuple[Array, Array], row: Array) -> Any:
        before, stable = carry
        lower, diagonal, upper = jnp.split(row, 3, axis=1)
        bounds = _LARGEST_GROWTH * abs(row).sum(axis=1)
        stable &= ((abs(lower) @ abs(before).sum(axis=1) < bounds) & (bounds < jnp.inf)).all()
        rows = jnp.hstack([diagonal - lower @ before, upper, np.eye(b, dtype=dtype), lower])
        for k in range(b):
            line = rows[k] * (1 / rows[k, k])
            updates = abs(rows[k + 1 :, k]) * abs(line[k + 1 : 2 * b]).sum()
            stable &= (updates < bounds[k + 1 :]).all()
            is_pivot = (np.arange(b) == k)[:, None]
            rows = jnp.where(is_pivot, line[None], rows - jnp.outer(rows[:, k], line))
        after = rows[:, b : 2 * b]
        return (after, stable), (rows[:, 2 * b :], after)

    start = np.zeros((b, b), dtype), np.array(True)
    (_, stable), factors = entrywise_sweep(
        natural_step, lambda i: (band.row(i),), start, (left, right), band.length
    )
    return stable, *factors


def _substitute(left: Array, right: Array, rhs: Array) -> Array:
    n, b = rhs.shape
    zero, blank = np.zeros(b, rhs.dtype), jnp.zeros_like(rhs)

    def forward(before: Array, r: Array, left: Array) -> tuple[Array, Array]:
        z = left[:, :b] @ r - left[:, b:] @ before
        return z, z

    def backward(after: Array, z: Array, right: Array) -> tuple[Array, Array]:
        x = z - right[:b] @ after
        return x, x

    # The first step of each pass ignores its carry, and so may be repeated.
    along = functools.partial(entrywise_sweep, stride=2 if n >= _SHORTEST_IN_PAIRS else 1)
    _, z = along(forward, lambda i: (at(rhs, i), at(left, i)), zero, blank, n)
    return along(backward, lambda i: (at(z, i), at(right, i)), zero, blank, n, reverse=True)[1]
