"""The rarer formats, through meshio, with guards where its readers would hang or say nothing."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import Refusal, damaged, required, too_few, truncated, unknown_format, unsupported
from .._input import decoded, lines, numbers, text, xml
from .._listing import Listing
from .._shapes import SIZES, by_position
from ._meshio_limits import misread

if TYPE_CHECKING:
    import meshio


class _Format(NamedTuple):
    name: str  # in meshio
    title: str
    convert: str
    counts: bytes = b""  # a pattern whose groups hold counts
    ending: bytes = b""  # a pattern that the end of a whole file has


_PARAVIEW = "Open it in ParaView, apply Merge Blocks, and save it as .vtu"
_EXPORT = "Export the mesh from the program that made it as .inp, .bdf or .vtu"
_TECPLOT = _Format("tecplot", "Tecplot", _PARAVIEW, rb"(?i)\b(?:N|E|NODES|ELEMENTS) *= *(\d+)")
_PERMAS = _Format("permas", "PERMAS", _EXPORT, ending=rb"\$FIN\s*\Z")
THROUGH_MESHIO = {
    ".msh": _Format(
        "ansys",
        "ANSYS Fluent",
        "Save it from Fluent as .cas, open that in ParaView, and save it as .vtu",
        ending=rb"\)\s*(End of Binary Section +\d+\))?\s*\Z",
    ),
    ".avs": _Format("avsucd", "AVS UCD", _PARAVIEW, rb"\A(?:#.*\n)*([\d ]+)"),
    ".cgns": _Format("cgns", "CGNS", "Open it in Gmsh, and save it as .msh"),
    ".xml": _Format("dolfin-xml", "DOLFIN", "Write it with XDMFFile", rb'size="(\d+)"'),
    ".f3grid": _Format("flac3d", "FLAC3D", _EXPORT),
    ".h5m": _Format("h5m", "MOAB", "Convert it with mbconvert mesh.h5m mesh.vtk"),
    ".hmf": _Format("hmf", "HMF", _EXPORT),
    ".mdpa": _Format(
        "mdpa", "Kratos", "Write it as .vtk with Kratos's VtkOutput", ending=rb"End \w+\s*\Z"
    ),
    ".post": _PERMAS,
    ".dato": _PERMAS,
    ".dat": _TECPLOT,
    ".tec": _TECPLOT,
    ".ugrid": _Format("ugrid", "UGRID", _EXPORT, rb"\A((?:\d+\s+){7})"),
}
_IN_HDF5 = ("cgns", "h5m", "hmf")
# meshio puts these in PERMAS's node order when it writes, but not back when it reads.
_PERMAS_ORDERS = {
    "triangle6": [0, 3, 1, 4, 2, 5],
    "quad9": [0, 4, 1, 7, 8, 5, 3, 6, 2],
    "tetra10": [0, 4, 1, 5, 2, 6, 7, 8, 9, 3],
    "wedge15": [0, 6, 1, 7, 2, 8, 9, 10, 11, 3, 12, 4, 13, 5, 14],
}


def read_with_meshio(content: bytes, path: Path) -> Listing:
    suffix = path.suffix.lower().replace(".inp", ".avs")
    form, said, listing = THROUGH_MESHIO[suffix], io.StringIO(), Listing()
    if form.name in _IN_HDF5:
        required("h5py")
    content = _checked(content, form)
    try:
        if what := misread(form.name, content):
            raise _refusal(form, what)
        with (
            contextlib.redirect_stderr(said),
            contextlib.redirect_stdout(said),
            warnings.catch_warnings(action="ignore"),  # NumPy's, on an empty table
        ):
            raw = _read(content, form.name, path, listing)
    except Refusal:
        raise
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot parse
        cause = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else repr(error)
        raise Refusal(
            f"is truncated, or has something that meshio's reader of {form.title} lacks: "
            f"{cause:.200}. {form.convert}"
        ) from error
    has_faces = form.name == "ansys" and re.search(rb"\((20|30)?13 *\(", content)
    if has_faces and not any(own.dim == raw.points.shape[1] for own in raw.cells):
        raise _refusal(form, "cells that are given only by their faces")
    if form.name == "ugrid" and b"\0" not in content:  # meshio rounds text to single precision
        end = 7 + raw.points.size
        raw.points = numbers(b" ".join(content.split(None, end)[7:end])).reshape(-1, 3)
    _fill(listing, raw, form.name)
    if warning := " ".join(said.getvalue().split()):
        listing.warnings.append(f"makes meshio say: {warning.rstrip('.')}")
    return listing


def _refusal(form: _Format, what: str) -> Refusal:
    return unsupported(f"the format of {form.title} with {what}", form.convert)


def _checked(content: bytes, form: _Format) -> bytes:
    """Text as meshio expects it, if it can be whole."""
    is_binary = form.name in _IN_HDF5 or b"\0" in text(content)
    if not is_binary:
        comment = b"//" if form.name == "mdpa" else None
        content = decoded(b"\n".join(lines(text(content, comment)))).encode() + b"\n"
    if form.ending and not re.search(form.ending, content):
        raise truncated("its end is missing")
    counts = b" ".join(re.findall(form.counts, content)) if form.counts else b""
    if (most := max(map(int, counts.split()), default=0)) > len(content):
        raise too_few(most, "nodes or elements")
    if form.name == "avsucd":  # meshio fails on the fields of several blocks, and none is needed
        content = re.sub(rb"\A((?:#.*\n)*\d+\s+\d+).*", rb"\1 0 0 0", content)
    if form.name == "dolfin-xml":
        root = xml(content)
        if root.find("mesh") is None:
            raise unknown_format("it is XML, but no mesh of DOLFIN")
        for part in (*root.findall("mesh/vertices"), *root.findall("mesh/cells")):
            if len(part) < int(part.attrib["size"]):
                raise too_few(int(part.attrib["size"]), part.tag)
            if sorted(int(own.attrib["index"]) for own in part) != list(range(len(part))):
                raise damaged(f"its {part.tag} do not have each index once")
    return content


class _Finite(io.FileIO):
    """A file that stops a reader which keeps waiting at its end."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> Any:
        count = super().readinto(buffer)
        self.empty_reads = 0 if count else self.empty_reads + 1
        if self.empty_reads > 100:
            raise truncated("it ends within a section")
        return count


def _read(content: bytes, name: str, path: Path, listing: Listing) -> "meshio.Mesh":
    import meshio

    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name.lower())).write_bytes(content)
        if name == "dolfin-xml":
            _copy_dolfin_tags(path, copy, listing)
        if name in (*_IN_HDF5, "dolfin-xml", "flac3d", "ugrid"):  # these need a path, and end
            return meshio.read(copy, name)
        with io.BufferedReader(_Finite(copy)) as file, io.TextIOWrapper(file, "utf-8") as as_text:
            return meshio.read(file if name in ("ansys", "mdpa") else as_text, name)


def _copy_dolfin_tags(path: Path, copy: Path, listing: Listing) -> None:
    """Tags are in files beside the mesh. Those of facets count in an order that only DOLFIN has."""
    cells = xml(copy.read_bytes()).findall("mesh/cells")[0]
    dim = 3 if cells[0].tag == "tetrahedron" else 2  # meshio gives a surface's tags 3
    of_cells = rf'<mesh_function(?=[^>]*dim="[{dim}-3]")[^>]*size="{cells.attrib["size"]}"'.encode()
    for other in path.parent.iterdir():
        if other.name.startswith(f"{path.stem}_") and other.suffix == ".xml":
            tags = other.read_bytes()
            if re.search(of_cells, tags):
                copy.with_name(copy.stem + other.name.removeprefix(path.stem)).write_bytes(tags)
            elif b"<mesh_function" in tags:
                listing.warnings.append(f"has {other.name} beside it, which is left out")


def _fill(listing: Listing, raw: "meshio.Mesh", name: str) -> None:
    listing.points, blocks = raw.points, []
    for block in raw.cells:
        shape, nodes = block.type.rstrip("0123456789"), np.asarray(block.data)
        if shape in SIZES and nodes.shape[1] != int(block.type[len(shape) :] or min(SIZES[shape])):
            raise damaged(f"its {block.type} cells have {nodes.shape[1]} nodes")
        if name == "mdpa":  # meshio leaves quadratic hexahedra in Kratos's order
            nodes = by_position(shape, nodes, raw.points)
        if name == "permas" and block.type in _PERMAS_ORDERS:
            nodes = nodes[:, np.argsort(_PERMAS_ORDERS[block.type])]
        blocks.append(listing.add(shape, nodes))
    for key, parts in raw.cell_data.items():
        for own, values in zip(blocks, parts, strict=False):
            listing.add_array(key, own, values)
    for key, parts in raw.cell_sets.items():
        for own, members in zip(blocks, parts, strict=False):
            if members is not None:  # FLAC3D's count through all blocks
                members = np.asarray(members, int)
                if (members < 0).any():
                    raise damaged(f"its group {key!r} has elements that it does not have")
                listing.groups[key].append(members if name == "flac3d" else own[members])
    for key, members in raw.point_sets.items():
        listing.node_sets[key].append(np.asarray(members, int))
    for key, value in raw.field_data.items():
        if np.shape(value) == (2,):
            listing.tag_names[int(value[1]), int(value[0])].append(key)
