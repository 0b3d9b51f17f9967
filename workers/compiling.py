"""Marks the time that a thread spends compiling, which is not counted against a job's `seconds`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class _Thread(threading.local):
    depth = 0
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
    if _thread.depth == 1 and _thread.listener:
        _thread.listener(True)


def end() -> None:
    _thread.depth -= 1
    if _thread.depth == 0 and _thread.listener:
        _thread.listener(False)


@contextmanager
def reporting_to(listener: Callable[[bool], None]) -> Iterator[None]:
    """Within the block, `listener` hears True when this thread starts to compile, and False when it is done."""
    _thread.listener = listener
    try:
        yield
    finally:
        _thread.listener = None
