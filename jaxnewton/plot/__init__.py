"""Plots of solutions and their convergence. Each draws on `ax`, or new axes, and returns it."""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError("jaxnewton.plot needs matplotlib, from the extra 'plot'.") from error

from ._diagrams import barrier, branch, convergence, damping, spectrum
from ._states import curves, direction_field, mode, sphere_curves

__all__ = [
    "barrier",
    "branch",
    "convergence",
    "curves",
    "damping",
    "direction_field",
    "mode",
    "spectrum",
    "sphere_curves",
]
