"""Open a mesh file with meshio, and turn each way in which that fails into an exception."""

import codecs
import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any


def load(path: Path) -> Any:
    import meshio

    if not path.is_file():
        raise FileNotFoundError(f"There is no mesh file {path}.")
    content = path.read_bytes()
    if not content.strip():
        raise ValueError(f"The mesh file {path} is empty.")
    gmsh, said = _as_gmsh(content), io.StringIO()
    # meshio only warns of a section without an end, and returns what it has.
    if gmsh is not None and not _is_complete(gmsh):
        raise ValueError(
            f"The mesh file {path} is truncated: a section has no end, or the elements are missing."
        )
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            if gmsh is None:
                return meshio.read(path)
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, "mesh.msh")).write_bytes(gmsh)
                return meshio.gmsh.read(copy)
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot parse
        cause = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else repr(error)
        raise ValueError(
            f"The mesh file {path} is damaged, truncated or of an unknown format: {cause}"
        ) from None


def _is_complete(gmsh: bytes) -> bool:
    end = re.search(rb"\$End(\w+)$", gmsh[-200:].rstrip())
    opened = end is not None and re.search(rb"\$" + end[1] + rb"\s", gmsh)
    return bool(opened) and b"$EndElements" in gmsh


def _as_gmsh(content: bytes) -> bytes | None:
    """The file as Gmsh would have written it, or None if it is not Gmsh's."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    header = re.search(rb"\$MeshFormat\s+\S+\s+(\d)", content[:65536])
    if header is None or header[1] != b"0":
        return None if header is None else content
    try:
        content.decode()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} of the mesh file is not UTF-8. Save it as UTF-8.") from None
    return b"".join(line.strip() + b"\n" for line in content.splitlines() if line.strip())
