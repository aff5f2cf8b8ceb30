"""Sparse direct solvers, whose factors live on the host."""

from ._backends import shifted_definite
from ._host import host_errors
from ._solvers import HostPlan, Pardiso, SparseDirect, SparseLU

__all__ = ["HostPlan", "Pardiso", "SparseDirect", "SparseLU", "host_errors", "shifted_definite"]
