"""JAXNEWTON_XLA_OFF, in the environment, lists the optimisations to switch off, or says "all"."""

import functools
import os

OPTIMISATIONS = (
    "barriers",
    "fused_loops",
    "kept_calls",
    "lent_buffers",
    "multimap",
    "one_by_one",
    "options",
    "spare_rows",
    "uncounted_loops",
)


def switched_off() -> frozenset[str]:
    return _parsed(os.environ.get("JAXNEWTON_XLA_OFF", ""))


def is_on(name: str) -> bool:
    return name not in switched_off()


@functools.cache
def _parsed(setting: str) -> frozenset[str]:
    names = frozenset(setting.replace(",", " ").split())
    if unknown := sorted(names - {"all", *OPTIMISATIONS}):
        raise ValueError(
            f"JAXNEWTON_XLA_OFF names {', '.join(unknown)}, but may list only "
            f"{', '.join(OPTIMISATIONS)} or all."
        )
    return frozenset(OPTIMISATIONS) if "all" in names else names
