"""scikit-fem's meshes, extended so that what a file says survives copies and refinement."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import skfem
from skfem.assembly import Dofs

from ._mesh import Parts, cell_nodes
from ._node_sets import in_node_set, on_facets
from ._reference import CELL_TYPES, element, tabulate
from ._rows import contained, distinct, find, union


class FileMesh:
    """Adds named nodes and curves, and a refinement that keeps names, curvature and orientation."""

    named_nodes: dict[str, np.ndarray]
    named_edges: dict[str, np.ndarray]  # of the sets that are points or curves: pairs of nodes

    def __post_init__(self: skfem.Mesh) -> None:
        super().__post_init__()  # type: ignore[misc]
        # scikit-fem copies every field to a mesh with other cells, where numbers mean nothing.
        if self._named_for is not None and not np.array_equal(self._named_for, self.t):
            note = "Named nodes are lost where scikit-fem changes the cells."
            self.named_nodes, self.named_edges = Parts(note=note * bool(self.named_nodes)), {}
        self._named_for = self.t

    @staticmethod
    def build_entities(
        t: np.ndarray, indices: list[list[int]] | None, sort: bool = True
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The facets or edges of the cells, in scikit-fem's order but found faster."""
        if indices is None:
            return None, None
        listed = np.hstack([t[own] for own in indices])
        ordered = np.sort(listed, axis=0)
        first, inverse = distinct(ordered.T)
        entities = np.ascontiguousarray((ordered if sort else listed)[:, first])
        return entities, inverse.reshape(len(indices), -1)

    def refined(self, times_or_ix: int | np.ndarray = 1) -> skfem.Mesh:
        """Refine so many times everywhere, or once in the cells with these numbers."""
        if not isinstance(times_or_ix, int):
            return self._split_marked(times_or_ix)
        return functools.reduce(lambda mesh, _: mesh._split_all(), range(times_or_ix), self)

    def save(
        self: skfem.Mesh,
        filename: str | Path,
        point_data: dict[str, np.ndarray] | None = None,
        cell_data: dict[str, list[np.ndarray]] | None = None,
        **options: object,
    ) -> None:
        """Save through scikit-fem, which knows only its own types of mesh."""
        if self.elem is skfem.ElementLineP2:  # of which it has none
            import meshio

            cells = {"line3": self.dofs.element_dofs.T}
            return meshio.Mesh(self.p.T, cells, point_data, cell_data).write(filename, **options)
        plain = type(self).__bases__[-1](
            self.p, self.t, self.boundaries, self.subdomains, sort_t=False
        )
        return plain.save(filename, point_data, cell_data, **options)

    def with_parts(
        self: skfem.Mesh, boundaries: Parts | None, subdomains: Parts | None
    ) -> skfem.Mesh:
        """A copy with these `Parts`. scikit-fem's own methods would make plain dicts of them."""
        named = {"named_nodes": self.named_nodes, "named_edges": self.named_edges}
        return type(self)(self.p, self.t, boundaries, subdomains, sort_t=self.sort_t, **named)

    def _split_all(self: skfem.Mesh) -> skfem.Mesh:
        # The vertices of the fine mesh are the coarse one's nodes of degree 2, in that order.
        quadratic = element(self.refdom, 2)
        nodes = Dofs(self, quadratic).element_dofs.T
        split = _straight(self).refined()
        cells = split.t.T.copy()
        parents = contained(cells, nodes)[1]
        local = (cells[:, :, None] == nodes[parents][:, None]).argmax(axis=2)
        if cells.shape[1] == self.dim() + 1:
            places = quadratic.doflocs[local]
            mirrored = np.linalg.det(places[:, 1:] - places[:, :1]) < 0
            for own in (cells, local):
                own[mirrored, -2:] = own[mirrored, :-3:-1]
        fine = type(self)(split.p, np.ascontiguousarray(cells.T), sort_t=self.sort_t)
        if self.elem is type(quadratic):
            fine.doflocs = _curved_nodes(self, fine, parents, local)

        def facets_in(coarse: np.ndarray) -> np.ndarray:
            return contained(fine.facets.T, on_facets(self, 2, nodes, np.asarray(coarse, int)))[0]

        def halves(edges: np.ndarray) -> np.ndarray:
            middles = self.nvertices + find(edges, self.edges.T) if len(edges) else edges[:, 0]
            return np.column_stack([edges.ravel(), middles.repeat(2)])

        children = np.argsort(parents).reshape(self.nelements, -1)
        fine.named_nodes = _each(
            self.named_nodes, lambda name, _: union([in_node_set(self, 2, nodes, name)])
        )
        fine.named_edges = {name: halves(edges) for name, edges in self.named_edges.items()}
        return fine.with_parts(
            _each(self.boundaries, lambda _, own: union([facets_in(own)])),
            _each(self.subdomains, lambda _, own: union([children[own]])),
        )

    def _split_marked(self: skfem.Mesh, marked: np.ndarray) -> skfem.Mesh:
        # Only on triangles does scikit-fem carry the regions along.
        regions = self.subdomains if self.dim() == 2 else None
        fine = _straight(self, regions).refined(marked)
        curved = self.elem is not fine.elem
        lost = {
            "curvature": curved,
            "orientation": self.dim() < len(self.doflocs),
            "regions": self.subdomains and not regions,
            "boundaries": self.boundaries,
            "named nodes": self.named_nodes,
        }
        if listed := ", ".join(what for what, has in lost.items() if has):
            message = f"Refining marked cells loses the mesh's {listed}. refined(1) keeps all."
            warnings.warn(message, stacklevel=3)
        result = type(self)(
            fine.p, fine.t, None, fine.subdomains, sort_t=not curved and self.sort_t
        )
        if curved:
            shape = tabulate(fine.elem(), result.elem.doflocs)[0]
            result.doflocs = placed(result, shape @ cell_nodes(fine))
        return result


def placed(mesh: skfem.Mesh, points: np.ndarray) -> np.ndarray:
    """The mesh's `doflocs`, from the points (cells, nodes, dim) that shape each cell."""
    doflocs = np.zeros((points.shape[2], mesh.dofs.N))
    doflocs.T[mesh.dofs.element_dofs.T] = points
    return doflocs


def _straight(mesh: skfem.Mesh, regions: dict[str, np.ndarray] | None = None) -> skfem.Mesh:
    corners = np.ascontiguousarray(mesh.p[:, : mesh.nvertices])
    return CELL_TYPES[mesh.refdom].mesh(corners, mesh.t, None, regions, sort_t=False)


def _curved_nodes(
    coarse: skfem.Mesh, fine: skfem.Mesh, parents: np.ndarray, local: np.ndarray
) -> np.ndarray:
    """Each child's nodes, on its parent's map. `local` says which parent nodes its corners are."""
    places, shapes = coarse.elem.doflocs, cell_nodes(coarse)
    between = tabulate(element(coarse.refdom, 1), places)[0]
    points = np.empty((len(parents), *shapes.shape[1:]))
    first, pattern = distinct(local)
    for i, corners in enumerate(local[first]):
        weights = tabulate(coarse.elem(), between @ places[corners])[0]
        points[pattern == i] = weights @ shapes[parents[pattern == i]]
    return placed(fine, points)


def _each(parts: Parts | None, refine: Callable[[str, np.ndarray], np.ndarray]) -> Parts | None:
    """Apply `refine(name, members)` to each named part."""
    if parts is None:
        return None
    return Parts({name: refine(name, own).astype(np.int32) for name, own in parts.items()}, parts)


def _extended(name: str, base: type, **defaults: object) -> type:
    fields: list[Any] = [
        ("named_nodes", dict, dataclasses.field(default_factory=dict)),
        ("named_edges", dict, dataclasses.field(default_factory=dict)),
        ("_named_for", np.ndarray | None, None),
        *((key, type(value), value) for key, value in defaults.items()),
    ]
    extended = dataclasses.make_dataclass(name, fields, bases=(FileMesh, base), repr=False)
    extended.__module__ = __name__  # for pickle
    return extended


MeshLine1 = _extended("MeshLine1", skfem.MeshLine1)
MeshLine2 = _extended("MeshLine2", skfem.MeshLine1, elem=skfem.ElementLineP2, affine=False)
MeshTri1 = _extended("MeshTri1", skfem.MeshTri1)
MeshTri2 = _extended("MeshTri2", skfem.MeshTri2)
MeshQuad1 = _extended("MeshQuad1", skfem.MeshQuad1)
MeshQuad2 = _extended("MeshQuad2", skfem.MeshQuad2)
MeshTet1 = _extended("MeshTet1", skfem.MeshTet1)
MeshTet2 = _extended("MeshTet2", skfem.MeshTet2)
MeshHex1 = _extended("MeshHex1", skfem.MeshHex1)
MeshHex2 = _extended("MeshHex2", skfem.MeshHex2)


def mesh_type(cell: type[skfem.refdom.Refdom], degree: int) -> type[skfem.Mesh]:
    """The class of meshes with this reference cell and this degree of geometry."""
    kinds: list[type[skfem.Mesh]] = FileMesh.__subclasses__()
    return next(own for own in kinds if own.elem is CELL_TYPES[cell].elements[degree])
