"""One source, two drivers.

An algorithm is written once, as control flow (`when`, `repeat`, `scan`) and light arithmetic (`xp`)
over compiled `piece`s. `drive` runs it in Python and NumPy, or traces it into one program.
"""

from ._arguments import Module, Static
from ._closures import closure_piece
from ._control import (
    blank,
    choose,
    choose_at_once,
    decided,
    each,
    loop,
    may_run,
    put,
    repeat,
    scan,
    unless_left_out,
    when,
)
from ._drive import as_the_caller, drive
from ._programs import announcing, compile_ahead, compiled, numpy_piece, on_host, piece
from ._tracing import detached, full_precision, is_eager, is_own_program, xp

__all__ = [
    "Module",
    "Static",
    "announcing",
    "as_the_caller",
    "blank",
    "choose",
    "choose_at_once",
    "closure_piece",
    "compile_ahead",
    "compiled",
    "decided",
    "detached",
    "drive",
    "each",
    "full_precision",
    "is_eager",
    "is_own_program",
    "loop",
    "may_run",
    "numpy_piece",
    "on_host",
    "piece",
    "put",
    "repeat",
    "scan",
    "unless_left_out",
    "when",
    "xp",
]
