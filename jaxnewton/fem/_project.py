"""The L² projection of a function of the solution onto a space."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Args, State
from ..drivers import compiled
from ..geometry import Euclidean
from ..kernels import Staged, stage
from ..meshes import element, mapped, measure, quadrature_rule, tabulate
from ._forms import Integral, Integrands, as_list, listed_spaces, nodal_values, row_by_row
from ._known import fields_in
from ._samples import Samples, rule_of_samples
from ._space import Space, Spaces
from .integrals import IntegralTerm, IntegrationDomain, PointsCell


def project(
    target: Space,
    function: Integrands,
    spaces: Spaces,
    x: State,
    args: Args,
    quadrature: int | str | None,
) -> Array:
    listed = [target, *listed_spaces(spaces)]
    if quadrature is None:
        quadrature = rule_of_samples([*listed, *(field.space for field in fields_in(args))])
    if quadrature is None:
        quadrature = 2 * max(1, *(space.degree for space in listed))
    parts = [_Part.of(own, target, spaces, quadrature) for own in as_list(function)]
    mass = None if isinstance(target, Samples) else _Mass.of(target)
    shape, count = tuple(target.manifold.shape), len(target.points)

    def load(part: _Part, x: State) -> Array:
        values = row_by_row(part.term, x, args)
        if values.shape[2:] not in (shape, shape or (1,)):
            raise ValueError(
                f"The function gives values of shape {values.shape[2:]}, but a point of "
                f"{target.manifold} has shape {shape}."
            )
        values = values.reshape(*values.shape[:2], -1)
        values = target.manifold._as_points(values.astype(_like(x, values)))
        return _summed(part.weights, values, part.nodes, count)

    def projected(x: State) -> Array:
        values = jax.tree.reduce(jnp.add, [load(part, x) for part in parts])
        values = (values if mass is None else mass.solve(values)).reshape(count, *shape)
        if type(target.manifold) is Euclidean:
            return values
        return jax.vmap(target.manifold.project)(values[target._stand_ins])

    values = nodal_values(spaces, x)
    return compiled(Staged.__call__)(stage(projected, values), values)


def _like(x: State, values: Array) -> np.dtype:
    """The dtype with the precision of x that is complex if the values are."""
    real = jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype
    return np.result_type(real, 1j) if jnp.iscomplexobj(values) else real


class _Part(NamedTuple):
    """One integral, and how its values at the points of each cell load the target's nodes."""

    term: IntegralTerm
    nodes: np.ndarray  # (cells, nodes)
    weights: np.ndarray  # (cells, nodes, points)

    @classmethod
    def of(
        cls, integral: object, target: Space, spaces: Spaces, quadrature: int | str | None
    ) -> "_Part":
        if not isinstance(integral, Integral) or integral.boundary is not None:
            raise ValueError("project takes a function on cells, and no boundary or Term.")
        quadrature = quadrature if integral.quadrature is None else integral.quadrature
        domain = IntegrationDomain(
            listed_spaces([target, spaces]), integral.region, None, quadrature
        )
        nodes, points = domain.nodes(target), domain.reference[0]
        if not isinstance(target, Samples):
            weights = _tested(target, domain.cells, *_rule_for(target, points, domain.weights))
        elif target._are_at(points):
            weights = np.broadcast_to(np.eye(len(points)), (*nodes.shape, len(points)))
        else:
            raise ValueError(f"The nodes of {target} are not those of quadrature={quadrature!r}.")
        return cls(IntegralTerm(integral, spaces, domain, PointsCell), nodes, weights)


def _exact_rule(target: Space) -> tuple[np.ndarray, np.ndarray]:
    """A rule that integrates products of two shape functions exactly on a straight cell."""
    return quadrature_rule(target.mesh.refdom, 2 * target.degree + 2, 0)


def _rule_for(
    target: Space, points: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The exact rule, and the matrix that takes values at `points` to values at its own.

    That fits the polynomial of the highest degree that the points determine. So a rule too coarse
    for the mass matrix, as that of a history may be, still gives back what it can hold.
    """
    exact, root = _exact_rule(target), np.sqrt(weights)
    for degree in (2, 1, 0):
        shape_functions = element(target.mesh.refdom, degree)
        table = root[:, None] * tabulate(shape_functions, points)[0]
        if np.linalg.matrix_rank(table, 1e-9) == table.shape[1]:
            break
    return *exact, tabulate(shape_functions, exact[0])[0] @ np.linalg.pinv(table) * root


def _tested(
    target: Space,
    cells: np.ndarray | slice,
    points: np.ndarray,
    weights: np.ndarray,
    functions: np.ndarray,
) -> np.ndarray:
    """On each cell, the integrals of its shape functions times those tabulated in `functions`."""
    volumes = weights * measure(mapped(target.mesh, cells, points[None])[1])
    return np.tensordot(
        volumes, tabulate(target._element, points)[0][:, :, None] * functions[:, None], 1
    )


class _Mass(NamedTuple):
    """The mass matrix M, cell by cell, with bounds on the eigenvalues of D⁻¹M."""

    nodes: np.ndarray
    matrices: np.ndarray
    diagonal: np.ndarray
    bounds: tuple[float, float]

    @classmethod
    def of(cls, space: Space) -> "_Mass":
        points, weights = _exact_rule(space)
        matrices = _tested(space, slice(None), points, weights, tabulate(space._element, points)[0])
        own = np.diagonal(matrices, axis1=1, axis2=2)
        # Those of the cells bound those of their sum, on any grading (Wathen, 1987).
        spectra = np.linalg.eigvalsh(matrices / np.sqrt(own[:, None] * own[:, :, None]))
        diagonal = np.bincount(space.cells.ravel(), own.ravel(), len(space.points))
        diagonal = np.where(diagonal > 0, diagonal, 1)
        return cls(space.cells, matrices, diagonal, (spectra.min(), spectra.max()))

    def solve(self, rhs: Array) -> Array:
        inverse = (1 / self.diagonal[:, None]).astype(rhs.dtype)
        if self.nodes.shape[1] == 1:
            return inverse * rhs

        def product(x: Array) -> Array:
            return _summed(self.matrices, x[self.nodes], self.nodes, len(x))

        def solve(_: object, rhs: Array) -> Array:
            return _chebyshev(lambda x: inverse * product(x), inverse * rhs, *self.bounds)

        return jax.lax.custom_linear_solve(product, rhs, solve, symmetric=True)


def _summed(weights: np.ndarray, values: Array, nodes: np.ndarray, count: int) -> Array:
    """At each node, the sum over its cells of weights (cells, nodes, k) times values (cells, k)."""
    local = weights.astype(values.dtype) @ values
    return jnp.zeros((count, local.shape[-1]), values.dtype).at[nodes].add(local)


def _chebyshev(product: Callable[[Array], Array], rhs: Array, low: float, high: float) -> Array:
    """Solve to round-off, for eigenvalues between these bounds. It needs no stopping test."""
    centre, radius = float(high + low) / 2, float(high - low) / 2
    rate = (high**0.5 - low**0.5) / (high**0.5 + low**0.5)
    rounds = math.ceil(math.log(float(np.finfo(rhs.dtype).eps) / 16) / math.log(rate))

    def step(_: object, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, x, weight = state
        weight = 1 / (1 - weight * (radius / centre) ** 2 / 4)
        return x, before + weight * (x - before + (rhs - product(x)) / centre), weight

    start = jnp.zeros_like(rhs), rhs / centre, jnp.array(2, rhs.dtype)
    return jax.lax.fori_loop(0, rounds, step, start)[1]
