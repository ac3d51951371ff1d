"""Stopping compiled code on Ctrl-C, at its next call to the host.

Python handles a signal only when its main thread runs, and that thread is inside XLA for the whole
solve. The signal is also written to a socket at once, and a callback on any thread can look there.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

import jax

_listeners: list[socket.socket] = []
_MOST_SIGNALS = 256


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """A context in which Ctrl-C makes `stop_if_interrupted` raise."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    stops = on_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        with _listening() if stops else contextlib.nullcontext():
            yield
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        if "KeyboardInterrupt" in str(error):  # XLA has wrapped the callback's exception.
            raise KeyboardInterrupt from None
        raise


def stop_if_interrupted() -> None:
    if any(signal.SIGINT in _received(listener) for listener in _listeners):
        raise KeyboardInterrupt


@contextlib.contextmanager
def _listening() -> Iterator[None]:
    listener, sender = socket.socketpair()
    with listener, sender:
        listener.setblocking(False)
        sender.setblocking(False)
        previous = signal.set_wakeup_fd(sender.fileno())
        try:
            _listeners.append(listener)
            yield
        finally:
            signal.set_wakeup_fd(previous)
            _listeners.remove(listener)
            if previous != -1 and (missed := _received(listener)):  # An event loop was listening.
                with contextlib.suppress(OSError):
                    os.write(previous, missed)


def _received(listener: socket.socket) -> bytes:
    """The numbers of the signals so far, which stay in the socket."""
    try:
        return listener.recv(_MOST_SIGNALS, socket.MSG_PEEK)
    except OSError:
        return b""
