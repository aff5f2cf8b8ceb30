"""Compiled programs, of which only the latest few are kept."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core

from ._platform import platform

# A program holds tens of megabytes and hundreds of memory mappings, of which Linux allows 65,530.
_MOST_PROGRAMS = 30
# The most entries in an argument of a program that counts as tiny, small and medium.
_TINY, _SMALL, _MEDIUM = 500, 10_000, 50_000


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
        return _program(function, tree, shapes, is_eager() and platform() == "cpu")(*leaves)

    return call


@functools.lru_cache(_MOST_PROGRAMS)
def _program(
    function: Callable[..., Any], tree: Any, shapes: Any, is_own: bool
) -> Callable[..., Any]:
    # JAX keeps what it compiles for a function as long as that function lives. So make a new one.
    def program(*leaves: Any) -> Any:
        with full_precision():
            return function(*tree.unflatten(leaves))

    program.__name__ = function.__name__.strip("_")
    options = _options(max(map(math.prod, shapes), default=0)) if is_own else {}
    return jax.jit(program, compiler_options=_known(tuple(options.items())) or None)


def _options(largest: int) -> dict[str, Any]:
    """What shortens the compilation of a program that is not part of a user's."""
    # This pass copies a loop for each thing that it moves out, and ours have nothing worth moving.
    passes = "while-loop-invariant-code-motion"
    if largest <= _TINY:  # this one makes two kernels of every sum or maximum of over 32 entries
        passes += ",tree_reduction_rewriter"
    options: dict[str, Any] = {"xla_disable_hlo_passes": passes}
    if largest <= _SMALL:
        # The older code generator takes half the time, and on small arrays its code is as fast.
        options["xla_cpu_use_fusion_emitters"] = False
    if largest <= _MEDIUM:
        # This library is good at products and long sums, and many times too slow at short ones.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options


@functools.cache
def _known(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of the options that this version of XLA has."""
    try:
        if options:
            jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else _known(options[:1]) | _known(options[1:])
    return dict(options)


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
