"""Sequential elimination along a band, with pivoting between neighbouring block rows.

A step holds a window of two block rows. Its top is what the step before left over, and its bottom
the next row of the band. With S the pivot rows of the first block column,

    [ S  U ]        [  S⁻¹    S⁻¹U      ]
    [ L  D ]   ->   [ −LS⁻¹   D − LS⁻¹U ]

gives all that a solve needs, and at the bottom right the top of the next window.

The search for pivots is most of the cost of small blocks. So these are first eliminated in their
natural order, and the result is kept if no row grew much, which bounds the backward error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import Kernel, Listed, at, fused
from ._band import Band
from ._interface import LinearMap

_WIDEST_ENTRYWISE = 3
_WIDEST_FUSED = 16
# The natural order stands if no update of a row is larger than this times the row.
_LARGEST_GROWTH = 256.0


class _Steps(NamedTuple):
    """The result of each step. Matrices are transposed, so that products run along memory."""

    moves: Array  # row k of the window came from row k + moves[k]
    left: Array  # S⁻¹ over −LS⁻¹
    right: Array  # S⁻¹U, two blocks wide because of the pivoting


def eliminate(band: Band) -> LinearMap:
    """Factor the band, and return the function that solves for blocks of shape (n, b)."""
    run = fused if band.width <= _WIDEST_FUSED else lambda function, *a: function(*a)
    steps = run(lambda: _factor(band))
    return lambda rhs: run(_substitute, steps, rhs)


def _factor(band: Band) -> _Steps:
    n, b, first = band.length, band.width, band.row(jnp.zeros((), int))
    steps = _Steps(
        jnp.zeros((n, 2 * b), np.int16),
        jnp.zeros((n, b, 2 * b), first.dtype),
        jnp.zeros((n, 2 * b, b), first.dtype),
    )

    def read(i: Array) -> tuple[Any, Array]:
        return band.read(jnp.minimum(i + 1, n - 1)), i + 1 < n

    def natural(carry: Any, inputs: Any, exists: Array) -> Any:
        return _natural_step(carry, band.combine(inputs), exists)

    def pivoted(carry: Any, inputs: Any, exists: Array) -> Any:
        return _pivoted_step(carry, band.combine(inputs), exists)

    stable = jnp.array(False)
    if b <= _WIDEST_ENTRYWISE:
        start = _entries((first[:, b:], abs(first).sum(axis=1), ~stable))
        (*_, stable), steps = _sweep(natural, start, steps, n, read)
    top = first[:, b:], abs(first).sum(axis=1)
    return _sweep(pivoted, top, steps, jnp.where(stable, 0, n), read)[1]


def _natural_step(carry: list[Array], following: Array, exists: Array) -> Any:
    b = len(following)
    top, stable = jnp.stack(carry[: 2 * b * b]).reshape(b, 2 * b), carry[-1]
    sizes = jnp.append(jnp.stack(carry[2 * b * b : -1]), abs(following).sum(axis=1))
    bottom = jnp.hstack([jnp.where(exists, following[:, :b], 0), following[:, b : 2 * b]])
    window = jnp.vstack([top, bottom])
    for k in range(b):
        updates = abs(window[k + 1 :, k]) * abs(window[k, k:]).sum()
        stable &= (updates < _LARGEST_GROWTH * abs(window[k, k]) * sizes[k + 1 :]).all()
        window = _exchange(window, k, k, *_pivot_lines(window, k, k))
    carry = _entries((jnp.hstack([window[b:, b:], following[:, 2 * b :]]), sizes[b:], stable))
    return carry, _Steps(None, window[:, :b].T, window[:b, b:].T)  # type: ignore[arg-type]


def _pivoted_step(carry: tuple[Array, Array], following: Array, exists: Array) -> Any:
    """Rows are not swapped, but listed in `order` and sorted once at the end."""
    top, top_sizes = carry
    b = len(top)
    places = np.arange(2 * b, dtype=np.int32)
    sizes = jnp.append(top_sizes, abs(following).sum(axis=1))
    weights = 1 / sizes

    def choose(window: Array, order: Array, k: Array) -> Any:
        candidates = _take(at(window, k, axis=1) * weights, order)
        best = _largest_from(candidates, k)
        chosen = at(order, best)
        order = jnp.where(places == k, chosen, jnp.where(places == best, at(order, k), order))
        row, column = _pivot_lines(window, chosen, k)
        # An infinite pivot would give a step of zero, silently.
        return order, chosen, (jnp.where(at(weights, chosen) > 0, row, jnp.nan), column)

    def pivot(k: Array, state: Any) -> Any:
        # The lines are carried from the round before, or XLA would recompute them for each entry.
        window, order, chosen, lines = state
        window = _exchange(window, chosen, k, *lines)
        new_order, *more = choose(window, order, k + 1)
        return window, jnp.where(k + 1 < b, new_order, order), *more

    following = jnp.where(exists, following, 0)
    panel, zero = jnp.vstack([top[:, :b], following[:, :b]]), jnp.int32(0)
    state = panel, *choose(panel, jnp.asarray(places), zero)
    panel, order, *_ = lax.fori_loop(zero, np.int32(b), pivot, state)
    left = _take(panel, order).T
    rest = _take(jnp.vstack([jnp.pad(top[:, b:], ((0, 0), (0, b))), following[:, b:]]), order)
    right = _combination(rest[:b, :, None], left[:, None, :b])
    top = rest[b:] + _combination(left[:, b:, None], rest[:b, None, :])
    return (top, _take(sizes, order[b:])), _Steps((order - places).astype(np.int16), left, right)


def _largest_from(sizes: Array, first: Array) -> Array:
    """Where the largest of `sizes[first:]` is, up to its last bits.

    Positive floats sort as their bits do. With the index in the last bits, an integer maximum
    does the search, and is several times faster than `argmax`.
    """
    integer = np.dtype(f"i{sizes.dtype.itemsize}")
    places, last_bits = np.arange(len(sizes), dtype=integer), 2 ** len(sizes).bit_length() - 1
    keys = (lax.bitcast_convert_type(abs(sizes), integer) & ~last_bits) | places
    return (jnp.where(places >= first.astype(integer), keys, 0).max() & last_bits).astype(np.int32)


def _pivot_lines(window: Array, i: Any, k: Any) -> tuple[Array, Array]:
    """The two factors of the update for the pivot in row i and column k."""
    rows, columns = (np.arange(n, dtype=np.int32) for n in window.shape)
    row = jnp.where(columns == k, 1, at(window, i)) * (1 / at(at(window, i), k))
    return row, jnp.where(rows == i, -1, at(window, k, axis=1))


def _exchange(window: Array, i: Any, k: Any, row: Array, column: Array) -> Array:
    """One Gauss–Jordan step. The cleared column keeps the inverse."""
    rows, columns = (np.arange(n, dtype=np.int32) for n in window.shape)
    cleared = (rows == i)[:, None] | (columns == k)[None]
    return jnp.where(cleared, 0, window) - jnp.outer(column, row)


def _substitute(steps: _Steps, rhs: Array) -> Array:
    n, b = rhs.shape
    entrywise = b <= _WIDEST_ENTRYWISE
    hold = _entries if entrywise else lambda array: array

    def forward(left_over: Any, following: Array, moves: Array, left: Array) -> Any:
        both = jnp.append(jnp.asarray(left_over), following)
        order = moves + np.arange(2 * b, dtype=np.int16)
        both = jnp.stack([at(both, i) for i in order]) if entrywise else _take(both, order)
        product = _combination(both[:b, None], left)
        return hold(both[b:] + product[b:]), product[:b]

    def backward(later: Any, z: Array, right: Array) -> Any:
        later = jnp.asarray(later)
        x = z - _combination(later[:, None], right)
        return hold(jnp.append(x, later[:b])), x

    def read_forward(i: Array) -> tuple[Array, ...]:
        return at(rhs, i + 1), at(steps.moves, i), at(steps.left, i)

    _, z = _sweep(forward, hold(rhs[0]), jnp.zeros_like(rhs), n, read_forward)
    start = hold(jnp.zeros(2 * b, rhs.dtype))
    return _sweep(
        backward, start, jnp.zeros_like(rhs), n, lambda i: (at(z, i), at(steps.right, i)), True
    )[1]


def _sweep(
    step: Callable[..., Any],
    carry: Any,
    results: Any,
    count: Any,
    read: Callable[[Array], tuple[Array, ...]],
    reverse: bool = False,
) -> Any:
    """A scan that writes over `results`. It is entry-wise if the carry is a list of scalars."""

    def write(i: Array, row: Array | None, rows: Array) -> Array:
        return rows if row is None else _put(rows, row, i)

    def body(i: Array, state: Any) -> Any:
        i = count - 1 - i if reverse else i
        inputs = state[0], *read(i)
        new, rows = _entrywise(step, *inputs) if isinstance(carry, list) else step(*inputs)
        return new, jax.tree.map(
            lambda *a: write(i, *a), rows, state[1], is_leaf=lambda a: a is None
        )

    return lax.while_loop(
        lambda state: state[0] < count,
        lambda state: (state[0] + 1, body(*state)),
        (jnp.zeros((), int), (carry, results)),
    )[1]


def _combination(factors: Array, rows: Array) -> Array:
    """The sum of products along the first axis. Written out, it is one loop and no library call."""
    if len(rows) > 2 * _WIDEST_FUSED:
        return jnp.sum(factors * rows, axis=0)
    return functools.reduce(jnp.add, map(jnp.multiply, factors, rows))


def _take(vector: Array, indices: Array) -> Array:
    return Listed(indices).take(vector)


def _put(rows: Array, row: Array, i: Any) -> Array:
    """`rows`, with `row` at i. It may be narrower than the others."""
    corner = [i] + [np.zeros((), jnp.result_type(i))] * row.ndim
    return lax.dynamic_update_slice(rows, row[None], corner, allow_negative_indices=False)


def _entrywise(function: Callable[..., Any], *inputs: Any) -> Any:
    return Kernel(function, jax.tree.map(jax.typeof, inputs), limit=5_000)(*inputs)


def _entries(arrays: Any) -> list[Array]:
    """Scalars stay in registers from one step to the next, where arrays are copied."""
    return [entry for array in jax.tree.leaves(arrays) for entry in jnp.ravel(array)]
