"""Solutions as a parameter changes."""

from ._path import follow_path

__all__ = ["follow_path"]
