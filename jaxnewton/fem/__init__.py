"""Manifold-valued finite elements: from a weak form and a scikit-fem mesh to terms."""

from ..files import read_mesh
from ._forms import Integral, energy, integrate, weak_form
from ._global import Global
from ._known import Field
from ._rates import form
from ._read_vtu import read_vtu
from ._samples import Samples
from ._space import Jet, Space
from ._write_vtu import write_vtu

__all__ = [
    "Field",
    "Global",
    "Integral",
    "Jet",
    "Samples",
    "Space",
    "energy",
    "form",
    "integrate",
    "read_mesh",
    "read_vtu",
    "weak_form",
    "write_vtu",
]
