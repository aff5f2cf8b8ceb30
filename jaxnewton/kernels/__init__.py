"""Fast evaluation of small functions over many rows. Knows nothing of Newton's method."""

from ._entrywise import Kernel
from ._fusion import fused, platform
from ._index import Index, Listed, as_index, at, span_start
from ._loops import Style, map_rows
from ._staging import Staged, stage

__all__ = [
    "Index",
    "Kernel",
    "Listed",
    "Staged",
    "Style",
    "as_index",
    "at",
    "fused",
    "map_rows",
    "platform",
    "span_start",
    "stage",
]
