"""The product manifold on which a problem is posed. Tangent vectors are flat coordinates."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._types import Coordinates, Numeric, PyTree, State
from ..drivers import Module, compile_ahead, piece, xp
from ..geometry import TOLERANCE
from ..kernels import Style, map_rows, probe
from ._field import Points, StateField
from ._residual import flatten

_LARGEST_POINT = 16  # entries


class Domain(Module):
    """The product of the fields' manifolds, with the mask of the unknowns that are free."""

    tree: PyTreeDef = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    fields: list[StateField]
    free: Points
    style: Style = eqx.field(static=True, default=Style.FASTEST)

    @property
    def curved(self) -> np.ndarray:
        return np.array([not field.is_flat for field in self.fields])

    def points(self, arrays: list[Array]) -> Points:
        """The arrays of a state, with one axis of nodes."""
        return [field.rows(array) for field, array in zip(self.fields, arrays, strict=True)]

    def state(self, x: Points) -> State:
        """The pytree that the user knows. Axes before that of the nodes stay."""
        return self.tree.unflatten(
            f.joined(y.reshape(y.shape[: -1 - len(f.point_shape)] + f.node_shape + f.point_shape))
            for f, y in zip(self.fields, x, strict=True)
        )

    def zero(self) -> Array:
        return xp.zeros(sum(field.count * field.dim for field in self.fields), self.dtype)

    def split(self, vector: Coordinates) -> Points:
        """For each field, an array (nodes, unknowns of a node)."""
        parts, start = [], 0
        for field in self.fields:
            stop = start + field.count * field.dim
            parts.append(vector[start:stop].reshape(field.count, field.dim))
            start = stop
        return parts

    def masked(self, vector: Coordinates) -> Array:
        """The vector with zeros, or the mask with False, for the unknowns that are fixed."""
        pairs = zip(self.free, self.split(vector), strict=True)
        zero = False if vector.dtype == bool else 0
        return flatten([xp.where(free, c, zero) for free, c in pairs])

    def room(self, x: Points) -> Numeric:
        """How far each unknown may move both ways."""
        return np.inf

    def spread(self, by_field: Numeric) -> Array:
        """For each unknown, the value of its field."""
        pairs = zip(self.fields, by_field, strict=True)
        return flatten([xp.full(field.count * field.dim, value) for field, value in pairs])

    def scaled_probe(self, scales: Array, seed: int = 0) -> Array:
        """A step without structure, of about the given size in each field."""
        sizes = self.spread(scales)
        return sizes * probe(sizes.shape, self.dtype, seed)

    def retract(self, x: Points, vector: Coordinates) -> Points:
        """R_x(B c). What is fixed keeps its bits."""
        return _retract(self, x, vector.astype(self.dtype, copy=False))

    def compile_ahead(self, x: Points) -> None:
        compile_ahead(_survey, self, x)
        compile_ahead(_retract, self, x, self.zero())

    def with_fixed(self, x: Points, x0: Points) -> Points:
        """x, with the values of x0 where it is fixed."""
        moved = map(jax.vmap(_where_free), map(StateField.moves, self.fields, self.free), x, x0)
        return [
            y if field.slides is None else _returned(field, y, held)
            for field, y, held in zip(self.fields, moved, x0, strict=True)
        ]

    def zeroed(self, x: Points, chosen: Array) -> Points:
        """x, with the chosen Euclidean unknowns set to zero."""
        return [
            xp.where(own.reshape(y.shape), 0, y) if field.is_flat else y
            for field, y, own in zip(self.fields, x, self.split(chosen), strict=True)
        ]

    @piece
    def tangent(self, x: Points, vector: Coordinates) -> Points:
        """B c, in the surrounding space."""
        c = self._turned(x, self.split(vector))
        return self.nodewise(lambda field, y, c: field.tangent(y, c), x, c)

    @piece
    def coordinates(self, x: Points, v: Points) -> Array:
        """The coordinates of the tangent part of v."""
        c = self.nodewise(lambda field, y, z: field.coordinates(y, z), x, v)
        return self.masked(flatten(self._turned(x, c, back=True)))

    def _turned(self, x: Points, c: list[Numeric], back: bool = False) -> list[Numeric]:
        """Coordinates in the bases of the fields, which differ from ours where nodes slide."""
        return [
            own
            if field.slides is None or own is None
            else field.slides.turned(field, self.style, y, own, back)
            for field, y, own in zip(self.fields, x, c, strict=True)
        ]

    def lengths(self, vector: Coordinates) -> Array:
        """For each field, the largest norm of a node's vector. The bases are orthonormal."""
        return xp.sqrt(xp.array([_largest(_squares(c)) for c in self.split(vector)]))

    def magnitudes(self, x: Points) -> Array:
        """For each field, the largest magnitude of a node."""
        return xp.array([_largest(own) for own in _survey(self, x)[0]])

    def sizes(self, x: Points, least: Array) -> Array:
        """For each unknown, the size that it is rounded to.

        A Euclidean entry has its own. On a curved manifold it is that of the node, plus `least`.
        """
        parts = zip(self.fields, x, _survey(self, x)[0], least, strict=True)
        return flatten([abs(y) if f.is_flat else xp.repeat(m + a, f.dim) for f, y, m, a in parts])

    def at_curved_nodes(self, vector: Coordinates) -> Array:
        """For each unknown, the largest entry of its node. A Euclidean entry keeps its own."""
        pairs = zip(self.fields, self.split(vector), strict=True)
        return flatten([c if f.is_flat else xp.repeat(c.max(axis=1), f.dim) for f, c in pairs])

    def first_stray(self, x: Points) -> Array:
        """The field and the node of the first point that is off its manifold, or (-1, -1)."""
        found = xp.array([-1, -1], np.int32)
        for i, defect in reversed(list(enumerate(_survey(self, x)[1]))):
            nodes = xp.arange(len(defect), dtype=np.int32)
            node = xp.where(defect <= TOLERANCE, len(defect), nodes).min()
            found = xp.where(node < len(defect), xp.array([np.int32(i), node]), found)
        return found

    def constants(self, x: Points) -> list[Array | None]:
        """For each node, the coordinates of the surrounding space's unit vectors, as columns."""

        def of_field(field: StateField, nodes: Array) -> Array | None:
            def constants(y: Array) -> Array:
                units = np.eye(y.size, dtype=self.dtype).reshape(y.size, *y.shape)
                return jax.vmap(field.coordinates, (None, 0), 1)(y, units)

            is_embedded = nodes[0].size > field.dim
            return map_rows(constants, nodes, style=self.style) if is_embedded else None

        return self._turned(x, list(map(of_field, self.fields, x)), back=True)

    def nodewise(self, function: Callable[..., PyTree], *nodal: Points) -> list[PyTree]:
        """For each field, `function(field, *values)` at each node."""

        def at_nodes(field: StateField, *arrays: Array) -> PyTree:
            def node(*values: Array) -> PyTree:
                return function(field, *values)

            # Written out, a few large points would compile slowly and run no faster.
            is_large = math.prod(field.point_shape) > max(field.count, _LARGEST_POINT)
            return map_rows(node, *arrays, style=Style.DIFFERENTIABLE if is_large else self.style)

        return [at_nodes(*own) for own in zip(self.fields, *nodal, strict=True)]


@piece
def _retract(domain: Domain, x: Points, vector: Coordinates) -> Points:
    def retract(field: StateField, y: Array, c: Array, free: Array) -> Array:
        return _where_free(free, field.retract(y, field.tangent(y, c)), y)

    c, moves = (
        domain._turned(x, domain.split(vector)),
        map(StateField.moves, domain.fields, domain.free),
    )
    moved = domain.nodewise(retract, x, c, list(moves))
    return [
        y if field.slides is None else field.slides.returned(field, domain.style, y, held)
        for field, y, held in zip(domain.fields, moved, x, strict=True)
    ]


@piece
def _returned(field: StateField, x: Array, held: Array) -> Array:
    assert field.slides is not None
    return field.slides.returned(field, Style.DIFFERENTIABLE, x, held)


@piece
def _survey(domain: Domain, x: Points) -> tuple[Points, Points]:
    """The magnitude of each node, and its defect. They share a piece, since each is so small."""
    magnitudes = domain.nodewise(lambda field, y: field.magnitude(y), x)
    defects = domain.nodewise(lambda field, y: field.defect(y), x)
    return magnitudes, [
        field.slides.refuted(field, domain.style, y, own)
        if field.slides and field.slides.is_guess
        else own
        for field, y, own in zip(domain.fields, x, defects, strict=True)
    ]


def _where_free(free: Array, moved: Array, held: Array) -> Array:
    return jnp.where(free.reshape(held.shape) if free.size > 1 else free[0], moved, held)


def _squares(c: Array) -> Array:
    # XLA and NumPy both reduce slowly over a short last axis.
    return (c**2).sum(axis=1) if c.shape[1] > 8 else functools.reduce(xp.add, c.T**2)


def _largest(values: Array) -> Array:
    """The maximum, or NaN unless all values are finite. XLA's own maximum may drop a NaN."""
    largest = xp.where(xp.isnan(values), np.inf, values).max()
    return xp.where(xp.isinf(largest), np.nan, largest)
