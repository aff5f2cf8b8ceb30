"""The geometry of a scikit-fem mesh, and its named parts. Surfaces and curves in space work too."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import skfem
from numpy.typing import ArrayLike
from skfem.mesh.mesh_dg import MeshDG

from ._reference import CELL_TYPES, tabulate
from ._rows import distinct, union

Key: TypeAlias = Any  # of a part of a mesh: its name, or in a user's own mesh also a number
Names = str | int | Collection[str | int]  # of parts of a mesh: one name or numeric tag, or several


def cell_nodes(mesh: skfem.Mesh, cells: ArrayLike | slice = slice(None)) -> np.ndarray:
    """The points that shape each cell: (cells, nodes, dim)."""
    return mesh.doflocs.T[mesh.dofs.element_dofs.T[cells]]


def mapped(
    mesh: skfem.Mesh, cells: np.ndarray | slice, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points (cells, count, dim) and Jacobians (cells, count, dim, reference dim).

    `reference` has shape (1 or cells, count, reference dim). For straight simplices the Jacobian
    is the same at all points, and is given once.
    """
    values, gradients = tabulate(mesh.elem(), reference)
    nodes = cell_nodes(mesh, cells)
    gradients = gradients[:, :1] if nodes.shape[1] == mesh.dim() + 1 else gradients
    edges = (nodes - nodes[:, :1]).swapaxes(1, 2)
    return values @ nodes, edges[:, None] @ gradients


def measure(jacobians: np.ndarray) -> np.ndarray:
    """The factor by which each Jacobian scales length, area or volume."""
    if jacobians.shape[-1] == 1:
        return np.linalg.norm(jacobians[..., 0], axis=-1)
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return abs(np.linalg.det(jacobians))
    return np.sqrt(abs(np.linalg.det(jacobians.swapaxes(-1, -2) @ jacobians)))


def left_inverse(jacobians: np.ndarray) -> np.ndarray:
    transposed = jacobians.swapaxes(-1, -2)
    if jacobians.shape[-1] == 1:
        return transposed / (jacobians**2).sum(axis=-2, keepdims=True)
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.inv(jacobians)
    return np.linalg.solve(transposed @ jacobians, transposed)


def validate(mesh: object) -> None:
    """Raise unless this is a scikit-fem mesh of a supported kind, with no degenerate cell."""
    if not isinstance(mesh, skfem.Mesh) or mesh.refdom not in CELL_TYPES:
        raise TypeError(
            "Expected a scikit-fem mesh of intervals, triangles, quadrilaterals, tetrahedra or "
            f"hexahedra, but got {type(mesh).__name__}."
        )
    batches = [slice(start, start + 2**14) for start in range(0, max(mesh.nelements, 1), 2**14)]
    sound = np.concatenate([_are_sound(mesh, cells) for cells in batches])
    if not sound.all():
        cell = int(np.argmin(sound))
        raise ValueError(
            f"Cell {cell} of the mesh is degenerate: flat, folded or not finite. Its corners are "
            f"{mesh.doflocs.T[mesh.t[:, cell]].tolist()}. There are {(~sound).sum()} such cells."
        )


def _are_sound(mesh: skfem.Mesh, cells: slice) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        _, jacobians = mapped(mesh, cells, mesh.refdom.p.T[None])
        least = 1e-12 * np.linalg.norm(jacobians, axis=-2).prod(axis=-1)
        square = jacobians.shape[-1] == jacobians.shape[-2]
        signed = np.linalg.det(jacobians) if square else measure(jacobians)
        return (signed > least).all(axis=1) | (signed < -least).all(axis=1)


class Parts(dict[Key, np.ndarray]):
    """Named parts of a mesh, with its file's rule for names, and a `note` on missing ones."""

    def __init__(
        self,
        parts: Mapping[Key, np.ndarray] | None = None,
        like: object = None,
        *,
        note: str = "",
        ignore_case: bool = False,
    ) -> None:
        super().__init__(parts or {})
        self.note: str = getattr(like, "note", "") or note
        self.ignore_case: bool = getattr(like, "ignore_case", ignore_case)


def key_of(parts: Mapping[Key, object], name: str) -> Key | None:
    """The key of the part with that name or numeric tag, or None."""
    known = {str(key): key for key in parts}
    if name in known or not getattr(parts, "ignore_case", False):
        return known.get(name)
    return {own.lower(): key for own, key in known.items()}.get(name.lower())


def keys_of(parts: Parts | None, names: Names, kind: str) -> list[Key]:
    """The keys of the parts with the given names or numeric tags. None of them may be empty."""
    parts = Parts(parts or {}, parts)
    keys = []
    for name in as_names(names):
        key = key_of(parts, name)
        if key is None:
            listed = ", ".join(map(repr, sorted(map(str, parts)))) or "none"
            raise ValueError(
                f"The mesh has no {kind} {name!r}. It has: {listed}. {parts.note}".rstrip()
            )
        if np.size(parts[key]) == 0:
            closed = " A closed surface or curve has no boundary, nor has a wholly periodic space."
            closed *= name == kind == "boundary"
            raise ValueError(f"The {kind} {name!r} is empty in this mesh.{closed}")
        keys.append(key)
    return keys


def named(parts: Parts, names: Names, kind: str) -> np.ndarray:
    """The union of the parts with the given names or numeric tags."""
    return union([np.asarray(parts[key], int) for key in keys_of(parts, names, kind)])


def as_names(names: object) -> list[str]:
    listed = names if isinstance(names, list | tuple | set | frozenset) else [names]
    return [str(name) for name in listed]


def boundaries(mesh: skfem.Mesh, seams: ArrayLike = ()) -> Parts:
    """The named boundaries. "boundary" is all but the `seams`, unless the mesh uses that name."""
    refuse_short_period(mesh)
    outer = mesh.boundary_facets()
    outer = outer[~np.isin(outer, seams)]
    return Parts({"boundary": outer} | (mesh.boundaries or {}), mesh.boundaries)


def sides(mesh: skfem.Mesh, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each facet a cell that has it, and its local number there."""
    cells = mesh.f2t[0, facets]
    return cells, (mesh.t2f[:, cells] == facets).argmax(axis=0)


def coincidence(mesh: skfem.Mesh, cells: ArrayLike | slice) -> np.ndarray:
    """For each cell, the distance below which two points coincide in a file of six digits."""
    corners = cell_nodes(mesh, cells)[:, : len(mesh.t)]
    first, second = np.triu_indices(len(mesh.t), 1)
    shortest = np.linalg.norm(corners[:, first] - corners[:, second], axis=2).min(axis=1)
    return np.minimum(1e-5 * abs(mesh.doflocs).max(), 0.05 * shortest)


def match(points: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each row, find the nearest of `among` for each of `points`; both are (rows, count, dim).

    Returns their indices, and the largest such distance in each row.
    """
    nearest, largest = np.zeros(points.shape[:2], int), np.zeros(len(points))
    for i in range(points.shape[1]):
        gaps = np.linalg.norm(among - points[:, i, None], axis=2)
        nearest[:, i], largest = gaps.argmin(axis=1), np.maximum(largest, gaps.min(axis=1))
    return nearest, largest


def is_folded(mesh: skfem.Mesh) -> bool:
    """Whether this is a periodic mesh of scikit-fem's, where a vertex may be at several points."""
    return isinstance(mesh, MeshDG)


def cut_open(mesh: skfem.Mesh) -> skfem.Mesh:
    """The same cells with one point for each vertex, so that a periodic mesh is unfolded."""
    if not is_folded(mesh):
        return mesh
    points = cell_nodes(mesh).reshape(mesh.t.size, -1)
    ranks = [np.unique(own, return_inverse=True)[1] for own in points.T]
    first, vertices = distinct(np.column_stack([mesh.t.T.ravel(), *ranks]))
    cells = vertices.reshape(mesh.nelements, -1)
    return CELL_TYPES[mesh.refdom].mesh(points[first].T.copy(), cells.T.copy(), sort_t=False)


def refuse_short_period(mesh: skfem.Mesh) -> None:
    """scikit-fem knows an edge by its ends, so it confuses the two that span a period."""
    if not is_folded(mesh) or mesh.dim() == 1:
        return
    cut = cut_open(mesh).t
    first, second = np.nonzero(~np.eye(len(cut), dtype=bool))
    apart, folded = (
        len(distinct(np.column_stack([cut[first].ravel(), ends[second].ravel()]))[0])
        for ends in (cut, mesh.t)
    )
    if folded < apart:
        raise ValueError(
            "This periodic mesh has only two cells across a period, so scikit-fem confuses its "
            "edges and facets. Use three, or an ordinary mesh with Space(..., periodic=[shift])."
        )
