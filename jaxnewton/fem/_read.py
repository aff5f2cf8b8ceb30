"""From a mesh file to a scikit-fem mesh, with its names and tags."""

import dataclasses
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ._files import load
from ._mesh import validate
from ._reference import CELL_TYPES, file_order

_TYPES = {
    name: (cell, i + 1) for cell, kind in CELL_TYPES.items() for i, name in enumerate(kind.names)
}


def read_mesh(path: str | os.PathLike[str]) -> Any:
    """Read any mesh that meshio reads, as a scikit-fem mesh.

    Groups of cells become `mesh.subdomains`, groups of facets `mesh.boundaries`, and smaller ones
    `mesh.named_nodes`. Each is there under its name, and under its numeric tag as a string. Nodes
    that no cell uses are dropped. A surface or a curve in space keeps all its coordinates.
    """
    raw = load(Path(path))
    dim = max((block.dim for block in raw.cells if len(block)), default=0)
    blocks = [i for i, block in enumerate(raw.cells) if block.dim == dim and len(block)]
    cell, degree = _cell_type({raw.cells[i].type for i in blocks}, path)
    listed = np.concatenate([raw.cells[i].data for i in blocks]).astype(int)
    if listed.min() < 0 or listed.max() >= len(raw.points):
        raise ValueError(f"The cells in {path} refer to nodes that the file does not have.")

    # Gmsh 2.2 repeats a cell for each group that it is in.
    _, first, kept_as = np.unique(np.sort(listed), axis=0, return_index=True, return_inverse=True)
    cells = listed[np.sort(first)][:, np.argsort(file_order(cell, degree))]
    cell_number = np.argsort(np.argsort(first))[kept_as]
    corners = np.unique(cells[:, : cell.nnodes])
    used = np.concatenate([corners, np.setdiff1d(cells, corners)])
    node_number = np.full(len(raw.points), -1)
    node_number[used] = np.arange(len(used))
    mesh = CELL_TYPES[cell].meshes[degree - 1](
        np.ascontiguousarray(_without_zero_axes(raw.points[used], dim).T),
        np.ascontiguousarray(node_number[cells].T),
    )
    validate(mesh)

    regions, facets, nodes = (defaultdict[str, list[np.ndarray]](list) for _ in range(3))
    starts = dict(zip(blocks, np.cumsum([0] + [len(raw.cells[i]) for i in blocks]), strict=False))
    for i, block in enumerate(raw.cells):
        groups = _groups(raw, i)
        if i in starts:
            numbers, found = cell_number[starts[i] :], regions
        elif block.dim == dim - 1 and groups:
            numbers, found = _facet_numbers(mesh, node_number[block.data]), facets
        else:
            numbers, found = node_number[block.data], nodes
        for name, members in groups:
            found[name].append(numbers[members].ravel())
            if found is facets and (numbers[members] < 0).any():
                raise ValueError(f"The boundary {name!r} in {path} has facets that no cell has.")
    for name, members in raw.point_sets.items():
        nodes[name].append(node_number[members])
    mesh = dataclasses.replace(mesh, _subdomains=_merged(regions), _boundaries=_merged(facets))
    mesh.named_nodes = _merged(nodes)
    return mesh


def _cell_type(types: set[str], path: Any) -> tuple[Any, int]:
    supported = [
        name for name, (cell, degree) in _TYPES.items() if CELL_TYPES[cell].meshes[degree - 1]
    ]
    if len(types) != 1 or not types <= set(supported):
        raise ValueError(
            f"The cells in {path} are: {', '.join(sorted(types)) or 'none'}. A mesh must have "
            f"cells of exactly one of these types: {', '.join(supported)}."
        )
    return _TYPES[types.pop()]


def _without_zero_axes(points: np.ndarray, dim: int) -> np.ndarray:
    negligible = 1e-12 * np.ptp(points, axis=0).max()
    while points.shape[1] > dim and abs(points[:, -1]).max() <= negligible:
        points = points[:, :-1]
    return points


def _groups(raw: Any, i: int) -> list[tuple[str, np.ndarray]]:
    """The names and tags that cells of block i have, each with those cells."""
    physical = {
        name: tuple(value) for name, value in raw.field_data.items() if np.shape(value) == (2,)
    }
    groups = [
        (name, np.asarray(members[i], int))
        for name, members in raw.cell_sets.items()
        if not name.startswith("gmsh:") and members[i] is not None and len(members[i])
    ]
    groups += [(str(physical[name][0]), members) for name, members in groups if name in physical]
    integers = [
        key
        for key, data in raw.cell_data.items()
        if data[i].dtype.kind in "iu" and data[i].ndim == 1 and key != "gmsh:geometrical"
    ]
    if integers:
        is_gmsh = "gmsh:physical" in integers
        tags = raw.cell_data["gmsh:physical" if is_gmsh else integers[0]][i]
        for tag in np.unique(tags[tags != 0] if is_gmsh else tags):  # Gmsh's 0 is no group
            names = [name for name, own in physical.items() if own == (tag, raw.cells[i].dim)]
            groups += [(name, np.flatnonzero(tags == tag)) for name in (str(tag), *names)]
    return groups


def _facet_numbers(mesh: Any, nodes: np.ndarray) -> np.ndarray:
    """The facet of the mesh that has the same corners as each row, or -1."""
    size, count = mesh.facets.shape
    if nodes.shape[1] < size:
        return np.full(len(nodes), -1)
    both = np.sort(np.vstack([mesh.facets.T, nodes[:, :size]]))
    _, first, inverse = np.unique(both, axis=0, return_index=True, return_inverse=True)
    numbers = first[inverse[count:]]
    return np.where(numbers < count, numbers, -1)


def _merged(groups: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    merged = {name: np.unique(np.concatenate(parts)) for name, parts in groups.items()}
    return {name: own[own >= 0].astype(np.int32) for name, own in merged.items() if own.max() >= 0}
