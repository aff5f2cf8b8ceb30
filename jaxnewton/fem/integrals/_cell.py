"""What a term computes on one cell or facet: the integrand at its quadrature points, summed."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from ..._types import Args, Numeric, PyTree
from ...geometry import Manifold
from ...system import Known, Rows, called, scalar
from .._known import fields_in, with_fields
from .._samples import Sample, Samples
from .._space import Jet
from ._domain import Tables, shape_functions


class Shared(NamedTuple):
    """The tables that all cells have in common. They are constants in a kernel, and fold away."""

    weights: np.ndarray
    reference: np.ndarray | None = None  # the quadrature points on the reference cell
    tables: list[Tables] | None = None  # of each space's shape functions at those points


class Cell(eqx.Module):
    """Quadrature on one cell or facet.

    Tables that are not shared come with the row. With neither, there is one point, and the
    unknowns are given as their values and their derivatives on the reference cell.
    """

    functions: ClassVar[int] = 1  # the unknown, and in a weak form the test function

    integrand: Callable[..., Numeric]
    manifolds: list[Manifold | None]  # of the projected spaces
    tree: PyTreeDef = eqx.field(static=True)
    shared: Known = eqx.field(static=True)
    # For each space that is `Samples`: its quadrature, and whether these points miss its own.
    samples: tuple[tuple[int, bool] | None, ...] = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> Array:
        weights, values = self.at_points(*arguments)
        with jax.numpy_dtype_promotion("standard"):  # the user's values may be of any type
            return jnp.tensordot(weights, values, 1)

    def at_points(self, *arguments: PyTree) -> tuple[Array, Array]:
        """The weights, and the values of the integrand."""
        *nodal, row, args = arguments
        dtype = jnp.finfo(jax.tree.leaves(nodal)[0].dtype).dtype  # real, also for complex values
        count = len(self.shared.tree.weights)
        at = jax.tree.map(lambda a: _at_each(a.astype(dtype), count), row.points)
        tables = self.shared.tree.tables or at["tables"] or [None] * len(self.manifolds)
        unknown = [
            [_jet(*own, at["inverse"]) for own in zip(jax.tree.leaves(x), tables, strict=True)]
            for x in nodal
        ]
        known = self._known(row, at, args)

        def at_point(
            unknown: Sequence[list[Jet]], known: list[Jet], point: Array, normal: Array | None
        ) -> Array:
            data = row.element["data"]
            return self.evaluate(self.projected(*unknown), known, point, normal, data, args)

        values = jax.vmap(at_point)(unknown, known, at["point"], at["normal"])
        return self.shared.tree.weights.astype(dtype) * at["measure"], values

    def evaluate(
        self,
        unknown: Sequence[list[Jet]],
        known: list[Jet],
        point: Array,
        normal: Array | None,
        data: PyTree,
        args: Args,
    ) -> Array:
        """The integrand at one point."""
        functions = [self.tree.unflatten(map(_unknown, self.samples, jets)) for jets in unknown]
        fields = [
            Sample(jet.value, field.space.quadrature) if isinstance(field.space, Samples) else jet
            for field, jet in zip(fields_in(args), known, strict=True)
        ]
        given = dict(zip("uv", functions, strict=False))
        given |= {"point": point, "args": with_fields(args, fields)}
        given |= {k: v for k, v in {"normal": normal, "cell_row": data}.items() if v is not None}
        return self.checked(called(self.integrand, "integrand", **given))

    def projected(self, *unknown: list[Jet]) -> Sequence[list[Jet]]:
        return [list(map(_projected, self.manifolds, jets)) for jets in unknown]

    @abc.abstractmethod
    def checked(self, value: Numeric) -> Array:
        """What the integrand returned, as an array."""

    def _known(self, row: Rows, at: dict[str, PyTree], args: Args) -> list[Jet]:
        jets, reference, inverse = [], self.shared.tree.reference, at["inverse"]
        for i, space in enumerate(field.space for field in fields_in(args)):
            if isinstance(space, Samples):
                jets.append(Jet(at["known"][i], None))  # type: ignore[arg-type]
                continue
            table = at["known"][i] if reference is None else shape_functions(space, reference)
            real = jnp.result_type(inverse)
            dtype = np.result_type(real, 1j) if space.manifold.is_complex else real
            jet = _jet(jnp.stack(row.element["known"][i]).astype(dtype), table, inverse)
            manifold = space.manifold if space.projected else None
            jets.append(jax.vmap(lambda own, manifold=manifold: _projected(manifold, own))(jet))
        return jets


class QuantityCell(Cell):
    def checked(self, value: Numeric) -> Array:
        return jnp.asarray(value)


class PointsCell(QuantityCell):
    """Gives the values at the quadrature points, and not their sum."""

    def __call__(self, *arguments: PyTree) -> Array:
        return self.at_points(*arguments)[1]


class EnergyCell(Cell):
    def checked(self, value: Numeric) -> Array:
        # On an interval, the product of two derivatives has shape (1,).
        return scalar(value[0] if getattr(value, "shape", None) == (1,) else value, "integrand")


class WeakFormCell(EnergyCell):
    functions: ClassVar[int] = 2

    def projected(self, *unknown: list[Jet]) -> Sequence[list[Jet]]:
        u, v = unknown
        if all(manifold is None for manifold in self.manifolds):
            return u, v
        return jax.jvp(lambda u: list(map(_projected, self.manifolds, u)), (u,), (v,))


def _unknown(samples: tuple[int, bool] | None, jet: Jet) -> Jet | Sample:
    if samples is None:
        return jet
    quadrature, misses = samples
    return Sample(None if misses else jet.value, quadrature)


def _at_each(array: Array, count: int) -> Array:
    return jnp.broadcast_to(array, (count, *array.shape[1:]))


def _jet(own: Array, table: Tables, inverse: Array) -> Jet:
    """The polynomial with the nodal values `own`, at all points."""
    if len(own) == 1:
        value = _at_each(own, len(inverse))
        return Jet(value, jnp.zeros((*value.shape, inverse.shape[-1]), own.dtype))
    if table is None:
        value, reference = own[:1], jnp.moveaxis(own[1:], 0, -1)[None]
    else:
        values, gradients = (a.astype(own.dtype) for a in table)
        # The gradients sum to zero. Differences avoid the cancellation that would cause.
        reference = jnp.einsum("qnr,n...->q...r", gradients[:, 1:], own[1:] - own[:1])
        value = jnp.tensordot(values, own, 1)
    return Jet(value, jnp.einsum("q...r,qrd->q...d", reference, inverse.astype(own.dtype)))


def _projected(manifold: Manifold | None, jet: Jet) -> Jet:
    if manifold is None:
        return jet
    value, derivative = jax.linearize(manifold.project, jet.value)
    return Jet(value, jax.vmap(derivative, -1, -1)(jet.grad))
