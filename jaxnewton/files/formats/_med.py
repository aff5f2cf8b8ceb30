"""Salome's MED, with its groups."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._errors import Refusal, required, unsupported
from .._input import decoded
from .._listing import Listing, by_value
from .._shapes import by_position

if TYPE_CHECKING:
    import h5py

_SHAPES = {
    kind: shape
    for shape, kinds in {
        "vertex": "PO1",
        "line": "SE2 SE3",
        "triangle": "TR3 TR6",
        "quad": "QU4 QU8 QU9",
        "tetra": "TE4 T10",
        "pyramid": "PY5 P13",
        "wedge": "PE6 P15 P18",
        "hexahedron": "HE8 H20 H27",
    }.items()
    for kind in kinds.split()
}


def read_med(content: bytes, path: Path) -> Listing:
    h5py = required("h5py")
    try:
        with h5py.File(io.BytesIO(content)) as file:
            return _listing(file)
    except (OSError, RuntimeError) as error:
        raise Refusal(f"is truncated, damaged or not MED: HDF5 says {error}") from None


def _listing(file: "h5py.File") -> Listing:
    meshes = list(file.get("ENS_MAA", ()))
    if len(meshes) != 1:
        raise unsupported(f"{len(meshes)} meshes {meshes}", "Save one to a file")
    mesh = file["ENS_MAA"][meshes[0]]
    dim = int(mesh.attrs["ESP"])
    families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {})
    mesh = mesh if "NOE" in mesh else mesh[min(mesh)]  # the first time step
    listing = Listing(mesh["NOE/COO"][()].reshape(dim, -1).T)
    names = _group_names(families)
    for kind, block in mesh.get("MAI", {}).items():
        if kind not in _SHAPES:
            raise unsupported(f"elements of the type {kind}")
        nodes = block["NOD"][()].reshape(-1, int(block["NOD"].attrs["NBR"])).T.astype(int) - 1
        own = listing.add(_SHAPES[kind], by_position(_SHAPES[kind], nodes, listing.points))
        for name, field in file.get("CHA", {}).items():
            for values in field[min(field)].get(f"MAI.{kind}", {}).values():
                listing.add_array(name, own, values["CO"][()])
        for family, members in by_value(block["FAM"][()]) if "FAM" in block else ():
            for name in [str(family), *names.get(family, [])]:
                listing.groups[name].append(own[members])
    for family, members in by_value(mesh["NOE/FAM"][()]) if "FAM" in mesh["NOE"] else ():
        for name in names.get(family, []):
            listing.node_sets[name].append(members)
    return listing


def _group_names(families: "h5py.Group") -> dict[int, list[str]]:
    """A family is the nodes or elements that are in the same groups."""
    names = {}
    for kind in ("NOEUD", "ELEME"):
        for family in families.get(kind, {}).values():
            if "GRO" in family:
                rows = np.asarray(family["GRO/NOM"][()]).tobytes()
                own = [rows[at : at + 80].partition(b"\0")[0] for at in range(0, len(rows), 80)]
                names[int(family.attrs["NUM"])] = [decoded(name.strip()) for name in own]
    return names
