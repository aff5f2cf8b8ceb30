"""Optimisations that rely on how XLA compiles. They affect speed, and never a result.

Each can be switched off by its name in `OPTIMISATIONS`.
"""

from ._batches import one_by_one
from ._callback import callback
from ._fusion import fused
from ._loops import uncounted_loop
from ._memory import in_memory, kept_call, spare_rows
from ._multimap import multimap
from ._options import compiler_options
from ._platform import on_one_cpu, platform
from ._switches import OPTIMISATIONS, switched_off

__all__ = [
    "OPTIMISATIONS",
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
    "uncounted_loop",
]
