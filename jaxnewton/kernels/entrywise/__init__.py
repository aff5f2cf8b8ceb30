"""Small functions, rewritten as programs on the entries of their arrays."""

from ._kernel import Kernel
from ._steps import Node, Step, inline

__all__ = ["Kernel", "Node", "Step", "inline"]
