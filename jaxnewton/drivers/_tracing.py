"""Whether code runs now or is being traced, and the array library to match."""

import contextlib
import threading
from contextvars import ContextVar
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from .._types import PyTree

_core = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core


def trace_state() -> object:
    return _core.get_opaque_trace_state(None)


def _outermost_state() -> object:
    """The trace state of a new thread, since this one may be importing us while it traces."""
    states = []
    thread = threading.Thread(target=lambda: states.append(trace_state()))
    thread.start()
    thread.join()
    return states[0]


_OUTERMOST = _outermost_state()


def is_eager() -> bool:
    """Whether a program would run now, under no transform, so that Python can see its result."""
    return trace_state() == _OUTERMOST


OWN_PROGRAM: ContextVar[bool] = ContextVar("own_program", default=False)


def is_own_program() -> bool:
    """Whether we compile what is traced from here, with our options, and not a user's transform."""
    return OWN_PROGRAM.get() or is_eager()


class _Arrays:
    """NumPy, which compiles nothing; or `jax.numpy` while a program is traced."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np if is_eager() else jnp, name)


xp = _Arrays()


def detached(tree: PyTree) -> PyTree:
    """The pytree, without derivatives."""
    return tree if is_eager() else jax.lax.stop_gradient(tree)


def full_precision() -> contextlib.AbstractContextManager[object]:
    """A context in which to trace. Without it, a GPU multiplies float32 matrices to ten bits."""
    return jax.default_matmul_precision("highest")
