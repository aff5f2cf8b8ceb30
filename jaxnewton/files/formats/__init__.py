"""The formats of mesh generators and solvers. Each reader takes a file's content and its path.

docs/mesh-files.md says for each format why meshio's reader does not serve.
"""

from ._abaqus import read_abaqus
from ._exodus import read_exodus
from ._gmsh import read_gmsh
from ._med import read_med
from ._medit import read_medit
from ._meshio import THROUGH_MESHIO, read_with_meshio
from ._nastran import read_nastran
from ._netgen import read_netgen
from ._su2 import read_su2
from ._tetgen import read_tetgen
from ._xdmf import read_xdmf

__all__ = [
    "THROUGH_MESHIO",
    "read_abaqus",
    "read_exodus",
    "read_gmsh",
    "read_med",
    "read_medit",
    "read_nastran",
    "read_netgen",
    "read_su2",
    "read_tetgen",
    "read_with_meshio",
    "read_xdmf",
]
