"""Nodes on a curved manifold M of which only some entries are fixed.

Such a node slides on the submanifold N where those entries keep their values. Its basis is that of
M, turned by an orthogonal Q so that the first coordinates leave N and the others are tangent to it.
The first are then fixed as Euclidean entries are. The retraction returns to N, and the transport
ends with a projection onto its tangent space.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import PyTree
from ..drivers import Module
from ..geometry import TOLERANCE
from ..kernels import Listed, Style, map_rows

if TYPE_CHECKING:
    from ._field import StateField

# A fixed entry that changes so much more slowly than it can elsewhere is stationary.
STATIONARY = 5 * TOLERANCE
_MOST_CORRECTIONS, _MOST_WRITTEN_OUT = 24, 3
# Every program must choose the same Q, whatever its round-off. So no choice may turn on a tie or on
# a zero, as symmetric states have them.
_LONG_ENOUGH, _NEGATIVE = 0.37, -0.0137


class Slides(Module):
    """The nodes of one field that slide."""

    nodes: Array
    given: Array  # (nodes, entries): what the user has fixed
    entries: Array  # and what cannot move if those do not
    ranks: Array  # how many directions they take from each node
    most: int = eqx.field(static=True)  # of the ranks
    is_guess: bool = eqx.field(static=True)  # whether the start was traced, and told nothing

    def take(self, array: Array) -> Array:
        return Listed(self.nodes).take(array)

    def put(self, array: Array, rows: Array) -> Array:
        return array.at[self.nodes].set(rows, mode="promise_in_bounds", wrap_negative_indices=False)

    def map(
        self, method: Callable[..., PyTree], field: "StateField", style: Style, *rows: PyTree
    ) -> PyTree:
        """`method(Slide, *row)` at each of these nodes."""

        def node(entries: Array, rank: Array, *row: PyTree) -> PyTree:
            return method(Slide(field, entries, rank, self.most), *row)

        return map_rows(node, self.entries, self.ranks, *rows, style=style)

    def turned(self, field: "StateField", style: Style, x: Array, c: Array, back: bool) -> Array:
        """Over all nodes: Q c, the coordinates on M; or `back` from those."""

        def turn(slide: Slide, y: Array, c: Array) -> Array:
            return (slide.basis(y).T if back else slide.basis(y)) @ c

        return self.put(c, self.map(turn, field, style, self.take(x), self.take(c)))

    def returned(self, field: "StateField", style: Style, x: Array, held: Array) -> Array:
        """Over all nodes: the points near x whose fixed entries are those of `held`, or NaN."""
        held, eps = self.take(held), float(jnp.finfo(x.dtype).eps)

        def correct(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            z, last = self.map(Slide.corrected, field, style, state[0], held)
            return z, last, state[2] + 1

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            return (state[1] > eps**0.75).any() & (state[2] < _MOST_CORRECTIONS)

        start = self.take(x), jnp.ones(len(held), x.dtype), jnp.int32(0)
        if style is Style.DIFFERENTIABLE:
            z, last, _ = lax.fori_loop(0, _MOST_CORRECTIONS, lambda _, own: correct(own), start)
        else:
            z, last, _ = lax.while_loop(goes_on, correct, start)
        return self.put(x, self.map(Slide.settled, field, style, z, held, last))

    def refuted(self, field: "StateField", style: Style, x: Array, defects: Array) -> Array:
        """Over all nodes: the defects, made infinite where the ranks were guessed wrong."""
        fits = self.map(Slide.has_its_rank, field, style, self.take(x))
        return self.put(defects, jnp.where(fits, self.take(defects), np.inf))


class Slide(NamedTuple):
    """One node of which only some entries are fixed, so that it slides along the others."""

    field: "StateField"
    entries: Array
    rank: Array
    most: int

    def basis(self, y: Array) -> Array:
        """Q, by Householder's reflections of the normals."""
        normals = self._normals(slopes_at(self.field, y))[0]
        identity = np.eye(self.field.dim, dtype=y.dtype)

        def reflect(basis: Array, normal: Array, unit: Array) -> tuple[Array, tuple[()]]:
            normal = normal @ basis
            mirror = normal + jnp.where(normal @ unit < _NEGATIVE, -unit, unit)
            return basis - jnp.outer(basis @ mirror, mirror * (2 / (mirror @ mirror))), ()

        return _in_turn(reflect, identity, normals, identity[: self.most])[0]

    def free_basis(self, y: Array) -> Array:
        """Q, with zeros for the columns that leave N."""
        is_free = np.arange(self.field.dim, dtype=np.int32) >= self.rank
        return jnp.where(is_free[None], self.basis(y), 0)

    def projected(self, y: Array, eta: Array, g: Array, args: list[Array]) -> Array:
        """From G(η) on M, its values on test vectors that are tangent to N at η."""
        carried = jax.jacfwd(lambda k: self.field.test(y, eta, k, args).ravel())(jnp.zeros_like(g))
        normals = self._normals(carried)[0]
        return g - (normals @ g) @ normals

    def corrected(self, z: Array, held: Array) -> tuple[Array, Array]:
        """A Gauss–Newton step on M towards the entries of `held`, and its relative length."""
        field, slopes = self.field, slopes_at(self.field, z)
        normals, pivots = self._normals(slopes)

        def substitute(c: Array, normal: Array, pivot: Array) -> tuple[Array, tuple[()]]:
            slope, miss = pivot @ slopes, pivot @ (held - z).ravel()
            return c + normal * (miss - slope @ c) / jnp.where(pivot.any(), slope @ normal, 1), ()

        c = _in_turn(substitute, jnp.zeros(field.dim, z.dtype), normals, pivots)[0]
        length = abs(c).max() / jnp.maximum(field.magnitude(z), jnp.finfo(z.dtype).tiny)
        return field.retract(z, field.tangent(z, c)), lax.stop_gradient(length)

    def settled(self, z: Array, held: Array, last: Array) -> Array:
        """z with the very bits of what is fixed; or NaN, if the `last` step was not the end."""
        entries, eps, size = self.entries.reshape(z.shape), jnp.finfo(z.dtype).eps, abs(z).max()
        miss = jnp.where(entries, abs(held - z), 0)
        is_found = (last <= eps**0.5) & (miss <= STATIONARY * size).all()
        # Redundant entries that were typed to six digits contradict each other. Some must give way.
        return jnp.where(is_found, jnp.where(entries & (miss <= 16 * eps * size), held, z), np.nan)

    def has_its_rank(self, y: Array) -> Array:
        slopes = slopes_at(self.field, y)
        (normals, pivots), least = self._normals(slopes), STATIONARY * abs(slopes).max()
        rest = jnp.where(self.entries[:, None], slopes - slopes @ normals.T @ normals, 0)
        is_firm = (pivots @ slopes * normals).sum(axis=1) > least
        return (abs(rest).max() <= least) & (is_firm.sum(dtype=np.int32) == self.rank)

    def _normals(self, slopes: Array) -> tuple[Array, Array]:
        """Gram–Schmidt on the slopes of fixed entries: orthonormal rows, and the entry of each.

        Both have `most` rows, with zeros beyond the rank. An entry is given as a unit vector.
        """

        def step(rest: Array, is_needed: Array) -> tuple[Array, tuple[Array, Array]]:
            squares = (rest**2).sum(axis=1)
            first = jnp.argmax(squares >= _LONG_ENOUGH * squares.max())
            pivot = ((np.arange(len(rest)) == first) & is_needed).astype(rest.dtype)
            normal = pivot @ rest
            normal = normal / jnp.sqrt(jnp.where(is_needed, normal @ normal, 1))
            return rest - jnp.outer(rest @ normal, normal), (normal, pivot)

        rows = jnp.where(self.entries[:, None], slopes, 0)
        return _in_turn(step, rows, np.arange(self.most, dtype=np.int32) < self.rank)[1]


def slopes_at(field: "StateField", y: Array) -> Array:
    """The derivative of each entry of y along each vector of the tangent basis."""
    return jax.vmap(lambda c: field.tangent(y, c).ravel(), 0, 1)(np.eye(field.dim, dtype=y.dtype))


def _in_turn(step: Callable[..., PyTree], state: PyTree, *rows: PyTree) -> PyTree:
    """`lax.scan`. A few rounds are written out, since a kernel takes no loop."""
    if len(rows[0]) > _MOST_WRITTEN_OUT:
        return lax.scan(lambda state, row: step(state, *row), state, rows)
    results = []
    for row in zip(*rows, strict=True):
        state, result = step(state, *row)
        results.append(result)
    return state, tuple(map(jnp.stack, zip(*results, strict=True)))
