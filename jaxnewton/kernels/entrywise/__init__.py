"""Small functions, rewritten as programs on the entries of their arrays."""

from ._kernel import Kernel

__all__ = ["Kernel"]
