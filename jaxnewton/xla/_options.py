"""Options that shorten the compilation of a program which is not part of a user's."""

import functools
from typing import Any

import jax

from ._platform import platform
from ._switches import is_on

# The most entries in an argument of a program that counts as tiny, small and medium.
_TINY, _SMALL, _MEDIUM = 500, 10_000, 50_000


def compiler_options(largest: int, quick: bool = False) -> dict[str, Any] | None:
    """For arguments of up to `largest` entries. `quick` gives up speed for a shorter wait."""
    if platform() != "cpu" or not is_on("options"):
        return None
    # This pass copies a loop for each thing that it moves out, and ours have nothing worth moving.
    passes = "while-loop-invariant-code-motion"
    if largest <= _TINY:  # this one makes two kernels of every sum of over 32 entries
        passes += ",tree_reduction_rewriter"
    options: dict[str, Any] = {"xla_disable_hlo_passes": passes}
    if quick:
        options["xla_backend_optimization_level"] = 0
    if quick or largest <= _SMALL:
        # The older code generator takes half the time, and on small arrays its code is as fast.
        options["xla_cpu_use_fusion_emitters"] = False
    if quick or largest <= _MEDIUM:
        # This library is good at products and long sums, and many times too slow at short ones.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
