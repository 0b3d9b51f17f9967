"""Work that would hold up the event loop, such as checking a job or reading a table.

A thread alone is not enough. Decoding or validating millions of numbers is one call into C, which keeps Python's
lock for tenths of a second, so such work goes to a helper process. The threads here are few, since each busy one
lengthens the loop's wait for that lock, and they are apart from asyncio's own, which jobs need in order to end.
"""

import asyncio
import gc
import io
import multiprocessing
import pickle
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar, TypeVarTuple

from service.errors import ApiError
from workers.engines.spawning import spawn

T = TypeVar("T")
U = TypeVar("U")
Arguments = TypeVarTuple("Arguments")

# Inputs up to the first size have threads of their own, and those past the second are worth a process's start.
SMALL_BYTES, LARGE_BYTES = 8 * 2**10, 512 * 2**10
HELPER_IDLE_SECONDS = 60

_small = ThreadPoolExecutor(2, "small-inputs")
_medium = ThreadPoolExecutor(1, "medium-inputs")
_large = ThreadPoolExecutor(1, "large-inputs")
_running = ThreadPoolExecutor(1, "running-jobs")


async def here(size: int, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """Call `function` on a thread, in turn with the other work whose input has about `size` bytes."""
    threads = _small if size <= SMALL_BYTES else _medium if size <= LARGE_BYTES else _large
    return await asyncio.get_running_loop().run_in_executor(threads, function, *arguments)


async def apart(size: int, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """The same, but in the helper process if the input is large.

    So `function` must have no side effects, and it, its arguments and its result must survive pickling.
    """
    if size <= LARGE_BYTES:
        return await here(size, function, *arguments)
    return await here(size, _helper.call, function, arguments)


async def apart_then_here(size: int, first: Callable[[], U], second: Callable[[U], T]) -> T:
    """`second(first())`, where only `first` may run in the helper process."""
    if size <= LARGE_BYTES:
        return await here(size, lambda: second(first()))
    return await here(size, second, await apart(size, first))


def for_running_job(function: Callable[[], T]) -> asyncio.Future[T]:
    """Call `function` on a thread where it waits for no request's check."""
    return asyncio.get_running_loop().run_in_executor(_running, function)


def interrupt() -> None:
    """End the helper's present work, so that the service need not wait for it in order to exit."""
    _helper.interrupt()


class _Helper:
    """A process that starts when it is needed, and exits when it has long been idle. One thread calls it."""

    def __init__(self) -> None:
        self._running: tuple[BaseProcess, Connection] | None = None
        self._interrupted = False

    def call(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        request, reused, self._interrupted = pickle.dumps((function, arguments)), self._running is not None, False
        reply = self._ask(request)
        if reply is None and reused and not self._interrupted:  # It may have exited before it was asked.
            reply = self._ask(request)
        if reply is None:
            detail = "The process that reads large requests ended, perhaps for want of memory. Try again."
            raise ApiError(503, detail, headers={"Retry-After": "2"})
        result, error = pickle.load(_Gradual(reply))
        if error:
            raise error
        return result

    def interrupt(self) -> None:
        self._interrupted = True
        if running := self._running:
            running[0].kill()

    def _ask(self, request: bytes) -> bytes | None:
        with suppress(EOFError, OSError):
            if self._running is None:
                ours, theirs = multiprocessing.Pipe()
                with theirs:
                    self._running = spawn("reweigh-helper", _serve, theirs), ours
            self._running[1].send_bytes(request)
            return self._running[1].recv_bytes()
        if self._running:
            (process, connection), self._running = self._running, None
            connection.close()
            process.kill()
            process.join()
        return None


class _Gradual(io.BytesIO):
    """Pickle asks a file for 64 KiB at a time. With this in Python, other threads get a turn at each such call."""

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size)


def _serve(connection: Connection) -> None:
    gc.set_threshold(50_000)
    with suppress(EOFError, OSError):
        while connection.poll(HELPER_IDLE_SECONDS):
            connection.send_bytes(_answer(connection.recv_bytes()))


def _answer(request: bytes) -> bytes:
    try:
        function, arguments = pickle.loads(request)
        return pickle.dumps((function(*arguments), None))
    except ApiError as refusal:
        return pickle.dumps((None, refusal))
    except Exception:
        return pickle.dumps((None, RuntimeError(traceback.format_exc())))


_helper = _Helper()
