"""Child processes that import only what their parent would, and never outlive it."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from typing import Any

_starting = threading.Lock()


def spawn(name: str, target: Callable[..., None], *arguments: Any) -> BaseProcess:
    """Start `target` in a new interpreter. On Linux, it ends with the thread that calls this."""
    process = multiprocessing.get_context("spawn").Process(
        target=_run, args=(target, *arguments), name=name, daemon=True
    )
    with _starting:
        # Otherwise the child looks in the current folder first, and takes a user's `signal.py` for Python's.
        inherited = os.environ.get("PYTHONSAFEPATH")
        os.environ["PYTHONSAFEPATH"] = inherited or "1"
        try:
            process.start()
        finally:
            if not inherited:
                del os.environ["PYTHONSAFEPATH"]
    return process


def _run(target: Callable[..., None], *arguments: Any) -> None:
    # Ctrl-C reaches the whole process group, and what it means is for the parent to say.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _die_with_parent()
    target(*arguments)


def _die_with_parent() -> None:
    if sys.platform == "linux":
        # Unlike the thread below, this also ends a process that is stopped or holds the interpreter's lock.
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, signal.SIGKILL)

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
