"""Compiled programs, of which only the latest few are kept."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core

from ..xla import compiler_options, switched_off

# A program holds tens of megabytes and hundreds of memory mappings, of which Linux allows 65,530.
_MOST_PROGRAMS = 30


@jax.tree_util.register_static
class Static:
    """A hashable value among the arguments of a program. It is hashed only once."""

    def __init__(self, value: Any) -> None:
        self.value, self._hash = value, hash(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Static) and self.value == other.value)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit(function)` with a bounded cache, and with matrix products at full precision."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        return _program(function, tree, shapes, is_eager(), switched_off())(*leaves)

    return call


@functools.lru_cache(_MOST_PROGRAMS)
def _program(
    function: Callable[..., Any], tree: Any, shapes: Any, is_own: bool, _: Any
) -> Callable[..., Any]:
    # JAX keeps what it compiles for a function as long as that function lives. So make a new one.
    def program(*leaves: Any) -> Any:
        with full_precision():
            return function(*tree.unflatten(leaves))

    program.__name__ = function.__name__.strip("_")
    largest = max(map(math.prod, shapes), default=0)
    return jax.jit(program, compiler_options=compiler_options(largest) if is_own else None)


def full_precision() -> Any:
    """A context in which to trace. Without it, a GPU multiplies float32 matrices to ten bits."""
    return jax.default_matmul_precision("highest")


def is_eager() -> bool:
    """Whether a program would run now, under no transform, so that Python can see its result."""
    return _trace_state() == _OUTERMOST


def _trace_state() -> Any:
    home = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    return home.get_opaque_trace_state(None)


_OUTERMOST = _trace_state()
