"""Compiled programs, of which only the latest are kept.

A *piece* is a program that an algorithm calls. In a trace it is traced once for all its places. In
an eager call it returns NumPy arrays, and is compiled quickly at first, and with optimisation once
it has done enough work to pay for that.
"""

import contextlib
import functools
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

from .._types import Numeric, PyTree
from ..xla import compiler_options
from ._arguments import Signature, flatten
from ._costs import Size
from ._profile import PROFILE, Profile, holding
from ._tracing import OWN_PROGRAM, full_precision, is_eager

F = TypeVar("F", bound=Callable[..., Any])

# A whole loop holds tens of megabytes and hundreds of memory mappings, of which Linux allows
# 65,530. A piece holds a tenth of that.
MOST_PROGRAMS, _MOST_PIECES = 30, 120
_SECONDS_OF_SILENCE = 0.5


class Program:
    """A function for arguments of one signature. It takes their leaves."""

    def __init__(self, function: Callable[..., PyTree], signature: Signature) -> None:
        # JAX keeps what it compiles for a function while that function lives. So make a new one.
        def flat(*leaves: Numeric) -> PyTree:
            with full_precision(), holding(OWN_PROGRAM, signature.is_own_program):
                return function(*signature.unflatten(leaves))

        self.name = flat.__name__ = function.__name__.strip("_")
        self._flat, self.nested = flat, jax.jit(flat)
        self._forms: dict[bool, Callable[..., PyTree]] = {}
        self._ahead: dict[bool, threading.Thread] = {}
        self._size: Size | None = None
        self.calls = 0

    @property
    def is_compiled(self) -> bool:
        return bool(self._forms)

    def size(self, leaves: Sequence[Numeric]) -> Size:
        if self._size is None:
            with _without_collection():
                self._size = Size.of(self.nested.trace(*leaves).jaxpr)
        return self._size

    def run(self, leaves: Sequence[Numeric], quick: bool = False) -> PyTree:
        """Run the program outside any transform, and compile it first if need be."""
        if form := self._forms.get(False) or self._forms.get(quick):
            return form(*leaves)
        name = self.name + " again, with optimisation" * bool(self._forms)
        with _announcement(name), _without_collection():
            if ahead := self._ahead.get(quick):
                ahead.join()
            result = (form := self._form(leaves, quick))(*leaves)
        self._forms = {quick: form}
        return result

    def compile_ahead(self, leaves: Sequence[Numeric], quick: bool) -> None:
        """Compile on another thread, while this one traces on. JAX's cache keeps the result."""

        def compile_quietly() -> None:
            with contextlib.suppress(Exception):  # the call itself will raise it
                lowered.compile()

        if quick not in self._ahead and False not in self._forms:
            with _without_collection():
                lowered = self._form(leaves, quick).lower(*leaves)
            thread = threading.Thread(target=compile_quietly, name="jaxnewton-compiler")
            thread.start()
            self._ahead[quick] = thread

    def _form(self, leaves: Sequence[Numeric], quick: bool) -> Any:
        largest = max(map(np.size, leaves), default=0)
        return jax.jit(self._flat, compiler_options=compiler_options(largest, quick))


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which tracing would make search the whole heap in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


find_program = functools.lru_cache(MOST_PROGRAMS)(Program)
_find_piece = functools.lru_cache(_MOST_PIECES)(Program)


def compiled(function: F) -> F:
    """`jax.jit(function)` with a bounded cache, and with matrix products at full precision."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        leaves, signature = flatten(arguments)
        program = find_program(function, signature)
        if is_eager():
            return program.run(leaves)
        with _without_collection():
            return program.nested(*leaves)

    return call  # type: ignore[return-value]


def piece(function: F, in_numpy: bool = False, to_numpy: bool = True) -> F:
    """Make a function of pytrees of arrays a piece."""

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        leaves, signature = flatten(arguments)
        program = _find_piece(function, signature)
        if not is_eager():
            return program.nested(*leaves)
        size, program.calls = program.size(leaves), program.calls + 1
        profile = PROFILE.get() or Profile()
        profile.pieces[program] = size
        profile.spent += size.in_python
        due = size.calls_before_optimising(profile.solves, in_numpy)
        quick = program.calls < due
        if quick and program.calls > max(due / 2, 1):  # so that the code is ready when it is due
            program.compile_ahead(leaves, quick=False)
        if quick and in_numpy and not program.is_compiled:
            return function(*arguments)
        result = program.run(leaves, quick)
        return jax.tree.map(on_host, result) if to_numpy else result

    return call  # type: ignore[return-value]


def compile_ahead(function: Any, *arguments: PyTree) -> None:
    """Begin to compile a piece that an eager call will need for such arguments."""
    leaves, signature = flatten(arguments)
    program = _find_piece(function.__wrapped__, signature)
    if not program.calls:
        solves = (PROFILE.get() or Profile()).solves
        program.compile_ahead(leaves, program.size(leaves).calls_before_optimising(solves) > 1)


def numpy_piece(function: F) -> F:
    """A piece that is written with `xp`. It runs in NumPy until it is worth optimising."""
    return piece(function, in_numpy=True)


def on_host(array: Numeric) -> Numeric:
    """The array as NumPy's, without a copy on the CPU. A random key stays as it is."""
    return np.asarray(array)[()] if isinstance(array.dtype, np.dtype) else array


_speaks_from: ContextVar[float | None] = ContextVar("speaks_from", default=None)


def announcing(verbose: bool | None) -> contextlib.AbstractContextManager[object]:
    """A context in which, if verbose, each compilation is named once the wait has become long."""
    if not verbose:
        return contextlib.nullcontext()
    return holding(_speaks_from, time.monotonic() + _SECONDS_OF_SILENCE)


@contextlib.contextmanager
def _announcement(name: str) -> Iterator[None]:
    if (start := _speaks_from.get()) is None:
        yield
        return
    say = functools.partial(print, f"compiling {name} ...", file=sys.stderr, flush=True)
    timer = threading.Timer(start - time.monotonic(), say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
