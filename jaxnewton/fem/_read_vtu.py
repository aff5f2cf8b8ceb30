"""Nodal values from a VTU file. Cells and nodes are known by where they are, not by number."""

import contextlib
import math
import operator
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from scipy.spatial import KDTree

from .._types import State
from ..files import Grid, Refusal, beside, content_of, parsing, read_collection, read_grid
from ..geometry import Euclidean, as_complex
from ..meshes import CELL_TYPES, cell_nodes, coincidence, file_order, is_folded, match, numbered
from ._forms import listed_spaces
from ._global import Global
from ._space import Space, Spaces
from ._write_vtu import PLANAR, array_names, field_names

_OTHER_MESH = (
    "To change the mesh or the degree, read the values into a space on read_mesh(path), and "
    "interpolate that Field"
)


def read_vtu(path: str | os.PathLike[str], spaces: Spaces, *, step: int | None = None) -> State:
    """Read the nodal values that `write_vtu` has written.

    Args:
        path: the path of a VTU file, or of a series `name.pvd`.
        spaces: a space, or a dict that names some of the file's fields. Their mesh must be the
            file's, but may be numbered differently.
        step: the index of one state of a series; −1 is the last. By default all are stacked.

    Returns:
        A pytree like `spaces`.

    Examples:
        >>> mesh = skfem.MeshLine(np.linspace(0, 1, 5))
        >>> space = fem.Space(mesh, jn.Euclidean(), fixed="boundary")
        >>> fem.write_vtu("line.vtu", space, np.arange(5.0))
        >>> print(fem.read_vtu("line.vtu", space))
        [0. 1. 2. 3. 4.]
    """
    for space in listed_spaces(spaces):
        space._require_values_everywhere()
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.suffix.lower() != ".pvd":
        if step is not None:
            raise ValueError(f"step chooses from a series, .pvd, but {path} holds one state.")
        arrays = _state(path, spaces)
    else:
        with _reading(path), parsing():
            names = read_collection(content_of(path))
        if step is not None and not -len(names) <= operator.index(step) < len(names):
            raise ValueError(f"The series {path} has {len(names)} states, and so no step {step}.")
        with _reading(path):
            members = [beside(path, name) for name in (names if step is None else [names[step]])]
        states = [_state(member, spaces) for member in members]
        arrays = list(map(np.stack, zip(*states, strict=True))) if step is None else states[0]
    values = [jnp.asarray(own, complex if np.iscomplexobj(own) else float) for own in arrays]
    return jax.tree.unflatten(jax.tree.structure(spaces), values)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        refusal.args = (f"The file {path} {refusal}.".replace("read_mesh does", "read_vtu does"),)
        raise


def _state(path: Path, spaces: Spaces) -> list[np.ndarray]:
    mesh, names = listed_spaces(spaces)[0].mesh, field_names(spaces)
    with _reading(path):
        with parsing():
            grid = read_grid(content_of(path), path, CELL_TYPES[mesh.refdom].names[0])
            grid = _unfolded(grid, mesh)
            rows = _rows_of_cells(grid, mesh)
        pairs = zip(names, jax.tree.leaves(spaces), strict=True)
        return [_field(grid, rows, name, space) for name, space in pairs]


def _field(grid: Grid, rows: np.ndarray, name: str, space: Space | Global) -> np.ndarray:
    parts = [_values(grid, rows, own, space) for own in array_names(name, space)]
    return as_complex(np.stack(parts, -1, dtype=float)) if len(parts) > 1 else parts[0]


def _unfolded(grid: Grid, mesh: skfem.Mesh) -> Grid:
    """Unfold a periodic scikit-fem mesh that was saved with one point for all copies of a node."""
    degree = 1 if grid.cells.shape[1] == len(mesh.t) else 2
    if not is_folded(mesh):
        return grid
    folded, order = numbered(mesh, degree), file_order(mesh.refdom, degree)
    same = np.array_equal(grid.cells, folded.of_cells[:, order])
    if not same or abs(grid.points - _in_space(folded.points)).max() > coincidence(mesh, [0]):
        return grid
    copies = Space(mesh, Euclidean(), degree)
    return grid._replace(
        points=_in_space(copies._copies.points),
        cells=copies._copies.of_cells[:, order],
        point_data={name: own[copies._node_of] for name, own in grid.point_data.items()},
    )


def _rows_of_cells(grid: Grid, mesh: skfem.Mesh) -> np.ndarray:
    """For each cell of the mesh, the number of the same cell in the file."""
    corners = _in_space(cell_nodes(mesh)[:, : len(mesh.t)])
    theirs = grid.points[grid.cells[:, : len(mesh.t)]]
    rows = KDTree(theirs.mean(axis=1)).query(corners.mean(axis=1))[1]
    if (absent := match(corners, theirs[rows])[1] > coincidence(mesh, slice(None))).any():
        raise Refusal(
            f"holds another mesh: it has no cell with the corners {corners[absent][0].tolist()}. "
            f"{_OTHER_MESH}"
        )
    return rows


def _values(grid: Grid, rows: np.ndarray, name: str, space: Space | Global) -> np.ndarray:
    if not isinstance(space, Space):
        return _shaped(_table(grid, "field", name).reshape(1, -1), name, space)[0]
    if space.degree == 0:
        return _shaped(_table(grid, "cell", name)[rows], name, space)
    table, cells = _shaped(_table(grid, "point", name), name, space), grid.cells[rows]
    points = _in_space(space._copies.points)
    which, gaps = match(points[space._copies.of_cells], grid.points[cells])
    if (gaps > coincidence(space.mesh, slice(None))).any():
        raise Refusal(f"lacks the midpoints that {name!r} has with degree 2. {_OTHER_MESH}")
    local = table[np.take_along_axis(cells, which, 1)]

    # A node that no cell uses is known by its number, or else takes any valid value.
    values = np.repeat(local[0, :1], len(space.points), axis=0)
    if np.array_equal(grid.points, points):
        values[space._node_of] = table
    values[space.cells] = local
    scale = abs(local[np.isfinite(local)]).max(initial=0)
    agrees = np.isclose(values[space.cells], local, rtol=0, atol=1e-6 * scale, equal_nan=True)
    if not agrees.all():
        point = space.points[space.cells[tuple(np.argwhere(~agrees)[0, :2])]]
        raise Refusal(
            f"has different values of {name!r} for the one node at {point.tolist()}: the field is "
            "not periodic or not continuous, as its space is"
        )
    return values


def _table(grid: Grid, kind: str, name: str) -> np.ndarray:
    sections = {"point": grid.point_data, "cell": grid.cell_data, "field": grid.field_data}
    if name not in sections[kind]:
        has = "; ".join(f"{own} data {list(arrays)}" for own, arrays in sections.items() if arrays)
        raise Refusal(
            f"has no {kind} data {name!r}. It has {has or 'no arrays'}. A dict of spaces names "
            "the fields"
        )
    return sections[kind][name]


def _shaped(table: np.ndarray, name: str, space: Space | Global) -> np.ndarray:
    shape = space.manifold.shape
    if shape in PLANAR and table.shape[1] == 3 ** len(shape):
        in_plane = np.pad(np.ones(shape, bool), (0, 1)).ravel()
        table = table if table[:, ~in_plane].any() else table[:, in_plane]
    if table.shape[1] != math.prod(shape):
        raise Refusal(
            f"has {table.shape[1]} entries in each value of {name!r}, but a point of "
            f"{space.manifold} has shape {shape}"
        )
    return table.reshape(len(table), *shape)


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, 3 - points.shape[-1])])
