"""The parent's handle on one worker process."""

import asyncio
import signal
import socket
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

from workers.core.records import decode, encode
from workers.engines import child
from workers.engines.base import Abandon, Failure, Outcome, Task, WorkerLimits
from workers.engines.spawning import spawn
from workers.engines.version import sampler_version

# Replacing a worker costs about this much, so a chunk that nobody wants gets as long to end by itself.
ABANDONED_SECONDS = 1.0


class WorkerProcess:
    """One local worker, as the service that started it sees it."""

    def __init__(self, limits: WorkerLimits) -> None:
        """Start the process. No event loop is needed until `attend`."""
        self.limits = limits
        self.up = False
        self.task: Task | None = None
        self.jobs: set[str] = set()
        """Those whose recipe it has been sent."""
        self.warmed = 0
        """How many of the warm-up jobs it has run."""
        self.killed: tuple[Failure, str] | None = None
        self._compiling = False
        self._compiled_at = self._cpu_seconds = self._stalled_seconds = 0.0
        self._cpu_before_task = self._cpu_before_compiling = 0.0
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = spawn("reweigh-worker", child.serve, theirs, limits.memory_bytes)
        self.pid = self._process.pid

    @property
    def idle(self) -> bool:
        return self.up and self.task is None and not self.killed

    def run(self, task: Task) -> Abandon:
        assert task.recipe is not None
        self.task, key = task, task.recipe.key
        self._send("run", key, None if key in self.jobs else task.recipe, task.chunk)
        self.jobs.add(key)

        def abandon() -> float:
            task.abandon()
            with suppress(psutil.Error):
                if self.task is task:
                    return self._task_cpu_seconds(sum(psutil.Process(self.pid).cpu_times()[:2]))
            return 0.0

        return abandon

    def warm(self, document: bytes, done: Callable[[Outcome], None]) -> None:
        self.task = Task(done)
        self._send("warm", document)

    def forget(self, key: str) -> None:
        if key in self.jobs:
            self.jobs.remove(key)
            self._send("forget", key)

    def kill(self, failure: Failure, reason: str) -> None:
        self.killed = self.killed or (failure, reason)
        self._process.kill()

    async def attend(self, on_idle: Callable[[], None]) -> str:
        """Serve the process's replies until it ends, and say why it did."""
        reader, self._writer = await asyncio.open_connection(sock=self._socket, limit=2**24)
        try:
            with suppress(asyncio.IncompleteReadError, ConnectionError):
                while True:
                    (length,) = child.LENGTH.unpack(await reader.readexactly(child.LENGTH.size))
                    self._receive(decode(await reader.readexactly(length)))
                    if self.idle:
                        on_idle()
        finally:
            self.up = False
            self.jobs.clear()
            self._writer.close()
            self._process.kill()
        while (code := self._process.exitcode) is None:
            await asyncio.sleep(0.01)
        cause = (
            f"exited with status {code}" if code >= 0 else f"was ended by signal {-code} ({signal.strsignal(-code)})"
        )
        failure, reason = self.killed or ("lost", f"The worker {cause}.")
        self._finish(Outcome(None, self._task_cpu_seconds(self._cpu_seconds), failure, reason))
        return reason

    def inspect(self, interval: float) -> None:
        """Kill the process if it is hung, past a limit or wasted. Called every `interval` seconds."""
        task, limits, now = self.task, self.limits, time.monotonic()
        if self.up and task is None:
            self._stalled_seconds = 0.0
            return
        try:
            process = psutil.Process(self.pid)
            cpu_seconds, memory = sum(process.cpu_times()[:2]), process.memory_info().rss
        except psutil.Error:
            return
        # Counted in calls, not by the clock, so that a pause of the whole machine is not taken for a hang.
        self._stalled_seconds = self._stalled_seconds + interval if cpu_seconds == self._cpu_seconds else 0.0
        self._cpu_seconds = cpu_seconds
        if self._stalled_seconds > limits.stall_seconds:
            self.kill("lost", f"The worker hung for {limits.stall_seconds:g} seconds.")
        elif memory > limits.memory_bytes:
            self.kill("lost", f"The worker used more than its {limits.memory_bytes >> 20} MiB of memory.")
        elif task is None or self._compiling:
            return
        elif now - max(task.started, self._compiled_at) > limits.chunk_seconds:
            self.kill("limit", limits.too_long)
        elif task.abandoned and now - max(task.abandoned, self._compiled_at) > ABANDONED_SECONDS:
            self.kill("lost", "The worker's chunk was no longer wanted.")

    def _receive(self, message: list[object]) -> None:
        match message:
            case ["up", version, _] if version != sampler_version():
                self.kill("lost", "Reweigh's files have changed since the service started. Restart it.")
            case ["up", _, float(cpu_seconds)]:
                self.up, self._cpu_before_task = True, cpu_seconds
            case ["compiling", bool(compiling), float(cpu_seconds)]:
                if compiling:
                    self._cpu_before_compiling = cpu_seconds
                else:
                    self._cpu_before_task += cpu_seconds - self._cpu_before_compiling
                self._compiling, self._compiled_at = compiling, time.monotonic()
                if self.task:
                    self.task.set_compiling(compiling)
            case ["waiting"]:  # For a user's function, which has a time limit of its own.
                self._stalled_seconds = 0.0
            case ["forgotten"] if self.task and self.task.recipe:
                self._send("run", self.task.recipe.key, self.task.recipe, self.task.chunk)
            case ["done", bytes(outcome), float(cpu_seconds)]:
                self._cpu_before_task = cpu_seconds
                self._finish(decode(outcome))

    def _task_cpu_seconds(self, total: float) -> float:
        """Without the time spent compiling."""
        return max(0.0, (self._cpu_before_compiling if self._compiling else total) - self._cpu_before_task)

    def _finish(self, outcome: Outcome) -> None:
        task, self.task = self.task, None
        if task:
            task.finish(outcome)

    def _send(self, *message: object) -> None:
        data = encode(list(message))
        if not self._writer.is_closing():
            self._writer.write(child.LENGTH.pack(len(data)) + data)
