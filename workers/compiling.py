"""Marks the time that a thread spends compiling, which counts towards neither a job's `seconds` nor its CPU time."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Thread(threading.local):
    depth = 0
    began = 0.0
    seconds = 0.0
    """The CPU time of all its compiling so far."""
    listener: Callable[[bool], None] | None = None


_thread = _Thread()


@contextmanager
def compiling() -> Iterator[None]:
    """Put it around a compiler's work. Blocks may nest.

    A worker is neither timed nor stopped inside one, so the work must be sure to end.
    """
    begin()
    try:
        yield
    finally:
        end()


def begin() -> None:
    _thread.depth += 1
    if _thread.depth == 1:
        _thread.began = time.thread_time()
        if _thread.listener:
            _thread.listener(True)


def end() -> None:
    _thread.depth -= 1
    if _thread.depth == 0:
        _thread.seconds += time.thread_time() - _thread.began
        if _thread.listener:
            _thread.listener(False)


def working_time() -> float:
    """A clock of this thread's CPU time, which stands still while it compiles."""
    return (_thread.began if _thread.depth else time.thread_time()) - _thread.seconds


@contextmanager
def reporting_to(listener: Callable[[bool], None]) -> Iterator[None]:
    """Within the block, `listener` hears True when this thread starts to compile, and False when it is done."""
    _thread.listener = listener
    try:
        yield
    finally:
        _thread.listener = None
