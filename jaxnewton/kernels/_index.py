"""Gather and scatter, which are cheaper where the indices are consecutive or all the same."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._staging import on_device


class Span(eqx.Module):
    start: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)

    def take(self, array: Array) -> Array:
        return array[self.start : self.stop]

    def add(self, total: Array, rows: Array) -> Array:
        margins = [(self.start, len(total) - self.stop)] + [(0, 0)] * (rows.ndim - 1)
        return total + jnp.pad(rows, margins)


class Repeated(eqx.Module):
    index: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def take(self, array: Array) -> Array:
        return jnp.broadcast_to(array[self.index], (self.count, *array.shape[1:]))

    def add(self, total: Array, rows: Array) -> Array:
        return Span(self.index, self.index + 1).add(total, rows.sum(axis=0, keepdims=True))


class Listed(eqx.Module):
    indices: Array

    def take(self, array: Array) -> Array:
        return array.at[self.indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def add(self, total: Array, rows: Array) -> Array:
        return total.at[self.indices].add(
            rows, mode="promise_in_bounds", wrap_negative_indices=False
        )


Index = Span | Repeated | Listed


def at(array: Array, index: Array | int, axis: int = 0) -> Array:
    """`array[index]` along an axis. An index out of range gives the nearest entry."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def span_start(indices: np.ndarray) -> int | None:
    """The first index, if the others follow it one by one."""
    return int(indices[0]) if len(indices) and (np.diff(indices) == 1).all() else None


def as_index(indices: np.ndarray) -> Index:
    start = span_start(indices)
    if start is not None:
        return Span(start, start + len(indices))
    if len(indices) and (indices == indices[0]).all():
        return Repeated(int(indices[0]), len(indices))
    return Listed(on_device(indices.astype(np.int32)))
