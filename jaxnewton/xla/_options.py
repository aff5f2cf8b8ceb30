"""Options that shorten the compilation of a program which is not part of a user's."""

import functools
from typing import Any

import jax

from ._platform import platform
from ._switches import is_on

# The most entries in an argument of a program that counts as tiny, small and medium.
_TINY, _SMALL, _MEDIUM = 500, 10_000, 50_000
_QUICKEST: dict[str, Any] = {
    # This pass copies a loop for each thing that it moves out, and ours have nothing worth moving.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    "xla_backend_optimization_level": 0,
    # The older code generator takes half the time, and on small arrays its code is as fast.
    "xla_cpu_use_fusion_emitters": False,
    # This library is good at products and long sums, and many times too slow at short ones.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


def compiler_options(largest: int, quick: bool = False) -> dict[str, Any] | None:
    """For arguments of up to `largest` entries. `quick` gives up speed for a shorter wait."""
    if platform() != "cpu" or not is_on("options"):
        return None
    options = dict(_QUICKEST)
    if largest <= _TINY:  # this pass makes two kernels of every sum of over 32 entries
        options["xla_disable_hlo_passes"] += ",tree_reduction_rewriter"
    if not quick:
        del options["xla_backend_optimization_level"]
        if largest > _SMALL:
            del options["xla_cpu_use_fusion_emitters"]
        if largest > _MEDIUM:
            del options["xla_cpu_experimental_ynn_fusion_type"]
    return {name: value for name, value in options.items() if name in _known()}


@functools.cache
def _known() -> set[str]:
    """The options that this version of XLA has."""

    def accepts(*names: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _QUICKEST[name] for name in names})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return set(_QUICKEST if accepts(*_QUICKEST) else filter(accepts, _QUICKEST))
