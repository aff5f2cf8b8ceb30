"""Sparse direct solvers, whose factors live on the host."""

from ._backends import factor_work, negative_eigenvalues, shifted_definite
from ._host import host_errors
from ._solvers import HostFactors, HostPlan, Pardiso, SparseDirect, SparseLU

__all__ = [
    "HostFactors",
    "HostPlan",
    "Pardiso",
    "SparseDirect",
    "SparseLU",
    "factor_work",
    "host_errors",
    "negative_eigenvalues",
    "shifted_definite",
]
