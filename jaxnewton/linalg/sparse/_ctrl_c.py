"""Let a callback see Ctrl-C.

Python handles signals on the main thread. While XLA runs a callback on another, the main thread
waits in C++, and would hear of Ctrl-C only after the whole solve. But Python also writes the
number of each signal to a wake-up socket at once, and any thread can read that.
"""

import atexit
import contextlib
import signal
import socket
import threading
from collections.abc import Iterator

_sockets: list[socket.socket] = []
_callers: list[threading.Thread] = []
_listening = threading.Event()


def enable() -> None:
    """Until a host solver is planned, `listen` does nothing."""
    if not _sockets:
        pair = socket.socketpair()
        for end in pair:
            end.setblocking(False)
            atexit.register(end.close)
        _sockets[:] = pair


@contextlib.contextmanager
def listen() -> Iterator[None]:
    thread = threading.current_thread()
    is_main = thread is threading.main_thread()
    if not _sockets:
        yield
    elif is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        _received()
        if _set_wake_up(_sockets[1].fileno()):
            _listening.set()
        try:
            yield
        finally:
            _listening.clear()
            with contextlib.suppress(ValueError):  # left to the collector, on another thread
                _set_wake_up(-1)
    else:
        _callers.append(thread)
        try:
            yield
        finally:
            _callers.remove(thread)


def check() -> None:
    # A callback does not know whose it is, and Ctrl-C is not meant for other threads' solves.
    if _listening.is_set() and not _callers and signal.SIGINT in _received():
        _listening.clear()
        raise KeyboardInterrupt


def _set_wake_up(descriptor: int) -> bool:
    """There is only one, so it is left to an event loop that has it already."""
    previous = signal.set_wakeup_fd(descriptor)
    if taken := previous not in (-1, _sockets[1].fileno()):
        signal.set_wakeup_fd(previous)
    return not taken


def _received() -> bytes:
    try:
        return _sockets[0].recv(4096)
    except BlockingIOError:
        return b""
