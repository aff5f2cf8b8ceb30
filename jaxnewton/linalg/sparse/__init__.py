"""Sparse direct solvers, whose factors live on the host."""

from ._solvers import Pardiso, SparseLU

__all__ = ["Pardiso", "SparseLU"]
