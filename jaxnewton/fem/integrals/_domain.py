"""Where an integral is taken: its cells or facets, and the quadrature points in them."""

import functools

import numpy as np
import skfem

from ..._types import Numeric
from ...meshes import (
    Names,
    boundaries,
    facet_frames,
    left_inverse,
    mapped,
    measure,
    named,
    quadrature_rule,
    tabulate,
)
from .._global import Global
from .._samples import Samples, rule_of_samples
from .._space import Space
from ._normals import cell_normals, facet_normals

Tables = tuple[np.ndarray, np.ndarray] | None  # values and gradients of shape functions


class IntegrationDomain:
    """The cells or facets of an integral.

    It has a row for each cell, or for each facet as seen from one of its cells.
    """

    def __init__(
        self,
        spaces: list[Space],
        region: Names | None,
        boundary: Names | None,
        quadrature: int | str | None,
    ) -> None:
        mesh, degree = spaces[0].mesh, max(space.degree for space in spaces)
        quadrature = rule_of_samples(spaces) if quadrature is None else quadrature
        quadrature = 2 * max(degree, 1) if quadrature is None else quadrature
        self.mesh, self.boundary = mesh, boundary
        inside = None if region is None else named(mesh.subdomains, region, "region")
        self.two_sided = np.zeros(0, int)  # the facets for which no side is chosen
        if boundary is None:
            self.cells: np.ndarray | slice = slice(None) if inside is None else inside
            reference, self.weights = quadrature_rule(mesh.refdom, quadrature, degree)
            self.reference, self.local = reference[None], None
            if inside is not None and len(inside) == 0:
                raise ValueError(f"{region!r} is empty in this mesh.")
            return
        facets = named(boundaries(mesh, _seams(spaces)), boundary, "boundary")
        neighbours = mesh.f2t[:, facets]
        allowed = neighbours >= 0 if inside is None else np.isin(neighbours, inside)
        if not allowed.any():
            cause = "is empty in this mesh" if region is None else f"does not touch {region!r}"
            raise ValueError(f"The boundary {boundary!r} {cause}.")
        kept, self.two_sided = allowed.any(axis=0), facets[allowed.all(axis=0)]
        self.cells = np.where(allowed[0], *neighbours)[kept]
        on_facet, self.weights = quadrature_rule(mesh.brefdom, quadrature, degree)
        self.local, self.reference = _on_facets(mesh, self.cells, facets[kept], on_facet)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        """Whether code compiled for one serves the other. The mesh's points reach it as data."""
        return isinstance(other, IntegrationDomain) and all(
            map(np.array_equal, self._key(), other._key())
        )

    def _key(self) -> list[np.ndarray]:
        cells = np.arange(self.mesh.nelements)[self.cells]
        return [self.mesh.t, cells, self.reference, self.two_sided]

    def geometry(self, with_normal: bool) -> dict[str, Numeric]:
        """Points, inverse Jacobians, measures and normals, of shape (rows, points or 1, ...)."""
        points, jacobians = mapped(self.mesh, self.cells, self.reference)
        if self.local is None:
            spans = jacobians
            normal = cell_normals(self.mesh, self.cells, jacobians) if with_normal else None
        else:
            spans = (
                jacobians @ facet_frames(self.mesh.refdom)[1][self.local].swapaxes(1, 2)[:, None]
            )
            normal = facet_normals(self.mesh, self.local, jacobians) if with_normal else None
        inverse = left_inverse(jacobians)
        return {"point": points, "inverse": inverse, "measure": measure(spans), "normal": normal}

    def nodes(self, space: Space | Global) -> np.ndarray:
        if isinstance(space, Global):
            return np.zeros((self.mesh.nelements, 1), int)[self.cells]
        return space.cells[self.cells]

    def misses(self, space: Space | Global) -> bool:
        """Whether the space is `Samples` at other points than these."""
        return isinstance(space, Samples) and not (
            self.local is None and space._are_at(self.reference)
        )

    def both_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The midpoints of the two-sided facets, and their normals as seen from each side."""
        mesh, cells, normals = self.mesh, self.mesh.f2t[:, self.two_sided], []
        middle = quadrature_rule(mesh.brefdom, 2, 1)[0].mean(axis=0, keepdims=True)
        for side in cells:
            local, reference = _on_facets(mesh, side, self.two_sided, middle)
            points, jacobians = mapped(mesh, side, reference)
            normals.append(facet_normals(mesh, local, jacobians)[:, 0])
        return points[:, 0], np.stack(normals)


def shape_functions(space: Space | Global, reference: np.ndarray) -> Tables:
    """The values and gradients of the shape functions at reference points; None for constants."""
    if isinstance(space, Samples):
        count, (*rows, points, dim) = space.cells.shape[1], reference.shape
        values = np.broadcast_to(np.eye(points, count), (*rows, points, count))
        return values, np.zeros((*values.shape, dim))
    return (
        tabulate(space._element, reference) if isinstance(space, Space) and space.degree else None
    )


def is_same_mesh(a: skfem.Mesh, b: skfem.Mesh) -> bool:
    return a is b or (np.array_equal(a.t, b.t) and np.array_equal(a.doflocs, b.doflocs))


def _seams(spaces: list[Space]) -> np.ndarray:
    """The facets across which all spaces are periodic. Degree 0 has no need to say that it is."""
    stated = [space._seams for space in spaces if space.degree or len(space._seams)]
    return functools.reduce(np.intersect1d, stated) if stated else np.zeros(0, int)


def _on_facets(
    mesh: skfem.Mesh, cells: np.ndarray, facets: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The facets' numbers in their cells, and points of the reference facet in those cells."""
    local = (mesh.t2f[:, cells] == facets).argmax(axis=0)
    origins, edges = (own[local] for own in facet_frames(mesh.refdom))
    return local, origins[:, None] + points @ edges
