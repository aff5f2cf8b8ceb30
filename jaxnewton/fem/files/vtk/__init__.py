"""VTK's formats, legacy and XML."""

from ._cells import FIXED, add_cells
from ._legacy import read_legacy
from ._write import Grid, write_grid
from ._xml import read_xml

__all__ = ["FIXED", "Grid", "add_cells", "read_legacy", "read_xml", "write_grid"]
