"""Weak forms, energies and integrals, as terms over cells or facets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, Numeric, PyTree, State
from ..drivers import compiled
from ..kernels import Staged, on_device, stage
from ..meshes import Names
from ..system import Nonlocal, Problem, Term, distribute
from ._global import Global
from ._known import fields_in
from ._samples import rule_of_samples
from ._space import Space, Spaces
from .integrals import (
    Cell,
    EnergyCell,
    IntegralTerm,
    IntegrationDomain,
    QuantityCell,
    WeakFormCell,
    is_same_mesh,
)


@dataclasses.dataclass(frozen=True, eq=False)
class Integral:
    """An integrand over a part of the mesh, or with data or a rule of its own.

    Args:
        integrand: as for `weak_form`, `energy` or `integrate`.
        region: the name or tag of the cells to integrate over. By default, all.
        boundary: the name or tag of the facets to integrate over. With a `region` too, it is the
            part of the boundary that touches the region, seen from that side.
        normal: whether the integrand takes the unit normal after `args`: on a boundary the outward
            one, and over the cells of a surface that of the surface.
        cell_data: a pytree of arrays with one row for each cell of the mesh. The integrand then
            takes its cell's row as its last argument.
        quadrature: a rule for this integral alone, in place of that of the whole form.
    """

    integrand: Callable[..., Numeric]
    _: dataclasses.KW_ONLY
    region: Names | None = None
    boundary: Names | None = None
    normal: bool = False
    cell_data: PyTree = None
    quadrature: int | str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.normal, bool | np.bool_):
            raise TypeError(f"normal must be True or False, not {self.normal!r:.80}.")


Integrand = Callable[..., Numeric] | Integral | Term | Nonlocal
Integrands = Integrand | Sequence[Integrand]


def weak_form(
    integrand: Integrands,
    spaces: Spaces,
    quadrature: int | str | None = None,
    *,
    transport: PyTree = None,
    bundle: PyTree = None,
    symmetries: PyTree = None,
) -> Problem:
    """The problem ∫ integrand(u, v, point, args) = 0 for all test functions v.

    Args:
        integrand: u and v have `.value` and `.grad`. It may also be an `Integral`, a `Term` or a
            `Nonlocal` of nodal values, or a list of these.
        spaces: a `Space`, or a dict of spaces and `Global`s.
        quadrature: a polynomial order, by default twice the degree; or "nodal", for the rule whose
            points are the nodes, and on quadratic simplices the centre too. The other options are
            those of `Problem`.

    Returns:
        A `Problem`, whose state is the nodal values.

    Examples:
        >>> mesh = skfem.MeshLine(np.linspace(0, 1, 5))
        >>> space = fem.Space(mesh, jn.Euclidean(), fixed="boundary")
        >>> poisson = fem.weak_form(lambda u, v, point, f: u.grad @ v.grad - f * v.value, space)
        >>> print(jn.solve(poisson, np.zeros(5), 8.0).value.round(6))
        [0.   0.75 1.   0.75 0.  ]
    """
    terms = _terms(integrand, spaces, quadrature, WeakFormCell)
    options = {"bundle": bundle, "fixed": _each(spaces, "fixed"), "symmetries": symmetries}
    return Problem(terms, _each(spaces, "manifold"), transport, **options)


def energy(
    density: Integrands,
    spaces: Spaces,
    quadrature: int | str | None = None,
    *,
    transport: PyTree = None,
    dual: PyTree = None,
    symmetries: PyTree = None,
) -> Problem:
    """The problem of the critical points of ∫ density(u, point, args).

    Args:
        density: a function, or what else `weak_form` takes.
        spaces: as for `weak_form`.
        quadrature: as for `weak_form`. The other options are those of `Problem`.

    Returns:
        A `Problem` with an energy.

    Examples:
        >>> mesh = skfem.MeshLine(np.linspace(0, 1, 5))
        >>> space = fem.Space(mesh, jn.Euclidean(), fixed="boundary")
        >>> string = fem.energy(lambda u, point, f: u.grad @ u.grad / 2 - f * u.value, space)
        >>> print(f"{jn.solve(string, np.zeros(5), 8.0).energy:.4f}")
        -2.5000
    """
    terms = _terms(density, spaces, quadrature, EnergyCell)
    options = {"fixed": _each(spaces, "fixed"), "dual": dual, "symmetries": symmetries}
    return Problem.from_energy(terms, _each(spaces, "manifold"), transport, **options)


def integrate(
    density: Integrands,
    spaces: Spaces,
    x: State,
    args: Args = None,
    quadrature: int | str | None = None,
) -> Array:
    """The integral of a function of a state.

    Args:
        density: `density(u, point, args)`, a number or an array; or what else `energy` takes.
        spaces: as for `weak_form`.
        x: the nodal values.
        args: any pytree, passed on to the density.
        quadrature: by default two more than twice the degree, which is enough to measure errors; or
            that of any `Samples` among the spaces or in `args`.

    Returns:
        An array shaped like the density.

    Examples:
        >>> mesh = skfem.MeshLine(np.linspace(0, 1, 5))
        >>> space = fem.Space(mesh, jn.Euclidean(), fixed="boundary")
        >>> print(f"{fem.integrate(lambda u, *_: u.value**2, space, space.points[:, 0]):.6f}")
        0.333333
    """
    listed = listed_spaces(spaces)
    if quadrature is None:
        quadrature = rule_of_samples([*listed, *(field.space for field in fields_in(args))])
    if quadrature is None:
        quadrature = 2 * max(space.degree for space in listed) + 2
    terms, values = _terms(density, spaces, quadrature, QuantityCell), nodal_values(spaces, x)
    args = jax.tree.map(lambda leaf: on_device(leaf) if eqx.is_array(leaf) else leaf, args)
    return jax.tree.reduce(
        jnp.add, [_total(t, x if isinstance(t, Nonlocal) else values, args) for t in terms]
    )


def _total(term: Term | Nonlocal, x: State, args: Args) -> Array:
    def total(x: State) -> Array:
        if isinstance(term, Nonlocal):
            return term.function(x, args)
        return row_by_row(term, x, args).sum(axis=0)

    return compiled(Staged.__call__)(stage(total, x), x)


def nodal_values(spaces: Spaces, x: State) -> PyTree:
    """Check the state against the spaces, and give the value of a `Global` an axis of nodes."""
    return jax.tree.map(
        lambda space, own: space._checked(own).reshape(-1, *space.manifold.shape), spaces, x
    )


def row_by_row(term: Term, x: State, args: Args) -> Array:
    """The values of a term of `function(x_local, data_row, args)`."""

    def gathered(values: Array, nodes: np.ndarray | None) -> Array | None:
        if nodes is None:
            return None
        if nodes.min(initial=0) < 0 or nodes.max(initial=0) >= len(values):
            raise ValueError(f"A Term's nodes must lie between 0 and {len(values) - 1}.")
        return values[on_device(nodes.reshape(len(nodes), -1))]

    leaves, tree = jax.tree.flatten(x)
    nodes = distribute(tree, term.nodes, "A Term's nodes")
    local = jax.tree.unflatten(tree, map(gathered, leaves, nodes))
    rows = jax.tree.map(on_device, term.data)
    rows = rows | term.read(args) if isinstance(term, IntegralTerm) else rows
    return jax.vmap(lambda own, row: term.function(own, row, args))(local, rows)


def listed_spaces(spaces: Spaces) -> list[Space]:
    """Check the spaces, and list those that lie on the mesh: all but the `Global`s."""
    leaves = jax.tree.leaves(spaces)
    if not leaves or not all(isinstance(space, Space | Global) for space in leaves):
        raise TypeError(f"Expected a Space or a dict of them, but got {spaces!r:.80}.")
    listed = [space for space in leaves if isinstance(space, Space)]
    if not listed:
        raise TypeError("A Global has no mesh. Put it in a dict with a Space.")
    if not all(is_same_mesh(space.mesh, listed[0].mesh) for space in listed):
        raise ValueError("The spaces of a mixed problem must share one mesh.")
    return listed


def _each(spaces: Spaces, attribute: str) -> PyTree:
    return jax.tree.map(lambda space: getattr(space, attribute), spaces)


def _terms(
    integrands: Integrands, spaces: Spaces, quadrature: int | str | None, kind: type[Cell]
) -> list[Term | Nonlocal]:
    listed = listed_spaces(spaces)

    def as_term(integral: Integral) -> IntegralTerm:
        rule = quadrature if integral.quadrature is None else integral.quadrature
        domain = IntegrationDomain(listed, integral.region, integral.boundary, rule)
        return IntegralTerm(integral, spaces, domain, kind)

    return [as_term(own) if isinstance(own, Integral) else own for own in as_list(integrands)]


def as_list(integrands: Integrands) -> list[Integral | Term | Nonlocal]:
    given: Any = integrands if isinstance(integrands, list | tuple) else [integrands]
    return [own if isinstance(own, Integral | Term | Nonlocal) else Integral(own) for own in given]
