"""Krylov methods and their preconditioners, all on the device."""

from ._krylov import Krylov

__all__ = ["Krylov"]
