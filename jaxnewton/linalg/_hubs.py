"""Hubs: nodes that every element of a stencil lists. They form the border of the matrix."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..drivers import Module, Static, numpy_piece, piece, put, xp
from ..kernels import Index, as_index, on_device, probe, products
from ._bordered import Border, Eliminated
from ._dense import cholesky
from ._interface import Factors, Operator, Plan, WrappingPlan, as_tree
from ._pattern import Pattern, Stencil, present

_FEWEST_ELEMENTS, _WIDEST_BORDER = 32, 64


class _Slot(NamedTuple):
    """One node of a stencil's elements: where its unknowns lie in them, and in its group or hub."""

    start: int
    width: int
    place: int

    @property
    def own(self) -> slice:
        return slice(self.start, self.start + self.width)


class _Split(Module):
    nodes: list[Index]  # for each inner slot
    inner: tuple[_Slot, ...] = eqx.field(static=True)  # `place` is the group
    hubs: tuple[_Slot, ...] = eqx.field(static=True)  # `place` is the offset in the border

    def inner_part(self, values: Array, axis: int) -> Array:
        parts = [values[(slice(None),) * axis + (slot.own,)] for slot in self.inner]
        return xp.concatenate(parts, axis) if self.hubs else values

    def scatter(self, totals: list[Array], values: Array) -> None:
        for index, slot in zip(self.nodes, self.inner, strict=True):
            totals[slot.place] = index.add(totals[slot.place], values[:, slot.own])


class HubPlan(WrappingPlan):
    """A plan that eliminates the hubs as a border, with the inner plan's factors of the rest."""

    splits: list[_Split]
    free: Array  # of the inner matrix, in which the hubs are held
    places: Array  # of the border's unknowns
    held: Array  # which of those are not free
    shapes: tuple[tuple[int, int], ...] = eqx.field(static=True)  # of the groups
    kept: tuple[int, ...] = eqx.field(static=True)  # the groups that have more than hubs

    def factor(self, operator: Operator, transpose: bool = False) -> Factors:
        inner, border = self._inner(operator, nudged=True), self._border(operator.entries)
        factors = self.inner.factor(inner, transpose)
        entries = [e.mT for e in operator.entries] if transpose else operator.entries
        return self._factors(factors, border.transposed() if transpose else border, entries)[0]

    def factor_definite(self, operator: Operator, shift: Array) -> tuple[Factors, Array]:
        entries = [(e + e.mT) / 2 for e in operator.entries]
        border, inner = self._border(entries), self._inner(operator, nudged=False)
        border = border._replace(corner=border.corner + xp.diag(shift[self.places]))
        inner_shift = self._restricted(shift)
        factors, definite = self.inner.factor_definite(inner, inner_shift)
        factors, schur = self._factors(factors, border, entries, inner_shift)
        return factors, definite & cholesky(schur)[1]

    def _factors(
        self, inner: Factors, border: Border, entries: Sequence[Array], shift: Array | float = 0
    ) -> tuple[Factors, Array]:
        eliminated = Eliminated.of(
            border, inner.solve, lambda x: self._times(entries, x) + shift * x
        )

        def solve(rhs: Array) -> Array:
            x, y = eliminated.solve(self._restricted(rhs), rhs[self.places])
            parts = dict(zip(self.kept, self._by_group(x, self.kept), strict=True))
            groups = [parts.get(g, xp.zeros(s, x.dtype)) for g, s in enumerate(self.shapes)]
            return put(_flat(groups), self.places, y)

        return Factors(solve, inner.release), eliminated.schur

    def _inner(self, operator: Operator, nudged: bool) -> Operator:
        return Operator(
            self._inner_entries(operator.entries, Static(nudged)),
            Partial(HubPlan._times, self, operator.entries),
            Partial(HubPlan._kept_constants, self, as_tree(operator.constants)),
        )

    @numpy_piece
    def _inner_entries(self, entries: Sequence[Array], nudged: Static) -> list[Array]:
        pairs = zip(self.splits, entries, strict=True)
        parts = [s.inner_part(s.inner_part(values, 1), 2) for s, values in pairs if s.inner]
        return [_nudged(own, len(self.free)) for own in parts] if nudged.value else parts

    def _kept_constants(
        self, constants: Callable[[], Sequence[Array | None] | None]
    ) -> list[Array | None] | None:
        return None if (found := constants()) is None else [found[g] for g in self.kept]

    @piece
    def _border(self, entries: Sequence[Array]) -> Border:
        width, dtype = len(self.places), entries[0].dtype
        corner = jnp.zeros((width, width), dtype)
        for split, values in zip(self.splits, entries, strict=True):
            for a, b in itertools.product(split.hubs, repeat=2):
                place = np.s_[a.place : a.place + a.width, b.place : b.place + b.width]
                corner = corner.at[place].add(values[:, a.own, b.own].sum(axis=0))

        def line(k: int, of_rows: bool) -> Array:
            totals = [jnp.zeros(shape, dtype) for shape in self.shapes]
            for split, values in zip(self.splits, entries, strict=True):
                for hub in split.hubs:
                    if hub.place <= k < hub.place + hub.width:
                        local = hub.start + k - hub.place
                        split.scatter(totals, values[:, local] if of_rows else values[:, :, local])
            return _flat([totals[g] for g in self.kept])

        columns, rows = (jnp.stack([line(k, rows) for k in range(width)]) for rows in (False, True))
        return Border(columns, rows, corner + jnp.diag(self.held).astype(corner.dtype))

    @numpy_piece
    def _times(self, entries: Sequence[Array], vector: Array) -> Array:
        """The inner matrix times a vector."""
        parts = dict(zip(self.kept, self._by_group(vector, self.kept), strict=True))
        totals = [xp.zeros(shape, vector.dtype) for shape in self.shapes]
        for split, values in zip(self.splits, entries, strict=True):
            if split.inner:
                pairs = zip(split.nodes, split.inner, strict=True)
                local = xp.hstack([index.take(parts[slot.place]) for index, slot in pairs])
                split.scatter(totals, products(split.inner_part(values, 2), local))
        return _flat([totals[g] for g in self.kept])

    def _restricted(self, vector: Array) -> Array:
        groups = self._by_group(vector, range(len(self.shapes)))
        return xp.where(self.free, _flat([groups[g] for g in self.kept]), 0)

    def _by_group(self, vector: Array, groups: Sequence[int]) -> list[Array]:
        shapes = [self.shapes[g] for g in groups]
        parts = xp.split(vector, np.cumsum([a * b for a, b in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _flat(groups: Sequence[Array]) -> Array:
    return xp.concatenate([own.ravel() for own in groups])


def _nudged(values: Array, size: int) -> Array:
    """Add noise to the diagonal that is as harmless as round-off, and keeps pivots from zero.

    Without its border, a pure Neumann problem is singular to the last bit.
    """
    count, width, _ = values.shape
    eps = float(jnp.finfo(values.dtype).eps)
    share = min(eps * max(32, 2**22 / size), eps ** (2 / 3))
    noise = share * probe((count, width, 1), values.dtype)
    sizes = functools.reduce(xp.add, [abs(values[:, :, j, None]) for j in range(width)])
    return xp.where(np.eye(width, dtype=bool)[None], values + noise * sizes, values)


def with_border(pattern: Pattern, plan: Callable[[Pattern], Plan]) -> Plan:
    """Apply `plan` to the pattern without its hubs, and treat those as a border."""
    hubs = _find_hubs(pattern)
    if not hubs:
        return plan(pattern)
    widths = [pattern.free[group].shape[1] for group, _ in hubs]
    offsets = dict(zip(hubs, itertools.accumulate([0, *widths]), strict=False))
    free = [mask.copy() for mask in pattern.free]
    for group, node in hubs:
        free[group][node] = False
    kept = tuple(g for g, mask in enumerate(free) if len(mask) > sum(g == own for own, _ in hubs))

    splits, stencils = [], []
    for stencil in pattern.stencils:
        slots: tuple[list[_Slot], list[_Slot]] = [], []
        columns: dict[int, list[np.ndarray]] = {}
        start = 0
        for group, table in present(stencil.rows):
            for column in table.T:
                offset, width = offsets.get((group, int(column[0]))), free[group].shape[1]
                slots[offset is not None].append(
                    _Slot(start, width, group if offset is None else offset)
                )
                if offset is None:
                    columns.setdefault(group, []).append(column)
                start += width
        indices = [as_index(column) for own in columns.values() for column in own]
        splits.append(_Split(indices, *map(tuple, slots)))
        if columns:
            nodes = [np.column_stack(columns[g]) if g in columns else None for g in kept]
            stencils.append(Stencil(nodes, nodes))
    inner = dataclasses.replace(pattern, free=[free[g] for g in kept], stencils=stencils)
    starts = np.cumsum([0] + [mask.size for mask in free])
    ranges = [starts[g] + n * w + np.arange(w) for (g, n), w in zip(hubs, widths, strict=True)]
    places = np.concatenate(ranges).astype(np.int32)
    return HubPlan(
        plan(inner),
        splits,
        on_device(inner.is_free),
        on_device(places),
        on_device(~pattern.is_free[places]),
        tuple(mask.shape for mask in free),
        kept,
    )


def _find_hubs(pattern: Pattern) -> list[tuple[int, int]]:
    """The group and the node of each hub.

    The list is empty unless each column of each stencil either is one hub or holds none.
    """
    if pattern.full or any(stencil.rows is not stencil.columns for stencil in pattern.stencils):
        return []
    columns = [
        (group, own, bool((own == own[0]).all()))
        for stencil in pattern.stencils
        for group, table in present(stencil.rows)
        for own in table.T
    ]
    hubs = {(g, int(own[0])) for g, own, same in columns if same and len(own) >= _FEWEST_ELEMENTS}
    varying = [(group, own) for group, own, same in columns if not same]
    mixed = any(g == group and node in own for g, own in varying for group, node in hubs)
    width = sum(pattern.free[group].shape[1] for group, _ in hubs)
    return sorted(hubs) if varying and not mixed and width <= _WIDEST_BORDER else []
