"""Solutions as a parameter changes."""

from ._branch import follow_branch
from ._path import follow_path
from ._record import Branch

__all__ = ["Branch", "follow_branch", "follow_path"]
