"""Solutions for ParaView: from spaces and nodal values to the arrays of a VTU file."""

import os
from typing import Any

import jax
import numpy as np

from ...geometry import Euclidean
from .._forms import listed_spaces
from .._mesh import mapped
from .._reference import CELL_TYPES, file_order
from .._space import Space
from .vtk import Grid, write_grid


def write_vtu(path: str | os.PathLike[str], spaces: Any, x: Any) -> None:
    """Write nodal values x as a VTU file. Fields are named by their keys; a single one is "u".

    Degree 0 becomes cell data. If any space has degree 2, the cells are quadratic. The mesh's
    regions become the cell data "region", and `read_mesh` gets their names back.
    """
    listed = listed_spaces(spaces)
    mesh, degree = listed[0].mesh, max(1, *(space.degree for space in listed))
    nodes = Space(mesh, Euclidean(), degree)
    points = np.pad(nodes.points, ((0, 0), (0, 3 - nodes.points.shape[1])))
    shape = CELL_TYPES[mesh.refdom].names[0]
    grid = Grid(points, shape, _oriented_cells(nodes), {}, {}, {})
    checked = jax.tree.leaves_with_path(jax.tree.map(Space._checked, spaces, x))
    for space, (keys, values) in zip(listed, checked, strict=True):
        name = jax.tree_util.keystr(keys, simple=True, separator=".") or "u"
        data = grid.cell_data if space.degree == 0 else grid.point_data
        if name in data:
            raise ValueError(f"Two fields would both be named {name!r}.")
        data[name] = _columns(
            np.asarray(values) if space.degree == 0 else _at(nodes, space, values)
        )
    if mesh.subdomains:
        _add_regions(grid, mesh.subdomains)
    write_grid(path, grid)


def _oriented_cells(nodes: Space) -> np.ndarray:
    """Cells in VTK's node order, with positive volume. A surface or curve keeps its direction."""
    mesh, places = nodes.mesh, nodes._element.doflocs
    order = file_order(mesh.refdom, nodes.degree)
    cells = nodes._nodes[:, order]
    if len(mesh.doflocs) == mesh.dim():
        jacobians = mapped(mesh, slice(None), places.mean(axis=0)[None, None])[1]
        inverted = np.linalg.det(jacobians[:, 0]) < 0
        mirrored = 1 - places if mesh.dim() == 1 else places[:, [1, 0, 2][: mesh.dim()]]
        mirror = abs(mirrored[:, None] - places).sum(axis=2).argmin(axis=1)
        cells[inverted] = nodes._nodes[inverted][:, mirror[order]]
    return cells


def _at(nodes: Space, space: Space, values: Any) -> np.ndarray:
    """A function of one space at the nodes of another."""
    local = np.asarray(space._values(values, slice(None), nodes._element.doflocs[None]))
    nodal = np.zeros((len(nodes.points), *local.shape[2:]), local.dtype)
    nodal[nodes._nodes] = local
    return nodal


def _columns(values: np.ndarray) -> np.ndarray:
    if values.shape[1:] == (2,):  # ParaView draws only vectors of three entries
        return np.pad(values, ((0, 0), (0, 1)))
    return values if values.ndim == 1 else values.reshape(len(values), -1)


def _add_regions(grid: Grid, regions: dict[Any, np.ndarray]) -> None:
    """Number the cells by the regions that they are in, and list each region's numbers."""
    regions = {str(name): np.asarray(own, int) for name, own in regions.items() if len(own)}
    classes, tags, count = np.zeros(len(grid.cells), int), np.zeros(len(grid.cells), int), 1
    for name, cells in regions.items():
        old, inverse = np.unique(classes[cells], return_inverse=True)
        classes[cells], count = count + inverse, count + len(old)
        if name.isdecimal() and len(name) < 10:
            tags[cells] = int(name)
    _, first, inverse = np.unique(classes, return_index=True, return_inverse=True)
    # The mesh's own tags serve if they tell all cells apart that the regions do.
    as_tags = len(np.unique(tags[first])) == len(first) and (tags == tags[first][inverse]).all()
    numbers = tags if as_tags else inverse + (classes.min() > 0)
    array = "region"
    while array in grid.cell_data:
        array += "_"
    grid.cell_data[array] = numbers.astype(np.int32)
    for name, cells in regions.items():
        grid.field_data[f"{array}:{name}"] = np.unique(numbers[cells]).astype(np.int32)
