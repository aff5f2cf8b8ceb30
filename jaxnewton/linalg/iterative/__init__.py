"""Krylov methods and multigrid, all on the device."""

from ._assembled import MultigridPlan, plan_multigrid
from ._krylov import Krylov
from ._matrix_free import MatrixFree
from ._restarts import Limits

__all__ = ["Krylov", "Limits", "MatrixFree", "MultigridPlan", "plan_multigrid"]
