"""A problem as compiled code sees it. Steps and residuals are flat vectors of coordinates."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..geometry import TOLERANCE
from ..kernels import Staged, Style, map_rows, probe
from ..linalg import Operator, Plan
from ._field import Field, Points
from ._residual import flatten, unflatten
from .assembly import Assembly, Base

# Of a matrix without entries, so many products estimate the size of each row.
_PROBES = 4


class System(eqx.Module):
    tree: Any = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    fields: list[Field]
    free: Points
    assembly: Assembly
    plan: Plan
    preconditioner: Staged | None = None  # (x, r, args), with r and the result like x
    style: Style = eqx.field(static=True, default=Style.FASTEST)

    def points(self, arrays: list[Array]) -> Points:
        """The arrays of a state, with one axis of nodes."""
        pairs = zip(self.fields, arrays, strict=True)
        return [jnp.asarray(a, self.dtype).reshape(f.count, *f.point_shape) for f, a in pairs]

    def state(self, x: Points) -> Any:
        """The pytree that the user knows."""
        return self.tree.unflatten(map(Field.shaped, self.fields, x))

    def zero(self) -> Array:
        return jnp.zeros(sum(field.count * field.dim for field in self.fields), self.dtype)

    def split(self, vector: Array) -> Points:
        shapes = [jax.ShapeDtypeStruct((f.count, f.dim), self.dtype) for f in self.fields]
        return unflatten(vector, shapes)  # type: ignore[arg-type]

    def masked(self, vector: Array) -> Array:
        return flatten(
            [jnp.where(f, c, 0) for f, c in zip(self.free, self.split(vector), strict=True)]
        )

    def residual(self, x: Points, xi: Points, args: list[Array]) -> Array:
        """G(ξ), with the bases at x."""
        return flatten(self.assembly.residual(self._base(x, args), xi))

    def action(self, x: Points, args: list[Array], vector: Array) -> Array:
        return flatten(self.assembly.action(self._base(x, args), self.split(vector)))

    def assemble(self, x: Points, args: list[Array]) -> tuple[Array, list[Array], Array]:
        """The right-hand side, the entries of the matrix, and whether those are all of them."""
        base = self._base(x, args)
        rhs, entries = self.assembly.system(base)
        return flatten(rhs), entries, self.assembly.is_complete(base, entries)

    def linearize(self, x: Points, args: list[Array]) -> tuple[Array, Operator, Array]:
        """As `assemble`, with the matrix in the form that the linear solver wants."""
        if self.plan.matrix_free:
            rhs, complete = self.residual(x, x, args), jnp.array(True)
            entries: list[Array] = []
        else:
            rhs, entries, complete = self.assemble(x, args)
        operator = Operator(
            entries,
            functools.partial(self.action, x, args),
            lambda: list(map(self._constants, self.fields, x)),
            functools.partial(self.precondition, x, args) if self.preconditioner else None,
        )
        return rhs, operator, complete

    def product(self, x: Points, args: list[Array], operator: Operator, vector: Array) -> Array:
        """The matrix times a vector, in a form that JAX can transpose."""
        if not operator.entries:
            return self.plain().action(x, args, vector)
        return flatten(self.assembly.product(operator.entries, self.split(vector)))

    def bound(self, operator: Operator, sizes: Array) -> Array:
        """|A| times a vector of sizes. Without entries, an estimate of that."""
        if operator.entries:
            absolute = list(map(abs, operator.entries))
            return flatten(self.assembly.product(absolute, self.split(sizes)))

        def largest(seed: Array, so_far: Array) -> Array:
            terms = operator.apply(sizes * probe(sizes.shape, self.dtype, seed))
            return jnp.maximum(so_far, abs(terms))

        return lax.fori_loop(0, _PROBES, largest, jnp.zeros_like(sizes))

    def retract(self, x: Points, vector: Array) -> Points:
        """R_x(B c). What is fixed keeps its bits."""

        def retract(field: Field, y: Array, c: Array, free: Array) -> Array:
            return _where_free(free, field.retract(y, field.tangent(y, c)), y)

        return self._nodewise(retract, x, self.split(vector), self.free)

    def with_fixed(self, x: Points, x0: Points) -> Points:
        """x, with the values of x0 where it is fixed."""
        return list(map(jax.vmap(_where_free), self.free, x, x0))

    def tangent(self, x: Points, vector: Array) -> Points:
        return self._nodewise(lambda field, y, c: field.tangent(y, c), x, self.split(vector))

    def coordinates(self, x: Points, v: Points) -> Array:
        return self.masked(
            flatten(self._nodewise(lambda field, y, z: field.coordinates(y, z), x, v))
        )

    def lengths(self, vector: Array) -> Array:
        """For each field, the largest norm of a node's vector. The bases are orthonormal."""
        return jnp.sqrt(jnp.stack([_largest(_squares(c)) for c in self.split(vector)]))

    def magnitudes(self, x: Points) -> Array:
        """For each field, the largest magnitude of a node."""
        return jnp.stack([_largest(m) for m in self._magnitudes(x)])

    def sizes(self, x: Points, least: Array) -> Array:
        """For each unknown, the size that it is rounded to.

        A Euclidean entry has its own. On a curved manifold it is that of the node, plus `least`.
        """
        return flatten(
            [
                abs(y) if field.is_flat else jnp.repeat(magnitudes + own, field.dim)
                for field, y, magnitudes, own in zip(
                    self.fields, x, self._magnitudes(x), least, strict=True
                )
            ]
        )

    def at_curved_nodes(self, vector: Array) -> Array:
        """For each unknown, the largest entry of its node. A Euclidean entry keeps its own."""
        return flatten(
            [
                c if field.is_flat else jnp.repeat(c.max(axis=1), field.dim)
                for field, c in zip(self.fields, self.split(vector), strict=True)
            ]
        )

    def spread(self, by_field: Any) -> Array:
        """For each unknown, the value of its field."""
        pairs = zip(self.fields, by_field, strict=True)
        return flatten([jnp.full(field.count * field.dim, value) for field, value in pairs])

    @property
    def curved(self) -> np.ndarray:
        return np.array([not field.is_flat for field in self.fields])

    def zeroed(self, x: Points, chosen: Array) -> Points:
        """x, with the chosen Euclidean unknowns set to zero."""
        return [
            jnp.where(own.reshape(y.shape), 0, y) if field.is_flat else y
            for field, y, own in zip(self.fields, x, self.split(chosen), strict=True)
        ]

    def first_stray(self, x: Points) -> Array:
        """The field and the node of the first point that is off its manifold, or (-1, -1)."""
        found = jnp.array([-1, -1], np.int32)
        defects = self._nodewise(lambda field, y: field.defect(y), x)
        for i, defect in reversed(list(enumerate(defects))):
            nodes = jnp.arange(len(defect), dtype=np.int32)
            node = jnp.where(defect <= TOLERANCE, len(defect), nodes).min()
            found = jnp.where(node < len(defect), jnp.stack([np.int32(i), node]), found)
        return found

    def is_linear(self, x: Points, args: list[Array]) -> Array:
        return self.assembly.is_linear(self._base(x, args))

    def scaled_probe(self, scales: Array, seed: int = 0) -> Array:
        """A step without structure, of about the given size in each field."""
        return self.spread(scales) * probe(self.zero().shape, self.dtype, seed)

    def plain(self) -> "System":
        """The same system without kernels, so that it can be differentiated."""
        return dataclasses.replace(self, style=Style.DIFFERENTIABLE)

    def covector(self, x: Points, args: list[Array]) -> Points:
        """F(x) in the surrounding space."""
        return self.assembly.covector(self.plain()._base(x, args))

    def connection(self, x: Points, args: list[Array]) -> Array:
        """The absolute row sums of the transport's part in the matrix: F(x) on its derivative."""

        if not self.curved.any():
            return self.zero()

        def row_sums(field: Field, y: Array, force: Array) -> Array:
            def tested(k: Array, c: Array) -> Array:
                return jnp.vdot(force, field.test(y, y + field.tangent(y, c), k, args))

            zero = jnp.zeros(field.dim, self.dtype)
            return abs(jax.jacfwd(jax.grad(tested), 1)(zero, zero)).sum(axis=1)

        forces = self.assembly.covector(self._base(x, args))
        return self.masked(flatten(self._nodewise(row_sums, x, forces)))

    def energy(self, energy: Assembly, x: Points, args: list[Array]) -> Array:
        """The value of an assembly that ignores its test vector."""
        none = [jnp.zeros((field.count, *field.test_shape), self.dtype) for field in self.fields]
        return energy.evaluate(x, none, args, self.style)

    def _constants(self, field: Field, nodes: Array) -> Array | None:
        """For each node, the coordinates of the surrounding space's unit vectors, as columns."""
        size = nodes[0].size
        if size == field.dim:
            return None

        def constants(y: Array) -> Array:
            units = np.eye(size, dtype=self.dtype).reshape(size, *y.shape)
            return jax.vmap(field.coordinates, (None, 0), 1)(y, units)

        return map_rows(constants, nodes, style=self.style)

    def _base(self, x: Points, args: list[Array]) -> Base:
        return Base(self.fields, self.free, x, args, self.style)

    def _magnitudes(self, x: Points) -> Points:
        return self._nodewise(lambda field, y: field.magnitude(y), x)

    def _nodewise(self, function: Callable[..., Array], *nodal: Points) -> Points:
        def at_nodes(field: Field, *arrays: Array) -> Array:
            def node(*values: Array) -> Array:
                return function(field, *values)

            return map_rows(node, *arrays, style=self.style)

        return [at_nodes(*own) for own in zip(self.fields, *nodal, strict=True)]

    def precondition(self, x: Points, args: list[Array], vector: Array) -> Array:
        assert self.preconditioner is not None
        return self.coordinates(x, self.preconditioner(x, self.tangent(x, vector), args))


def _where_free(free: Array, moved: Array, held: Array) -> Array:
    return jnp.where(free.reshape(held.shape) if free.size > 1 else free[0], moved, held)


def _squares(c: Array) -> Array:
    # XLA reduces slowly over a short last axis.
    return (c**2).sum(axis=1) if c.shape[1] > 8 else functools.reduce(jnp.add, c.T**2)


def _largest(values: Array) -> Array:
    """The maximum, or NaN if any value is. XLA's vectorised maximum may drop a NaN."""
    largest = jnp.where(jnp.isnan(values), jnp.inf, values).max()
    return jnp.where(jnp.isinf(largest), jnp.nan, largest)
