"""Solutions for ParaView: from spaces and nodal values to the arrays of a VTU file."""

import os
import warnings
from collections.abc import Collection
from pathlib import Path

import jax
import numpy as np
import skfem
from jax.typing import ArrayLike

from .._types import State
from ..files import Grid, member_of, remove_members, write_collection, write_grid
from ..meshes import CELL_TYPES, Nodes, cut_open, element, file_order, mapped, numbered
from ._forms import listed_spaces
from ._global import Global
from ._space import Space, Spaces

PLANAR = [(2,), (2, 2)]  # shapes that gain zeros: ParaView knows vectors and tensors only in space


def write_vtu(
    path: str | os.PathLike[str], spaces: Spaces, x: State, *, times: ArrayLike | None = None
) -> None:
    """Write nodal values as a VTU file, for ParaView and for restarts.

    Degree 0 becomes cell data, and a `Global` field data. If any space has degree 2, the cells are
    quadratic. The mesh's regions become the cell data "region", and `read_mesh` gets their names
    back. A complex field "psi" becomes the arrays "psi.real" and "psi.imag".

    Args:
        path: `name.vtu`; or `name.pvd` for a series, whose states go to `name_0000.vtu` and so on.
            The further members of an earlier, longer series at that path are deleted.
        spaces: a space, whose field is named "u"; or a dict of them, named by their keys.
        x: the nodal values. For a series, a stack of them.
        times: the times at which ParaView plays a series. By default 0, 1, 2, …

    Examples:
        >>> mesh = skfem.MeshLine(np.linspace(0, 1, 5))
        >>> space = fem.Space(mesh, jn.Euclidean(), fixed="boundary")
        >>> fem.write_vtu("line.vtu", space, np.arange(5.0))
    """
    path, listed = Path(path), listed_spaces(spaces)
    for space in listed:
        space._require_values_everywhere()
    fields = dict(zip(field_names(spaces), jax.tree.leaves(spaces), strict=True))
    arrays = jax.tree.leaves(jax.tree.map(lambda _, own: np.asarray(own), spaces, x))
    mesh, degree = listed[0].mesh, max(1, *(space.degree for space in listed))
    nodes = numbered(cut_open(mesh), degree)
    points = np.pad(nodes.points, ((0, 0), (0, 3 - nodes.points.shape[1])))
    shape, cells = CELL_TYPES[mesh.refdom].names[0], _oriented_cells(mesh, degree, nodes)

    def grid_of(state: list[np.ndarray]) -> Grid:
        grid = Grid(points, shape, cells, {}, {}, {})
        for (name, space), given in zip(fields.items(), state, strict=True):
            values = np.asarray(space._checked(given))
            if not isinstance(space, Space):
                section, values = grid.field_data, values[None]
            elif space.degree == 0:
                section = grid.cell_data
            else:
                section, values = grid.point_data, _at(nodes, degree, space, values)
            for own, part in zip(array_names(name, space), (np.real, np.imag), strict=False):
                section[own] = _columns(part(values))
        if mesh.subdomains:
            _add_regions(grid, mesh.subdomains)
        return grid

    if path.suffix.lower() != ".pvd":
        if times is not None or all(map(_is_stack, fields.values(), arrays)):
            raise ValueError(f"A series of states needs a path that ends in .pvd, not {path}.")
        write_grid(path, grid_of(arrays))
        return
    count = _length(fields, arrays)
    labels = np.arange(count, dtype=float) if times is None else np.asarray(times, float)
    clock = _clock(labels, count)
    members = [member_of(path, step) for step in range(count)]
    for step, member in enumerate(members):
        grid = grid_of([own[step] for own in arrays])
        grid.field_data[_unused("time", fields)] = labels[step, None]
        write_grid(member, grid)
    remove_members(path, count)
    write_collection(path, members, clock)


def field_names(spaces: Spaces) -> list[str]:
    paths = [keys for keys, _ in jax.tree.leaves_with_path(spaces)]
    names = [jax.tree_util.keystr(keys, simple=True, separator=".") or "u" for keys in paths]
    taken = [name for own in map(array_names, names, jax.tree.leaves(spaces)) for name in own]
    for name in [*names, *taken]:
        if max(names.count(name), taken.count(name)) > 1:
            raise ValueError(f"Two fields would both be named {name!r}.")
    return names


def array_names(name: str, space: Space | Global) -> list[str]:
    return [f"{name}.real", f"{name}.imag"] if space.manifold.is_complex else [name]


def _state_shape(space: Space | Global) -> tuple[int, ...]:
    nodes = [len(space.points)] if isinstance(space, Space) else []
    return (*nodes, *space.manifold.shape)


def _is_stack(space: Space | Global, values: np.ndarray) -> bool:
    return values.ndim > 0 and values.shape[1:] == _state_shape(space)


def _length(fields: dict[str, Space | Global], arrays: list[np.ndarray]) -> int:
    for (name, space), values in zip(fields.items(), arrays, strict=True):
        if not _is_stack(space, values) or not 0 < len(values) == len(arrays[0]):
            raise ValueError(
                f"A series stacks one or more states, as many for each field. A state of {name!r} "
                f"has shape {_state_shape(space)}, but the stacks have shapes "
                f"{[own.shape for own in arrays]}."
            )
    return len(arrays[0])


def _clock(times: np.ndarray, count: int) -> np.ndarray:
    """The times to give ParaView. It sorts states by them, and would shuffle a folded branch."""
    if times.shape != (count,) or not np.isfinite(times).all():
        raise ValueError(
            f"times must be {count} finite numbers, one for each state, but is {times!r:.80}."
        )
    if (np.diff(times) > 0).all():
        return times
    warnings.warn(
        "The times do not increase, so ParaView plays the states by their numbers. Each file has "
        "its time as field data.",
        stacklevel=3,
    )
    return np.arange(count, dtype=float)


def _oriented_cells(mesh: skfem.Mesh, degree: int, nodes: Nodes) -> np.ndarray:
    """Cells in VTK's node order, with positive volume. A surface or curve keeps its direction."""
    places, order = element(mesh.refdom, degree).doflocs, file_order(mesh.refdom, degree)
    cells = nodes.of_cells[:, order]
    if len(mesh.doflocs) == mesh.dim():
        jacobians = mapped(mesh, slice(None), places.mean(axis=0)[None, None])[1]
        inverted = np.linalg.det(jacobians[:, 0]) < 0
        mirrored = 1 - places if mesh.dim() == 1 else places[:, [1, 0, 2][: mesh.dim()]]
        mirror = abs(mirrored[:, None] - places).sum(axis=2).argmin(axis=1)
        cells[inverted] = nodes.of_cells[inverted][:, mirror[order]]
    return cells


def _at(nodes: Nodes, degree: int, space: Space, values: np.ndarray) -> np.ndarray:
    """The function's values at the file's nodes. At the space's own nodes they are exact."""
    if space.degree == degree:
        return values[space._node_of]
    corners = space.cells.shape[1]
    between = element(space.mesh.refdom, degree).doflocs[corners:]
    nodal = np.zeros((len(nodes.points), *values.shape[1:]), values.dtype)
    nodal[nodes.of_cells[:, :corners]] = values[space.cells]
    nodal[nodes.of_cells[:, corners:]] = space._in_all_cells(values, between)
    return nodal


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(name + "_", taken) if name in taken else name


def _columns(values: np.ndarray) -> np.ndarray:
    if values.shape[1:] in PLANAR:
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    return values if values.ndim == 1 else values.reshape(len(values), -1)


def _add_regions(grid: Grid, regions: dict[str, np.ndarray]) -> None:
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
    array = _unused("region", grid.cell_data)
    grid.cell_data[array] = numbers.astype(np.int32)
    for name, cells in regions.items():
        grid.field_data[f"{array}:{name}"] = np.unique(numbers[cells]).astype(np.int32)
