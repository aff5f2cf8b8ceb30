"""The environment variable JAXNEWTON_XLA_OFF lists the devices to do without, or says "all"."""

import functools
import os

DEVICES = (
    "barriers",
    "fused_loops",
    "kept_calls",
    "lent_buffers",
    "multimap",
    "one_by_one",
    "options",
    "spare_rows",
)


def switched_off() -> frozenset[str]:
    return _parsed(os.environ.get("JAXNEWTON_XLA_OFF", ""))


def is_on(device: str) -> bool:
    return device not in switched_off()


@functools.cache
def _parsed(setting: str) -> frozenset[str]:
    names = frozenset(setting.replace(",", " ").split())
    if unknown := sorted(names - {"all", *DEVICES}):
        raise ValueError(
            f"JAXNEWTON_XLA_OFF names {', '.join(unknown)}, but may list only {', '.join(DEVICES)} "
            "or all."
        )
    return frozenset(DEVICES) if "all" in names else names
