"""A worker's handle on a host, the process that runs users' functions for it."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from workers.arrays import Floats
from workers.simulators.simulator import SIMULATORS, Simulator, Source

HEARTBEAT_SECONDS = 0.2

# A fork stands guard on standard input, which closes however the worker ends. It then kills the process group, and so
# whatever programs the function has started. Unlike a thread, it works while the function holds the interpreter's lock.
_START = """import os, sys
if not os.fork():
    os.close(int(sys.argv[2]))
    os.read(0, 1)
    os.killpg(0, 9)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
if sys.argv[1] not in sys.path:
    sys.path.insert(0, sys.argv[1])
from workers.simulators.host import serve
serve(int(sys.argv[2]))
"""


class HostError(Exception):
    """A host could not load its source, or a call failed. `kind` is that of the host's reply, `crashed` or `hung`."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(detail)
        self.kind = kind


class _Thread(threading.local):
    def __init__(self) -> None:
        self.hosts: dict[tuple[str, str], Host] = {}
        self.heartbeat: Callable[[], None] = lambda: None
        self.beat_at = 0.0
        self.cpu_seconds = 0.0


_thread = _Thread()


@contextmanager
def beating(heartbeat: Callable[[], None]) -> Iterator[None]:
    """Within the block, `heartbeat` is called now and then while this thread waits for a function."""
    before, _thread.heartbeat = _thread.heartbeat, heartbeat
    try:
        yield
    finally:
        _thread.heartbeat = before


def hosted_cpu_seconds() -> float:
    """Those that functions have used for this thread so far."""
    return _thread.cpu_seconds


class Host:
    """A process that has loaded one source. What its functions print goes to standard error."""

    def __init__(self, source: Source) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            command = [sys.executable, "-P", "-u", "-c", _START, str(Path(__file__).parents[2]), str(theirs.fileno())]
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=2, pass_fds=[theirs.fileno()], start_new_session=True
            )
        self._connection = Connection(ours.detach())
        self.close = weakref.finalize(self, _stop, self._process, self._connection, os.getpid())
        self._cpu_seconds: float | None = None
        self._send(source)
        try:
            self.simulators: dict[str, Simulator] = {each.name: each for each in self._receive(SIMULATORS.loading)}
        except HostError as error:
            self.close()
            raise HostError("failed", str(error) if error.kind == "failed" else f"It {error}") from None

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(
        self, simulator: Simulator, arguments: Sequence[Floats], count: int, place: int | None
    ) -> Iterator[Floats]:
        """The results in order, all at once or a point at a time."""
        self._send((simulator.name, arguments, count, place))
        calls, each = (1, count) if simulator.vectorized else (count, 1)
        try:
            for _ in range(calls):
                yield self._receive(simulator.patience(each))
        except HostError:
            raise
        except BaseException:
            self.close()  # Its next reply would be taken for the answer to another call.
            raise

    def _send(self, request: object) -> None:
        with suppress(ConnectionError):  # The wait for its reply then finds out why.
            self._connection.send(request)

    def _receive(self, seconds: float) -> Any:
        # Counted in waits, so that a pause of the whole machine is not taken for a hang.
        waited = 0.0
        while True:
            if time.monotonic() > _thread.beat_at:
                _thread.heartbeat()
                _thread.beat_at = time.monotonic() + HEARTBEAT_SECONDS
            if self._connection.poll(HEARTBEAT_SECONDS):
                break
            if (waited := waited + HEARTBEAT_SECONDS) >= seconds:
                self.close()
                raise HostError("hung", f"gave no answer in {seconds:g} seconds")
        try:
            kind, content, cpu_seconds = self._connection.recv()
        except (EOFError, ConnectionError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            self.close()
            code = self._process.returncode
            cause = f"exit status {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
            raise HostError("crashed", f"crashed ({cause})") from None
        _thread.cpu_seconds += cpu_seconds - (self._cpu_seconds or cpu_seconds)
        self._cpu_seconds = cpu_seconds
        if kind not in ("loaded", "values"):
            raise HostError(kind, content)
        return content


def running_host(simulator: Simulator) -> Host | None:
    host = _thread.hosts.get((simulator.name, simulator.version))
    return host if host and host.alive else None


def start_host(simulator: Simulator) -> Host:
    """It is kept for this thread's later calls, of any function that it has."""
    host = Host(simulator.source)
    if simulator.name not in host.simulators or host.simulators[simulator.name].version != simulator.version:
        host.close()
        raise HostError("failed", "Its code is not what the service loaded at its start. Restart the service")
    _thread.hosts |= {(each.name, each.version): host for each in host.simulators.values()}
    return host


def _stop(process: "subprocess.Popen[bytes]", connection: Connection, owner: int) -> None:
    if os.getpid() == owner and process.stdin:
        connection.close()
        process.stdin.close()
        process.kill()
        process.wait()
