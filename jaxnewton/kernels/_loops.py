"""Loops over many rows with a small body, in the form that XLA compiles best."""

import enum
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from ._entrywise import Kernel
from ._fusion import fused, platform

# Compile time sets this limit: it grows faster than a kernel does, and the gain shrinks.
_MOST_OPERATIONS = 6_000
# Side by side, XLA makes a loop for each output. On the CPU that pays only for the least kernels.
_FEWEST_OPERATIONS_IN_TURN = 50
# Along a longer axis, array operations are efficient as they are.
_LONGEST_AXIS = 32


class Style(enum.Enum):
    FASTEST = enum.auto()
    PARALLEL = enum.auto()  # no sequential loop, so that rows can be sharded
    DIFFERENTIABLE = enum.auto()  # plain vmap


def map_rows(function: Callable[..., Any], *rows: Any, style: Style = Style.FASTEST) -> Any:
    """`jax.vmap(function)(*rows)`, entry-wise where that is possible."""
    longest = max(n for a in jax.tree.leaves(rows) for n in (1, *a.shape[1:]))
    if style is Style.DIFFERENTIABLE or longest > _LONGEST_AXIS:
        return jax.vmap(function)(*rows)
    count = len(jax.tree.leaves(rows)[0])
    row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    kernel = Kernel(function, row, _MOST_OPERATIONS)
    worth_a_loop = kernel.program and len(kernel.program.operations) >= _FEWEST_OPERATIONS_IN_TURN
    if worth_a_loop and style is Style.FASTEST and platform() == "cpu":
        return fused(lambda rows: lax.map(lambda row: kernel(*row), rows), rows)
    return kernel(*rows, rows=(count,))
