"""Exodus II, with its element blocks, side sets and node sets."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._errors import Refusal, damaged, required, too_few, unsupported
from .._input import decoded
from .._listing import Listing, by_value
from .._shapes import by_position, digits

if TYPE_CHECKING:
    import netCDF4

_SHAPES = {
    "sph": "vertex", "cir": "vertex", "bar": "line", "bea": "line", "tru": "line", "edg": "line",
    "tri": "triangle", "qua": "quad", "she": "quad", "tet": "tetra", "pyr": "pyramid",
    "wed": "wedge", "hex": "hexahedron",
}  # fmt: skip
_SIDES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "wedge": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}


def read_exodus(content: bytes, path: Path) -> Listing:
    netcdf = required("netCDF4")
    try:
        # From a path, netCDF would give zeros for what a truncated file lacks.
        with netcdf.Dataset("mesh", memory=content) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            for variable in file.variables.values() if file.data_model[:7] == "NETCDF3" else ():
                if variable.size > len(content):
                    raise too_few(variable.size, "numbers")
                if variable.size:
                    variable[(-1,) * variable.ndim]
            return _listing(file)
    except (OSError, RuntimeError) as error:
        cause = f"is truncated or not Exodus: netCDF says {error}"
        if "HDF error" in str(error) and "h5py" in sys.modules:
            cause += ". If the file is sound, import netCDF4 before h5py, or upgrade both"
        raise Refusal(cause) from None


def _listing(file: "netCDF4.Dataset") -> Listing:
    data = file.variables
    axes = data["coord"][:] if "coord" in data else [data[key][:] for key in _present(data)]
    if len(axes) == 0:
        raise Refusal("has no coordinates of Exodus")
    listing, blocks = Listing(np.column_stack(list(axes)).astype(float)), []
    for i, names in _entities(data, "eb", "connect"):
        variable = data[f"connect{i}"]
        kind = variable.elem_type.lower()
        if kind[:3] not in _SHAPES:
            raise unsupported(f"elements of the type {variable.elem_type}")
        shape, nodes = _SHAPES[kind[:3]], variable[:].astype(int) - 1
        if shape == "quad":  # a shell may be a triangle, or a line in the plane
            shape = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], shape)
        own = listing.add(shape, by_position(shape, nodes, listing.points))
        is_shell = "shell" in kind or (shape == "triangle" and listing.points[:, 2:].any())
        blocks.append((shape, nodes, own, is_shell))
        for name in names:
            listing.groups[name].append(own)
    for i, names in _entities(data, "ss", "elem_ss"):
        sides = _sides(listing, blocks, data[f"elem_ss{i}"][:] - 1, data[f"side_ss{i}"][:] - 1)
        for name in names:
            listing.groups[name] += sides or [np.zeros(0, int)]
    for i, names in _entities(data, "ns", "node_ns"):
        for name in names:
            listing.node_sets[name].append(data[f"node_ns{i}"][:].astype(int) - 1)
    return listing


def _present(data: "dict[str, netCDF4.Variable]") -> list[str]:
    return [key for key in ("coordx", "coordy", "coordz") if key in data]


def _entities(
    data: "dict[str, netCDF4.Variable]", kind: str, prefix: str
) -> list[tuple[int, list[str]]]:
    """The number of each block or set that has members, with its id and its name."""
    ids = data[f"{kind}_prop1"][:].tolist() if f"{kind}_prop1" in data else []
    rows = data[f"{kind}_names"][:] if f"{kind}_names" in data else []
    names = [decoded(row.tobytes().partition(b"\0")[0].strip()) for row in rows]
    found = sorted(
        int(key.removeprefix(prefix)) for key in data if key.removeprefix(prefix).isdecimal()
    )
    return [
        (i, [str(own) for own in ids[i - 1 : i] + names[i - 1 : i] if own != ""]) for i in found
    ]


def _sides(
    listing: Listing,
    blocks: list[tuple[str, np.ndarray, np.ndarray, bool | np.bool_]],
    elements: np.ndarray,
    sides: np.ndarray,
) -> list[np.ndarray]:
    found, count = [], 0
    for shape, nodes, own, is_shell in blocks:
        here = np.flatnonzero((elements >= own[0]) & (elements <= own[-1]))
        count += len(here)
        for side, members in by_value(sides[here]):
            rows = elements[here[members]] - own[0]
            if is_shell and side < 2:  # its two faces come before its edges
                found.append(own[rows])
            else:
                corners = digits(_SIDES[shape])[side - 2 * is_shell]
                found.append(listing.add("polygon", nodes[rows][:, corners]))
    if count != len(elements):
        raise damaged("a side set refers to elements that it does not have")
    return found
