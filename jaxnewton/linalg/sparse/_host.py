"""Factors that live outside JAX, and are known to compiled code by a token."""

import collections
import contextlib
import itertools
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import wait
from typing import Any, NamedTuple

import numpy as np
import rslab

from ..._types import Flag, Numeric, PyTree
from . import _ctrl_c
from ._backends import Backend
from ._checked import Checked
from ._structure import Packing, Structure, fingerprint
from ._worker import Worker

_MOST_STRUCTURES = 16

# SuperLU leaks a factorisation that is dropped on another thread than made it. So this thread does
# all the work, and nothing that leaves it refers to factors.
_thread = Worker("jaxnewton-factors")
_tokens = itertools.count()
# The matrix comes with every call, so these only save work, and may be emptied at any time.
_factors: dict[int, Checked | None] = {}
_structures: dict[bytes, Structure] = {}
# During a call, the factors that were released last. The next matrix is often the same, as when the
# last step of a linear problem only confirms the one before.
_spare: list[Checked] = []
_calls: list[None] = []
_errors: collections.deque[BaseException] = collections.deque(maxlen=8)


class Recipe(NamedTuple):
    """All that the host needs besides arrays."""

    kind: type[Checked]
    backends: Sequence[Backend]
    packing: Packing


def reserve(*_: PyTree) -> np.ndarray:
    """A token for the factors of the arguments. They are made when they are first needed."""
    token = next(_tokens) % 2**31
    _factors[token] = None
    return np.asarray(token, np.int32)


def succeeds(recipe: Recipe, needed: Flag, *matrix: PyTree) -> np.ndarray:
    if not np.asarray(needed):
        return np.asarray(False)
    return np.asarray(_run(recipe, matrix, lambda found, interrupt: found.factor(interrupt)))


def solve(recipe: Recipe, needed: Flag, rhs: Numeric, *matrix: PyTree) -> np.ndarray:
    vector = np.asarray(rhs).copy()
    if not (np.asarray(needed) and np.isfinite(vector).all()):
        return np.full_like(vector, np.nan)
    return _run(recipe, matrix, lambda found, interrupt: found.solve(vector, interrupt))


def release(token: Numeric, result: Numeric) -> np.ndarray:
    key = int(np.asarray(token))
    _thread.submit(lambda: _retire(key))  # before any later work
    return np.asarray(result)


def _retire(key: int) -> None:
    if (found := _factors.pop(key, None)) is not None and _calls:
        _spare[:] = [found]


def forget(name: bytes) -> None:
    _structures.pop(name, None)


def _find(recipe: Recipe, token: Numeric, tables: Numeric, blocks: Sequence[Numeric]) -> Checked:
    key, name = int(np.asarray(token)), fingerprint(tables)
    if (found := _factors.get(key)) is not None:
        return found
    known = _structures.pop(name, None)
    structure = _structures[name] = known or Structure(recipe.packing.unpack(tables))
    for oldest in list(_structures)[:-_MOST_STRUCTURES]:
        forget(oldest)
    matrix = recipe.backends, structure, structure.values(blocks)
    found = next((own for own in _spare if type(own) is recipe.kind and own.is_of(*matrix)), None)
    _spare.clear()  # before new factors need the memory
    found = found or recipe.kind(*matrix)
    # XLA may merge two equal factorisations, and the first user then releases the second's token.
    if key in _factors:
        _factors[key] = found
    return found


def _run(recipe: Recipe, matrix: PyTree, work: Callable[[Checked, rslab.Interrupt], Any]) -> Any:
    interrupt, has_read = rslab.Interrupt(), threading.Event()

    def find() -> Checked:
        try:
            return _find(recipe, *matrix)
        finally:
            has_read.set()

    def guarded() -> Any:
        try:
            with np.errstate(all="ignore"):
                return work(find(), interrupt)
        except BaseException as error:
            _drop_locals(error)
            raise

    future = None
    try:
        _ctrl_c.check()
        future = _thread.submit(guarded)
        while not wait([future], timeout=0.1).done:
            _ctrl_c.check()
        return future.result()
    except BaseException as error:
        # The program ends here. It will release no factors, but it frees the matrix.
        interrupt.cancel()
        _thread.submit(_factors.clear)
        _errors.append(error)
        if future and not future.cancel():
            has_read.wait()
        raise


def _drop_locals(error: BaseException | None) -> None:
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__


@contextlib.contextmanager
def host_errors() -> Iterator[None]:
    """Put this around a compiled call and the wait for its result.

    JAX turns an exception in a callback into a runtime error that only quotes it. This raises the
    original, such as `MemoryError` or `KeyboardInterrupt`, and frees the factors that were held.
    Within it, the last factors serve again if the next matrix is the same.
    """
    _calls.append(None)
    try:
        with _ctrl_c.listen():
            yield
    except BaseException as error:
        if _factors:
            _thread.submit(_factors.clear)
        if (original := _original(str(error))) is None:
            raise
        raise original from original.__cause__
    finally:
        _calls.pop()
        if _structures or _spare:
            _thread.submit(_spare.clear)


def _original(message: str) -> BaseException | None:
    if "callback" not in message.lower():
        return None
    for error in reversed(list(_errors)):
        if type(error).__name__ in message and str(error) in message:
            with contextlib.suppress(ValueError):  # another thread had the same error
                _errors.remove(error)
            return error
    # Ctrl-C during compiled code takes effect in the next callback, before our part of it begins.
    return KeyboardInterrupt() if "KeyboardInterrupt" in message else None
