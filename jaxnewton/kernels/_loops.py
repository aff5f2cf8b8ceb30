"""Loops over many rows with a small body, in the form that XLA compiles best."""

import enum
import os
from collections.abc import Callable
from typing import Any

import jax

from ._entrywise import Kernel
from ._fusion import platform

# Compile time sets this limit: it grows faster than a kernel does, and the gain shrinks.
_MOST_OPERATIONS = 6_000
# Along a longer axis, array operations are efficient as they are.
_LONGEST_AXIS = 32
# XLA vectorises a loop only if its threads get equal shares of the rows. Padding the rows to a
# multiple of the usual numbers of threads pays for kernels and loops of at least these lengths.
_ROW_MULTIPLE, _FEWEST_OPERATIONS_PADDED, _FEWEST_ROWS_PADDED = 48, 50, 2_000
_SETTINGS = {
    "": True,
    "1": True,
    "true": True,
    "on": True,
    "0": False,
    "false": False,
    "off": False,
}


class Style(enum.Enum):
    FASTEST = enum.auto()
    PARALLEL = enum.auto()  # no padding, so that rows can be sharded
    DIFFERENTIABLE = enum.auto()  # plain vmap


def kernels_enabled() -> bool:
    """False while the environment variable JAXNEWTON_KERNELS is 0."""
    setting = os.environ.get("JAXNEWTON_KERNELS", "")
    if (word := setting.strip().lower()) not in _SETTINGS:
        raise ValueError(f"JAXNEWTON_KERNELS must be 0 (off) or 1 (on), not {setting!r}.")
    return _SETTINGS[word]


def map_rows(
    function: Callable[..., Any],
    *rows: Any,
    style: Style = Style.FASTEST,
    signed_zeros: bool = False,
) -> Any:
    """`jax.vmap(function)(*rows)`, entry-wise where that is possible. See `Kernel`."""
    longest = max(n for a in jax.tree.leaves(rows) for n in (1, *a.shape[1:]))
    if style is Style.DIFFERENTIABLE or longest > _LONGEST_AXIS:
        return jax.vmap(function)(*rows)
    count = len(jax.tree.leaves(rows)[0])
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    kernel = Kernel(function, row, _MOST_OPERATIONS, signed_zeros)
    worth_padding = (
        kernel.program is not None
        and len(kernel.program.operations) >= _FEWEST_OPERATIONS_PADDED
        and count >= _FEWEST_ROWS_PADDED
    )
    padded = worth_padding and style is Style.FASTEST and platform() == "cpu"
    return kernel.map(*rows, spare=-count % _ROW_MULTIPLE if padded else 0)
