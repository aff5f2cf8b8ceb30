"""Write solutions for ParaView."""

import os
from typing import Any

import jax
import numpy as np

from ..geometry import Euclidean
from ._forms import listed_spaces
from ._reference import CELL_TYPES, file_order
from ._space import Space


def write_vtu(path: str | os.PathLike[str], spaces: Any, x: Any) -> None:
    """Write nodal values x as a VTU file. Fields are named by their keys; a single one is "u".

    Degree 0 becomes cell data. If any space has degree 2, the cells are quadratic.
    """
    import meshio

    listed = listed_spaces(spaces)
    mesh, degree = listed[0].mesh, max(1, *(space.degree for space in listed))
    nodes = Space(mesh, Euclidean(), degree)
    point_data, cell_data = {}, {}
    checked = jax.tree.leaves_with_path(jax.tree.map(Space._checked, spaces, x))
    for space, (keys, values) in zip(listed, checked, strict=True):
        name = jax.tree_util.keystr(keys, simple=True, separator=".") or "u"
        if space.degree == 0:
            cell_data[name] = [_columns(np.asarray(values))]
        else:
            local = np.asarray(space._values(values, slice(None), nodes._element.doflocs[None]))
            nodal = np.zeros((len(nodes.points), *local.shape[2:]), local.dtype)
            nodal[nodes._nodes] = local
            point_data[name] = _columns(nodal)
    cells = (
        CELL_TYPES[mesh.refdom].names[degree - 1],
        nodes._nodes[:, file_order(mesh.refdom, degree)],
    )
    points = np.pad(nodes.points, ((0, 0), (0, 3 - nodes.points.shape[1])))
    meshio.vtu.write(path, meshio.Mesh(points, [cells], point_data, cell_data))


def _columns(values: np.ndarray) -> np.ndarray:
    if values.shape[1:] == (2,):  # ParaView draws only vectors of three entries
        return np.pad(values, ((0, 0), (0, 1)))
    return values if values.ndim == 1 else values.reshape(len(values), -1)
