"""All that leans on XLA's habits. Speed depends on these devices, and no result does.

Each can be switched off by its name in `DEVICES`.
"""

from ._batches import one_by_one
from ._callback import callback
from ._fusion import fused
from ._memory import in_memory, kept_call, spare_rows
from ._multimap import multimap
from ._options import compiler_options
from ._platform import on_one_cpu, platform
from ._switches import DEVICES, switched_off

__all__ = [
    "DEVICES",
    "callback",
    "compiler_options",
    "fused",
    "in_memory",
    "kept_call",
    "multimap",
    "on_one_cpu",
    "one_by_one",
    "platform",
    "spare_rows",
    "switched_off",
]
