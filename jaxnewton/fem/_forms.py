"""Weak forms, energies and integrals, as terms over cells or facets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..geometry import as_pytree
from ..kernels import Staged, compiled, on_device, stage
from ..system import Known, Problem, Term, as_arrays
from ._cell import Cell, EnergyCell, QuantityCell, WeakFormCell
from ._mesh import boundaries, left_inverse, mapped, measure, named, sides
from ._reference import facet_frames, quadrature_rule, tabulate
from ._space import Space


@dataclasses.dataclass(frozen=True, eq=False)
class Integral:
    """An integrand over a named region or boundary; by default over the whole mesh.

    `cell_data` is a pytree of arrays with one row for each cell of the mesh. The integrand then
    takes that cell's row as a further, last argument.
    """

    integrand: Callable[..., Any]
    _: dataclasses.KW_ONLY
    region: Any = None
    boundary: Any = None
    cell_data: Any = None

    def __post_init__(self) -> None:
        if self.region is not None and self.boundary is not None:
            raise ValueError("An Integral is over a region or over a boundary, not both.")


Integrands = Callable[..., Any] | Integral | Sequence[Callable[..., Any] | Integral]


def weak_form(
    integrand: Integrands,
    spaces: Any,
    quadrature: int | str | None = None,
    *,
    transport: Any = None,
    bundle: Any = None,
) -> Problem:
    """The problem ∫ integrand(u, v, point, args) = 0 for all test functions v.

    `integrand` may also be an `Integral`, or a list of both kinds. `spaces` is a `Space` or a dict
    of them. `quadrature` is a polynomial order, by default twice the degree; or "nodal", for the
    rule whose points are the nodes. `transport` and `bundle` are those of `Problem`.
    """
    terms = _terms(integrand, spaces, quadrature, WeakFormCell)
    return Problem(
        terms, _each(spaces, "manifold"), transport, bundle=bundle, fixed=_each(spaces, "fixed")
    )


def energy(
    density: Integrands, spaces: Any, quadrature: int | str | None = None, *, transport: Any = None
) -> Problem:
    """Critical points of ∫ density(u, point, args). The arguments are as for `weak_form`."""
    terms = _terms(density, spaces, quadrature, EnergyCell)
    return Problem.from_energy(
        terms, _each(spaces, "manifold"), transport, fixed=_each(spaces, "fixed")
    )


def integrate(
    density: Integrands, spaces: Any, x: Any, args: Any = None, quadrature: int | str | None = None
) -> Array:
    """∫ density(u, point, args) for the nodal values x. The density may be an array.

    The default order of `quadrature` is two more than twice the degree, enough to measure errors.
    """
    if quadrature is None:
        quadrature = 2 * max(space.degree for space in listed_spaces(spaces)) + 2
    values = jax.tree.map(Space._checked, spaces, x)
    terms = _terms(density, spaces, quadrature, QuantityCell)
    return jax.tree.reduce(
        jnp.add, [_total(t.function, values, t.nodes, t.data, args) for t in terms]
    )


def _total(function: Callable[..., Array], x: Any, nodes: Any, data: Any, args: Any) -> Array:
    args = jax.tree.map(lambda leaf: on_device(leaf) if eqx.is_array(leaf) else leaf, args)

    def total(x: Any, nodes: Any, data: Any) -> Array:
        local = jax.tree.map(lambda values, own: values[own], x, nodes)
        return jax.vmap(lambda own, row: function(own, row, args))(local, data).sum(axis=0)

    return compiled(Staged.__call__)(stage(total, x, nodes, data), x, nodes, data)


def listed_spaces(spaces: Any) -> list[Space]:
    listed = jax.tree.leaves(spaces)
    if not listed or not all(isinstance(space, Space) for space in listed):
        raise TypeError(f"Expected a Space or a dict of them, but got {spaces!r:.80}.")
    first = listed[0].mesh
    for mesh in (space.mesh for space in listed):
        if not (np.array_equal(mesh.t, first.t) and np.array_equal(mesh.doflocs, first.doflocs)):
            raise ValueError("The spaces of a mixed problem must share one mesh.")
    return listed


def _each(spaces: Any, attribute: str) -> Any:
    return jax.tree.map(lambda space: getattr(space, attribute), spaces)


def _terms(integrands: Integrands, spaces: Any, quadrature: Any, kind: type[Cell]) -> list[Term]:
    listed: Any = integrands if isinstance(integrands, list | tuple) else [integrands]
    integrals = [own if isinstance(own, Integral) else Integral(own) for own in listed]
    return [_term(integral, spaces, quadrature, kind) for integral in integrals]


def _term(integral: Integral, spaces: Any, quadrature: Any, kind: type[Cell]) -> Term:
    listed = listed_spaces(spaces)
    mesh, degree = listed[0].mesh, max(space.degree for space in listed)
    quadrature = 2 * degree if quadrature is None else quadrature
    cells: Any = slice(None)
    if integral.boundary is None:
        if integral.region is not None:
            cells = named(mesh.subdomains, integral.region, "region")
        reference, weights = quadrature_rule(mesh.refdom, quadrature, degree)
        reference, directions = reference[None], None
    else:
        cells, local = sides(mesh, named(boundaries(mesh), integral.boundary, "boundary"))
        on_facet, weights = quadrature_rule(mesh.brefdom, quadrature, degree)
        origins, edges = (own[local] for own in facet_frames(mesh.refdom))
        reference, directions = origins[:, None] + on_facet @ edges, edges.swapaxes(1, 2)[:, None]
    if isinstance(cells, np.ndarray) and len(cells) == 0:
        raise ValueError(f"{integral.region or integral.boundary!r} is empty in this mesh.")

    points, jacobians = mapped(mesh, cells, reference)
    tables = [tabulate(space._element, reference) for space in listed]
    data = {
        "points": points,
        "inverse": left_inverse(jacobians),
        "measure": measure(jacobians if directions is None else jacobians @ directions),
        "tables": None if directions is None else tables,
        "cell_data": _rows(integral.cell_data, cells, mesh.nelements),
    }
    shared = {"weights": weights, "tables": jax.tree.map(lambda table: table[0], tables)}
    manifolds = [space.manifold if space.projected else None for space in listed]
    cell = kind(as_pytree(integral.integrand), manifolds, jax.tree.structure(spaces), Known(shared))
    return Term(cell, jax.tree.map(lambda space: space._nodes[cells], spaces), data)  # type: ignore[arg-type]


def _rows(cell_data: Any, cells: Any, count: int) -> Any:
    def rows(array: Any) -> Any:
        if jnp.shape(array)[:1] != (count,):
            raise ValueError(
                f"cell_data needs one row for each of the mesh's {count} cells, but has shape "
                f"{jnp.shape(array)}."
            )
        return array[cells]

    return jax.tree.map(rows, as_arrays(cell_data))
