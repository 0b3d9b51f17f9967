"""A pool of processes on this machine.

`size` chunks run at once. When some are overdue, spare processes are started and lent to other jobs, so a
long pilot or a first compilation holds up no short job. While there is no job, workers run the examples.
"""

import asyncio
import logging
import math
import os
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from workers.core.records import encode
from workers.engines.base import (
    OVERDUE_SECONDS,
    Abandon,
    EngineStatus,
    OnCompiling,
    Outcome,
    Recipe,
    Task,
    WorkerLimits,
)
from workers.engines.process import WorkerProcess
from workers.engines.warmup import WarmUps

if TYPE_CHECKING:
    from workers.core.fold import Chunk

log = logging.getLogger(__name__)

TICK_SECONDS = 0.1
RETRY_START_SECONDS = 1.0
START_ATTEMPTS = 3
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Left alone, glibc hands NumPy's temporaries back to the system and then page-faults them in again.
KEEP_FREED_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(128 << 20), "MALLOC_MMAP_THRESHOLD_": str(32 << 20)}


class LocalPool:
    """The engine whose workers are children of this process."""

    def __init__(self, size: int, limits: WorkerLimits, *, warm: bool, spares: int, patient: bool = True) -> None:
        """Starts processes at once, so that they load the mathematics while the caller does.

        While no worker can start, a `patient` pool keeps its jobs waiting, and any other fails them.
        """
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        for name, value in KEEP_FREED_MEMORY.items():
            os.environ.setdefault(name, value)
        self.size = size
        self._limits, self._warm, self._spares, self._patient = limits, warm, spares, patient
        self._workers = [WorkerProcess(limits) for _ in range(max(1, size - 1))]
        self._attendants: set[asyncio.Task[None]] = set()
        self._jobs: set[str] = set()
        self._examples = WarmUps()
        self._compiled = 0
        """How many of the examples some worker has run, and so left in the cache."""
        self._served = False
        self._restarts = 0
        self._start_failure: str | None = None
        self._failed_starts = 0
        self._next_start = 0.0

    @property
    def given_up(self) -> str | None:
        """Why a pool that is not patient has stopped waiting for a worker, if it has."""
        hopeless = not self._patient and self._failed_starts >= START_ATTEMPTS
        return self._start_failure if hopeless and not any(worker.up for worker in self._workers) else None

    async def start(self, on_room: Callable[[], None]) -> None:
        self._on_room = on_room
        if self._warm:
            self._examples.load()
        for worker in self._workers:
            self._attend(worker)
        self._ticker = asyncio.create_task(self._tick())

    def has_room(self, patience: float = math.inf) -> bool:
        taken = sum(task.wanted and task.age < patience for worker in self._workers if (task := worker.task))
        return taken < self.size and (any(worker.idle for worker in self._workers) or self.given_up is not None)

    def admit(self, recipe: Recipe) -> None:
        self._jobs.add(recipe.key)

    def submit(
        self, recipe: Recipe, chunk: "Chunk", done: Callable[[Outcome], None], on_compiling: OnCompiling | None = None
    ) -> Abandon:
        idle = (worker for worker in self._workers if worker.idle)
        task = Task(done, recipe, encode(chunk), on_compiling)
        if reason := self.given_up:
            asyncio.get_running_loop().call_soon(task.finish, Outcome(failure="lost", detail=reason))
            return task.abandon
        self._served = True
        return max(idle, key=lambda worker: (recipe.key in worker.jobs, worker.warmed)).run(task)

    def release(self, recipe: Recipe) -> None:
        self._jobs.discard(recipe.key)
        for worker in self._workers:
            worker.forget(recipe.key)

    def status(self) -> EngineStatus:
        up = [worker for worker in self._workers if worker.up]
        warm = sum(worker.warmed == len(self._examples) for worker in up) >= self.size
        trouble = self._examples.trouble
        if not up:
            trouble = self._start_failure or "The workers are starting."
        elif not warm and not self._served:
            # A pool that is busy from its start has no time to warm, and is plainly at work.
            trouble = "The workers are warming up. Jobs are accepted meanwhile."
        busy = sum(worker.task is not None and worker.task.wanted for worker in up)
        failed = tuple(self._examples.failed)
        return EngineStatus(len(up), busy, warm and not failed, self._restarts, trouble, failed)

    async def close(self) -> None:
        tasks = [self._ticker, *self._attendants]
        for task in tasks:
            task.cancel()
        for worker in self._workers:
            worker.kill("lost", "The service is stopping.")
        await asyncio.gather(*tasks, return_exceptions=True)

    def _attend(self, worker: WorkerProcess) -> None:
        async def attend() -> None:
            was_up = False

            def on_idle() -> None:
                nonlocal was_up
                was_up, self._start_failure, self._failed_starts = True, None, 0
                self._on_room()
                self._warm_idle_workers()

            try:
                reason = await worker.attend(on_idle)
            finally:
                self._workers.remove(worker)
            self._restarts += 1
            log.warning("worker ended", extra={"pid": worker.pid, "reason": reason})
            if not was_up:
                self._failed_to_start(reason)

        attendant = asyncio.create_task(attend())
        self._attendants.add(attendant)
        attendant.add_done_callback(self._attendants.discard)

    def _failed_to_start(self, reason: str) -> None:
        self._start_failure = f"A worker could not start: {reason}"
        self._failed_starts += 1
        self._next_start = time.monotonic() + RETRY_START_SECONDS

    async def _tick(self) -> None:
        while True:
            for worker in self._workers:
                worker.inspect(TICK_SECONDS)
            self._resize()
            self._on_room()
            self._warm_idle_workers()
            await asyncio.sleep(TICK_SECONDS)

    def _resize(self) -> None:
        workers = [worker for worker in self._workers if not worker.killed]
        wanted = self.size
        if self._jobs and all(worker.task and worker.task.age > OVERDUE_SECONDS for worker in workers):
            wanted = max(wanted, min(len(workers) + 1, self.size + self._spares))
        if len(workers) < wanted and time.monotonic() >= self._next_start:
            try:
                for _ in range(min(wanted - len(workers), 4)):  # Each start blocks for some milliseconds.
                    self._workers.append(WorkerProcess(self._limits))
                    self._attend(self._workers[-1])
            except OSError as error:
                self._failed_to_start(str(error))
        elif not self._jobs and len(idle := [worker for worker in workers if worker.idle]) > self.size + 1:
            min(idle, key=lambda worker: worker.warmed).kill("lost", "The spare worker was no longer needed.")

    def _warm_idle_workers(self) -> None:
        """One worker leads through the examples and compiles; the rest follow and load from the cache."""
        if self._jobs:
            return
        warming = [worker for worker in self._workers if worker.task and worker.task.recipe is None]
        led = any(worker.warmed == self._compiled for worker in warming)
        for worker in self._workers:
            leads = worker.warmed == self._compiled
            if worker.idle and worker.warmed < len(self._examples) and not (leads and led):
                worker.warm(self._examples.document(worker.warmed), partial(self._warmed, worker))
                led = led or leads

    def _warmed(self, worker: WorkerProcess, outcome: Outcome) -> None:
        if self._examples.record(worker.warmed, outcome):
            worker.warmed += 1
            self._compiled = max(self._compiled, worker.warmed)
