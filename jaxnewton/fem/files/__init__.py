"""Mesh files. The reader of a format gives a `Listing`, and `building` makes a mesh of it."""

from ._read import read_mesh
from ._restart import read_vtu
from ._write import write_vtu

__all__ = ["read_mesh", "read_vtu", "write_vtu"]
