"""Direct solvers of linear cost for block tridiagonal matrices, all on the device."""

from ._layout import band_layout
from ._solvers import BlockTridiagonal, ChainPlan, CyclicReduction

__all__ = ["BlockTridiagonal", "ChainPlan", "CyclicReduction", "band_layout"]
