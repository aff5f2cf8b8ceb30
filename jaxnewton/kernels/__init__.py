"""Fast evaluation of small functions over many rows. Knows nothing of Newton's method."""

from ._control import choose, repeat, when
from ._index import Index, Listed, as_index, at, span_start
from ._jitter import jittered
from ._loops import Style, kernels_enabled, map_entries, map_rows, products
from ._probe import probe
from ._programs import Static, compiled, full_precision, is_eager
from ._staging import Staged, on_device, stage
from .entrywise import Kernel

__all__ = [
    "Index",
    "Kernel",
    "Listed",
    "Staged",
    "Static",
    "Style",
    "as_index",
    "at",
    "choose",
    "compiled",
    "full_precision",
    "is_eager",
    "jittered",
    "kernels_enabled",
    "map_entries",
    "map_rows",
    "on_device",
    "probe",
    "products",
    "repeat",
    "span_start",
    "stage",
    "when",
]
