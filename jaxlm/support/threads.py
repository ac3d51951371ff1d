"""Threads to hand work to.

A `ThreadPoolExecutor` refuses work once the main thread has ended, though a server's may go on.
"""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class Worker:
    """Runs calls in turn on one thread, which it starts when it is first needed."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def submit(self, fn: Callable[..., Any], *args: Any) -> Future[Any]:
        with self._lock:
            if self._thread is None:
                self._thread = threading.Thread(target=self._serve, name="jaxlm", daemon=True)
                self._thread.start()
        self._calls.put((future := Future[Any](), fn, args))
        return future

    def _serve(self) -> None:
        while True:
            _settle(*self._calls.get())


def in_new_thread(fn: Callable[..., Any], *args: Any) -> Future[Any]:
    """Start one call on a thread of its own."""
    future = Future[Any]()
    threading.Thread(target=_settle, args=(future, fn, args), name="jaxlm").start()
    return future


def _settle(future: Future[Any], fn: Callable[..., Any], args: tuple[Any, ...]) -> None:
    try:
        future.set_result(fn(*args))
    except BaseException as error:
        future.set_exception(error)
